"""Adaptive Metropolis, with and without delayed rejection (Haario and others 2001, 2006)."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import host_zeros, numpy_for, select, take
from .._base.checks import require_count, require_positive
from .._base.control import when
from .._base.keys import KeyWords
from .._base.random import as_normal, random_bits
from .._problem.model.target import Cost, Point, Positions, Target
from .._problem.problem import Problem
from ..moves._random_walk import random_walk, second_try_correction
from .kalman_jump import (
    CHOICE_WORDS,
    History,
    KalmanJump,
    extend_history,
    history_for_draws,
    is_exact,
    propose_and_run,
    start_history,
)
from .named import Lengths, Sampler, require_forward
from .protocol import Generation, Kernel, Step, Walkers, accept_or_stay
from .smc import ACCEPTANCE


class Walk(NamedTuple):
    mean: Float[Array, "chains k"]
    covariance: Float[Array, "chains k k"]
    factor: Float[Array, "chains k k"]
    log_scale: Float[Array, " chains"]


class _AdaptiveWalk(Sampler):
    kalman: bool | KalmanJump = False
    initial_sd: float = eqx.field(default=0.3, kw_only=True)
    adapt_every: int = eqx.field(default=10, kw_only=True)
    name: ClassVar = "adaptive Metropolis"
    move_names: ClassVar = ("random walk", "Kalman jump")
    defaults: ClassVar = Lengths(chains=4, warmup=6000, draws=14000)
    carried_type: ClassVar = History
    tuning_type: ClassVar = Walk
    _warms_apart: ClassVar = True

    def __check_init__(self) -> None:
        if not isinstance(self.kalman, bool | KalmanJump):
            raise TypeError(f"kalman must be True, False or a KalmanJump(...), not {self.kalman!r}.")
        require_positive(self.initial_sd, "initial_sd")
        require_count(self.adapt_every, "adapt_every", 1)

    @property
    def _jump(self) -> KalmanJump | None:
        if isinstance(self.kalman, KalmanJump):
            return self.kalman
        return KalmanJump() if self.kalman else None

    @property
    def _second_scale(self) -> float | None:
        return None

    @property
    def exact(self) -> bool:
        return is_exact(self._jump)

    def _check(self, problem: Problem) -> None:
        if self._jump is not None:
            require_forward(self, problem, instead="kalman=False")

    def most_runs(self, kernel: Any) -> int:
        return 1 if self._second_scale is None else 2

    def _begin(self, key: KeyWords, chains: Point, learned: Any, warmup: int) -> tuple[Kernel, Walkers]:
        (count, k), xp, dtype = chains.position.shape, numpy_for(chains), chains.position.dtype
        factor = xp.tile(self.initial_sd * xp.eye(k, dtype=dtype), (count, 1, 1))
        walk = Walk(chains.position, factor**2, factor, host_zeros(count, dtype))
        return Kernel(None, walk), Walkers(chains, start_history(self._jump, chains, warmup))

    def _on_chains(self, kernel: Kernel, carried: Any, rows: Array, chains: Point) -> tuple[Kernel, Any]:
        return kernel._replace(tuning=take(kernel.tuning, rows)), carried

    def _frozen(self, kernel: Kernel, walkers: Walkers, _: Any) -> tuple[Kernel, Walkers]:
        # Adapting for ever, as Haario does, leaves a bias that fades too slowly to ignore on a curved target.
        return kernel, walkers._replace(carried=history_for_draws(self._jump, walkers.carried))

    def _warm(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation, warmup: Array
    ) -> tuple[Walk, Walkers, Step]:
        walkers, step = self._generation(target, kernel.tuning, walkers, key, generation, warming=True)
        return self._adapt(kernel.tuning, walkers.chains.position, step, generation, warmup), walkers, step

    def step(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        return self._generation(target, kernel.tuning, walkers, key, generation, warming=False)

    def _generation(
        self, target: Target, kernel: Walk, walkers: Walkers, key: KeyWords, generation: Generation, warming: bool
    ) -> tuple[Walkers, Step]:
        before, history = walkers
        count, k = before.position.shape
        bits = random_bits(key, generation, (count, 2 + CHOICE_WORDS + k * self.most_runs(kernel)))
        accepting, choosing, words = jnp.split(bits, [2, 2 + CHOICE_WORDS], axis=1)
        first_noise = as_normal(words[:, :k])
        factor = kernel.factor * (2.38 / k**0.5 * jnp.exp(kernel.log_scale))[:, None, None]
        walks = [lambda: jax.vmap(random_walk)(before.position, factor, first_noise)]
        move, first, correction = propose_and_run(
            target, choosing, before, walks, [1.0], self._jump, history, generation, warming
        )
        chains, accepted, probability = accept_or_stay(accepting[:, 0], before, first, correction)
        outcome = (chains, accepted, Cost.of_running(first))

        def try_again(outcome: tuple[Point, Array, Cost]) -> tuple[Point, Array, Cost]:
            # All chains run as one batch, so all are counted, though only the rejected ones may move.
            chains, accepted, cost = outcome
            assert self._second_scale is not None
            noise = self._second_scale * as_normal(words[:, k:])
            second = target.evaluate(jax.vmap(random_walk)(before.position, factor, noise).position)
            densities = (before.log_density, first.log_density, second.log_density)
            correction = second_try_correction(first_noise, noise, *densities)
            retried, rescued, _ = accept_or_stay(accepting[:, 1], before, second, correction)
            return select(accepted, chains, retried), accepted | rescued, cost.plus(Cost.of_running(second))

        if self._second_scale is not None:
            outcome = when((move == 0) & ~accepted.all(), try_again, outcome)
        chains, accepted, cost = outcome
        history = extend_history(self._jump, history, chains, move == 1, accepted, warming)
        return Walkers(chains, history), Step._of(move, accepted, cost, feedback=(0, probability, 0))

    def _adapt(self, state: Walk, positions: Positions, step: Step, generation: Generation, warmup: Array) -> Walk:
        k, walked, probability = state.mean.shape[1], step.move == 0, step.feedback.probability
        generation, warmup = generation.astype(float), warmup.astype(float)
        # Warm-up forgets the way in from the prior, which would otherwise dominate the covariance for ever.
        memory = jnp.maximum(warmup / 20, 10 * k)
        count = jnp.minimum(generation + 10.0 * k, memory) + jnp.maximum(generation - 0.5 * warmup, 0)
        alone = generation < 0.6 * warmup
        offset = positions - state.mean
        covariance = (1 - 1 / count) * (state.covariance + offset[:, :, None] * offset[:, None, :] / count)
        # The scale makes up for a poor covariance.
        change = walked * 0.05 * (jnp.where(alone, probability, probability.mean()) - ACCEPTANCE)

        def refactor(old: Array) -> Array:
            # Haario's small constant on the diagonal is relative here, as posterior widths vary by decades.
            # Each chain finds its way in alone. Then they pool, so that none keeps the shape of a tail.
            pooled = jnp.where(alone, covariance, covariance.mean(axis=0))
            new = jnp.linalg.cholesky(pooled * (1 + 1e-6 * jnp.eye(k)))
            return select(jnp.isfinite(new).all(axis=(1, 2)), new, old)

        return state._replace(
            mean=state.mean + offset / count,
            covariance=covariance,
            factor=when((generation + 1) % self.adapt_every == 0, refactor, state.factor),
            log_scale=jnp.where(alone, state.log_scale, state.log_scale.mean()) + change,
        )


class AM(_AdaptiveWalk):
    """Adaptive Metropolis: a random walk whose covariance each chain learns in warm-up (Haario and others 2001).

    The walk is symmetric, and fixed while it draws, so it is exact.

    Args:
        kalman: `True` adds the paper's Kalman jump to warm-up; a `KalmanJump` also gives its settings.
        initial_sd: The first guess of the posterior sd, in prior sds.
        adapt_every: Generations between updates of the proposal's covariance.
    """


class DRAM(_AdaptiveWalk):
    """`AM` with delayed rejection: a rejected step is tried again, `shrink` times as long (Haario and others 2006).

    The second try has the correction that keeps it exact. A generation costs up to two model runs per chain.
    The other arguments are those of `AM`.
    """

    shrink: float = eqx.field(default=0.2, kw_only=True)

    def __check_init__(self) -> None:
        require_positive(self.shrink, "shrink")

    @property
    def _second_scale(self) -> float:
        return self.shrink
