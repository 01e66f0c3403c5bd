"""What the exact moves know of the posterior's shape: its widths and its bend."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import erf

from .._base.arrays import matmul

Vectors = Float[Array, "*batch k"]
_EDGE = 3**0.5


class Metric(NamedTuple):
    """The Kalman covariance C = (I + GᵀG)⁻¹, as the thin SVD of G. Applying it costs O(k · rank)."""

    directions: Float[Array, "rank k"]
    strengths: Float[Array, " rank"]

    @staticmethod
    def of(linearisation: Float[Array, "n k"]) -> "Metric":
        _, strengths, directions = jnp.linalg.svd(linearisation, full_matrices=False)
        return Metric(directions, strengths)

    def power(self, exponent: float, vectors: Vectors) -> Vectors:
        """C to that power, times each vector."""
        factors = (1 + self.strengths**2) ** -exponent - 1
        return vectors + matmul(matmul(vectors, self.directions.T) * factors, self.directions)

    @property
    def sds(self) -> Float[Array, " k"]:
        """The square root of C's diagonal."""
        shrinkage = self.strengths**2 / (1 + self.strengths**2)
        return jnp.sqrt(jnp.maximum(1 - matmul(shrinkage, self.directions**2), 0))


class QuadraticMap(NamedTuple):
    """A triangular change of coordinates that straightens a bent posterior and keeps volumes.

    Position u has readings a = reads (u − centre). The straight coordinates x are u less `writes[i]` times
    the quadratic aᵀ curvature[i] a / 2, for each i. `writes[i]` changes reading i alone, and `curvature[i]`
    involves later readings alone. So the Jacobian is triangular with a unit diagonal, whatever the curvature.
    """

    centre: Float[Array, " k"]
    reads: Float[Array, "readings k"]
    writes: Float[Array, "shifts k"]
    curvature: Float[Array, "shifts readings readings"]

    @staticmethod
    def none(k: int, shifts: int = 0, readings: int = 0) -> "QuadraticMap":
        return QuadraticMap(
            jnp.zeros(k),
            jnp.zeros((readings, k)),
            jnp.zeros((shifts, k)),
            jnp.zeros((shifts, readings, readings)),
        )

    def straighten(self, position: Float[Array, " k"]) -> Float[Array, " k"]:
        readings = matmul(self.reads, position - self.centre)
        return position - matmul(matmul(matmul(self.curvature, readings), readings) / 2, self.writes)

    def bend(self, straight: Float[Array, " k"]) -> Float[Array, " k"]:
        """The inverse of `straighten`."""
        shifts = len(self.writes)
        if not shifts:
            return straight

        def shift_one(readings: Array, index: Array) -> tuple[Array, Array]:
            shift = matmul(matmul(self.curvature[index], readings), readings) / 2
            return jnp.where(jnp.arange(len(readings)) == index, readings + shift, readings), shift

        readings = matmul(self.reads, straight - self.centre)
        return straight + matmul(jax.lax.scan(shift_one, readings, jnp.arange(shifts), reverse=True)[1], self.writes)

    def pull_back(self, position: Float[Array, " k"], gradients: Vectors) -> Vectors:
        """Gradients with respect to the position, as gradients with respect to the straight coordinates."""
        shifts = len(self.writes)
        if not shifts:
            return gradients
        slopes = matmul(self.curvature, matmul(self.reads, position - self.centre))
        along = matmul(gradients, self.writes.T)
        weights = jax.scipy.linalg.solve_triangular(-slopes[:, :shifts], along.T, trans="T", unit_diagonal=True).T
        return gradients + matmul(matmul(weights, slopes), self.reads)


class Geometry(NamedTuple):
    """One for all chains, or with a first axis of chains, one for each."""

    linearisation: Float[Array, "*chains rows k"]
    metric: Metric
    quadratic: QuadraticMap

    @property
    def is_per_chain(self) -> bool:
        return self.linearisation.ndim == 3

    def over_chains(self, function: Callable[..., Any], *rows: Any) -> Any:
        """`function(geometry, *row)` for each chain."""
        return jax.vmap(function, (0 if self.is_per_chain else None, *[0] * len(rows)))(self, *rows)


class UniformTransform(NamedTuple):
    """To coordinates in which the chosen uniform parameters are themselves, scaled to unit prior variance.

    A ridge of parameters that trade off is often straight in their own units, and bent beyond a quadratic's
    reach by the map to normal coordinates. With no entries at all, the transform is the identity.
    """

    flat: Bool[Array, " k_or_0"]

    def enter(self, u: Vectors) -> Vectors:
        return jnp.where(self.flat, _EDGE * jax.lax.erf(u / 2**0.5), u) if self.flat.size else u

    def entered(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`enter` on the host, with the slope of each coordinate."""
        flat = self.flat if self.flat.size else False
        slopes = _EDGE * (2 / np.pi) ** 0.5 * np.exp(-(np.minimum(np.abs(u), 6) ** 2) / 2)
        return np.where(flat, _EDGE * erf(u / 2**0.5), u), np.where(flat, slopes, 1)

    def leave(self, v: Vectors) -> Vectors:
        """Not finite beyond a bound."""
        return jnp.where(self.flat, 2**0.5 * jax.lax.erf_inv(v / _EDGE), v) if self.flat.size else v

    def folded(self, v: Vectors) -> Vectors:
        """What leaves by one bound comes back by the other."""
        return v - self.flat * (2 * _EDGE) * jnp.round(v / (2 * _EDGE)) if self.flat.size else v

    def inward(self, v: Vectors, margin: Vectors | float) -> Vectors:
        return jnp.where(self.flat, jnp.clip(v, margin - _EDGE, _EDGE - margin), v) if self.flat.size else v

    def log_stretch(self, u: Vectors) -> Float[Array, "*batch"]:
        """What turns a log density over u into one over these coordinates, up to a constant."""
        return jnp.sum(self.flat * u**2, axis=-1) / 2 if self.flat.size else jnp.zeros(u.shape[:-1])
