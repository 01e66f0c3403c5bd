"""Places to descend from: the local peaks among points along a line, or among points scattered over a slice."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from ..._base.arrays import MOST_VALUES, joined, take
from ..._geometry.model import Model, Rows
from ..._problem.model.target import Point

# A scan goes on until the prior is this much lower in the log than at the origin, or than one sd from its centre.
_PRIOR_DROP = 10
# Its points lie as draws from a prior this many times as wide would, since the data may favour the prior's tail.
_WIDER = 2.0
# Beside the origin they lie this factor apart, from this many of its sds on, and are at most this many a side.
_RATIO, _NEAREST, _MOST_NEAR = 1.8, 2.0, 6
# A point is added where the residuals between two others promise this much more log density, in this many rounds.
_PROMISE, _REFINEMENTS, _MOST_ADDED = 2.0, 2, 4
FEWEST_POINTS = 20
LINE_COST = FEWEST_POINTS + 2 * _MOST_NEAR


def latin_hypercube(random: np.random.Generator, count: int, k: int) -> Rows:
    """Prior draws that spread evenly over each parameter. The last third reach further, to take in the tails."""

    def some(count: int, width: float, reach: float) -> Rows:
        cells = random.permuted(np.tile(np.arange(count, dtype=float), (k, 1)), axis=1).T
        tail = ndtr(-reach / width)
        return width * ndtri(tail + (1 - 2 * tail) * (cells + random.random((count, k))) / max(count, 1))

    reach = (2 * _PRIOR_DROP + 1) ** 0.5
    return np.concatenate([some(count - count // 3, 1, reach), some(count // 3, 1.5 * _WIDER, reach)])


def scanned(
    model: Model,
    origin: Point,
    directions: Rows,
    sds: Float[np.ndarray, " lines"],
    count: int,
    random: np.random.Generator,
) -> list[Point]:
    """The local peaks along each line through `origin`, but for its own, with `count` points across the prior."""
    base = np.asarray(origin.position[0], float)
    offsets = [_offsets(base @ direction, sd, count, random) for direction, sd in zip(directions, sds, strict=True)]
    # With very many parameters, the points of all the lines together would take more memory than the draws do.
    size = max(MOST_VALUES // 4 // (model.k * (count + LINE_COST)), 1)
    groups = (slice(start, start + size) for start in range(0, len(directions), size))
    return [peaks for some in groups for peaks in _along(model, origin, directions[some], offsets[some])]


def _along(model: Model, origin: Point, directions: Rows, offsets: list[np.ndarray]) -> list[Point]:
    base, lines = np.asarray(origin.position[0], float), [origin] * len(directions)
    for _ in range(1 + _REFINEMENTS):
        if not sum(map(len, offsets)):
            break
        runs = model.run(np.concatenate([base + np.outer(*pair) for pair in zip(offsets, directions, strict=True)]))
        for number, rows in enumerate(np.split(np.arange(len(runs.position)), np.cumsum(list(map(len, offsets)))[:-1])):
            line = joined([lines[number], take(runs, rows)])
            along = (line.position - base) @ directions[number]
            lines[number] = take(line, np.argsort(along))
            offsets[number] = _between(lines[number], np.sort(along))
    return [take(line, _peaks(line.log_density, np.abs(line.position - base).sum(axis=1).argmin())) for line in lines]


def _offsets(start: float, sd: float, count: int, random: np.random.Generator) -> Float[np.ndarray, " points"]:
    tail = ndtr(-np.sqrt(max(start**2, 1) + 2 * _PRIOR_DROP) / _WIDER)
    across = _WIDER * ndtri(tail + (1 - 2 * tail) * (np.arange(count) + random.random()) / count)
    nearest, furthest = _NEAREST * sd, 2 * np.diff(across).min()
    steps = int(np.clip(np.ceil(np.log(furthest / nearest) / np.log(_RATIO)), 0, _MOST_NEAR))
    near = np.geomspace(nearest, furthest, steps, endpoint=False)
    return np.concatenate([across - start, near, -near])


def _between(line: Point, along: Float[np.ndarray, " points"]) -> Float[np.ndarray, " added"]:
    """Residuals that change sign between two points give away a mode there, however thin."""
    residuals = np.asarray(line.residual, float)
    changes = np.diff(residuals, axis=0)
    lengths = np.maximum(np.sum(changes**2, axis=1), 1e-300)
    shares = np.clip(-np.sum(residuals[:-1] * changes, axis=1) / lengths, 0, 1)
    gains = np.minimum(shares, 1 - shares) ** 2 * lengths / 2
    rows = np.flatnonzero((gains > _PROMISE) & ~line.failed[1:] & ~line.failed[:-1])
    heights = np.maximum(line.log_density[rows], line.log_density[rows + 1]) + gains[rows]
    rows = rows[np.argsort(-heights)[:_MOST_ADDED]]
    return along[rows] + shares[rows] * np.diff(along)[rows]


def _peaks(heights: Any, home: int) -> Int[np.ndarray, " peaks"]:
    """Leaves out the one that the way up from `home` leads to."""
    sides = np.pad(heights, 1, constant_values=-np.inf)
    while (step := int(np.argmax(sides[home : home + 3]) - 1)) and sides[home + 1 + step] > heights[home]:
        home += step
    rows = np.flatnonzero((heights > sides[:-2]) & (heights >= sides[2:]))
    return rows[rows != home]


def local_peaks(points: Point) -> Bool[np.ndarray, " points"]:
    """Those that are higher than their nearest neighbours (Törn and Viitanen 1992)."""
    positions, count = np.asarray(points.position, float), len(points.position)
    squares = np.sum(positions**2, axis=1)
    distances = squares[:, None] + squares - 2 * positions @ positions.T + np.diag(np.full(count, np.inf))
    nearest = np.argsort(distances, axis=1)[:, : min(2 * positions.shape[1] + 1, count // 4)]
    return np.asarray((points.log_density[:, None] > points.log_density[nearest]).all(axis=1) & ~points.failed)
