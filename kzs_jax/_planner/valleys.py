"""Telling two modes from two points along one curved valley.

The straight way between two points of a curved valley leaves it, just as the way between two modes does. So the
way is halved: its middle is taken downhill, and the longer half is examined in the same way. Along a valley the
halves shrink until one is level. Between modes the middle falls to one side, and the gap never closes.
"""

import numpy as np
from jaxtyping import Bool

from .._base.arrays import select, take
from .._problem.model.target import Point
from .descent import descend
from .model import Model, log_likelihood

# Of the way, with the middle first. Simple fractions would land on other modes of a periodic model.
_SHARES = np.array([0.4812, 0.2361, 0.7446])
_HALVINGS, _ROUNDS = 10, 5
# A way has stopped shrinking if its longer half is this share of it.
_STUCK = 0.9
# A middle that slides the whole way along a valley pays half this in log density.
_HOLD = 30


def _tolerated_dip(k: int) -> float:
    """In the log likelihood. Chains cross such a dip unaided, and with many parameters it is within their scatter."""
    return 3 + k**0.5 / 2


def connected(model: Model, first: Point, second: Point, dip: float | None = None) -> Bool[np.ndarray, " points"]:
    """Whether each pair of points lies in one mode. Peaks do not scatter, so between them a smaller `dip` tells."""
    answers, rows = np.zeros(len(first.position), bool), np.arange(len(first.position))
    floors = np.minimum(log_likelihood(first), log_likelihood(second)) - (dip or _tolerated_dip(model.k))
    if model.is_frugal:
        answers[:] = (first.position == second.position).all(axis=1)
        first, second, rows = take((first, second, rows), ~answers)
    for _ in range(_HALVINGS):
        if not rows.size:
            break
        ways = np.asarray(second.position - first.position)
        between = model.run((first.position + _SHARES[:, None, None] * ways).reshape(-1, model.k))
        level = (log_likelihood(between).reshape(len(_SHARES), -1) >= floors[rows]).all(axis=0)
        answers[rows[level]] = True
        if not (open_ := np.flatnonzero(~level & ~between.failed[: len(rows)])).size:
            break
        first, second, ways, rows, middle = take((first, second, ways, rows, between), open_)
        firmness = np.maximum(1, _HOLD / np.sum(ways**2, axis=1))
        middle = descend(model, middle, np.asarray(middle.position), _ROUNDS, firmness=firmness)
        to_first, to_second = (np.linalg.norm(middle.position - end.position, axis=1) for end in (first, second))
        shrinks = np.maximum(to_first, to_second) < _STUCK * np.linalg.norm(ways, axis=1)
        first, second = select(to_first > to_second, (first, middle), (middle, second))
        first, second, rows = take((first, second, rows), shrinks & (log_likelihood(middle) >= floors[rows]))
    return answers
