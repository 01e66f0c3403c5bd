"""Gauss-Newton steps on a sum of squares plus a pull towards an anchor. Leading axes are a batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import numpy_for, product
from .._base.checks import is_traced
from .._base.orthonormal import orthonormal
from .._geometry.jacobians import scores
from .._problem.model.target import Point


class Gain(NamedTuple):
    """Solves with GᵀG + root². Its basis spans the columns of (root I, −G), or their complement if that is smaller."""

    basis: Float[Array, "*chains k_plus_rows rank"]
    root: Float[Array, "*chains 1"]

    def informed(self, k: int) -> Float[Array, "*chains"]:
        """How many directions the data pin down. A posterior draw is about this far, squared, from the optimum."""
        return ((self.basis[..., :k, :] if self.basis.shape[-1] < k else self.basis[..., k:, :]) ** 2).sum((-1, -2))

    def step(self, pulls: Float[Array, "*chains rows"], offset: Float[Array, "*chains k"]) -> tuple[Array, Array]:
        """The step (GᵀG + root²)⁻¹ (Gᵀ pulls − offset), and its squared length in posterior sds."""
        k, errors = offset.shape[-1], numpy_for(self, pulls, offset).concatenate([offset / self.root, pulls], axis=-1)
        projected = product(product(errors[..., None, :], self.basis), self.basis.mT)[..., 0, :]
        removed = errors - projected if self.basis.shape[-1] < k else projected
        return -removed[..., :k] / self.root, (removed**2).sum(axis=-1)


class Slopes(NamedTuple):
    """G as `data` @ `parameters`ᵀ, of which the square one is orthogonal.

    A CPU takes them from the SVD, after which a gain for any shift costs next to nothing. Elsewhere the square one
    is the identity, and each gain is factorised.
    """

    data: Float[Array, "*chains rows rank"]
    parameters: Float[Array, "*chains k rank"]

    @staticmethod
    def of(matrix: Float[Array, "*chains rows k"]) -> "Slopes":
        def by_svd(tall: Array) -> tuple[Array, Array]:
            left, values, right = numpy_for(tall).linalg.svd(tall, full_matrices=False)
            return left * values[..., None, :], right.mT

        def as_it_is(tall: Array) -> tuple[Array, Array]:
            *batch, _, size = tall.shape
            return tall, jnp.broadcast_to(jnp.eye(size, dtype=tall.dtype), (*batch, size, size))

        is_wide = matrix.shape[-2] < matrix.shape[-1]
        tall, square = _by_platform(matrix.mT if is_wide else matrix, by_svd, as_it_is)
        return Slopes(square, tall) if is_wide else Slopes(tall, square)

    def gain(self, shift: Any = 1.0) -> Gain:
        """For GᵀG + shift."""
        xp = numpy_for(self, shift)
        root = xp.sqrt(xp.asarray(shift, self.data.dtype))[..., None, None]
        is_wide = self.data.shape[-2] < self.parameters.shape[-2]
        blocks = [self.parameters, root * self.data] if is_wide else [root * self.parameters, -self.data]
        basis = _by_platform(
            xp.concatenate(blocks, axis=-2),
            lambda orthogonal: orthogonal / xp.linalg.norm(orthogonal, axis=-2, keepdims=True),
            jnp.vectorize(lambda columns: orthonormal(columns)[0], signature="(m,n)->(m,n)"),
        )
        return Gain(basis, root[..., 0])


def _by_platform(matrix: Array, on_cpu: Any, elsewhere: Any) -> Any:
    return jax.lax.platform_dependent(matrix, cpu=on_cpu, default=elsewhere) if is_traced(matrix) else on_cpu(matrix)


def pulls(points: Point, observed: Bool[Array, " n"]) -> Float[Array, "*chains rows"]:
    """`scores`, with the noise rows scaled so that a step reaches the right noise level from afar."""
    if not points.log_scale.size:
        return points.residual
    xp, count = numpy_for(points, observed), observed.sum().astype(points.residual.dtype)
    mean_square = xp.maximum(xp.sum(points.residual**2, axis=-1, keepdims=True) / count, 1e-3)
    is_right = xp.abs(mean_square - 1) < 1e-3
    factor = xp.where(is_right, 1, xp.log(mean_square) / xp.where(is_right, 1, mean_square - 1))
    return xp.concatenate([points.residual, factor * scores(points)[..., len(observed) :]], axis=-1)


def chi_square_limit(observed: Bool[Array, " n"]) -> Float[Array, ""]:
    """Two sds above the sum of squares that noise alone gives."""
    return observed.sum() + 2 * (2.0 * observed.sum()) ** 0.5
