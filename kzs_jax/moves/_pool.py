"""Exact draws from a pool of points that a cheaper density proposed.

The pool is a path of a chain that is reversible for the cheaper density, grown both ways from the current point,
whose place in it is random. Given such a path, the current point is at each place in proportion to the ratio of
the two densities there (Tjelmeland 2004; Calderhead 2014). So draws in those proportions are exact, however poor
the cheaper density is and however slowly its chain mixes.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

# A screened place counts as if it had at least this share of the mean ratio, in case the screen is wrong there.
_LEAST_SHARE = 0.2


def path_order(turns: Int[np.ndarray, " chains"], length: int) -> Int[np.ndarray, "chains places"]:
    """The steps of each chain's walk, in the path's order. Step 0 is the current point.

    The walk makes `turns` steps from it, goes back to it, and makes the rest.
    """
    places = np.arange(length + 1)
    return np.where(places <= turns[:, None], turns[:, None] - places, places)


def pool_draws(log_ratios: Float[np.ndarray, " places"], random: np.random.Generator) -> Int[np.ndarray, " draws"]:
    """One fewer than there are places. They keep the path's order, so that the ESS sees a chain that mixes slowly."""
    count = len(log_ratios) - 1
    return _at(log_ratios, (np.arange(count) + random.uniform()) / count)


def next_point(log_ratios: Float[np.ndarray, " places"], random: np.random.Generator) -> int:
    return int(_at(log_ratios, random.uniform()))


def screened(
    log_ratios: Float[np.ndarray, " places"], current: int, count: int, random: np.random.Generator
) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """The current place and `count` others, in order, by ratios that are only estimates; with each one's log chance.

    It is a systematic sample, given that it holds the current place. The chances do not depend on which place that is,
    so among those that are kept it is at each in proportion to the true ratio over the chance.
    """
    shares = softmax(np.nan_to_num(log_ratios, nan=-1e30, neginf=-1e30, posinf=1e30))
    shares = np.maximum(shares, _LEAST_SHARE / len(shares))
    # The largest are certain, and the others share what is left.
    scales = (count + 1 - np.arange(count + 1)) / np.cumsum(np.sort(shares))[::-1][: count + 1]
    chances = np.minimum(shares * scales.max(), 1)
    edges = np.cumsum(chances)
    own = edges[current] - chances[current] * random.uniform()
    kept = np.minimum(np.searchsorted(edges, own % 1 + np.arange(count + 1), side="right"), len(edges) - 1)
    return kept, np.log(chances[kept])


def _at(log_ratios: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    edges = np.cumsum(softmax(log_ratios))
    return np.searchsorted(edges / edges[-1], shares, side="right")
