"""From a run to its outcome, and from outcomes to a Markdown table."""

import statistics
from typing import Any

from .judging import LEAST_ESS, Benchmark, weights_agree
from .samplers import SAMPLERS, Run

Row = dict[str, Any]
MARKS = {"right": "✓", "wrong": "**✗**", "not converged": "·"}
_LEGEND = (
    f"One mark for each seed: ✓ right, **✗** converged but wrong, · not converged or with an ESS under {LEAST_ESS}. "
    "Then the median and the largest cost, in model runs plus derivative passes. A dash is a sampler that was not run."
)


def outcome(benchmark: Benchmark, run: Run) -> Row:
    row = {"status": "not converged", "cost": run.cost, "ess": run.ess, "reported_weights": run.mode_weights}
    if not run.converged:
        return row
    verdict = benchmark.judge(run.draws)
    agrees = verdict.agrees
    if run.mode_weights is not None and benchmark.weights and benchmark.separate:
        agrees &= weights_agree(sorted(run.mode_weights, reverse=True), tuple(sorted(benchmark.weights, reverse=True)))
    # A run that claims to have converged can be wrong at any ESS.
    status = "wrong" if not agrees else "right" if run.ess >= LEAST_ESS else "not converged"
    return row | verdict._asdict() | {"status": status}


def _cell(rows: list[Row]) -> str:
    if not rows:
        return "–"
    costs = [row["cost"] for row in rows]
    return f"{' '.join(MARKS[row['status']] for row in rows)} {statistics.median(costs):,.0f} ({max(costs):,})"


def markdown(results: dict[str, dict[str, list[Row]]], samplers: list[str]) -> str:
    """`results` has each seed's outcome, by problem and sampler."""
    lines = [["Problem", *(SAMPLERS[name].label for name in samplers)], ["---"] * (1 + len(samplers))]
    lines += [[problem, *(_cell(found.get(name, [])) for name in samplers)] for problem, found in results.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\n{_LEGEND}"
