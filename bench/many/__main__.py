"""`kzs.infer_many`'s figures: python -m bench.many soils|scaling|two-modes|random"""

import argparse
import resource
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import kzs_jax as kzs
from kzs_jax._api.result import record_of

from . import made_up, soils


def _soils(arguments: argparse.Namespace) -> None:
    table, began = soils.load(), time.monotonic()
    results = kzs.infer_many(soils.make_problem, soils.inputs(table), arguments.key, progress=False)
    ours, count, everyone = time.monotonic() - began, len(results), slice(None)
    right = soils.is_right(table, everyone, np.stack([soils.moments(result.draws) for result in results]))
    wrong = np.flatnonzero(results.converged & ~right & soils.is_sure(table, everyone))
    print(f"{results.converged.sum()} of {count} converged in {ours:.0f} s; wrong where the reference is sure: {wrong}")
    alone = sum(result.warmup > 0 for result in results)
    print(f"{results.evaluations.sum():,} model runs; {alone} went on alone", flush=True)
    ours_each = ours / np.sum(results.converged & right)
    if arguments.loop:
        rows, seconds, moments, passed = np.linspace(0, count - 1, arguments.loop).astype(int), [], [], []
        for row in rows:
            began = time.monotonic()
            result = kzs.infer(soils.make_problem(soils.inputs(table, row)), arguments.key, progress=False)
            seconds.append(time.monotonic() - began)
            moments.append(soils.moments(result.draws))
            passed.append(result.converged)
        # Compiling is paid once, so the first call is not scaled.
        total, good = seconds[0] + np.mean(seconds[1:]) * (count - 1), soils.is_right(table, rows, np.stack(moments))
        print(f"A loop over infer: {np.sum(good & passed)} of {len(rows)} right, {total:.0f} s: {ours / total:.3f}x")
        print(f"At its median call, {np.median(seconds):.2f} s: {ours / count / np.median(seconds):.3f}x", flush=True)
    if arguments.nuts:
        from . import nuts

        rows = np.linspace(0, count - 1, arguments.nuts).astype(int)
        found, mixed, compiling, running = nuts.run(soils.inputs(table, rows))
        good = soils.is_right(table, rows, found)
        each = (compiling + running * count / len(rows)) / (count * max(good.mean(), 1 / len(rows)))
        print(
            f"NUTS: {good.sum()} of {len(rows)} right, {np.sum(good & mixed)} with R-hat and ESS too; {running:.0f} s"
        )
        print(f"Seconds for each that is right: {ours_each:.3f} against {each:.2f}: {ours_each / each:.3f}x")


def _two_modes(arguments: argparse.Namespace) -> None:
    inputs, began = made_up.two_modes(arguments.count or 200), time.monotonic()
    results = kzs.infer_many(made_up.folded, inputs, arguments.key, progress=False)
    seconds = time.monotonic() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    records = list(map(record_of, results))
    draws = sum(x.nbytes for one in records for x in jax.tree.leaves((one.draws, one.log_posterior, one.trace)))
    weights = [sum(mode.weight for mode in result.modes if mode.best["x"] > 0) for result in results]
    worst, twos = np.abs(weights - made_up.positive_weights(inputs)).max(), sum(len(x.modes) == 2 for x in results)
    print(f"{len(results):,} data sets: {results.converged.sum():,} converged, {twos:,} with two modes; ", end="")
    print(f"worst weight off by {worst:.3f}; {seconds:.1f} s; {(peak - draws) / 1e6:.0f} MB besides the draws")


def _scaling(arguments: argparse.Namespace) -> None:
    """Each in a process of its own, since a peak of memory cannot be reset."""
    for times in (1, 10):
        count = str(times * (arguments.count or 200))
        subprocess.run([sys.executable, "-m", "bench.many", "two-modes", "--count", count], check=True)


def _random(arguments: argparse.Namespace) -> None:
    made_up.random_problems(arguments.spare, arguments.count or 500)


def main() -> None:
    parts = {"soils": _soils, "two-modes": _two_modes, "scaling": _scaling, "random": _random}
    parser = argparse.ArgumentParser(prog="python -m bench.many", description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--key", type=int, default=0)
    parser.add_argument("--count", type=int, help="of made-up data sets")
    parser.add_argument("--loop", type=int, default=30, help="soils to time a loop over infer on")
    parser.add_argument("--nuts", type=int, default=16, help="soils to time NUTS on")
    parser.add_argument(
        "--spare", type=int, nargs="+", default=[0], help="random problems with so many spare parameters"
    )
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)
    parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
