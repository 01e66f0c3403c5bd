"""A triangular map from standard normal coordinates, in which a few scales set the shift and width of the rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import matmul

Vector = Float[Array, " k"]
_HIDDEN_UNITS = 16


class Weights(NamedTuple):
    """Each of the last three gives shifts and then log widths, from a one and the standardised scales."""

    tails: Float[Array, "2 scales"]
    """The skew and the log tail weight of a sinh-arcsinh step (Jones and Pewsey 2009)."""
    hidden: Float[Array, "inputs units"]
    of_scales: Float[Array, "2 inputs scales"]
    """Each scale reads only those before it."""
    of_coordinates: Float[Array, "2 inputs k"]
    of_directions: Float[Array, "2 features rank"]
    """It reads the hidden units too."""


class Flow(NamedTuple):
    """Given the scales, it is linear: a stretch along a few `directions`, one along each coordinate, and `centring`.

    It can be inverted whatever its weights are. It costs O(k · rank).
    """

    scales: Int[Array, " scales"]
    centre: Vector
    units: Vector
    directions: Float[Array, "rank k"]
    """Orthonormal, and zero at the scales. One that is all zero must have weights of zero."""
    centring: Float[Array, "2*scales k"]
    """How each other coordinate's log follows the scales and their squares, to keep what the data see as it is."""
    weights: Weights

    @staticmethod
    def identity(scales: Int[np.ndarray, " scales"], k: int, rank: int, dtype: Any) -> Any:
        """Of NumPy's arrays, to be filled in."""
        count = len(scales)
        shapes = (2, count), (count + 1, _HIDDEN_UNITS), (2, count + 1, count), (2, count + 1, k)
        weights = Weights._make(np.zeros(shape, dtype) for shape in (*shapes, (2, count + 1 + _HIDDEN_UNITS, rank)))
        linear = np.zeros(k, dtype), np.ones(k, dtype), np.zeros((rank, k), dtype), np.zeros((2 * count, k), dtype)
        return Flow._make((scales.astype(np.int32), *linear, weights))

    def forward(self, normal: Vector) -> tuple[Vector, Float[Array, ""]]:
        """The position, and the log determinant of the map's Jacobian."""
        (skew, log_tail), own = self.weights.tails, normal[self.scales]
        angle = jnp.exp(log_tail) * jnp.arcsinh(own) + skew
        scales = shaped = jnp.sinh(angle)
        # Each pass settles one more of them.
        for _ in range(max(len(own), 1)):
            shift, log_width = self._of_scales(scales)
            scales = shift + jnp.exp(log_width) * shaped
        of_scales = log_width + log_tail + jnp.logaddexp(angle, -angle) - jnp.log(4 + 4 * own**2) / 2
        (shift, log_width), (along, log_stretch) = self._of_rest(scales)
        change = along + jnp.expm1(log_stretch) * matmul(self.directions, normal)
        offsets = shift + jnp.exp(log_width) * (normal + matmul(change, self.directions))
        position = self.centre + self.units * offsets.at[self.scales].set(scales)
        log_factors = self._log_factors(position)
        return position * jnp.exp(log_factors), of_scales.sum() + log_stretch.sum() + jnp.sum(log_width + log_factors)

    def inverse(self, position: Vector) -> Vector:
        offsets = (position * jnp.exp(-self._log_factors(position)) - self.centre) / self.units
        (skew, log_tail), scales = self.weights.tails, offsets[self.scales]
        shift, log_width = self._of_scales(scales)
        own = jnp.sinh((jnp.arcsinh((scales - shift) * jnp.exp(-log_width)) - skew) * jnp.exp(-log_tail))
        (shift, log_width), (along, log_stretch) = self._of_rest(scales)
        offsets = (offsets - shift) * jnp.exp(-log_width)
        read = matmul(self.directions, offsets)
        return (
            (offsets + matmul((read - along) * jnp.exp(-log_stretch) - read, self.directions)).at[self.scales].set(own)
        )

    def pulled_back(self, normal: Vector, gradient: Vector) -> tuple[Float[Array, ""], Vector]:
        """The log determinant, and a log density's `gradient` as that of the density over the normal coordinates."""
        (_, log_determinant), backward = jax.vjp(self.forward, normal)
        return log_determinant, backward((gradient, jnp.ones_like(log_determinant)))[0]

    def _log_factors(self, position: Vector) -> Vector:
        offsets = position[self.scales] - self.centre[self.scales]
        return matmul(jnp.append(offsets, offsets**2), self.centring).at[self.scales].set(0)

    def _of_scales(self, scales: Float[Array, " scales"]) -> Float[Array, "2 scales"]:
        return matmul(_with_one(scales), jnp.triu(self.weights.of_scales))

    def _of_rest(self, scales: Float[Array, " scales"]) -> tuple[Float[Array, "2 k"], Float[Array, "2 rank"]]:
        inputs, weights = _with_one(scales), self.weights
        # A conditional width is a power of the scales at either extreme, so the units end in straight lines.
        features = jnp.concatenate([inputs, jax.nn.softplus(matmul(inputs, weights.hidden))])
        return (
            matmul(inputs, weights.of_coordinates).at[:, self.scales].set(0),
            matmul(features, weights.of_directions),
        )


def _with_one(scales: Float[Array, " scales"]) -> Float[Array, " inputs"]:
    return jnp.concatenate([jnp.ones(1, scales.dtype), scales])
