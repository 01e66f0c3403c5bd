"""Gauss-Newton steps on a sum of squares plus a pull towards an anchor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base.arrays import matmul, numpy_for
from .._base.orthonormal import orthonormal
from .._problem.model.target import Point
from .jacobians import scores


class Gain(NamedTuple):
    """Solves with GᵀG + root². Its basis spans the columns of (root I, −G), or their complement if that is smaller."""

    basis: Float[Array, "*chains k_plus_rows rank"]
    root: Float[Array, "*chains"]

    def informed(self, k: int) -> Float[Array, ""]:
        """How many directions the data pin down. A posterior draw is about this far, squared, from the optimum."""
        return jnp.sum((self.basis[:k] if self.basis.shape[1] < k else self.basis[k:]) ** 2)

    def step(self, pulls: Float[Array, " rows"], offset: Float[Array, " k"]) -> tuple[Array, Array]:
        """The step (GᵀG + root²)⁻¹ (Gᵀ pulls − offset), and its squared length in posterior sds."""
        k, errors = len(offset), jnp.concatenate([offset / self.root, pulls])
        projected = matmul(self.basis, matmul(errors, self.basis))
        removed = errors - projected if self.basis.shape[1] < k else projected
        return -removed[:k] / self.root, jnp.sum(removed**2)


class Slopes(NamedTuple):
    """G as `data` @ `parameters`ᵀ, of which the square one is orthogonal.

    A CPU takes them from the SVD, after which a gain for any shift costs next to nothing. Elsewhere the square one
    is the identity, and each gain is factorised.
    """

    data: Float[Array, "*chains rows rank"]
    parameters: Float[Array, "*chains k rank"]

    @staticmethod
    def of(matrix: Float[Array, "rows k"]) -> "Slopes":
        def by_svd(tall: Array) -> tuple[Array, Array]:
            left, values, right = jnp.linalg.svd(tall, full_matrices=False)
            return left * values, right.T

        def as_it_is(tall: Array) -> tuple[Array, Array]:
            return tall, jnp.eye(tall.shape[1], dtype=tall.dtype)

        is_wide = len(matrix) < matrix.shape[1]
        tall, square = jax.lax.platform_dependent(matrix.T if is_wide else matrix, cpu=by_svd, default=as_it_is)
        return Slopes(square, tall) if is_wide else Slopes(tall, square)

    def gain(self, shift: ArrayLike = 1.0) -> Gain:
        """For GᵀG + shift."""
        root = jnp.sqrt(jnp.asarray(shift, self.data.dtype))
        is_wide = len(self.data) < len(self.parameters)
        blocks = [self.parameters, root * self.data] if is_wide else [root * self.parameters, -self.data]
        basis = jax.lax.platform_dependent(
            jnp.concatenate(blocks),
            cpu=lambda orthogonal: orthogonal / jnp.linalg.norm(orthogonal, axis=0),
            default=lambda columns: orthonormal(columns)[0],
        )
        return Gain(basis, root)


def pulls(point: Point, observed: Bool[Array, " n"]) -> Float[Array, " rows"]:
    """`scores`, with the noise rows scaled so that a step reaches the right noise level from afar."""
    if not point.log_scale.size:
        return point.residual
    xp = numpy_for(point, observed)
    mean_square = xp.maximum(xp.sum(point.residual**2) / observed.sum(), 1e-3)
    is_right = xp.abs(mean_square - 1) < 1e-3
    factor = xp.where(is_right, 1, xp.log(mean_square) / xp.where(is_right, 1, mean_square - 1))
    return xp.concatenate([point.residual, factor * scores(point)[len(observed) :]])


def chi_square_limit(observed: Bool[Array, " n"]) -> Float[Array, ""]:
    """Two sds above the sum of squares that noise alone gives."""
    return observed.sum() + 2 * jnp.sqrt(2.0 * observed.sum())
