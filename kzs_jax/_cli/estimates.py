"""How many runs of an outside model an answer should take, and how long."""

import math

from .._policy.ensemble import usual_runs

# A line through the hmodel's 7 parameters and the aquifer's 120, in docs/benchmarks.md. Harder problems take more.
_CONVERGED_RUNS, _CONVERGED_RUNS_PER_PARAMETER = 4000, 100
_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60))


def duration(seconds: float) -> str:
    unit, size = next(((unit, size) for unit, size in _UNITS if seconds >= 2 * size), ("seconds", 1))
    return f"{_rounded(seconds / size):,g} {unit}"


def _rounded(number: float) -> float:
    return float(f"{number:.2g}")


def estimate(parameters: int, workers: int, cap: float, seconds: float | None = None) -> str:
    """`seconds` is the time of one round, in which each worker makes a run."""

    def cost(runs: float) -> str:
        rounds = math.ceil(runs / workers)
        time = f"{rounds:,} times as long as one" if seconds is None else duration(rounds * seconds)
        return f"{runs:,.0f} runs ({time})"

    ensemble = usual_runs(parameters)
    converged = _rounded(_CONVERGED_RUNS + _CONVERGED_RUNS_PER_PARAMETER * parameters)
    text = (
        f"With {workers:,} at a time, an approximate ensemble should take about {cost(ensemble)}, and a converged "
        f"answer {cost(converged)} or more."
    )
    if math.isinf(cap):
        return f"{text} To stop sooner with an ensemble, give --max-evaluations N, or press Ctrl-C."
    return f"{text} The cap is {cost(cap)}" + ", so expect an approximate answer" * (cap < converged) + "."
