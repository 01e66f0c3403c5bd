"""A mixture of Student-t distributions that is fitted to the posterior, and the moves that keep it as it is.

A move reads a point as standard coordinates z in one component, refreshes some share of z, and writes it out in the
same component or in another. That is reversible for the mixture q, so whatever the share and the fit, the
Metropolis rule needs only the ratio of q at the two points. Refreshing all of z is an independent proposal,
some of it a local step (Cotter and others 2013), and none a jump between modes of any two widths (Wang, Jones
and Meng 2022).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import matmul, numpy_for, product, take
from .._base.checks import is_traced
from .._base.random import Bits, as_normal, pick, unit_interval
from ._metropolis import Proposal

Vector = Float[Array, " k"]
Points = Float[Array | np.ndarray, "*points k"]
# NumPy is quickest on pieces that fit a CPU's cache.
_CACHED_VALUES = 2**16
_FEW_PARAMETERS = 6


def freedom(k: int) -> int:
    """The components' degrees of freedom. With many parameters, heavier tails would waste most proposals."""
    return max(5, k)


def mixture_words(k: int) -> int:
    return 2 + 2 * k + freedom(k)


class Mixture(NamedTuple):
    """Each component has its `sds` along its `directions`, and the prior's sd of 1 across them.

    Its squares and densities have a last axis of components. They are NumPy's on the host and JAX's in a trace.
    """

    centres: Float[Array, "*components k"]
    directions: Float[Array, "*components rank k"]
    sds: Float[Array, "*components rank"]
    log_weights: Float[Array, "*components"]
    """They need not sum to 1. While it is fitted they are masses, in the units in which the prior's is 1."""
    modes: Int[Array, "*components"]
    """The mode that each belongs to, or -1 for none."""

    def scaled(self, exponent: int, vector: Vector) -> Vector:
        """Of one component."""
        along = matmul(self.directions, vector)
        if len(self.sds) == len(vector):
            return matmul(along * self.sds**exponent, self.directions)
        return vector + matmul(along * (self.sds**exponent - 1), self.directions)

    def squares(self, positions: Points) -> Any:
        """The squared distance of each point from each centre, in that component's sds."""
        xp, (count, rank, k) = numpy_for(self, positions), self.directions.shape
        if xp is jnp and 0 < rank == k <= _FEW_PARAMETERS:
            return self._squares_written_out(positions)
        rows = positions.reshape(math.prod(positions.shape[:-1]), k)
        if xp is np and count > 1 and count * rows.size > _CACHED_VALUES:
            halves = slice(count // 2), slice(count // 2, None)
            return np.concatenate([take(self, half).squares(positions) for half in halves], axis=-1)
        offsets = rows - self.centres[:, None]
        along = product(offsets, self.directions.mT)
        squares = _squared_length(along / self.sds[:, None])
        squares = squares if rank == k else squares + _squared_length(offsets) - _squared_length(along)
        return squares.T.reshape(*positions.shape[:-1], count)

    def _squares_written_out(self, positions: Points) -> Array:
        """As one loop over the components. XLA takes several times as long over a batch of tiny products."""
        offsets = [positions[..., i, None] - centres for i, centres in enumerate(jnp.unstack(self.centres.T))]
        whitening = (self.directions / self.sds[..., None]).transpose(1, 2, 0)
        zero = jnp.zeros(())
        along = (sum((row[i] * offset for i, offset in enumerate(offsets)), zero) for row in whitening)
        return sum((length**2 for length in along), zero)

    def log_densities(self, positions: Points) -> Any:
        """Of each component times its weight, in the units of a `Point`'s log density."""
        xp, k = numpy_for(self, positions), positions.shape[-1]
        nu = freedom(k)
        constant = math.lgamma((nu + k) / 2) - math.lgamma(nu / 2) - k / 2 * math.log(nu / 2)
        heights = constant + self.log_weights - xp.log(self.sds).sum(axis=1)
        return heights - (nu + k) / 2 * xp.log(1 + self.squares(positions) / nu)

    def mode_of(self, positions: Points) -> Any:
        xp = numpy_for(self, positions)
        return xp.asarray(self.modes)[xp.where(self.modes < 0, -np.inf, self.log_densities(positions)).argmax(axis=-1)]


def _squared_length(vectors: Any) -> Array:
    return jnp.sum(vectors**2, axis=-1) if is_traced(vectors) else np.einsum("...k,...k->...", vectors, vectors)


def mixture_move(mixture: Mixture, bits: Bits, position: Vector, refreshed: Array, leaves: Bool[Array, ""]) -> Proposal:
    """`refreshed` is the share of z's variance that is drawn anew, and `leaves` whether to draw another component."""
    reading, writing = unit_interval(bits[:2])
    here = mixture.log_densities(position)
    source = pick(reading, jax.nn.softmax(here))
    destination = jnp.where(leaves, pick(writing, jnp.exp(mixture.log_weights)), source)
    candidate = carried_over(take(mixture, source), take(mixture, destination), bits[2:], position, refreshed)
    return Proposal(candidate, jax.nn.logsumexp(here) - jax.nn.logsumexp(mixture.log_densities(candidate)))


def carried_over(old: Mixture, new: Mixture, bits: Bits, position: Vector, refreshed: Array) -> Vector:
    """From one component to another."""
    k, nu = len(position), freedom(len(position))
    normals, z = as_normal(bits[: nu + 2 * k]), old.scaled(-1, position - old.centres)
    # A t is a normal whose variance is random. That is drawn given z, or afresh if nothing of z is kept.
    squares, more = jnp.sum(normals[:nu] ** 2), jnp.sum(normals[nu : nu + k] ** 2)
    variance = jnp.where(refreshed == 1, nu / squares, (nu + jnp.sum(z**2)) / (squares + more))
    z = jnp.sqrt(1 - refreshed) * z + jnp.sqrt(refreshed * variance) * normals[nu + k :]
    return new.centres + new.scaled(1, z)
