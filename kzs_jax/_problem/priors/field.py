"""A stationary Gaussian field on a regular grid, as a sum of independent waves."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from ..._base.labels import Axes
from ..._base.reading import float_type
from ..._base.tracing import timeless
from .base import Prior
from .circulant import Embedding, hartley
from .field_arguments import (
    check_accuracy,
    is_unknown,
    length_range,
    read_grid,
    read_lengths,
    read_mean,
    read_spacing,
    read_variance,
)
from .padding import smallest_embedding
from .quantiles import NORMAL, Values

_MOST_ITERATIONS = 2000
Coordinates = Float[Array, "*torus"]


class GaussianField(Prior):
    """A stationary Gaussian field on a regular grid, with a Matérn covariance. It costs a few FFTs, and no matrix.

    `corr_length`, `variance` and `mean` may each be a prior. The parameter is then a dict, of those settings by name
    and of the grid's values as `"field"`. With no such prior it is the array of values.

    The grid is padded so that its edges do not wrap round, and each cell of the padded grid adds a coordinate. So
    `to_normal` gives the smallest of the many coordinates that make a field, and there is no `log_density`.

    Args:
        shape: The number of cells along each of 1 to 3 axes.
        corr_length: In the units of `spacing`: one, or one for each axis.
        variance: Of each cell.
        mean: One value, or an array that broadcasts to the grid.
        spacing: The distance between neighbouring cells: one, or one for each axis.
        smoothness: Matérn's ν. At a distance of r correlation lengths, and with s = √(2ν) r, the correlation is
            exp(−s) for 0.5, which is the exponential covariance, (1 + s) exp(−s) for 1.5, and
            (1 + s + s²/3) exp(−s) for 2.5.
        tolerance: The largest error in the correlation of any two cells. A smaller one takes more padding.
        max_corr_length: The longest for which `tolerance` must hold. By default it is `corr_length`, or the 99.9%
            point of its prior, or infinity if a `Conditional` or `jax.jit` hides its value.

    Example:
        ```python
        log_k = kzs.GaussianField((20, 30), spacing=10, corr_length=kzs.LogUniform(10, 40), variance=0.5)
        problem = kzs.Problem(lambda p: p["field"][5, :3], log_k, [0.3, 0.5, 0.2], kzs.GaussianNoise(0.1))
        assert problem.from_normal(jnp.zeros(problem.size)).keys() == {"corr_length", "field"}
        ```
    """

    corr_length: Any
    variance: Any
    mean: Any
    spacing: tuple[float, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    _embedding: Embedding = eqx.field(static=True, repr=False)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        corr_length: Any,
        variance: Any = 1.0,
        mean: Any = 0.0,
        spacing: float | Sequence[float] = 1.0,
        smoothness: float = 0.5,
        tolerance: float = 0.01,
        max_corr_length: float | Sequence[float] | None = None,
    ):
        self.shape = read_grid(shape)
        self.spacing = read_spacing(spacing, self.shape)
        self.corr_length, self.variance = read_lengths(corr_length, self.shape), read_variance(variance)
        self.mean, self._axes = read_mean(mean, self.shape)
        check_accuracy(smoothness, tolerance)
        lengths = length_range(self.corr_length, max_corr_length, self.spacing)
        self._embedding = smallest_embedding(self.shape, lengths, float(smoothness), float(tolerance))

    @property
    def normal_shape(self) -> tuple[int, ...]:
        """The padded grid. Entry j along an axis of m is the wave cos + sin of 2π j x / m, at cell x."""
        return self._embedding.torus

    @timeless
    def from_normal(self, u: Coordinates) -> Values:
        return self._summed(self._amplitudes() * u) * jnp.sqrt(self.variance) + self.mean

    def to_normal(self, value: Values) -> Coordinates:
        return self._nearest(value, jnp.zeros(self.normal_shape))

    def log_density(self, value: Values) -> Float[Array, ""]:
        raise TypeError(
            "A GaussianField has no log_density, which would take the determinant of a matrix over all its cells. "
            "Use the standard normal density of its coordinates, or kzs.MultivariateNormal for a small grid."
        )

    def _padded_to(self, normal_shape: tuple[int, ...]) -> "GaussianField":
        # `eqx.tree_at` cannot reach a static field.
        padded = copy.copy(self)
        object.__setattr__(padded, "_embedding", dataclasses.replace(self._embedding, torus=normal_shape))
        return padded

    def _log_density_at(self, u: Coordinates, value: Values) -> Float[Array, ""]:
        # The padded field's own density would be highest at the least variance, whatever the data said.
        return NORMAL.log_density(u).sum()

    def _across(self, value: Values, share: ArrayLike) -> Coordinates:
        return self._nearest(value, ndtri(jnp.maximum(share, jnp.finfo(float_type()).eps)))

    @timeless
    def _nearest(self, value: Values, u: Coordinates) -> Coordinates:
        """The coordinates nearest to `u` that give this field. From a normal `u`, they are a draw given the field."""
        amplitudes, embedding = self._amplitudes(), self._embedding
        # The eigenvalues that were negative are now tiny, and alone they would make a poor preconditioner.
        smoothed = amplitudes**2 + embedding.whole(embedding.spectral_density(self._lengths()))
        missing = (value - self.mean) / jnp.sqrt(self.variance) - self._summed(amplitudes * u)
        weights, _ = cg(
            lambda cells: self._summed(amplitudes**2 * self._waves(cells)),
            missing,
            M=lambda cells: self._summed(self._waves(cells) / smoothed),
            tol=float(jnp.finfo(missing.dtype).eps) ** 0.7,
            maxiter=_MOST_ITERATIONS,
        )
        return jnp.where(jnp.isfinite(missing).all(), u + amplitudes * self._waves(weights), jnp.nan)

    def _lengths(self) -> Float[Array, " axes"]:
        if is_unknown((self.corr_length, self.variance, self.mean)):
            raise TypeError(
                "This GaussianField has priors for settings, so it is several parameters. Put it straight in a "
                "Problem's prior, and use the problem's from_normal or to_normal. Inside a Conditional, give it "
                'other parameters as settings, as in variance=p["variance"].'
            )
        return jnp.asarray(self.corr_length, float) / jnp.array(self.spacing)

    def _amplitudes(self) -> Coordinates:
        return self._embedding.whole(self._embedding.amplitudes(self._lengths()))

    def _summed(self, waves: Coordinates) -> Values:
        return hartley(waves, self.normal_shape, self.shape)

    def _waves(self, cells: Values) -> Coordinates:
        """The transpose of `_summed`."""
        return hartley(cells, self.normal_shape, self.normal_shape)
