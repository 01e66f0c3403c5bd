"""Hamiltonian moves on a surrogate's posterior. They run no model, and each step is reversible as a whole."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import select, take
from .._base.keys import KeyWords
from .._base.random import Bits, as_normal, random_bits, unit_interval
from .._problem.model.target import Point, Positions
from .._warmup.surrogate import Surrogate
from ..moves._geometry import Chart, Geometry, Metric, Shear
from ..moves._hamiltonian import equal_steps, hamiltonian
from ..moves._patches import Patches, patch_move, patch_words
from .base import accept_or_stay

MOST_STEPS = 64
# A path is a quarter turn times a factor in this range. The long ones serve tails that the metric slights.
_PATH_FACTORS = (0.6, 1.6)
# This share of the paths has steps up to this much shorter, to free a chain from a narrow place.
_CAREFUL_SHARE, _MOST_CARE = 0.25, 8


class Pull(NamedTuple):
    """A spring on each chain, which draws `slopes @ position` to within about 1 of its target."""

    slopes: Positions
    targets: Float[Array, " chains"]


class StandIn(NamedTuple):
    """Attributes:
    surrogates: One for each mode, which serves wherever that mode's patch is the highest.
    levels: The log likelihood that each counts from.
    patches: One for each mode. They also give the moves their metric.
    power: On the likelihood. Below 1, the proposals reach further than the posterior.
    sweeps: Hamiltonian moves in one step.
    chart: The coordinates that the surrogates take.
    charted: A patch for each mode in those coordinates, where a ridge that is bent in the others is often straight.
    """

    surrogates: Surrogate
    levels: Float[Array, " modes"]
    patches: Patches
    power: Float[Array, ""]
    step_size: Float[Array, ""]
    sweeps: Int[Array, ""]
    chart: Chart
    charted: Patches | None = None
    pull: Pull | None = None

    def log_likelihood(self, position: Float[Array, " k"]) -> Float[Array, ""]:
        each = (
            jax.vmap(lambda surrogate: surrogate.log_likelihood(self.chart.enter(position)))(self.surrogates)
            + self.levels
        )
        return each[self.mode_of(position)]

    def mode_of(self, position: Float[Array, " k"]) -> Int[Array, ""]:
        return self.patches.mode_of(position) if len(self.levels) > 1 else jnp.int32(0)

    def with_gradients(self, positions: Positions) -> tuple[Point, Positions]:
        values, gradients = jax.vmap(jax.value_and_grad(self.log_likelihood))(positions)
        log_density, empty = self.power * values - jnp.sum(positions**2, axis=1) / 2, positions[:, :0]
        gradients = self.power * gradients - positions
        if self.pull is not None:
            stretches = jnp.sum(self.pull.slopes * positions, axis=1) - self.pull.targets
            log_density, gradients = log_density - stretches**2 / 2, gradients - stretches[:, None] * self.pull.slopes
        log_density = jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)
        return Point(positions, log_density, empty, empty, 0 * values), gradients


class Walked(NamedTuple):
    points: Point
    gradients: Positions
    probability: Float[Array, ""]
    """Of accepting a Hamiltonian move, on average."""
    diverged: Bool[Array, " chains"]
    """Whether the last path diverged although its steps were short. Only that shows a place out of reach."""


@jax.jit
def log_likelihoods(stand_in: StandIn, positions: Positions) -> Float[Array, " chains"]:
    return jax.vmap(stand_in.log_likelihood)(positions)


@jax.jit
def walk(stand_in: StandIn, key: KeyWords, positions: Positions) -> Walked:
    """One step. Each sweep is jumps, a Hamiltonian move and the jumps again, and so reads the same backwards."""
    count, k = positions.shape
    jumps = [(stand_in.patches, Chart(stand_in.chart.flat[:0]))] * (len(stand_in.levels) > 1)
    jumps += [] if stand_in.charted is None else [(stand_in.charted, stand_in.chart)]

    def sweep(number: Array, before: Walked) -> Walked:
        bits = random_bits(key, number, (2 * len(jumps) + 1, count, 3 + (patch_words(k) if jumps else k)))
        at = before.points, before.gradients
        for turn, jump in enumerate(jumps):
            at = _jump(stand_in, *jump, bits[turn], *at)
        moved = _glide(stand_in, bits[len(jumps), :, : 3 + k], *at)
        at = moved.points, moved.gradients
        for turn, jump in enumerate(reversed(jumps), len(jumps) + 1):
            at = _jump(stand_in, *jump, bits[turn], *at)
        return Walked(*at, before.probability + moved.probability / stand_in.sweeps, moved.diverged)

    start = Walked(*stand_in.with_gradients(positions), jnp.zeros((), positions.dtype), jnp.zeros(count, bool))
    return jax.lax.fori_loop(jnp.int32(0), stand_in.sweeps, sweep, start)


def _jump(
    stand_in: StandIn, patches: Patches, chart: Chart, bits: Bits, points: Point, gradients: Positions
) -> tuple[Point, Positions]:
    """Half are independent proposals, and the rest keep most of their place in the patch."""
    refreshed = jnp.minimum(2 * unit_interval(bits[:, 0]), 1) ** 4
    proposal = jax.vmap(patch_move, (None, 0, 0, 0, None))(
        patches, bits[:, 2:], chart.enter(points.position), refreshed, jnp.ones((), bool)
    )
    candidates, slopes = stand_in.with_gradients(chart.leave(proposal.position))
    correction = proposal.log_correction + chart.log_stretch(candidates.position) - chart.log_stretch(points.position)
    points, accepted, _ = accept_or_stay(bits[:, 1], points, candidates, correction)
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
    care = _MOST_CARE ** jnp.maximum(1 - unit_interval(bits[0, 2]) / _CAREFUL_SHARE, 0)
    centres, momenta = jnp.broadcast_to(own.centres, (count, k)), as_normal(bits[:, 3:])
    paths = hamiltonian(stand_in.with_gradients, geometry, points, gradients, momenta, centres, size / care, steps)
    correction = jnp.where(paths.broken, -jnp.inf, paths.log_correction)
    moved, accepted, probability = accept_or_stay(bits[:, 1], points, paths.end, correction)
    # The way back from another mode would be made with another metric.
    accepted &= jax.vmap(stand_in.mode_of)(moved.position) == modes
    diverged = paths.diverged & (care**2 > _MOST_CARE)
    return Walked(*select(accepted, (moved, paths.gradient), (points, gradients)), probability.mean(), diverged)
