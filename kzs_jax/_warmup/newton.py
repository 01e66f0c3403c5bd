"""Gauss-Newton steps on a sum of squares plus a pull towards an anchor."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base.arrays import matmul, numpy_for
from .._problem.target import Point
from .jacobians import scores


class Gain(NamedTuple):
    """The thin SVD of G."""

    left: Float[Array, "*chains rows rank"]
    values: Float[Array, "*chains rank"]
    right: Float[Array, "*chains rank k"]

    @staticmethod
    def of(matrix: Float[Array, "rows k"]) -> "Gain":
        return Gain(*jnp.linalg.svd(matrix, full_matrices=False))

    @property
    def informed(self) -> Float[Array, ""]:
        """How many directions the data pin down. A posterior draw is about this far, squared, from the optimum."""
        return jnp.sum(self.values**2 / (1 + self.values**2))

    def step(self, pulls: Float[Array, " rows"], offset: Float[Array, " k"], shift: ArrayLike) -> tuple[Array, Array]:
        """The step (GᵀG + shift)⁻¹ (Gᵀ pulls − offset), and its squared length in posterior sds."""
        along = matmul(self.right, offset)
        across = offset - matmul(along, self.right)
        slope = self.values * matmul(pulls, self.left) - along
        step = slope / (self.values**2 + shift)
        return matmul(step, self.right) - across / shift, jnp.sum(step * slope) + jnp.sum(across**2) / shift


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
