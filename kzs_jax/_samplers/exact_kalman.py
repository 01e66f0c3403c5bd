"""The exact Kalman move, mixed with DREAM's moves in proportions that warm-up learns."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.arrays import select, when
from .._base.checks import require_share
from .._problem.problem import Problem
from .._problem.target import Cost, Point, Target
from .._warmup.geometry import FEW_PARAMETERS
from .._warmup.linearise import Lineariser, scores
from .._warmup.schedule import Learned, Schedule
from ..moves import Proposal, mixture
from ..moves._archive import Archive, parallel_directions, snookers
from ..moves._exact_kalman import exact_kalman, exact_kalman_correction, kalman_drift
from ..moves._metropolis import pick
from .base import NO_MOVE, Generation, Sampler, Step, accept_or_stay, require_forward
from .mixing import Mixing

_KALMAN, _SNOOKER, _PARALLEL = range(3)
_JACOBIAN_SHARE = 0.42
# The parallel direction move's variants: a crossover value, a factor on the jump rate, and whether γ = 1.
_VARIANTS = np.array([(1, 1, 1), *((share, scale, 0) for share in (1 / 3, 2 / 3, 1) for scale in (1, 0.35, 0.1))])
# The mixture's options are the Kalman move, the snooker move, then the variants. None is ever dropped:
# a rare γ = 1 jump may be the only way between modes.
_FIRST_VARIANT = 2
_FIRST_WEIGHTS = (0.6, 0.06, 0.07, *[0.03] * 9)
_LEAST_IN_WARMUP = (0.15, 0.03, 0.05, *[0.015] * 9)
_LEAST_AFTERWARDS = (0.01, 0.004, 0.01, *[0.001] * 9)
# Each Kalman step is the tuned one times e to a power in this range.
_LOG_JITTER = (-0.7, 0.3)
# Unless nearly all steps are accepted, a few are shorter, down to this factor, to free a chain stuck in a tail.
_SHORT_SHARE, _SHORTEST = 0.15, 0.004
# A slow chain stays near its own archived states. With many parameters the snooker move's correction would
# fling it from them, far downhill. Refusing large corrections of either sign keeps the move reversible.
_SNOOKER_LIMIT = 3.0


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    acceptance: Float[Array, ""]
    age: Int[Array, ""]
    """Kalman generations since the geometry changed."""
    mixing: Mixing


class ExactKalmanState(NamedTuple):
    chains: Point
    learned: Learned
    tuning: Tuning
    moves: Int[Array, ""]
    """Warm-up generations that made a move."""
    debt: Int[Array, ""]
    """Model runs spent beyond one per chain and generation."""


class ExactKalman(Sampler):
    """The default sampler: an exact Kalman move, mixed with DREAM's moves. It needs no derivatives.

    Args:
        target_acceptance: The Kalman move's acceptance rate, which warm-up tunes its step to.
        shear: Whether to learn how the posterior bends, and move along the bend.
    """

    target_acceptance: float = 0.4
    shear: bool = True
    move_names: ClassVar = ("exact Kalman", "snooker", "parallel direction")

    def __check_init__(self) -> None:
        require_share(self.target_acceptance, "target_acceptance")

    def check(self, problem: Problem) -> None:
        require_forward(self, problem, instead="DreamZS()")

    def _schedule(self, target: Target, chains: int, warmup: int) -> Schedule:
        budget = _JACOBIAN_SHARE * chains * warmup
        return Schedule(Lineariser(target, max_rank=None), chains, warmup, budget, self.shear, charted=True)

    def init(self, target: Target, key: PRNGKeyArray, chains: Point, warmup: int) -> ExactKalmanState:
        count, k = chains.position.shape
        learned = self._schedule(target, count, warmup).start(chains, archive_rows=max(20 * k, 2000))
        if not warmup:
            shape = learned.archive.states.shape
            learned = learned._replace(archive=Archive.starting_with(jax.random.normal(key, shape), shape[0]))
        tuning = Tuning(jnp.log(0.3), jnp.zeros(()), jnp.int32(0), Mixing.starting_with(_FIRST_WEIGHTS, k))
        return ExactKalmanState(chains, learned, tuning, jnp.int32(0), jnp.int32(0))

    def most_runs(self, target: Target, state: ExactKalmanState, generation: Generation, warmup: int) -> Array:
        count = len(state.chains.position)
        return count + self._schedule(target, count, warmup).most_runs(state.learned, generation)

    def step(
        self, target: Target, key: PRNGKeyArray, state: ExactKalmanState, generation: Generation, warmup: int
    ) -> tuple[ExactKalmanState, Step]:
        count = len(state.chains.position)
        schedule, warming = self._schedule(target, count, warmup), generation < warmup
        prepare_key, *keys = jax.random.split(key, 4)
        prepared = schedule.prepare(prepare_key, state.learned, state.chains, generation)
        learned, tuning = prepared.learned, state.tuning
        tuning = select(
            prepared.refitted,
            tuning._replace(age=jnp.int32(0), mixing=tuning.mixing.forgetting(_KALMAN)),
            tuning,
        )

        # Up to five generations in six rest until the Jacobians are paid for, so that a warm-up
        # costs about chains × warmup runs, as it does with any other sampler.
        debt = state.debt + prepared.cost.evaluations
        moving = ~warming | (~prepared.searching & ((debt <= 0) | (generation % 6 == 0)))
        resting = Step.of(NO_MOVE, jnp.zeros(count, bool), prepared.cost)
        chains, tuning, step = when(
            moving,
            lambda carry: self._move(target, keys, learned, warming, *carry),
            (prepared.chains, tuning, resting),
        )
        learned = schedule.record(learned, chains, moving, state.moves, generation)
        return ExactKalmanState(chains, learned, tuning, state.moves + (moving & warming), debt - ~moving * count), step

    def _move(
        self,
        target: Target,
        keys: list[PRNGKeyArray],
        learned: Learned,
        warming: Array,
        before: Point,
        tuning: Tuning,
        step: Step,
    ) -> tuple[Point, Tuning, Step]:
        chart, (linearisation, metric, shear) = learned.chart, learned.geometry
        variant_key, move_key, accept_key = keys
        variant, length = jax.random.uniform(variant_key, (2, len(before.position)))
        steps = jnp.minimum(1, jnp.exp(tuning.log_step + _LOG_JITTER[0] + variant * (_LOG_JITTER[1] - _LOG_JITTER[0])))
        steps *= jnp.where(length < jnp.minimum(_SHORT_SHARE, 1 - tuning.acceptance), _SHORTEST**variant, 1)
        options = tuning.mixing.probabilities(
            jnp.where(warming, jnp.array(_LEAST_IN_WARMUP), jnp.array(_LEAST_AFTERWARDS))
        )
        used = pick(variant, options[_FIRST_VARIANT:])
        unused = (jnp.zeros_like(before.position),) * 2

        def drifts(points: Point) -> Array:
            return jax.vmap(kalman_drift, (0, 0, None, None))(
                chart.enter(points.position), scores(points), linearisation, metric
            )

        def kalman(key: PRNGKeyArray) -> tuple[Proposal, tuple[Array, ...]]:
            drift, noise = drifts(before), jax.random.normal(key, before.position.shape)
            positions = jax.vmap(exact_kalman, (0, 0, 0, None, None, 0))(
                chart.enter(before.position), drift, noise, metric, shear, steps
            )
            # A candidate beyond a bound is rejected, and the model is given the chain's own point instead.
            positions = chart.leave(positions)
            inside = jnp.isfinite(positions).all(axis=1)
            stretch = chart.log_stretch(positions) - chart.log_stretch(before.position)
            proposal = Proposal(select(inside, positions, before.position), jnp.where(inside, stretch, -jnp.inf))
            return proposal, (drift, noise)

        def parallel(key: PRNGKeyArray) -> tuple[Proposal, tuple[Array, ...]]:
            return parallel_directions(
                key, before.position, learned.archive, *jnp.asarray(_VARIANTS, float)[used].T
            ), unused

        def snooker(key: PRNGKeyArray) -> tuple[Proposal, tuple[Array, ...]]:
            position, correction = snookers(key, before.position, learned.archive)
            if target.size > FEW_PARAMETERS:
                correction = jnp.where(jnp.abs(correction) <= _SNOOKER_LIMIT, correction, -jnp.inf)
            return Proposal(position, correction), unused

        weights = jnp.append(options[:_FIRST_VARIANT], options[_FIRST_VARIANT:].sum())
        move, (proposal, (drift, noise)) = mixture(move_key, weights, (kalman, snooker, parallel))
        candidates = target.evaluate(proposal.position)
        correction = when(
            move == _KALMAN,
            lambda stretch: stretch + jax.vmap(exact_kalman_correction)(drift, drifts(candidates), noise, steps),
            proposal.log_correction,
        )
        chains, accepted, probability = accept_or_stay(accept_key, before, candidates, correction)

        def tune(tuning: Tuning) -> Tuning:
            rate = (move == _KALMAN) * jnp.maximum(1.5 / jnp.sqrt(1 + tuning.age), 0.02)
            log_step = tuning.log_step + rate * (probability.mean() - self.target_acceptance)
            acceptance = tuning.acceptance + (move == _KALMAN) * 0.1 * (probability.mean() - tuning.acceptance)
            mixing = tuning.mixing.learn(move + (move == _PARALLEL) * used, before.position, chains.position)
            return Tuning(jnp.clip(log_step, -30, -_LOG_JITTER[0]), acceptance, tuning.age + (move == _KALMAN), mixing)

        return (
            chains,
            when(warming, tune, tuning),
            Step.of(move, accepted, step.cost.plus(Cost.of_running(candidates))),
        )
