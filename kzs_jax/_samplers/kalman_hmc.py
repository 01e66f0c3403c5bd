"""Hamiltonian Monte Carlo with the Kalman covariance as its metric."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import matmul, select, when
from .._base.checks import require_count, require_share
from .._problem.derivatives import require_differentiable, with_gradient
from .._problem.problem import Problem
from .._problem.target import Cost, Point, Target
from .._warmup.geometry import FEW_PARAMETERS, Geometry
from .._warmup.linearise import Lineariser
from .._warmup.schedule import Learned, Schedule
from ..moves._hamiltonian import equal_steps, hamiltonian
from .base import NO_MOVE, Generation, Lengths, Sampler, Step, accept_or_stay, require_forward

Positions = Float[Array, "chains k"]
_JACOBIAN_PASSES_PER_DRAW = 3
# Long enough for one step to make a whole quarter turn, however the path is jittered.
_LONGEST_STEP = 2.4
_PATH_JITTER = 0.25
_OVERSHOOT = 1.25
_EARLY_STEPS = 4
# Divergences mean a stiff region that full steps cannot enter. Some paths then take shorter steps, by a
# factor in this range: this many for each one that diverged in warm-up, beyond a stray few.
_CARE, _CAREFUL_PER_DIVERGENCE, _STRAY_DIVERGENCES = (3, 40), 60, 0.005


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    divergence: Float[Array, ""]
    """The recent share of paths that diverged."""
    centres: Positions
    """Each chain's own Gaussian centre, so that chains in separate modes are served alike."""
    widest: Float[Array, " k"]
    """The direction in which the posterior most exceeds the metric."""
    widest_variance: Float[Array, ""]
    age: Int[Array, ""]
    """Generations since the geometry changed."""


class Moving(NamedTuple):
    chains: Point
    gradients: Positions
    stale: Bool[Array, ""]
    """Whether the chains were put in place without their gradients."""
    tuning: Tuning


class KalmanHMCState(NamedTuple):
    chains: Point
    gradients: Positions
    stale: Bool[Array, ""]
    tuning: Tuning
    learned: Learned


