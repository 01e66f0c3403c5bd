"""Finding a small torus on which a field's covariance is right, for a range of correlation lengths."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .circulant import Embedding, Lengths, Sizes, correlation, folded

# Of the tolerance. The rest is for lengths between those that are tried, and for rounding.
_MARGIN = 0.9
_GROWTH = 1.04
# The error is largest for lengths between these multiples of the grid's extent.
_HARDEST = 0.25, 16
_MOST_WAVES = 2**25


class LengthRange(NamedTuple):
    """In cells, along each axis."""

    shortest: tuple[float, ...]
    longest: tuple[float, ...]
    ratios: tuple[float, ...] | None
    """The proportions that the axes' lengths keep, if one setting gives them all."""


@functools.lru_cache(maxsize=64)
def smallest_embedding(grid: Sizes, lengths: LengthRange, smoothness: float, tolerance: float) -> Embedding:
    """The first that is accurate, of toruses that grow by a few percent at a time."""
    trials, extents = _trial_lengths(grid, lengths), np.array(grid) - 1
    distances = np.arange(0, 30, 0.01)
    reach = distances[np.argmax(correlation([distances], np.ones(1), smoothness) < _MARGIN * tolerance)]
    # Opposite edges are far enough apart once the correlation has died away, or no two lags share a place.
    padding, torus = np.minimum(reach * np.array(lengths.longest), extents), None
    while True:
        before, torus = torus, tuple(map(_quick_size, np.maximum(extents + padding, grid)))
        if math.prod(torus) > _MOST_WAVES:
            raise ValueError(
                f"A GaussianField of shape {grid} needs over {_MOST_WAVES:,} coordinates to keep a tolerance of "
                f"{tolerance:g}. Use fewer cells, a larger tolerance, or shorter correlation lengths."
            )
        if torus != before:
            embedding = Embedding(grid, torus, smoothness, tolerance)
            failed = next((n for n, each in enumerate(trials) if _error(embedding, each) > _MARGIN * tolerance), None)
            if failed is None:
                return embedding
            # It is the likeliest to fail the next torus too.
            trials.insert(0, trials.pop(failed))
        padding = padding * _GROWTH


def _error(embedding: Embedding, lengths: Lengths) -> float:
    """The largest error in the correlation of any two cells."""
    periodic = embedding.cosine_transform(embedding.amplitudes(lengths) ** 2) / math.prod(embedding.torus)
    on_grid = periodic[np.ix_(*map(folded, embedding.grid, embedding.torus))]
    wanted = correlation([np.arange(cells) for cells in embedding.grid], lengths, embedding.smoothness)
    return float(np.abs(on_grid - wanted).max())


def _trial_lengths(grid: Sizes, lengths: LengthRange) -> list[Lengths]:
    extents, ends = np.maximum(np.array(grid) - 1, 1), np.array([lengths.shortest, lengths.longest])
    # Errors along the axes add up, so free lengths do worst in about the grid's own proportions.
    ratios = np.array(lengths.ratios or extents)
    hardest = _HARDEST[0] * min(extents / ratios), _HARDEST[1] * max(extents / ratios)
    span = np.clip(hardest, min(ends[0] / ratios), max(ends[1] / ratios))
    trials = [np.clip(length * ratios, *ends) for length in _ladder(span, math.sqrt(2))]
    if lengths.ratios is None:
        spans = np.clip(np.outer(_HARDEST, extents), *ends).T
        trials += map(np.array, itertools.product(*(_ladder(span, 2) for span in spans)))
    return trials


def _ladder(span: Float[np.ndarray, " 2"], step: float) -> Float[np.ndarray, " lengths"]:
    """Falling lengths, at most a factor of `step` apart."""
    low, high = span
    return np.geomspace(high, low, 1 + math.ceil(math.log(high / low, step)))


def _quick_size(least: float) -> int:
    """The next with no prime factor above 7. SciPy's choice may change, and a saved run needs the same torus again."""
    return next(size for size in itertools.count(math.ceil(least)) if pow(2 * 3 * 5 * 7, 64, size) == 0)
