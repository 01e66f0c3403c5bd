"""A mixture of Student-t patches laid over the posterior, and the moves that keep that mixture as it is.

A move reads a point as standard coordinates z in one patch, refreshes some share of z, and writes it out in the
same patch or in another. That is reversible for the mixture q, so whatever the share and the patches, the
Metropolis rule needs only the ratio of q at the two points. Refreshing all of z is an independent proposal,
some of it a local step (Cotter and others 2013), and none a jump between modes of any two widths (Wang, Jones
and Meng 2022).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import matmul, take
from .._base.random import Bits, as_normal, pick, unit_interval
from ._metropolis import Proposal

Vector = Float[Array, " k"]


def freedom(k: int) -> int:
    """The patches' degrees of freedom. With many parameters, heavier tails would waste most proposals."""
    return max(5, k)


def patch_words(k: int) -> int:
    return 2 + 2 * k + freedom(k)


class Patches(NamedTuple):
    """Each has its `sds` along its `directions`, and the prior's sd of 1 across them."""

    centres: Float[Array, "*patches k"]
    directions: Float[Array, "*patches rank k"]
    sds: Float[Array, "*patches rank"]
    log_weights: Float[Array, "*patches"]
    modes: Int[Array, "*patches"]
    """The mode that each belongs to, or -1 for none."""

    def scaled(self, exponent: int, vector: Vector) -> Vector:
        """Of one patch."""
        along = matmul(self.directions, vector)
        if len(self.sds) == len(vector):
            return matmul(along * self.sds**exponent, self.directions)
        return vector + matmul(along * (self.sds**exponent - 1), self.directions)

    def log_densities(self, position: Vector) -> Float[Array, " patches"]:
        """Of each patch with its weight, up to a constant."""
        k = len(position)
        squares = jax.vmap(lambda patch: jnp.sum(patch.scaled(-1, position - patch.centres) ** 2))(self)
        return self.log_weights - jnp.log(self.sds).sum(axis=1) - (freedom(k) + k) / 2 * jnp.log1p(squares / freedom(k))

    def mode_of(self, position: Vector) -> Int[Array, ""]:
        return self.modes[jnp.where(self.modes < 0, -jnp.inf, self.log_densities(position)).argmax()]


def patch_move(patches: Patches, bits: Bits, position: Vector, refreshed: Array, leaves: Bool[Array, ""]) -> Proposal:
    """`refreshed` is the share of z's variance that is drawn anew, and `leaves` whether to draw another patch."""
    reading, writing = unit_interval(bits[:2])
    here = patches.log_densities(position)
    source = pick(reading, jax.nn.softmax(here))
    destination = jnp.where(leaves, pick(writing, jnp.exp(patches.log_weights)), source)
    candidate = carried_over(take(patches, source), take(patches, destination), bits[2:], position, refreshed)
    return Proposal(candidate, jax.nn.logsumexp(here) - jax.nn.logsumexp(patches.log_densities(candidate)))


def carried_over(old: Patches, new: Patches, bits: Bits, position: Vector, refreshed: Array) -> Vector:
    """From one patch to another."""
    k, nu = len(position), freedom(len(position))
    normals, z = as_normal(bits[: nu + 2 * k]), old.scaled(-1, position - old.centres)
    # A t is a normal whose variance is random. That is drawn given z, or afresh if nothing of z is kept.
    squares, more = jnp.sum(normals[:nu] ** 2), jnp.sum(normals[nu : nu + k] ** 2)
    variance = jnp.where(refreshed == 1, nu / squares, (nu + jnp.sum(z**2)) / (squares + more))
    z = jnp.sqrt(1 - refreshed) * z + jnp.sqrt(refreshed * variance) * normals[nu + k :]
    return new.centres + new.scaled(1, z)
