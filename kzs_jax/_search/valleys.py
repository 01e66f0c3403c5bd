"""Telling two modes from two points along one curved valley.

The straight way between two points of a curved valley leaves it, just as the way between two modes does. So the
way is halved: its middle is taken downhill, and the longer half is examined in the same way. Along a valley the
halves shrink until one is level. Between modes the middle falls to one side, and the gap never closes.
"""

import numpy as np
from jaxtyping import Bool

from .._base.arrays import select, take
from .._geometry.model import Model
from .._problem.model.target import Point
from .._problem.priors.parameters import angle_coordinates
from .descent import descend

# Of the way, with the middle first. Simple fractions would land on other modes of a periodic model.
_SHARES = np.array([0.4812, 0.2361, 0.7446])
_HALVINGS, _ROUNDS = 10, 5
# A way has stopped shrinking if its longer half is this share of it.
_STUCK = 0.9


def tolerated_dip(k: int) -> float:
    """In the log likelihood. Chains cross such a dip unaided, and with many parameters it is within their scatter."""
    return 3 + k**0.5 / 2


def is_level(model: Model, first: Point, second: Point) -> Bool[np.ndarray, " points"]:
    """Whether the straight way between each pair of points stays high."""
    floors = np.minimum(first.log_likelihood, second.log_likelihood) - tolerated_dip(model.k)
    return np.all(np.reshape(_on_the_way(model, first, second).log_likelihood, (len(_SHARES), -1)) >= floors, axis=0)


def _on_the_way(model: Model, first: Point, second: Point) -> Point:
    """It is straight, except that a `Periodic` value's two coordinates keep to their ring."""
    shares, angles = _SHARES[:, None, None], angle_coordinates(model.posterior.problem)
    ways = np.array(first.position + shares * (second.position - first.position))
    begin, end = (np.asarray(point.position)[:, angles] @ [1, 1j] + 1e-9 for point in (first, second))
    arcs = begin * (end / begin) ** shares
    ways[..., angles] = np.stack([arcs.real, arcs.imag], axis=-1)
    return model.run(ways.reshape(-1, model.k))


def connected(model: Model, first: Point, second: Point, dip: float | None = None) -> Bool[np.ndarray, " points"]:
    """Whether each pair of points lies in one mode. Peaks do not scatter, so between them a smaller `dip` tells."""
    answers, rows = np.zeros(len(first.position), bool), np.arange(len(first.position))
    floors = np.minimum(first.log_likelihood, second.log_likelihood) - (dip or tolerated_dip(model.k))
    for _ in range(_HALVINGS):
        if not rows.size:
            break
        ways, between = np.asarray(second.position - first.position), _on_the_way(model, first, second)
        level = (between.log_likelihood.reshape(len(_SHARES), -1) >= floors[rows]).all(axis=0)
        answers[rows[level]] = True
        if not (open_ := np.flatnonzero(~level & ~between.failed[: len(rows)])).size:
            break
        first, second, ways, rows, middle = take((first, second, ways, rows, between), open_)
        anchors = np.asarray(middle.position)
        if dip:
            # Peaks feel the prior's pull. A middle that felt none would gain in every other direction, and hide a dip.
            anchors = ways * (np.sum(anchors * ways, axis=1) / np.maximum(np.sum(ways**2, axis=1), 1e-30))[:, None]
        middle = descend(model, middle, anchors, _ROUNDS)
        to_first, to_second = (np.linalg.norm(middle.position - end.position, axis=1) for end in (first, second))
        shrinks = np.maximum(to_first, to_second) < _STUCK * np.linalg.norm(ways, axis=1)
        first, second = select(to_first > to_second, (first, middle), (middle, second))
        first, second, rows = take((first, second, rows), shrinks & (middle.log_likelihood >= floors[rows]))
    return answers
