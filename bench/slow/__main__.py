"""What `kzs.infer` spends on a model without derivatives, with batch=1000: python -m bench.slow [--figure]

Each run's outcome is kept, so the same command carries on after a stop.
"""

import argparse
import json
import resource
import statistics
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax

import kzs_jax as kzs

from ..outside.problems import PROBLEMS
from ..outside.samplers import run_of
from ..outside.table import MARKS, outcome
from . import figure
from .coarse import CoarseAquifer
from .simulator import Simulator

_USUAL = ["aquifer", "hmodel", "MGH10", "MGH17", "Bennett5", "aristoff_bangerth"]


def _measured(name: str, seed: int, cap: int, is_coarse: bool) -> dict[str, Any]:
    benchmark = PROBLEMS[name]()
    simulator, began = Simulator(benchmark.problem), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        settings = {"coarse": CoarseAquifer() if is_coarse else None, "batch": figure.BATCH, "max_evaluations": cap}
        result = kzs.infer(simulator.problem, seed, progress=False, **settings)
    seconds, peak = time.process_time() - began - simulator.seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    counted, made = (result.evaluations, result.batches), (sum(simulator.sizes), len(simulator.sizes))
    if counted != made:
        raise SystemExit(f"{name}: the result counts {counted} runs and batches, but the model saw {made}.")
    rhat = max(float(leaf.max()) for leaf in jax.tree.leaves(result.rhat))
    row = {"batches": result.batches, "seconds": seconds, "peak": peak, "rhat": rhat, "moves": list(result.acceptance)}
    return row | outcome(benchmark, run_of(result))


def _line(name: str, rows: list[dict[str, Any]]) -> str:
    def spread(column: str) -> str:
        values = [row[column] for row in rows]
        return f"{statistics.median(values):,.0f}" + f" ({min(values):,.0f} to {max(values):,.0f})" * (len(rows) > 1)

    marks, moves = " ".join(MARKS[row["status"]] for row in rows), sorted({row["moves"][0] for row in rows})
    return f"| {name} | {marks} | {spread('cost')} | {spread('batches')} | {spread('seconds')} | {', '.join(moves)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.slow", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=_USUAL)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--runs", type=int, default=200_000, help="the cap on model runs")
    parser.add_argument("--coarse", action="store_true", help="the aquifer alone, with a coarse grid as coarse=")
    parser.add_argument("--figure", action="store_true", help="draw error against runs on the aquifer instead")
    parser.add_argument("--out", type=Path, default=Path("bench/out/slow"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.figure:
        return figure.draw(arguments.out)
    print(
        "| Problem | Right | Runs | Batches | Our own CPU seconds | Final moves |\n|---|---|--:|--:|--:|---|",
        flush=True,
    )
    for name in ["aquifer"] if arguments.coarse else arguments.problems:
        paths = [arguments.out / f"{name}{'.coarse' * arguments.coarse}.{seed}.json" for seed in range(arguments.seeds)]
        for seed, path in enumerate(paths):
            if not path.exists():
                path.write_text(
                    json.dumps(row := _measured(name, seed, arguments.runs, arguments.coarse)), encoding="utf-8"
                )
                print(name, seed, row, file=sys.stderr, flush=True)
        print(_line(name, [json.loads(path.read_text(encoding="utf-8")) for path in paths]), flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
