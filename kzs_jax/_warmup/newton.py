"""Gauss-Newton steps on a sum of squares plus a pull towards an anchor."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base.arrays import matmul, numpy_for
from .._base.orthonormal import orthonormal
from .._problem.target import Point
from .jacobians import scores


class Gain(NamedTuple):
    """Solves with GᵀG + root². Its basis spans the columns of (root I, −G), or their complement if that is smaller."""

    basis: Float[Array, "*chains k_plus_rows rank"]
    root: Float[Array, "*chains"]

    @staticmethod
    def of(matrix: Float[Array, "rows k"], shift: ArrayLike = 1.0) -> "Gain":
        (rows, k), root = matrix.shape, jnp.sqrt(jnp.asarray(shift, matrix.dtype))
        blocks = [matrix.T, root * jnp.eye(rows)] if rows < k else [root * jnp.eye(k), -matrix]
        return Gain(orthonormal(jnp.concatenate(blocks))[0], root)

    def informed(self, k: int) -> Float[Array, ""]:
        """How many directions the data pin down. A posterior draw is about this far, squared, from the optimum."""
        return jnp.sum((self.basis[:k] if self.basis.shape[1] < k else self.basis[k:]) ** 2)

    def step(self, pulls: Float[Array, " rows"], offset: Float[Array, " k"]) -> tuple[Array, Array]:
        """The step (GᵀG + root²)⁻¹ (Gᵀ pulls − offset), and its squared length in posterior sds."""
        k, errors = len(offset), jnp.concatenate([offset / self.root, pulls])
        projected = matmul(self.basis, matmul(errors, self.basis))
        removed = errors - projected if self.basis.shape[1] < k else projected
        return -removed[:k] / self.root, jnp.sum(removed**2)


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
