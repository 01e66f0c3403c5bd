"""A Gaussian random walk, and the second try of delayed rejection (Haario and others 2001, 2006)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import matmul
from ._metropolis import Proposal


def random_walk(position: Float[Array, " k"], factor: Float[Array, "k k"], noise: Float[Array, " k"]) -> Proposal:
    return Proposal(position + matmul(factor, noise), jnp.zeros((), position.dtype))


def second_try_correction(
    first_noise: Float[Array, "*chains k"],
    second_noise: Float[Array, "*chains k"],
    log_density: Float[Array, "*chains"],
    first_log_density: Float[Array, "*chains"],
    second_log_density: Float[Array, "*chains"],
) -> Float[Array, "*chains"]:
    """The log correction for a second candidate after a first was rejected.

    The reverse path must propose the first candidate too, and reject it. Both noises are the jumps from
    the current state, in units of the first try's factor.
    """

    def log_rejection(origin: Array) -> Array:
        return jnp.log(-jnp.expm1(jnp.minimum(first_log_density - origin, 0)))

    proposing = jnp.sum(first_noise**2 - (first_noise - second_noise) ** 2, axis=-1) / 2
    return proposing + log_rejection(second_log_density) - log_rejection(log_density)
