"""Hamiltonian Monte Carlo for a posterior that is a thin, curved sheet."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import select, take, when
from .._base.checks import require_count, require_share
from .._problem.derivatives import require_differentiable
from .._problem.problem import Problem
from .._problem.target import Cost, Point, Target
from .._warmup.linearise import Lineariser, residual_slopes
from .._warmup.search import DONE, Search, hosts_of, most_search_runs, search_on, start_search, strays
from ..moves._hamiltonian import equal_steps
from ..moves._manifold import MOST_ITERATIONS, Frame, follow_surface
from .base import NO_MOVE, Generation, Lengths, Sampler, Step, accept_or_stay, require_forward

# A little over a quarter turn, which gives an independent draw where the surface is flat.
_LONGEST_PATH = 1.9
_PATH_JITTER = 0.25
_LONGEST_STEP = 1.0
# Paths are shortened only where changes of area, which no step size helps, would leave fewer accepted than this.
_LEAST_ACCEPTANCE = 0.35
# This share of the paths take steps that are up to this much shorter, to get in and out of sharp bends.
_CAREFUL_SHARE, _MOST_CARE = 0.1, 8
_STRAY_CHECK_SHARE = 0.45


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    log_path: Float[Array, ""]
    age: Int[Array, ""]


class ManifoldHMCState(NamedTuple):
    chains: Point
    frames: Frame
    stale: Bool[Array, ""]
    """Whether the chains were put in place without their frames."""
    tuning: Tuning
    search: Search


class ManifoldHMC(Sampler):
    """For very precise data and a differentiable model: Hamiltonian moves that keep to the posterior's sheet.

    Every step takes a whole Jacobian, so it pays only where `KalmanHMC` is forced into hundreds of tiny steps.

    Args:
        target_acceptance: The share of paths that the step size alone should let through.
        max_steps: The most Jacobians in one path.
    """

    target_acceptance: float = 0.8
    max_steps: int = 32
    move_names: ClassVar = ("manifold",)
    defaults: ClassVar = Lengths(chains=8, warmup=40, draws=200)

    def __check_init__(self) -> None:
        require_share(self.target_acceptance, "target_acceptance")
        require_count(self.max_steps, "max_steps", 1)

    def check(self, problem: Problem) -> None:
        require_forward(self, problem, instead="DreamZS()")
        require_differentiable(problem, "ManifoldHMC", "Use ExactKalman(), which needs no derivatives.")

    def init(self, target: Target, key: PRNGKeyArray, chains: Point, warmup: int) -> ManifoldHMCState:
        (count, k), n = chains.position.shape, chains.residual.shape[1]
        rank = min(n, k)
        frames = Frame(*(jnp.zeros((count, *shape)) for shape in ((n, rank), (rank,), (rank, k), (k,))))
        tuning = Tuning(jnp.log(0.25), jnp.log(_LONGEST_PATH), jnp.int32(0))
        search = start_search(Lineariser.exact(target), chains, warmup)
        return ManifoldHMCState(chains, frames, jnp.ones((), bool), tuning, search)

    def _steps(self, tuning: Tuning, jitter: Array | float) -> tuple[Int[Array, ""], Float[Array, ""]]:
        path = jnp.exp(tuning.log_path) * (1 + _PATH_JITTER * jitter)
        return equal_steps(path, jnp.exp(tuning.log_step), self.max_steps)

    def most_runs(self, target: Target, state: ManifoldHMCState, generation: Generation, warmup: int) -> Array:
        count = len(state.chains.position)
        searching = most_search_runs(Lineariser.exact(target), state.search, warmup)
        return searching + count * self._steps(state.tuning, 1.0)[0] * (2 * MOST_ITERATIONS + 1)

    def step(
        self, target: Target, key: PRNGKeyArray, state: ManifoldHMCState, generation: Generation, warmup: int
    ) -> tuple[ManifoldHMCState, Step]:
        lineariser, cost = Lineariser.exact(target), Cost.of()
        if warmup:
            search, chains, cost = search_on(lineariser, (state.search, state.chains, cost), warmup)
            arrived = (state.search.stage != DONE) & (search.stage == DONE)
            due = arrived | ((search.stage == DONE) & (generation == int(_STRAY_CHECK_SHARE * warmup)))
            lost = due & strays(target, chains, optimised=arrived)
            chains, frames = select(lost, take((chains, state.frames), hosts_of(lost)), (chains, state.frames))
            state = state._replace(chains=chains, frames=frames, search=search)
        return when(
            state.search.stage == DONE,
            lambda carry: self._move(lineariser, key, generation < warmup, *carry),
            (state, Step.of(NO_MOVE, jnp.zeros(len(state.chains.position), bool), cost)),
        )

    def _move(
        self, lineariser: Lineariser, key: PRNGKeyArray, warming: Array, state: ManifoldHMCState, step: Step
    ) -> tuple[ManifoldHMCState, Step]:
        before, frames, stale, tuning, search = state
        target = lineariser.target
        momentum_key, jitter_key, accept_key = jax.random.split(key, 3)
        jitter, choice, degree = jax.random.uniform(jitter_key, (3,))
        careful = choice < _CAREFUL_SHARE
        steps, size = self._steps(tuning, 2 * jitter - 1)
        size /= jnp.where(careful, _MOST_CARE**degree, 1)
        # One step of no length fetches missing frames, without a second compiled copy of the model.
        steps, size = jnp.where(stale, 1, steps), jnp.where(stale, 0, size)

        def frames_at(positions: Float[Array, "chains k"]) -> tuple[Frame, Cost]:
            return target.over_chains(eqx.Partial(_frame, dataclasses.replace(lineariser, spread=False)), positions)

        noise = jax.random.normal(momentum_key, (len(before.position), target.size + before.residual.shape[1]))
        momenta = jax.vmap(Frame.along)(frames, noise)
        paths = follow_surface(target.evaluate, frames_at, before, frames, momenta, size, steps)
        kinetic = jnp.where(paths.broken, -jnp.inf, jnp.sum(momenta**2 - paths.momenta**2, axis=1) / 2)
        correction = jnp.where(stale, jnp.inf, kinetic + frames.log_area - paths.frames.log_area)
        chains, accepted, probability = accept_or_stay(accept_key, before, paths.end, correction)

        def tune(tuning: Tuning) -> Tuning:
            integration = jnp.nan_to_num(jnp.exp(jnp.minimum(paths.end.log_density - before.log_density + kinetic, 0)))
            rate = (tuning.age + 2.0) ** -0.6
            log_step = tuning.log_step + 1.5 * rate * (integration.mean() - self.target_acceptance)
            log_path = tuning.log_path + rate * (probability - _LEAST_ACCEPTANCE * integration).mean()
            limits = math.log(_LONGEST_STEP), math.log(_LONGEST_PATH)
            return Tuning(jnp.minimum(log_step, limits[0]), jnp.minimum(log_path, limits[1]), tuning.age + 1)

        frames, tuning = select(accepted | stale, paths.frames, frames), when(warming & ~stale & ~careful, tune, tuning)
        moved = ManifoldHMCState(chains, frames, stale & paths.broken.all(), tuning, search)
        return moved, Step.of(jnp.where(stale, NO_MOVE, 0), accepted, step.cost.plus(paths.cost))


def _frame(lineariser: Lineariser, position: Float[Array, " k"]) -> tuple[Frame, Cost]:
    point, matrix, cost = lineariser.at(position, 0.0, None)
    slopes, noise_slope = residual_slopes(point, matrix)
    left, strengths, right = jnp.linalg.svd(slopes, full_matrices=False)
    return Frame(left, strengths, right, noise_slope), cost
