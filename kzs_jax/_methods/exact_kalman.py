"""The exact Kalman move, mixed with DREAM's moves in proportions that warm-up learns."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import floats_like, int32, select
from .._base.checks import require_share
from .._base.keys import KeyWords
from .._base.random import Bits, as_normal, pick, prior_draws, random_bits, unit_interval
from .._geometry.derivatives import Lineariser
from .._geometry.fit import Fitter, Learned
from .._geometry.jacobians import scores
from .._problem.model.posterior import Posterior
from .._problem.model.target import Cost, Point, Positions, Target
from ..moves import Proposal
from ..moves._archive import Archive, parallel_directions, snookers
from ..moves._differential import SNOOKER_WORDS, parallel_words
from ..moves._exact_kalman import exact_kalman, exact_kalman_correction, kalman_drift, step_along_bend
from .geometry_fit import JACOBIANS, jacobians_cost, with_geometry
from .knowledge import Context
from .move_weights import MoveWeights
from .named import THIN_SHEET, Staged, jacobian_counts
from .protocol import Generation, Kernel, Price, Step, Walkers, accept_or_stay

_KALMAN, _SNOOKER, _PARALLEL = range(3)
# Of the warm-up's model runs, for the last fit.
_JACOBIAN_SHARE = 0.42
# The parallel direction move's variants: a crossover value, a factor on the jump rate, and whether γ = 1.
_VARIANTS = np.array([(1, 1, 1), *((share, scale, 0) for share in (1 / 3, 2 / 3, 1) for scale in (1, 0.35, 0.1))])
# The options are the Kalman move, the snooker move, then the variants. None is ever dropped:
# a rare γ = 1 jump may be the only way between modes.
_FIRST_VARIANT = 2
_FIRST_WEIGHTS = (0.6, 0.06, 0.07, *[0.03] * 9)
_LEAST_IN_WARMUP = (0.15, 0.03, 0.05, *[0.015] * 9)
_LEAST_AFTERWARDS = (0.01, 0.004, 0.01, *[0.001] * 9)
# Each Kalman step is the tuned one times e to a power in this range.
_LOG_JITTER = (-0.7, 0.3)
# Where the posterior bends, up to this share of the Kalman moves after warm-up are plain steps of about this many sds.
# Short Kalman steps reach a tail by themselves, so the share falls with the step.
_PLAIN, _PLAIN_SDS = 0.3, 2.0
# It falls below this curvature too, since a rough model's fit always shows a little.
_CLEAR_BEND = 0.25
# With this step a chain takes hundreds of them to cross the posterior.
_TINY_STEP = 0.005


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    age: Int[Array, ""]
    """Kalman generations since the geometry changed."""
    mixing: MoveWeights
    jitter: Float[Array, ""]


class ExactKalman(Staged):
    """`sample`'s default: an exact Kalman move, mixed with DREAM's moves. It needs no derivatives.

    The move is the paper's jump with the prior's pull and matching noise, akin to the generalised pCN of Rudolf and
    Sprungk (2018). Its Hastings correction makes it exact however poor the linearisation is.

    Args:
        target_acceptance: The Kalman move's acceptance rate, which warm-up tunes its step to.
        shear: Whether to learn how the posterior bends, and move along the bend.
    """

    target_acceptance: float = 0.4
    shear: bool = True
    name: ClassVar = "exact Kalman"
    move_names: ClassVar = (name, "snooker", "parallel direction")
    tuning_type: ClassVar = Tuning
    rests: ClassVar = True
    _runs_once: ClassVar = True

    def __check_init__(self) -> None:
        require_share(self.target_acceptance, "target_acceptance")

    def cost(self, context: Context) -> Price | None:
        if not context.model.has_residuals:
            return None
        # The move is cheap in runs. But where batches are what counts, one takes a chain less far than gradients do.
        hope, learns = 0.05 if context.superchains else 0.15, bool(context.knowledge.fits < len(JACOBIANS))
        return Price(*context.lengths(few=(60, 80), many=(32, 32)), jacobians_cost(context), hope=hope, learns=learns)

    def fit(self, context: Context) -> Context:
        context, learned, jitter = with_geometry(context, by_gradients=False)
        kernel = context.kernel or Kernel(learned, first_tuning(context.chains.position))
        return context._replace(kernel=self._refitted(kernel, learned, context.knowledge.history, jitter))

    def _lineariser(self, posterior: Posterior, chains: int) -> Lineariser:
        return Lineariser.by_differences(posterior, chains)

    def _fitter(self, posterior: Posterior, lineariser: Lineariser, chains: int, warmup: int) -> Fitter:
        counts = jacobian_counts(_JACOBIAN_SHARE * chains * warmup, lineariser)
        return Fitter.of(lineariser, posterior.size, counts, self.shear, posterior.target(chains).uniform)

    def _begin(self, key: KeyWords, chains: Point, learned: Learned | None, warmup: int) -> tuple[Kernel, Walkers]:
        assert learned is not None and learned.archive is not None
        if not warmup:
            states = prior_draws(key, shape=learned.archive.states.shape)
            learned = learned._replace(archive=Archive(states, int32(len(states))))
        return Kernel(learned, first_tuning(chains.position)), Walkers(chains)

    def _refitted(self, kernel: Kernel, learned: Learned, history: Archive, jitter: Array) -> Kernel:
        tuning = kernel.tuning
        tuning = tuning._replace(age=0 * tuning.age, mixing=tuning.mixing.forgetting(_KALMAN), jitter=jitter)
        return Kernel(learned._replace(archive=history), tuning)

    def _frozen(self, kernel: Kernel, walkers: Walkers, history: Archive | None) -> tuple[Kernel, Walkers]:
        return kernel._replace(learned=kernel.learned._replace(archive=history or kernel.learned.archive)), walkers

    def _advice(self, kernel: Kernel, diverged: bool, has_data: bool) -> list[str]:
        if np.exp(kernel.tuning.log_step) < _TINY_STEP:
            return [THIN_SHEET]
        return ["A longer warmup learns the model better. If JAX can differentiate it, try KalmanHMC()."]

    def step(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        (transform, geometry, archive), tuning, adapting = kernel
        before, (count, k) = walkers.chains, walkers.chains.position.shape
        bits = random_bits(key, generation, (count, 4 + max(parallel_words(k, pairs=1), SNOOKER_WORDS)))
        (choice, variant), accepting, words = unit_interval(bits[:, :2].T), bits[:, 3], bits[:, 4:]
        steps = jnp.minimum(1, jnp.exp(tuning.log_step + _LOG_JITTER[0] + variant * (_LOG_JITTER[1] - _LOG_JITTER[0])))
        least = jnp.where(adapting, jnp.array(_LEAST_IN_WARMUP), jnp.array(_LEAST_AFTERWARDS))
        options = tuning.mixing.probabilities(least)
        move = jnp.minimum(pick(choice[0], options), _PARALLEL)
        used = (move == _PARALLEL) * pick(variant, options[_FIRST_VARIANT:])
        bend = jnp.minimum(1, jnp.max(jnp.abs(geometry.quadratic.curvature), initial=0) / _CLEAR_BEND) ** 2
        share = _PLAIN * bend * jnp.minimum(1, jnp.exp(tuning.log_step)) * ~jnp.asarray(adapting)
        is_plain = (plain := unit_interval(bits[:, 2])) < share
        unused = (jnp.zeros_like(before.position),) * 2

        def drifts(points: Point) -> Positions:
            return geometry.over_chains(kalman_drift, transform.enter(points.position), scores(points))

        def kalman(words: Bits) -> tuple[Proposal, tuple[Array, ...]]:
            drift, noise = drifts(before), as_normal(words[:, :k])
            here = transform.enter(before.position)
            positions = geometry.over_chains(exact_kalman, here, drift, noise, steps)
            if geometry.quadratic.curvature.size:
                step = geometry.over_chains(step_along_bend, plain / jnp.maximum(share, 1e-9), _PLAIN_SDS * noise[:, 0])
                positions = select(is_plain, here + step, positions)
            positions = transform.leave(positions)
            # A candidate beyond a bound is rejected, and the model is given the chain's own point instead.
            inside = jnp.isfinite(positions).all(axis=1)
            stretch = transform.log_stretch(positions) - transform.log_stretch(before.position)
            proposal = Proposal(select(inside, positions, before.position), jnp.where(inside, stretch, -jnp.inf))
            return proposal, (drift, noise)

        def snooker(words: Bits) -> tuple[Proposal, tuple[Array, ...]]:
            return snookers(words, before.position, archive), unused

        def parallel(words: Bits) -> tuple[Proposal, tuple[Array, ...]]:
            settings = jnp.asarray(_VARIANTS, float)[used].T
            return parallel_directions(words, before.position, archive, *settings), unused

        proposal, (drift, noise) = jax.lax.switch(move, (kalman, snooker, parallel), words)
        candidates = target.evaluate(proposal.position)
        way_back = jax.vmap(exact_kalman_correction)(drift, drifts(candidates), noise, steps)
        correction = proposal.log_correction + jnp.where((move == _KALMAN) & ~is_plain, way_back, 0)
        chains, accepted, probability = accept_or_stay(accepting, before, candidates, correction)
        feedback = (move + used, probability, probability)
        return Walkers(chains, None), Step._of(move, accepted, Cost.of_running(candidates), feedback=feedback)

    def adapt(self, kernel: Kernel, before: Positions, after: Walkers, step: Step) -> Tuning:
        tuning, telling = kernel.tuning, step.move == _KALMAN
        # However short the step, a rough model lets no more than this through. Aiming above it would stall the chains.
        acceptance = step.feedback.probability.mean() / jnp.maximum(jax.lax.erfc(tuning.jitter / 2), 0.01)
        rate = telling * jnp.maximum(1.5 / jnp.sqrt(1 + tuning.age), 0.02)
        log_step = tuning.log_step + rate * (jnp.minimum(acceptance, 1) - self.target_acceptance)
        mixing = tuning.mixing.learn(step.feedback.variant, before, after.chains.position)
        return Tuning(jnp.clip(log_step, -30, -_LOG_JITTER[0]), tuning.age + telling, mixing, tuning.jitter)


def first_tuning(positions: Positions, is_linear: bool = False) -> Tuning:
    """A linear model takes the longest Kalman steps, and needs no other move."""
    log_step, zero = floats_like(positions, -_LOG_JITTER[0] if is_linear else np.log(0.3), 0)
    weights = np.eye(len(_FIRST_WEIGHTS))[_KALMAN].tolist() if is_linear else _FIRST_WEIGHTS
    return Tuning(log_step, int32(0), MoveWeights.starting_with(weights, positions), zero)
