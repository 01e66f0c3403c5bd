"""DREAM(ZS) and DREAM(KZS): Algorithm 2 of Zhang, Vrugt and others (2020)."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._base.arrays import MOST_VALUES, select
from .._base.checks import require_count, require_positive, require_share
from .._base.keys import KeyWords
from .._base.random import pick, prior_draws, random_bits, unit_interval
from .._problem.model.target import Cost, Point, Target
from .._problem.problem import Problem
from ..moves import Proposal
from ..moves._archive import Archive, Crossover, parallel_directions, snookers
from ..moves._differential import SNOOKER_WORDS, parallel_words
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
from .named import Sampler, require_forward
from .protocol import Generation, Kernel, Step, Walkers, accept_or_stay

# The states that an archive has room for, beyond its prior draws.
_ARCHIVE_GROWTH = 10_000


class Carried(NamedTuple):
    archive: Archive
    history: History | None


class _Dream(Sampler):
    carried_type: ClassVar = Carried
    tuning_type: ClassVar = Crossover
    _warms_apart: ClassVar = True

    parallel: eqx.AbstractVar[float]
    snooker: float = eqx.field(default=0.1, kw_only=True)
    pairs: int = eqx.field(default=1, kw_only=True)
    crossovers: int = eqx.field(default=3, kw_only=True)
    adapt_crossover: bool = eqx.field(default=True, kw_only=True)
    unit_jump: float = eqx.field(default=0.2, kw_only=True)
    jump_scale: float = eqx.field(default=1.0, kw_only=True)
    snooker_rate: tuple[float, float] = eqx.field(default=(1.2, 2.2), kw_only=True, converter=tuple)
    spread: float = eqx.field(default=0.05, kw_only=True)
    jitter: float = eqx.field(default=1e-6, kw_only=True)
    own_units: float = eqx.field(default=0.75, kw_only=True)
    initial_archive: int | None = eqx.field(default=None, kw_only=True)
    archive_capacity: int | None = eqx.field(default=None, kw_only=True)
    archive_every: int = eqx.field(default=10, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("parallel", "snooker", "unit_jump", "spread", "jitter", "own_units"):
            require_share(getattr(self, name), name)
        for name in ("pairs", "crossovers", "archive_every"):
            require_count(getattr(self, name), name, 1)
        require_positive(self.parallel + self.snooker, "parallel + snooker")
        require_positive(self.jump_scale, "jump_scale")
        require_positive(self.snooker_rate, "snooker_rate")
        if self.initial_archive is not None:
            require_count(self.initial_archive, "initial_archive", 2 * self.pairs + 1)
        if self.archive_capacity is not None:
            require_count(self.archive_capacity, "archive_capacity", self.initial_archive or 2 * self.pairs + 1)

    @property
    def _jump(self) -> KalmanJump | None:
        return None

    @property
    def exact(self) -> bool:
        return is_exact(self._jump)

    def _begin(self, key: KeyWords, chains: Point, learned: Any, warmup: int) -> tuple[Kernel, Walkers]:
        k = chains.position.shape[1]
        affordable = self.archive_capacity or MOST_VALUES // 2 // k
        initial = self.initial_archive or max(min(10 * k, affordable), 2 * self.pairs + 1)
        capacity = self.archive_capacity or initial + max(min(_ARCHIVE_GROWTH, affordable), len(chains.position))
        archive = Archive.starting_with(prior_draws(key, shape=(initial, k)), capacity)
        carried = Carried(archive, start_history(self._jump, chains, warmup))
        return Kernel(None, Crossover.untried(self.crossovers)), Walkers(chains, carried)

    def _on_chains(self, kernel: Kernel, carried: Carried, rows: Array, chains: Point) -> tuple[Kernel, Carried]:
        return kernel, carried

    def _frozen(self, kernel: Kernel, walkers: Walkers, _: Any) -> tuple[Kernel, Walkers]:
        archive, history = walkers.carried
        return kernel, walkers._replace(carried=Carried(archive, history_for_draws(self._jump, history)))

    def _warm(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation, warmup: Array
    ) -> tuple[Crossover, Walkers, Step]:
        moved, step = self._generation(target, tuning := kernel.tuning, walkers, key, generation, warming=True)
        learned = tuning.learn(step.feedback.variant, walkers.chains.position, moved.chains.position)
        return select((step.move == 0) & self.adapt_crossover, learned, tuning), moved, step

    def step(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        return self._generation(target, kernel.tuning, walkers, key, generation, warming=False)

    def _generation(
        self, target: Target, kernel: Crossover, walkers: Walkers, key: KeyWords, generation: Generation, warming: bool
    ) -> tuple[Walkers, Step]:
        before, (archive, history) = walkers
        count, k = before.position.shape
        width = 4 + CHOICE_WORDS + max(parallel_words(k, self.pairs), SNOOKER_WORDS)
        own, choosing, words = jnp.split(random_bits(key, generation, (count, width)), [4, 4 + CHOICE_WORDS], axis=1)
        crossing, units, accepting, archiving = own.T
        used = pick(unit_interval(crossing), kernel.probabilities)

        def parallel() -> Proposal:
            uniform = None
            if self.own_units and target.uniform.size:
                uniform = target.uniform & (unit_interval(units) < self.own_units)[:, None]
            return parallel_directions(
                words,
                before.position,
                archive,
                (used + 1.0) / self.crossovers,
                jnp.full(count, self.jump_scale),
                jnp.full(count, self.unit_jump),
                uniform,
                pairs=self.pairs,
                spread=self.spread,
                jitter=self.jitter,
            )

        def snooker() -> Proposal:
            return snookers(words, before.position, archive, rate=self.snooker_rate, spread=self.spread)

        moves, weights = (parallel, snooker), (self.parallel, self.snooker)
        move, candidates, correction = propose_and_run(
            target, choosing, before, moves, weights, self._jump, history, generation, warming
        )
        chains, accepted, _ = accept_or_stay(accepting, before, candidates, correction)
        archive = archive.add_evenly(archiving, chains.position, (generation + 1) % self.archive_every == 0)
        history = extend_history(self._jump, history, chains, move == len(moves), accepted, warming)
        return Walkers(chains, Carried(archive, history)), Step._of(
            move, accepted, Cost.of_running(candidates), feedback=(used, 0, 0)
        )


class DreamZS(_Dream):
    """DREAM(ZS): parallel direction and snooker moves from an archive of past states (ter Braak and Vrugt 2008).

    The first is symmetric and the second has its Hastings correction. The archive changes ever less, so the draws are
    exact in the limit.

    Args:
        parallel, snooker: The two moves' relative probabilities, p_P and p_S.
        pairs: The number of archive differences in a parallel direction jump, δ.
        crossovers: The number of crossover values, n_η.
        adapt_crossover: Whether warm-up tunes their probabilities.
        unit_jump: The share of parallel direction jumps with γ = 1.
        jump_scale: A factor on the other jumps' rate, 2.38 / sqrt(2 δ k⁻).
        snooker_rate: The range of γ_S.
        spread: The half-width of λ, ν.
        jitter: The sd of ζ, the square root of β.
        own_units: The share of parallel direction jumps in which parameters with a uniform prior move in
            their own units, as in the paper. The rest use normal coordinates, which serve better against a bound.
        initial_archive: Prior draws in the first archive, m₀. By default 10k, within a memory bound.
        archive_capacity: The archive's largest size. By default 10,000 more than m₀, within that bound.
        archive_every: Generations between additions to the archive, K.
    """

    parallel: float = eqx.field(default=0.9, kw_only=True)
    name: ClassVar = "DREAM(ZS)"
    move_names: ClassVar = ("parallel direction", "snooker")


class DreamKZS(_Dream):
    """DREAM(KZS): DREAM(ZS) with the Kalman-inspired jump, by default in warm-up only (Zhang, Vrugt and others 2020).

    Its draws are then those of `DreamZS`, and as exact. `KalmanJump` says which other modes are.

    Args:
        kalman: The jump's settings. The other moves share the probability that it leaves.

    The remaining arguments are those of `DreamZS`.
    """

    parallel: float = eqx.field(default=0.6, kw_only=True)
    kalman: KalmanJump = eqx.field(default=KalmanJump(), kw_only=True)
    name: ClassVar = "DREAM(KZS)"
    move_names: ClassVar = ("parallel direction", "snooker", "Kalman jump")

    def __check_init__(self) -> None:
        if not isinstance(self.kalman, KalmanJump):
            raise TypeError(f"kalman must be a KalmanJump(...), not {self.kalman!r}. DreamZS() has no jump.")

    @property
    def _jump(self) -> KalmanJump:
        return self.kalman

    def _check(self, problem: Problem) -> None:
        require_forward(self, problem, instead="DreamZS()")
