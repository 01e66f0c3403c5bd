"""A prior that is fitted to an ensemble: a cut normal for each parameter, and the correlations that are beyond chance.

The ensemble itself spans only as many directions as it has members, and would call the parameters certain in all the
others. So each group's correlations are shrunk towards zero, by as much as is chance (Ledoit and Wolf 2004).
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

from .correlations import Block

Vector = Float[np.ndarray, " k"]
Scores = Float[np.ndarray, "realisations k"]
_ROUNDS = 60
# A normal this wide, in ranges between the bounds, is as good as flat. Its peak may lie this many sds beyond a bound.
_WIDEST, _FURTHEST = 2.0, 3.0
_SHUFFLES, _BEYOND_CHANCE = 12, 5.0
# Keeps the matrix invertible where two parameters are copies of one another.
_LEAST_SHRINKAGE = 1e-4


def cut_normals(values: Scores, low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """The centres and sds that give the ensemble's means and sds once they are cut at the bounds.

    The ensemble has been cut already, so its own sd would be narrowed twice.
    """
    centre, scale = mean, sd = values.mean(axis=0), values.std(axis=0, ddof=1)
    for _ in range(_ROUNDS):
        ends = (np.stack([low, high]) - centre) / scale
        heights = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi) / (ndtr(ends[1]) - ndtr(ends[0]))
        shift = heights[0] - heights[1]
        variance = 1 + ends[0] * heights[0] - ends[1] * heights[1] - shift**2
        centre, scale = mean - scale * shift, np.minimum(sd / np.sqrt(variance), _WIDEST * (high - low))
        centre = np.clip(centre, low - _FURTHEST * scale, high + _FURTHEST * scale)
    return centre, scale


def fitted_blocks(values: Scores, groups: list[str]) -> tuple[list[Block], bool]:
    """With whether the groups are correlated with one another, and so make one block."""
    scores = values - values.mean(axis=0)
    scores /= np.linalg.norm(scores, axis=0)
    labels = np.unique(groups, return_inverse=True)[1]
    members = np.split(np.argsort(labels, stable=True), np.cumsum(np.bincount(labels))[:-1])
    if are_joined := len(members) > 1 and _are_correlated(scores, members):
        members = [np.arange(len(groups))]
    blocks = [_shrunk(scores[:, columns], columns) for columns in members if len(columns) > 1]
    return [block for block in blocks if block.rest < 1], are_joined


def _squared_correlations(scores: Scores) -> float:
    """Their sum, from the smaller of the two products."""
    return float(np.square(scores @ scores.T if len(scores) < scores.shape[1] else scores.T @ scores).sum())


def _are_correlated(scores: Scores, members: list[Int[np.ndarray, " size"]]) -> bool:
    """Giving each group's realisations an order of its own keeps all but the correlations between groups."""
    random, parts = np.random.default_rng(0), [scores[:, columns] for columns in members]
    chance = [_squared_correlations(np.hstack([random.permutation(part) for part in parts])) for _ in range(_SHUFFLES)]
    return bool(_squared_correlations(scores) > np.mean(chance) + _BEYOND_CHANCE * np.std(chance, ddof=1))


def _shrunk(scores: Scores, columns: Int[np.ndarray, " size"]) -> Block:
    count, size = scores.shape
    _, singular, vectors = np.linalg.svd(scores, full_matrices=False)
    # Both are sums over the pairs of different parameters: of r², and of the sampling variance of r.
    squares = np.sum(singular**4) - size
    chance = np.sum(np.sum(scores**2, axis=1) ** 2) - np.sum(scores**4) - squares / count
    share = float(np.clip(chance * count / (count - 1) / max(squares, 1e-300), _LEAST_SHRINKAGE, 1))
    return Block(columns, vectors.T, share + (1 - share) * singular**2, share)
