"""Hamiltonian moves on a surrogate's posterior. They run no model, and each step is reversible as a whole."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import select, take
from ..._base.keys import KeyWords
from ..._base.random import Bits, as_normal, random_bits, unit_interval
from ..._problem.model.target import Point, Positions
from ...moves._geometry import Geometry, Metric, QuadraticMap, UniformTransform
from ...moves._hamiltonian import equal_steps, hamiltonian
from ...moves._mixture import Mixture, mixture_move, mixture_words
from ..protocol import accept_or_stay
from .network import Surrogate

MOST_STEPS = 64
# A path is a quarter turn times a factor in this range. The long ones serve tails that the metric slights.
_PATH_FACTORS = (0.6, 1.6)
# This share of the paths has steps up to this much shorter, to free a chain from a narrow place.
_CAREFUL_SHARE, _MOST_CARE = 0.25, 8
# Paths that suit a peak hardly explore a low plateau around it. Jumps from the prior do, with few enough parameters.
_MOST_FOR_PRIOR_JUMPS = 4


class Pull(NamedTuple):
    """A spring on each chain, which draws `slopes @ position` to within about 1 of its target."""

    slopes: Positions
    targets: Float[Array, " chains"]


class SurrogatePosterior(NamedTuple):
    """Attributes:
    surrogates: One for each mode, which serves wherever that mode's component is the highest.
    levels: The log likelihood that each counts from.
    mixture: A component for each mode. They also give the moves their metric.
    power: On the likelihood. Below 1, the proposals reach further than the posterior.
    sweeps: Hamiltonian moves in one step.
    transform: The coordinates that the surrogates take.
    transformed: A component for each mode in those coordinates, where a bent ridge is often straight.
    """

    surrogates: Surrogate
    levels: Float[Array, " modes"]
    mixture: Mixture
    power: Float[Array, ""]
    step_size: Float[Array, ""]
    sweeps: Int[Array, ""]
    transform: UniformTransform
    transformed: Mixture | None = None
    pull: Pull | None = None

    def log_likelihood(self, position: Float[Array, " k"]) -> Float[Array, ""]:
        each = (
            jax.vmap(lambda surrogate: surrogate.log_likelihood(self.transform.enter(position)))(self.surrogates)
            + self.levels
        )
        return each[self.mode_of(position)]

    def mode_of(self, position: Float[Array, " k"]) -> Int[Array, ""]:
        return self.mixture.mode_of(position) if len(self.levels) > 1 else jnp.int32(0)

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
def log_likelihoods(surrogate: SurrogatePosterior, positions: Positions) -> Float[Array, " chains"]:
    return jax.vmap(surrogate.log_likelihood)(positions)


@jax.jit
def walk(surrogate: SurrogatePosterior, key: KeyWords, positions: Positions) -> Walked:
    """One step. Each sweep is jumps, a Hamiltonian move and the jumps again, and so reads the same backwards."""
    count, k = positions.shape
    jumps = [(surrogate.mixture, UniformTransform(surrogate.transform.flat[:0]))] * (len(surrogate.levels) > 1)
    if k <= _MOST_FOR_PRIOR_JUMPS:
        one = take(surrogate.mixture, slice(1))
        prior = one._replace(centres=0 * one.centres, sds=jnp.ones_like(one.sds))
        jumps.append((prior, UniformTransform(surrogate.transform.flat[:0])))
    jumps += [] if surrogate.transformed is None else [(surrogate.transformed, surrogate.transform)]

    def sweep(number: Array, before: Walked) -> Walked:
        bits = random_bits(key, number, (2 * len(jumps) + 1, count, 3 + (mixture_words(k) if jumps else k)))
        at = before.points, before.gradients
        for turn, jump in enumerate(jumps):
            at = _jump(surrogate, *jump, bits[turn], *at)
        moved = _hamiltonian_move(surrogate, bits[len(jumps), :, : 3 + k], *at)
        at = moved.points, moved.gradients
        for turn, jump in enumerate(reversed(jumps), len(jumps) + 1):
            at = _jump(surrogate, *jump, bits[turn], *at)
        return Walked(*at, before.probability + moved.probability / surrogate.sweeps, moved.diverged)

    start = Walked(*surrogate.with_gradients(positions), jnp.zeros((), positions.dtype), jnp.zeros(count, bool))
    return jax.lax.fori_loop(jnp.int32(0), surrogate.sweeps, sweep, start)


def _jump(
    surrogate: SurrogatePosterior,
    mixture: Mixture,
    transform: UniformTransform,
    bits: Bits,
    points: Point,
    gradients: Positions,
) -> tuple[Point, Positions]:
    """Half are independent proposals, and the rest keep most of their place in the component."""
    refreshed = jnp.minimum(2 * unit_interval(bits[:, 0]), 1) ** 4
    proposal = jax.vmap(mixture_move, (None, 0, 0, 0, None))(
        mixture, bits[:, 2:], transform.enter(points.position), refreshed, jnp.ones((), bool)
    )
    candidates, slopes = surrogate.with_gradients(transform.leave(proposal.position))
    correction = (
        proposal.log_correction + transform.log_stretch(candidates.position) - transform.log_stretch(points.position)
    )
    points, accepted, _ = accept_or_stay(bits[:, 1], points, candidates, correction)
    return points, select(accepted, slopes, gradients)


def _hamiltonian_move(surrogate: SurrogatePosterior, bits: Bits, points: Point, gradients: Positions) -> Walked:
    count, k = points.position.shape
    modes = jax.vmap(surrogate.mode_of)(points.position)
    own = take(surrogate.mixture, modes if len(surrogate.levels) > 1 else 0)
    lead = own.sds.shape[:-1]
    flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*lead, *leaf.shape)), QuadraticMap.none(k))
    geometry = Geometry(jnp.zeros((*lead, 0, k)), Metric(own.directions, jnp.sqrt(own.sds**-2 - 1)), flat)
    low, high = _PATH_FACTORS
    path = math.pi / 2 * (low + (high - low) * unit_interval(bits[0, 0]))
    steps, size = equal_steps(path, surrogate.step_size, MOST_STEPS)
    care = _MOST_CARE ** jnp.maximum(1 - unit_interval(bits[0, 2]) / _CAREFUL_SHARE, 0)
    centres, momenta = jnp.broadcast_to(own.centres, (count, k)), as_normal(bits[:, 3:])
    paths = hamiltonian(surrogate.with_gradients, geometry, points, gradients, momenta, centres, size / care, steps)
    correction = jnp.where(paths.broken, -jnp.inf, paths.log_correction)
    moved, accepted, probability = accept_or_stay(bits[:, 1], points, paths.end, correction)
    # The way back from another mode would be made with another metric.
    accepted &= jax.vmap(surrogate.mode_of)(moved.position) == modes
    diverged = paths.diverged & (care**2 > _MOST_CARE)
    return Walked(*select(accepted, (moved, paths.gradient), (points, gradients)), probability.mean(), diverged)
