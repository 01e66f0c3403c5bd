"""How often `kzs.infer` is right, wrong or unconverged on random small problems: python -m bench.random_problems

Each outcome is kept, so the same command carries on after a stop.
"""

import argparse
import collections
import json
import sys
import time
from pathlib import Path

import jax

from .families import FAMILIES, RandomProblem, random_problem
from .judging import CRASHED, RIGHT, STATUSES, WRONG, Outcome, outcome


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.random_problems", description=__doc__)
    parser.add_argument("--count", type=int, default=500, help="how many problems")
    parser.add_argument("--first", type=int, default=0, help="the first problem's seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="only these problems")
    parser.add_argument("--out", type=Path, default=Path("bench/out/random_problems"))
    parser.add_argument("--again", action="store_true", help="repeat the chosen problems even if they are kept")
    return parser.parse_args()


def _shape(case: RandomProblem) -> tuple[int, ...]:
    """Problems of one shape share their compiled programs."""
    return case.spare, case.observed, case.size, case.is_uniform


def _kept(case: RandomProblem, folder: Path, again: bool) -> Outcome:
    path = folder / f"{case.seed}.json"
    if path.exists() and not again:
        return Outcome(**json.loads(path.read_text(encoding="utf-8")))
    began, found = time.process_time(), outcome(case)
    path.write_text(json.dumps(found._asdict()) + "\n", encoding="utf-8")
    line = f"{case.seed} ({case}): {found.status}, off {found.errors:.2f}, cost {found.cost:,}"
    print(f"{line}, {time.process_time() - began:.1f} s; {found.note}", file=sys.stderr, flush=True)
    return found


def _table(outcomes: list[tuple[RandomProblem, Outcome]]) -> str:
    counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    kinds = ("padded", "without derivatives", "capped and resumed", "all")
    for case, found in outcomes:
        applies = (case.spare, not case.derivatives, case.cap, True)
        for group in (case.family, *(kind for kind, does in zip(kinds, applies, strict=True) if does)):
            counts[group][found.status] += 1
    rows = [("Problems", *map(str.capitalize, STATUSES)), ("---", *["--:"] * len(STATUSES))]
    rows += [(group, *(str(counts[group][status]) for status in STATUSES)) for group in (*FAMILIES, *kinds)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> int:
    arguments, outcomes = _arguments(), []
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)
    for case in sorted(map(random_problem, seeds), key=_shape):
        # Each compiled program maps memory, and all the shapes' would pass the system's limit on maps.
        if outcomes and _shape(case)[:2] != _shape(outcomes[-1][0])[:2]:
            jax.clear_caches()
        outcomes.append((case, _kept(case, arguments.out, arguments.again)))
    print(_table(outcomes))
    for case, found in outcomes:
        if found.status != RIGHT:
            print(f"Seed {case.seed} ({case}): {found.status}. {found.note}")
    return any(found.status in (WRONG, CRASHED) for _, found in outcomes)


if __name__ == "__main__":
    sys.exit(main())