class KalmanHMC(Sampler):
    """For differentiable models: Hamiltonian moves whose metric is the Kalman covariance, in low-rank form.

    Args:
        target_acceptance: The acceptance rate that warm-up tunes the step size to. Divergences raise it.
        max_steps: The most gradients in one trajectory.
        max_rank: The most JVPs or VJPs in one Jacobian. Raise it if the data pin down more directions.
        shear: Whether to learn how the posterior bends, and move along the bend.
    """

    target_acceptance: float = 0.8
    max_steps: int = 128
    max_rank: int = 512
    shear: bool = True
    move_names: ClassVar = ("Hamiltonian",)
    defaults: ClassVar = Lengths(chains=8, warmup=300, draws=500)

    def __check_init__(self) -> None:
        require_share(self.target_acceptance, "target_acceptance")
        require_count(self.max_steps, "max_steps", 1)
        require_count(self.max_rank, "max_rank", 1)

    def check(self, problem: Problem) -> None:
        require_forward(self, problem, instead="DreamZS()")
        require_differentiable(problem, "KalmanHMC", "Use ExactKalman(), which needs no derivatives.")

    def _schedule(self, target: Target, chains: int, warmup: int) -> Schedule:
        budget = _JACOBIAN_PASSES_PER_DRAW * chains * warmup
        return Schedule(Lineariser(target, self.max_rank), chains, warmup, budget, self.shear)

    def init(self, target: Target, key: PRNGKeyArray, chains: Point, warmup: int) -> KalmanHMCState:
        count, k = chains.position.shape
        zeros = jnp.zeros((count, k))
        tuning = Tuning(jnp.log(0.5), jnp.zeros(()), zeros, jnp.ones(k) / k**0.5, jnp.ones(()), jnp.int32(0))
        learned = self._schedule(target, count, warmup).start(chains, archive_rows=256)
        return KalmanHMCState(chains, zeros, jnp.ones((), bool), tuning, learned)

    def _steps(self, tuning: Tuning, jitter: Array | float, care: Array) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """How many steps, and how long. A quarter turn in the widest direction gives an independent draw."""
        path = math.pi / 2 * jnp.sqrt(jnp.maximum(tuning.widest_variance, 1)) * (1 + _PATH_JITTER * jitter)
        # Where a path takes several steps anyway, going a little further makes up for rejections.
        path *= jnp.where(tuning.log_step < 0, _OVERSHOOT, 1)
        return equal_steps(path, jnp.exp(tuning.log_step) / care, self.max_steps)

    def most_runs(self, target: Target, state: KalmanHMCState, generation: Generation, warmup: int) -> Array:
        count = len(state.gradients)
        preparing = self._schedule(target, count, warmup).most_runs(state.learned, generation)
        return (
            count
            * self._steps(state.tuning, 1.0, jnp.where(state.tuning.divergence > _STRAY_DIVERGENCES, _CARE[1], 1))[0]
            + preparing
        )

    def step(
        self, target: Target, key: PRNGKeyArray, state: KalmanHMCState, generation: Generation, warmup: int
    ) -> tuple[KalmanHMCState, Step]:
        count = len(state.gradients)
        schedule = self._schedule(target, count, warmup)
        prepare_key, *keys = jax.random.split(key, 4)
        # Long paths are wasted on a geometry that is about to be replaced.
        most_steps = jnp.where(schedule.is_final(generation), self.max_steps, min(_EARLY_STEPS, self.max_steps))
        prepared = schedule.prepare(prepare_key, state.learned, state.chains, generation)
        tuning = state.tuning._replace(age=jnp.where(prepared.refitted, 0, state.tuning.age))
        moving = Moving(prepared.chains, state.gradients, state.stale | prepared.refitted, tuning)
        moving, step = when(
            ~prepared.searching,
            lambda carry: self._move(target, keys, prepared.learned.geometry, most_steps, generation < warmup, *carry),
            (moving, Step.of(NO_MOVE, jnp.zeros(count, bool), prepared.cost)),
        )
        learned = schedule.record(prepared.learned, moving.chains, ~prepared.searching, generation, generation)
        return KalmanHMCState(*moving, learned), step

    def _move(
        self,
        target: Target,
        keys: list[PRNGKeyArray],
        geometry: Geometry,
        most_steps: Array,
        warming: Array,
        moving: Moving,
        step: Step,
    ) -> tuple[Moving, Step]:
        before, gradients, stale, tuning = moving
        momentum_key, jitter_key, accept_key = keys
        jitter, choice, degree = jax.random.uniform(jitter_key, (3,))
        careful = choice < jnp.minimum(_CAREFUL_PER_DIVERGENCE * (tuning.divergence - _STRAY_DIVERGENCES), 0.6)
        care = jnp.where(careful, _CARE[0] * (_CARE[1] / _CARE[0]) ** degree, 1)
        steps, size = self._steps(tuning, 2 * jitter - 1, care)
        # One step of no length fetches missing gradients, without a second compiled copy of the model.
        steps, size = jnp.where(stale, 1, jnp.minimum(steps, most_steps)), jnp.where(stale, 0, size)

        _, metric, shear = geometry
        follow = eqx.Partial(
            hamiltonian, eqx.Partial(with_gradient, target), metric=metric, shear=shear, step_size=size, steps=steps
        )

        momenta = jax.random.normal(momentum_key, gradients.shape)
        paths = target.over_chains(follow, before, gradients, momenta, tuning.centres)
        correction = jnp.where(paths.broken, -jnp.inf, jnp.where(stale, jnp.inf, paths.log_correction))
        chains, accepted, probability = accept_or_stay(accept_key, before, paths.end, correction)
        gradients = select(accepted, paths.gradient, gradients)

        def tune(tuning: Tuning) -> Tuning:
            # Running into a region where the model fails says little about the step size.
            probabilities = jnp.where(paths.broken & ~paths.diverged, 0.8 * self.target_acceptance, probability)
            telling = ~stale & ~careful
            rate = telling * jnp.minimum(1 / (tuning.age + 1), 0.1)
            tuning = tuning._replace(divergence=tuning.divergence + rate * (paths.diverged.mean() - tuning.divergence))
            # Divergences also raise the target, by up to three quarters of the way to 1.
            wanted = self.target_acceptance + (1 - self.target_acceptance) * jnp.minimum(120 * tuning.divergence, 0.75)
            return self._tune(tuning, geometry, chains, gradients, telling * (probabilities.mean() - wanted))

        runs = steps * len(gradients)
        cost = step.cost.plus(Cost.of(runs, runs, paths.failures))
        moved = Moving(chains, gradients, jnp.zeros((), bool), when(warming, tune, tuning))
        return moved, Step.of(jnp.where(stale, NO_MOVE, 0), accepted, cost, paths.diverged)

    def _tune(self, tuning: Tuning, geometry: Geometry, chains: Point, gradients: Positions, surplus: Array) -> Tuning:
        _, metric, shear = geometry
        count = tuning.age + 1
        log_step = tuning.log_step + 1.5 * count**-0.6 * surplus

        # A Newton step from each draw has the posterior's mean, with no noise at all if the model is linear.
        straight = jax.vmap(shear.straighten)(chains.position)
        newton = metric.power(0.5, metric.power(0.5, jax.vmap(shear.pull_back)(chains.position, gradients)))
        rate = 2 / (count + 1)
        centres = tuning.centres + rate * (straight + newton - tuning.centres)

        # Oja's rule finds the widest direction from half of the chains. The other half measure its variance,
        # which sampling noise in many dimensions would otherwise inflate. A lone chain must do both.
        offsets = metric.power(-0.5, straight - centres)
        learning, judging = offsets[::2], offsets[1::2] if len(offsets) > 1 else offsets
        variance = tuning.widest_variance
        if len(offsets) > 1 or len(tuning.widest) <= FEW_PARAMETERS:
            seen = jnp.mean(matmul(judging, tuning.widest) ** 2)
            variance += (count > 5) * jnp.maximum(rate / 2, 0.02) * (seen - variance)
        pull = matmul(matmul(learning, tuning.widest), learning) / (len(learning) * jnp.maximum(variance, 1))
        widest = tuning.widest + rate * pull
        log_step = jnp.minimum(log_step, math.log(_LONGEST_STEP))
        return Tuning(log_step, tuning.divergence, centres, widest / jnp.linalg.norm(widest), variance, count)
