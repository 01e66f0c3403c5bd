"""The exact Kalman move, mixed with DREAM's moves in proportions that warm-up learns."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import flag, floats_like, int32, select, take
from .._base.checks import require_share
from .._base.keys import KeyWords
from .._base.random import Bits, as_normal, pick, prior_draws, random_bits, unit_interval
from .._problem.model.posterior import Posterior
from .._problem.model.target import Cost, Point, Positions, Target
from .._problem.problem import Problem
from .._warmup.fit import FitSettings, Learned
from .._warmup.geometry import FEW_PARAMETERS
from .._warmup.jacobians import scores
from .._warmup.linearise import Lineariser
from ..moves import Proposal
from ..moves._archive import Archive, parallel_directions, snookers
from ..moves._differential import SNOOKER_WORDS, parallel_words
from ..moves._exact_kalman import exact_kalman, exact_kalman_correction, kalman_drift
from .base import (
    THIN_SHEET,
    Block,
    Feedback,
    Generation,
    Staged,
    Step,
    Symptoms,
    Walkers,
    accept_or_stay,
    require_forward,
)
from .mixing import Mixing

_KALMAN, _SNOOKER, _PARALLEL = range(3)
# Of the warm-up's model runs, for the last fit.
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
# With this step a chain takes hundreds of them to cross the posterior.
_TINY_STEP = 0.005


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    acceptance: Float[Array, ""]
    """The recent rate, as a share of the most that the model's roughness allows."""
    age: Int[Array, ""]
    """Kalman generations since the geometry changed."""
    mixing: Mixing
    jitter: Float[Array, ""]
    settled: Bool[Array, ""]
    """Whether warm-up is over."""


class Kernel(NamedTuple):
    learned: Learned
    tuning: Tuning


