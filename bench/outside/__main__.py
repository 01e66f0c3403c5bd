"""Whether each sampler gets the test problems right with no settings, and at what cost: python -m bench.outside

Each run's outcome is kept, so the same command carries on after a stop.
"""

import argparse
import importlib.util
import json
import sys
import time
from pathlib import Path

import jax

from .judging import Benchmark
from .problems import PROBLEMS
from .samplers import SAMPLERS, Caps
from .table import Row, markdown, outcome


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.outside", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--samplers", nargs="+", choices=list(SAMPLERS), default=["infer", "nuts", "nautilus"])
    parser.add_argument("--seeds", type=int, help="how many; by default 5, or 3 for the slow problems")
    parser.add_argument("--peer-seeds", type=int, default=1, help="how many for NUTS and nautilus, which are slower")
    parser.add_argument("--seconds", type=float, default=240, help="the cap on one run of a peer")
    parser.add_argument("--runs", type=int, default=2_000_000, help="the cap on nautilus's model runs")
    parser.add_argument("--float32", action="store_true", help="as on an accelerator; for the aquifer")
    parser.add_argument("--out", type=Path, default=Path("bench/out/outside"))
    parser.add_argument("--again", action="store_true", help="repeat the chosen runs even if they are kept")
    arguments = parser.parse_args()
    if "nautilus" in arguments.samplers and importlib.util.find_spec("nautilus") is None:
        parser.error("nautilus is not installed. Install nautilus-sampler, or leave it out of --samplers.")
    return arguments


def _row(name: str, benchmark: Benchmark, sampler: str, seed: int, arguments: argparse.Namespace) -> Row:
    path = arguments.out / f"{name}.{sampler}.{seed}{'.float32' * arguments.float32}.json"
    if path.exists() and not arguments.again:
        return json.loads(path.read_text(encoding="utf-8"))
    caps, began = Caps(arguments.seconds, arguments.runs), time.monotonic()
    run = SAMPLERS[sampler].run(benchmark.problem, seed, caps)
    row = {"seconds": time.monotonic() - began, "caps": caps._asdict(), "batches": run.batches, "check": run.check}
    row |= outcome(benchmark, run)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(row, indent=1) + "\n", encoding="utf-8")
    partial.replace(path)
    line = f"{name}, {sampler}, seed {seed}: {row['status']}, cost {run.cost:,}, ESS {run.ess:,.0f}"
    if run.batches:
        line += f", {run.batches:,} batches"
    if run.check:
        line += f"; the check added {run.check[0]:.1%} to the runs and {run.check[1]:.1%} to the cost"
    if row.get("worst"):
        line += f"; the {row['worst']} is {row['errors']:.1f} errors off, of {row['limit']:.1f} allowed"
    if row.get("weights"):
        line += f"; weights {[round(weight, 3) for weight in row['weights']]}"
    print(f"{line}; {row['seconds']:.0f} s", file=sys.stderr, flush=True)
    return row


def main() -> None:
    arguments, results = _arguments(), {}
    jax.config.update("jax_enable_x64", not arguments.float32)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.problems:
        try:
            benchmark = PROBLEMS[name]()
        except FileNotFoundError as error:
            print(f"{name}: skipped. Set KZS_PUBLISHED to a folder that has its file. {error}", file=sys.stderr)
            continue
        seeds = dict.fromkeys(SAMPLERS, arguments.seeds or benchmark.seeds)
        seeds |= dict.fromkeys(("nuts", "nautilus"), arguments.peer_seeds)
        results[name] = {
            sampler: [_row(name, benchmark, sampler, seed, arguments) for seed in range(seeds[sampler])]
            for sampler in arguments.samplers
            if benchmark.problem.size <= SAMPLERS[sampler].most_parameters
        }
        # Each compiled program maps memory, and the whole table's would pass the system's limit on maps.
        jax.clear_caches()
    print(markdown(results, arguments.samplers))


if __name__ == "__main__":
    main()
