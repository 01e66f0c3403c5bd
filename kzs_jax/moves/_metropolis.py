"""The proposal mixture and the one Metropolis rule."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._base.keys import key_of
from .._base.random import pick, unit_interval

Output = TypeVar("Output")


class Proposal(NamedTuple):
    """What a move proposes.

    Attributes:
        position: The candidate.
        log_correction: The log Hastings correction: reverse over forward proposal density.
    """

    position: Float[Array, "*chains k"]
    log_correction: Float[Array, "*chains"]


def mixture(
    key: PRNGKeyArray, weights: Float[Array, " moves"], moves: Sequence[Callable[[PRNGKeyArray], Output]]
) -> tuple[Int[Array, ""], Output]:
    """Draw one of `moves` in proportion to `weights`, and run that one alone. Gives its index and output."""
    # One block of random bits serves as both the choice and the move's key: small draws cost as much as large.
    bits = jax.random.bits(key, (3,), jnp.uint32)
    index = pick(unit_interval(bits[0]), jnp.asarray(weights))
    return index, jax.lax.switch(index, moves, key_of(bits[1:]))


def metropolis(
    key: PRNGKeyArray,
    log_density: Float[Array, "*chains"],
    candidate_log_density: Float[Array, "*chains"],
    log_correction: ArrayLike = 0.0,
) -> tuple[Bool[Array, "*chains"], Float[Array, "*chains"]]:
    """Whether each candidate is accepted, and the probability that it had. NaN is never accepted."""
    probability = acceptance_probability(log_density, candidate_log_density, log_correction)
    return jax.random.uniform(key, probability.shape, probability.dtype) < probability, probability


def acceptance_probability(
    log_density: Float[Array, "*chains"], candidate_log_density: Float[Array, "*chains"], log_correction: ArrayLike
) -> Float[Array, "*chains"]:
    log_ratio = candidate_log_density - log_density + log_correction
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