class ExactKalman(Staged):
    """`sample`'s default: an exact Kalman move, mixed with DREAM's moves. It needs no derivatives.

    Args:
        target_acceptance: The Kalman move's acceptance rate, which warm-up tunes its step to.
        shear: Whether to learn how the posterior bends, and move along the bend.
    """

    target_acceptance: float = 0.4
    shear: bool = True
    move_names: ClassVar = ("exact Kalman", "snooker", "parallel direction")
    kernel_type: ClassVar = Kernel
    rests: ClassVar = True
    longest_block: ClassVar = 32

    def __check_init__(self) -> None:
        require_share(self.target_acceptance, "target_acceptance")

    def check(self, problem: Problem) -> None:
        require_forward(self, problem, instead="DreamZS()")

    def lineariser(self, posterior: Posterior, chains: int) -> Lineariser:
        return Lineariser.by_differences(posterior, chains)

    def fit_settings(self, k: int, chains: int, warmup: int) -> FitSettings:
        return FitSettings(_JACOBIAN_SHARE * chains * warmup, max(20 * k, 2000), self.shear, charted=True)

    def begin(self, key: KeyWords, chains: Point, learned: Learned | None, warmup: int) -> tuple[Kernel, Walkers]:
        assert learned is not None
        if not warmup:
            states = prior_draws(key, shape=learned.archive.states.shape)
            learned = learned._replace(archive=Archive(states, int32(len(states))))
        log_step, zero = floats_like(chains.position, np.log(0.3), 0)
        mixing = Mixing.starting_with(_FIRST_WEIGHTS, chains.position)
        return Kernel(learned, Tuning(log_step, zero, int32(0), mixing, zero, flag(False))), Walkers(chains, None)

    def refitted(self, tuning: Tuning, jitter: Array, final: Array) -> Tuning:
        return tuning._replace(age=0 * tuning.age, mixing=tuning.mixing.forgetting(_KALMAN), jitter=jitter)

    def frozen(self, kernel: Kernel, walkers: Walkers) -> tuple[Kernel, Walkers]:
        return kernel._replace(tuning=kernel.tuning._replace(settled=flag(True))), walkers

    def advice(self, symptoms: Symptoms) -> list[str]:
        if np.exp(symptoms.kernel.tuning.log_step) < _TINY_STEP:
            return [THIN_SHEET]
        return ["A longer warmup learns the model better. If JAX can differentiate it, try KalmanHMC()."]

    def move(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        (chart, geometry, archive), tuning = kernel
        before, (count, k) = walkers.chains, walkers.chains.position.shape
        bits = random_bits(key, generation, (count, 4 + max(parallel_words(k, pairs=1), SNOOKER_WORDS)))
        (choice, variant, length), accepting, words = unit_interval(bits[:, :3].T), bits[:, 3], bits[:, 4:]
        steps = jnp.minimum(1, jnp.exp(tuning.log_step + _LOG_JITTER[0] + variant * (_LOG_JITTER[1] - _LOG_JITTER[0])))
        steps *= jnp.where(length < jnp.minimum(_SHORT_SHARE, 1 - tuning.acceptance), _SHORTEST**variant, 1)
        least = jnp.where(tuning.settled, jnp.array(_LEAST_AFTERWARDS), jnp.array(_LEAST_IN_WARMUP))
        options = tuning.mixing.probabilities(least)
        move = jnp.minimum(pick(choice[0], options), _PARALLEL)
        used = (move == _PARALLEL) * pick(variant, options[_FIRST_VARIANT:])
        unused = (jnp.zeros_like(before.position),) * 2

        def drifts(points: Point) -> Positions:
            return geometry.over_chains(kalman_drift, chart.enter(points.position), scores(points))

        def kalman(words: Bits) -> tuple[Proposal, tuple[Array, ...]]:
            drift, noise = drifts(before), as_normal(words[:, :k])
            positions = chart.leave(
                geometry.over_chains(exact_kalman, chart.enter(before.position), drift, noise, steps)
            )
            # A candidate beyond a bound is rejected, and the model is given the chain's own point instead.
            inside = jnp.isfinite(positions).all(axis=1)
            stretch = chart.log_stretch(positions) - chart.log_stretch(before.position)
            proposal = Proposal(select(inside, positions, before.position), jnp.where(inside, stretch, -jnp.inf))
            return proposal, (drift, noise)

        def snooker(words: Bits) -> tuple[Proposal, tuple[Array, ...]]:
            position, correction = snookers(words, before.position, archive)
            if k > FEW_PARAMETERS:
                correction = jnp.where(jnp.abs(correction) <= _SNOOKER_LIMIT, correction, -jnp.inf)
            return Proposal(position, correction), unused

        def parallel(words: Bits) -> tuple[Proposal, tuple[Array, ...]]:
            settings = jnp.asarray(_VARIANTS, float)[used].T
            return parallel_directions(words, before.position, archive, *settings), unused

        proposal, (drift, noise) = jax.lax.switch(move, (kalman, snooker, parallel), words)
        candidates = target.evaluate(proposal.position)
        way_back = jax.vmap(exact_kalman_correction)(drift, drifts(candidates), noise, steps)
        correction = proposal.log_correction + jnp.where(move == _KALMAN, way_back, 0)
        chains, accepted, probability = accept_or_stay(accepting, before, candidates, correction)
        feedback = Feedback(move + used, probability, probability)
        return Walkers(chains, None), Step.of(move, accepted, Cost.of_running(candidates), feedback=feedback)

    def adapt(self, kernel: Kernel, block: Block) -> Tuning:
        # However short the step, a rough model lets no more than this through. Aiming above it would stall the chains.
        ceiling = jnp.maximum(jax.lax.erfc(kernel.tuning.jitter / 2), 0.01)

        def learn(row: Array, carry: tuple[Tuning, Positions]) -> tuple[Tuning, Positions]:
            (tuning, before), (after, step) = carry, take((block.positions, block.steps), row)
            assert step.feedback is not None
            telling, acceptance = step.move == _KALMAN, step.feedback.probability.mean() / ceiling
            rate = telling * jnp.maximum(1.5 / jnp.sqrt(1 + tuning.age), 0.02)
            log_step = tuning.log_step + rate * (jnp.minimum(acceptance, 1) - self.target_acceptance)
            return tuning._replace(
                log_step=jnp.clip(log_step, -30, -_LOG_JITTER[0]),
                acceptance=tuning.acceptance + telling * 0.1 * (acceptance - tuning.acceptance),
                age=tuning.age + telling,
                mixing=tuning.mixing.learn(step.feedback.variant, before, after),
            ), after

        return jax.lax.fori_loop(0, block.count, learn, (kernel.tuning, block.before))[0]
