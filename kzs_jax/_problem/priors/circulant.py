"""A Matérn correlation on a grid, as the corner of a periodic one on a larger torus, where waves are independent.

Correlations and spectra are even along every axis, so only their first halves are held. NumPy's arrays stay
NumPy's, so that a torus can be tried without compiling anything.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import numpy_for

# By smoothness, the coefficients of the polynomial that multiplies the exponential, the highest power first.
MATERN = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1 / 3, 1.0, 1.0)}
# In cells. Outside these a field is white noise or level, and squares would overflow in float32.
_SHORTEST, _LONGEST = 1e-3, 1e8

Sizes = tuple[int, ...]
Lengths = Float[Any, " axes"]
"""The correlation length along each axis, in cells."""
Half = Float[Any, "*half"]


def correlation(lags: list[Float[np.ndarray, " _"]], lengths: Lengths, smoothness: float) -> Float[Any, "*lags"]:
    """At every combination of the axes' lags, which are in cells."""
    xp = numpy_for(lengths)
    squared = _outer_sum([(lag / length) ** 2 for lag, length in zip(lags, lengths, strict=True)])
    # The root has no derivative at zero.
    distance = xp.where(squared == 0, 0, xp.sqrt(2 * smoothness * xp.where(squared == 0, 1, squared)))
    return xp.polyval(xp.asarray(MATERN[smoothness]), distance) * xp.exp(-distance)


def hartley(values: Float[Any, "*given"], torus: Sizes, kept: Sizes) -> Float[Any, "*kept"]:
    """The orthonormal Hartley transform along each axis, which is its own inverse.

    `values` are padded with zeros to the torus, and the answer is cut to its first `kept` entries.
    """
    xp = numpy_for(values)
    for size, count in zip(torus[::-1], kept[::-1], strict=True):
        waves = xp.fft.rfft(values, size)
        upper = xp.flip((waves.real + waves.imag)[..., size - count + 1 : (size + 1) // 2], -1)
        values = xp.moveaxis(xp.concatenate([(waves.real - waves.imag)[..., :count], upper], -1), -1, 0)
    return values / math.sqrt(math.prod(torus))


@dataclasses.dataclass(frozen=True)
class Embedding:
    """A grid in the corner of a torus."""

    grid: Sizes
    torus: Sizes
    smoothness: float
    tolerance: float

    def amplitudes(self, lengths: Lengths) -> Half:
        """The roots of the eigenvalues, made positive, for a field of variance 1. They are NaN unless lengths > 0."""
        xp = numpy_for(lengths)
        lengths = xp.where(lengths > 0, xp.clip(lengths, _SHORTEST, _LONGEST), xp.nan)
        lags = [_levelled_lags(cells, size) for cells, size in zip(self.grid, self.torus, strict=True)]
        eigenvalues = self.cosine_transform(correlation(lags, lengths, self.smoothness))
        # Clipping at zero would give a root of infinite slope. A hyperbola takes its place, whose bend is as wide
        # as a small share of what the eigenvalue should be, and wider than the transform's rounding.
        rounding = 4 * float(np.finfo(eigenvalues.dtype).eps) * math.sqrt(math.prod(self.torus))
        bend = math.sqrt(self.tolerance) * self.spectral_density(lengths) + 1e-4 * self.tolerance + rounding
        positive = eigenvalues > 0
        root = xp.sqrt((xp.where(positive, eigenvalues, -eigenvalues) + xp.sqrt(eigenvalues**2 + bend**2)) / 2)
        # Both are the one hyperbola, in the form that does not cancel.
        amplitudes = xp.where(positive, root, bend / (2 * root))
        return amplitudes / xp.sqrt(self._mean(amplitudes**2))

    def spectral_density(self, lengths: Lengths) -> Half:
        """Of the unbounded, continuous field at the torus's frequencies, scaled to a mean of 1."""
        frequencies = [2 * np.pi * np.fft.rfftfreq(size) for size in self.torus]
        squared = _outer_sum([(each * length) ** 2 for each, length in zip(frequencies, lengths, strict=True)])
        root = 1 / numpy_for(lengths).sqrt(1 + squared / (2 * self.smoothness))
        density = root ** round(2 * self.smoothness + len(self.grid))
        return density / self._mean(density)

    def cosine_transform(self, half: Half) -> Half:
        """The Fourier transform, not normalised, of an even array."""
        xp = numpy_for(half)
        for size in self.torus[::-1]:
            half = xp.moveaxis(xp.fft.rfft(_mirrored(half, size, -1)).real, -1, 0)
        return half

    def whole(self, half: Half) -> Float[Any, "*torus"]:
        for axis, size in enumerate(self.torus):
            half = _mirrored(half, size, axis)
        return half

    def _mean(self, half: Half) -> Float[Any, ""]:
        """Over the whole torus."""
        for size in self.torus[::-1]:
            half = (half * (np.bincount(folded(size, size)) / size)).sum(axis=-1)
        return half


def folded(count: int, size: int) -> Int[np.ndarray, " count"]:
    """Where the first `count` entries of an even axis are in its first half."""
    return np.minimum(np.arange(count), size - np.arange(count))


def _levelled_lags(cells: int, size: int) -> Float[np.ndarray, " half"]:
    """Lags longer than the grid are free to choose, and these slow to a halt half way round the torus.

    The true lags would leave a kink there, whose negative eigenvalues take padding of several correlation lengths to
    remove. With these, a torus of a few times the grid serves for every length.
    """
    lags = np.arange(size // 2 + 1.0)
    return lags - np.maximum(lags - (cells - 1), 0) ** 2 / max(size - 2 * (cells - 1), 1)


def _mirrored(half: Half, size: int, axis: int) -> Float[Any, "..."]:
    xp = numpy_for(half)
    inner = (slice(None),) * (axis % half.ndim) + (slice(1, (size + 1) // 2),)
    return xp.concatenate([half, xp.flip(half[inner], axis)], axis)


def _outer_sum(vectors: list[Float[Any, " _"]]) -> Float[Any, "..."]:
    return sum(vector.reshape(-1, *[1] * (len(vectors) - 1 - axis)) for axis, vector in enumerate(vectors))
