"""The panel of R-hat against model runs. It ends at the very numbers that the verdict judges.

The paper's multivariate R-hat is left out. It is the worst of all directions, so with many parameters it is far above
1.2 even for exact draws: by chance alone, some direction separates the chains.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .. import diagnostics
from . import verdict
from .record import Record

_POINTS = 12
# Each point ranks its draws anew. With more than this, the earlier points show only some of the parameters.
_MOST_VALUES = 1_000_000


def _course(record: Record, lengths: Int[np.ndarray, " points"]) -> Float[np.ndarray, "3 points"]:
    """After each number of draws: the parameters' largest R-hat, their median, and the log density's."""
    last, draws = record.convergence.rhat, record.columns(record.unwrapped)
    count = np.clip(_MOST_VALUES // draws[..., 0].size, min(3, len(last)), len(last))
    # Evenly spread from the worst at the end to the best.
    shown = np.argsort(last)[::-1][np.linspace(0, len(last) - 1, count).round().astype(int)]
    draws, settled, levels = draws[..., shown], record.settled_columns[shown], record.at_draws(record.trace.log_density)

    def rhat(values: np.ndarray) -> np.ndarray:
        groups = record.superchains
        return diagnostics.rhat(values) if groups is None else diagnostics.nested_rhat(values, groups)

    each = [np.where(settled, 1, rhat(draws[:, :length])) for length in lengths[:-1]] + [last]
    of_levels = [rhat(levels[:, :length]) for length in lengths]
    return np.array([[own.max() for own in each], [np.median(own) for own in each], of_levels])


def rhat_panel(axis: Any, record: Record) -> None:
    axis.set(xlabel="model runs", ylabel=f"{verdict.rhat_name(record)} of the draws so far")
    if record.kept_draws < verdict.LEAST_DRAWS:
        axis.text(0.5, 0.5, "R-hat needs more draws", ha="center", transform=axis.transAxes)
        return
    lengths = np.unique(np.maximum(np.arange(1, _POINTS + 1) * record.kept_draws // _POINTS, verdict.LEAST_DRAWS // 2))
    runs, limit = (
        record.running_total("evaluations")[record.warmup + lengths * record.plan.thin],
        verdict.rhat_limit(record),
    )
    course = _course(record, lengths)
    for values, label in zip(course, ("worst parameter", "median parameter", "log density"), strict=True):
        axis.plot(runs, values, marker=".", label=label)
    axis.axhline(limit, color="k", ls="--", lw=0.8, label=f"limit, {limit}")
    excess = max(1.5 * np.max(course[:, -1] - 1, where=np.isfinite(course[:, -1]), initial=0), 4 * (limit - 1))
    axis.set_ylim(1 - excess / 10, 1 + excess)
    # R-hat is only one of the verdict's tests, so a curve below the limit must not pass for all of them.
    axis.set_title("Not converged: see the summary" if verdict.objections(record) else "Converged", fontsize=10)
    # Counts of runs are long labels.
    axis.locator_params(axis="x", nbins=5)
    axis.legend(frameon=False)
