"""Exact draws from a pool of points that a cheaper density proposed.

The pool is a path of a chain that is reversible for the cheaper density, grown both ways from the current point,
whose place in it is random. Given such a path, the current point is at each place in proportion to the ratio of
the two densities there (Tjelmeland 2004; Calderhead 2014). So draws in those proportions are exact, however poor
the cheaper density is and however slowly its chain mixes.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax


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


def _at(log_ratios: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    edges = np.cumsum(softmax(log_ratios))
    return np.searchsorted(edges / edges[-1], shares, side="right")
