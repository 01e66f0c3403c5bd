"""Hamiltonian moves on a surrogate's posterior. They run no model, and each step is reversible as a whole."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import select, take
from .._base.keys import KeyWords
from .._base.random import Bits, as_normal, random_bits, unit_interval
from .._problem.target import Point, Positions
from .._warmup.surrogate import Surrogate
from ..moves._geometry import Geometry, Metric, Shear
from ..moves._hamiltonian import equal_steps, hamiltonian
from ..moves._patches import Patches, patch_move, patch_words
from .base import accept_or_stay

MOST_STEPS = 64
# A path is a quarter turn times a factor in this range. The long ones serve tails that the metric slights.
_PATH_FACTORS = (0.6, 1.6)


class StandIn(NamedTuple):
    """Attributes:
    surrogates: One for each mode, which serves wherever that mode's patch is the highest.
    levels: The log likelihood that each counts from.
    patches: One for each mode. They also give the moves their metric.
    power: On the likelihood. Below 1, the proposals reach further than the posterior.
    sweeps: Hamiltonian moves in one step.
    """

    surrogates: Surrogate
    levels: Float[Array, " modes"]
    patches: Patches
    power: Float[Array, ""]
    step_size: Float[Array, ""]
    sweeps: Int[Array, ""]

    def log_likelihood(self, position: Float[Array, " k"]) -> Float[Array, ""]:
        each = jax.vmap(lambda surrogate: surrogate.log_likelihood(position))(self.surrogates) + self.levels
        return each[self.mode_of(position)]

    def mode_of(self, position: Float[Array, " k"]) -> Int[Array, ""]:
        return self.patches.mode_of(position) if len(self.levels) > 1 else jnp.int32(0)

    def with_gradients(self, positions: Positions) -> tuple[Point, Positions]:
        values, gradients = jax.vmap(jax.value_and_grad(self.log_likelihood))(positions)
        log_density, empty = self.power * values - jnp.sum(positions**2, axis=1) / 2, positions[:, :0]
        log_density = jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)
        return Point(positions, log_density, empty, empty, 0 * values), self.power * gradients - positions


class Walked(NamedTuple):
    points: Point
    gradients: Positions
    probability: Float[Array, ""]
    """Of accepting a Hamiltonian move, on average."""
    diverged: Bool[Array, " chains"]
    """In the last of them."""


@jax.jit
def log_likelihoods(stand_in: StandIn, positions: Positions) -> Float[Array, " chains"]:
    return jax.vmap(stand_in.log_likelihood)(positions)


@jax.jit
def walk(stand_in: StandIn, key: KeyWords, positions: Positions) -> Walked:
    """One step. Each sweep is a jump between modes, a Hamiltonian move and another jump: the same backwards."""
    count, k = positions.shape
    jump_words = (2 + patch_words(k)) * (len(stand_in.levels) > 1)

    def sweep(number: Array, before: Walked) -> Walked:
        bits = random_bits(key, number, (count, 2 * jump_words + 2 + k))
        first, last, own = jnp.split(bits, [jump_words, 2 * jump_words], axis=1)
        moved = _glide(stand_in, own, *_jump(stand_in, first, before.points, before.gradients))
        probability = before.probability + moved.probability / stand_in.sweeps
        return Walked(*_jump(stand_in, last, moved.points, moved.gradients), probability, moved.diverged)

    start = Walked(*stand_in.with_gradients(positions), jnp.zeros((), positions.dtype), jnp.zeros(count, bool))
    return jax.lax.fori_loop(jnp.int32(0), stand_in.sweeps, sweep, start)


def _jump(stand_in: StandIn, bits: Bits, points: Point, gradients: Positions) -> tuple[Point, Positions]:
    if not bits.size:
        return points, gradients
    refreshed = (unit_interval(bits[:, 0]) < 0.5).astype(points.position.dtype)
    proposal = jax.vmap(patch_move, (None, 0, 0, 0, None))(
        stand_in.patches, bits[:, 2:], points.position, refreshed, jnp.ones((), bool)
    )
    candidates, slopes = stand_in.with_gradients(proposal.position)
    points, accepted, _ = accept_or_stay(bits[:, 1], points, candidates, proposal.log_correction)
    return points, select(accepted, slopes, gradients)


def _glide(stand_in: StandIn, bits: Bits, points: Point, gradients: Positions) -> Walked:
    count, k = points.position.shape
    modes = jax.vmap(stand_in.mode_of)(points.position)
    own = take(stand_in.patches, modes if len(stand_in.levels) > 1 else 0)
    lead = own.sds.shape[:-1]
    shear = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*lead, *leaf.shape)), Shear.none(k))
    geometry = Geometry(jnp.zeros((*lead, 0, k)), Metric(own.directions, jnp.sqrt(own.sds**-2 - 1)), shear)
    low, high = _PATH_FACTORS
    path = math.pi / 2 * (low + (high - low) * unit_interval(bits[0, 0]))
    steps, size = equal_steps(path, stand_in.step_size, MOST_STEPS)
    centres, momenta = jnp.broadcast_to(own.centres, (count, k)), as_normal(bits[:, 2:])
    paths = hamiltonian(stand_in.with_gradients, geometry, points, gradients, momenta, centres, size, steps)
    correction = jnp.where(paths.broken, -jnp.inf, paths.log_correction)
    moved, accepted, probability = accept_or_stay(bits[:, 1], points, paths.end, correction)
    # The way back from another mode would be made with another metric.
    accepted &= jax.vmap(stand_in.mode_of)(moved.position) == modes
    return Walked(*select(accepted, (moved, paths.gradient), (points, gradients)), probability.mean(), paths.diverged)
