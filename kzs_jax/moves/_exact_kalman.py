"""The exact Kalman move: the paper's jump with the prior's pull, matching noise and a Hastings correction."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import matmul
from .._base.random import pick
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


def step_along_bend(geometry: Geometry, uniform: Float[Array, ""], length: Float[Array, ""]) -> Float[Array, " k"]:
    """A straight step of `length` posterior sds, in a direction that is picked by how much the posterior bends in it.

    The quadratic map is fitted to the posterior's body, and may lead Kalman moves past a tail that bends otherwise.
    """
    _, metric, quadratic = geometry
    weights = jnp.sum(jnp.diagonal(quadratic.curvature, axis1=1, axis2=2) ** 2, axis=0)
    white = metric.power(0.5, quadratic.reads[pick(uniform, weights)])
    return length * metric.power(0.5, white / (jnp.linalg.norm(white) + jnp.finfo(white.dtype).tiny))
