"""Whether a run with limits of acceptability has found the behavioural set."""

import numpy as np

from .._problem.noise.base import LIMITS
from .._problem.noise.limits import MARGIN, SLOPE
from .record import Record

ADVICE = "Widen the limits, check the data that are missed, or improve the model. Or give start= if you know a fit."


def has_limits(record: Record) -> bool:
    return record.layout is not None and any(variable.family == LIMITS for variable in record.layout.variables)


def _excesses(record: Record) -> np.ndarray:
    """How far each chain's last predictions lie beyond their limits, in half-widths. Those within are not positive."""
    if record.layout is None or not has_limits(record) or not record.has_begun:
        return np.zeros((1, 1))
    rows = np.asarray(record.state["chains.residual"])[np.isfinite(record.state["chains.log_density"])]
    if not rows.size:
        return np.zeros((1, 1))
    parts = [part for variable, part in record.layout.each(record.layout.tree(rows)) if variable.family == LIMITS]
    # Less what rounding can add to a prediction that is just within.
    return np.hstack([np.abs(part).reshape(len(rows), -1) for part in parts]) / SLOPE - MARGIN - 1e-6


def is_empty(record: Record) -> bool:
    return bool(_excesses(record).max(axis=1).min() > 0)


def objections(record: Record) -> list[str]:
    excesses = _excesses(record)
    if not is_empty(record):
        return ["some chains lie outside the limits of acceptability"] * bool(excesses.max() > 0)
    nearest = excesses[excesses.max(axis=1).argmin()]
    return [
        "the behavioural set seems to be empty: no parameters were found that keep within the limits of acceptability. "
        f"The nearest miss {np.sum(nearest > 0):,} of them, by up to {nearest.max() / 2:.2%} of their width"
    ]
