"""Seconds to an ESS of 400 where scales are unknown, against NumPyro's NUTS and nutpie: python -m bench.scales

Each run is a fresh process, so compiling counts. Its outcome is kept, so the same command carries on after a stop.
"""

import argparse
import json
import multiprocessing
import statistics
from pathlib import Path

import numpy as np

from ..outside.table import MARKS, Row
from .measuring import measure
from .models import MODELS
from .peers import PEERS

SAMPLERS = ("infer", *PEERS)


def _row(name: str, sampler: str, seed: int, folder: Path) -> Row:
    if not (path := folder / f"{name}.{sampler}.{seed}.json").exists():
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(name, sampler, seed, path))
        process.start()
        process.join()
    return json.loads(path.read_text(encoding="utf-8"))


def _seconds(rows: list[Row]) -> float:
    return statistics.median([row["seconds"] for row in rows if row["status"] == "right"] or [np.inf])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.scales", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("bench/out/scales"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    print("| Problem | Our runs and passes | `kzs.infer` | NumPyro NUTS | nutpie | Ours over the quicker |")
    print("|---|---|---|---|---|--:|")
    for name in arguments.problems:
        seeds = {"infer": arguments.seeds} | dict.fromkeys(PEERS, arguments.peer_seeds)
        rows = [[_row(name, each, seed, arguments.out) for seed in range(seeds[each])] for each in SAMPLERS]
        cells = [", ".join(f"{MARKS[row['status']]} {row['seconds']:.0f} s" for row in each) for each in rows]
        ours, best = _seconds(rows[0]), min(map(_seconds, rows[1:]))
        costs, ratio = "; ".join(f"{row['cost']:,}" for row in rows[0]), f"{ours / best:.2f}×" if best < np.inf else "–"
        print(f"| {' | '.join([name, costs, *cells, ratio])} |", flush=True)


if __name__ == "__main__":
    main()
