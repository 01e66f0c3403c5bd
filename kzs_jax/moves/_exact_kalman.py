"""The exact Kalman move: the paper's jump with the prior's pull, matching noise and a Hastings correction."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import matmul
from ._geometry import Geometry


def kalman_drift(geometry: Geometry, position: Float[Array, " k"], residual: Float[Array, " n"]) -> Float[Array, " k"]:
    """C^-½ (K r − C u): the way to the linearised posterior's mean, in posterior sds."""
    return geometry.metric.power(0.5, matmul(residual, geometry.linearisation) - position)


def exact_kalman(
    geometry: Geometry,
    position: Float[Array, " k"],
    drift: Float[Array, " k"],
    noise: Float[Array, " k"],
    step: ArrayLike,
) -> Float[Array, " k"]:
    """The candidate u + h (K r − C u) + sqrt(h (2 − h)) C^½ ξ, in straightened coordinates. ξ is `noise`, h `step`."""
    _, metric, quadratic = geometry
    return quadratic.bend(
        quadratic.straighten(position) + metric.power(0.5, step * drift + jnp.sqrt(step * (2 - step)) * noise)
    )


def exact_kalman_correction(
    drift: Float[Array, " k"], candidate_drift: Float[Array, " k"], noise: Float[Array, " k"], step: ArrayLike
) -> Float[Array, ""]:
    """The log Hastings correction. The way back needs the noise −(noise + extra)."""
    extra = jnp.sqrt(step / (2 - step)) * (drift + candidate_drift)
    return -jnp.sum(extra * (noise + extra / 2))
