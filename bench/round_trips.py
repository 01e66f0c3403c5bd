"""The compiled programs that a run of `kzs.infer` waits for: python -m bench.round_trips [PROBLEM ...]

Each call of one is a round trip from the host to the device. There is no checkpoint.
Each stage is one program, as on an accelerator, unless --as-on-cpu leaves short ones to the host.
"""

import argparse
import collections
import contextlib
import itertools
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax

import kzs_jax as kzs
from kzs_jax._base.checks import is_traced
from kzs_jax._base.compiling import Compiled
from kzs_jax._base.tracing import models_in
from kzs_jax._geometry.model import Model

from .outside.problems import PROBLEMS


@contextlib.contextmanager
def round_trips() -> Iterator[list[tuple[str, bool, float]]]:
    """Each call from the host: the program's name, whether it runs the model, and its seconds with any compiling."""
    calls, call = [], Compiled.__call__

    def noted(program: Any, *arguments: Any, **static: Any) -> Any:
        if is_traced(arguments):
            return call(program, *arguments, **static)
        began, output = time.monotonic(), jax.block_until_ready(call(program, *arguments, **static))
        # The other programs that hold a trace of the problem only map draws to parameters.
        runs_model = bool(models_in(arguments[0])) and not isinstance(arguments[0], type(models_in(arguments[0])[0]))
        calls.append((program.__name__.strip("_"), runs_model, time.monotonic() - began))
        return output

    with mock.patch.object(Compiled, "__call__", noted):
        yield calls


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.round_trips", description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", default=["aquifer"], help=", ".join(PROBLEMS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--as-on-cpu", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.problems:
        problem, began = PROBLEMS[name]().problem, time.monotonic()
        whole = (
            contextlib.nullcontext() if arguments.as_on_cpu else mock.patch.object(Model, "_may_loop_on_host", False)
        )
        with round_trips() as calls, whole:
            result = kzs.infer(problem, arguments.seed, progress=False)
        with_model = [program for program, runs_model, _ in calls if runs_model]
        cost, seconds = result.evaluations + result.derivative_evaluations, time.monotonic() - began
        print(f"{name}: {len(with_model)} round trips that run the model and {len(calls) - len(with_model)} others,")
        print(f"for {cost:,} runs and passes in {result.batches:,} batches and {seconds:.1f} s.")
        print("In order:", ", ".join(f"{key} × {len(list(same))}" for key, same in itertools.groupby(with_model)))
        totals: dict[str, float] = collections.defaultdict(float)
        for program, _, taken in calls:
            totals[program] += taken
        print("Seconds:", ", ".join(f"{key} {totals[key]:.1f}" for key in sorted(totals, key=totals.get, reverse=True)))
        jax.clear_caches()


if __name__ == "__main__":
    main()
