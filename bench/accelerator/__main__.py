"""How deep and how large the programs are on an accelerator: python -m bench.accelerator [CASE ...]

The counts need no accelerator. Where there is one, the times are printed too: please send us the whole output.
"""

import argparse
import functools
import importlib.metadata
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import kzs_jax as kzs
from kzs_models import cases

from . import programs
from .counted import count
from .lowered import read

CASES = {
    "linear": functools.partial(cases.linear, k=1000),
    "hmodel": cases.hmodel,
    "aquifer": cases.aquifer,
    "plume": functools.partial(cases.plume, corr_length=(20.0, 10.0)),
}
SAMPLERS = {
    "ExactKalman": kzs.ExactKalman(),
    "KalmanHMC": kzs.KalmanHMC(),
    "ManifoldHMC": kzs.ManifoldHMC(),
    "DreamKZS": kzs.DreamKZS(),
    "DreamZS": kzs.DreamZS(),
    "AM": kzs.AM(),
    "DRAM": kzs.DRAM(),
}
COLUMNS = (
    "Case",
    "Program",
    "Iterations in turn",
    "Host waits",
    "Of the sampler",
    "Solves in turn",
    "Largest array, MB",
)
# The model's open loops are counted on this many prior draws, so that a CPU can do it.
_COUNTED = 4
_REPEATS = 9


def rows(case: str, samplers: Sequence[str], chains: int, timed: bool) -> Iterator[list[Any]]:
    problem = CASES[case]().problem
    positions = np.random.default_rng(0).normal(size=(max(chains, _COUNTED), problem.size))
    positions = positions.astype(jax.dtypes.canonicalize_dtype(float))
    few, positions, counts = positions[:_COUNTED], positions[:chains], {}

    def row(name: str, figures: list[str], program: programs.Program, timing: Callable[[], float]) -> list[Any]:
        reading = read(program.function, *program.arguments)
        sizes = [f"{reading.solves_in_turn:,}", f"{reading.largest / 1e6:,.1f}"]
        return [case, name, *figures, *sizes, *([_attempted(timing)] if timed else [])]

    for gradient in (False, True):
        function, arguments = programs.model(problem, few, gradient)
        counts[gradient] = np.array(count(function, *arguments))
        program, figures = programs.model(problem, positions, gradient), [f"{n:,}" for n in counts[gradient]]
        yield row("gradient" if gradient else "run", [*figures, ""], program, functools.partial(_seconds, program))

    for name in samplers:
        sampler = SAMPLERS[name]
        (function, arguments), batches = programs.generation(programs.without_model(problem), sampler, positions)
        own = read(function, *arguments)
        # The test of the loop over generations is the first wait. An open loop that makes one pass is tested twice.
        iterations, waits = own.iterations, 1 + 2 * own.open_loops + own.switches
        batches, floor = 1 if name == "ManifoldHMC" else batches, ">= " * bool(own.open_loops)
        totals = batches * counts[name == "KalmanHMC"] + (iterations, waits)
        figures = [f"{floor}{figure:,}" for figure in (*totals, waits)]
        timing = functools.partial(_generation_seconds, problem, sampler, positions)
        yield row(name, figures, programs.generation(problem, sampler, positions)[0], timing)


def _seconds(program: programs.Program) -> float:
    function, arguments = jax.jit(program.function), jax.device_put(program.arguments)
    return statistics.median([_timed(function, *arguments)[0] for _ in range(1 + _REPEATS)][1:])


def _generation_seconds(problem: kzs.Problem, sampler: Any, positions: np.ndarray) -> float:
    program, _ = programs.generation(problem, sampler, positions, run=True)
    move, (walkers, _, *fixed), times = jax.jit(program.function), jax.device_put(program.arguments), []
    for number in np.arange(1 + _REPEATS, dtype=np.int32):
        seconds, walkers = _timed(move, walkers, number, *fixed)
        times.append(seconds)
    return statistics.median(times[1:])


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    output = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began, output


def _attempted(timing: Callable[[], float]) -> str:
    """One program that does not fit in the device's memory should not cost the whole table."""
    try:
        return f"{timing() * 1e3:,.2f}"
    except jax.errors.JaxRuntimeError as error:
        return f"failed: {str(error).splitlines()[0][:80]}"


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--samplers", nargs="*", choices=SAMPLERS, default=list(SAMPLERS)[:4])
    parser.add_argument("--chains", type=int, default=512)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--time", action="store_true", help="time the programs on a CPU too, in its own forms")
    arguments = parser.parse_args(words)
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}. Choose from {', '.join(CASES)}.")
    if arguments.chains < 1:
        parser.error("--chains must be at least 1.")
    float32 = arguments.float32 or jax.default_backend() == "tpu"
    timed, device = arguments.time or jax.default_backend() != "cpu", jax.devices()[0]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("kzs_jax", "jax", "jaxlib"))
    print(
        f"{versions}; {device.platform}: {device.device_kind}; float{32 if float32 else 64}; {arguments.chains} chains"
    )
    columns = [*COLUMNS, *["Time, ms"] * timed]
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    with jax.enable_x64(not float32):
        for case in arguments.cases or CASES:
            for row in rows(case, arguments.samplers, arguments.chains, timed):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
