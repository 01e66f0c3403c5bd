"""The course of a run of fixed lengths: which stage comes next, and what it hands on.

A staged sampler goes search → (fit → rest → tune) a few times → draw. The others warm themselves up, then draw.
Each part is a pure function of the state. `sample` calls them from the host, and `run` under one `jit`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .._base.arrays import flag, host_zeros, int32, numpy_for, on_host, select, take
from .._base.control import repeat
from .._base.devices import on_every_device
from .._base.keys import KeyWords
from .._problem.model.posterior import Posterior
from .._problem.model.target import Cost, Point, Target
from .._problem.priors.slots import Slots
from .._samplers import alternating
from .._samplers.base import Sampler, SelfTuning, Staged, Walkers
from .._warmup import strays
from .._warmup.fit import Fitter, archive_of, rehosted
from .._warmup.linearise import Lineariser
from .._warmup.search import DONE, MOST_ROUNDS, Progress, Searcher
from .._warmup.survey import ByAxes, ByJacobians, Surveyor
from .generations import Rows, advance, advance_warming, for_draws
from .memory import chunk_capacity
from .plan import Plan
from .state import Clock, State, Warmup
from .tune import adapted, block_length, tuned

# Of the warm-up: the most that the search takes, and what the archive should span.
_SEARCH_SHARE, _ARCHIVED_SHARE = 0.15, 0.7
# At least one generation in this many makes a move, whatever the debt.
_MOVING_ONE_IN = 6


class Leg(NamedTuple):
    """The outcome of one part of the course."""

    state: Any
    rows: Rows
    count: Int[Array, ""]  # type: ignore[assignment]  # It hides tuple.count.
    """The generations that it took, which may be none."""


class Part(NamedTuple):
    is_due: Callable[[State], Bool[Array, ""]]
    run: Callable[[State, Int[Array, ""]], Leg]
    """The second argument is the most generations that a part should take if it is free to choose."""
    most_runs: Callable[[State], int] | None
    """A bound on its model runs; None for a part that is free to choose, whose generations are bounded each."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Course:
    target: Target
    searcher: Searcher | None
    fitter: Fitter | None
    surveyor: Surveyor | None
    key: KeyWords
    sampler: Sampler = dataclasses.field(metadata={"static": True})
    warmup: int = dataclasses.field(metadata={"static": True})
    capacity: int = dataclasses.field(metadata={"static": True})
    """The most generations in one leg."""

    @staticmethod
    def of(posterior: Posterior, plan: Plan, key: KeyWords, warming: bool = True) -> "Course":
        sampler, chains, k = plan.sampler, plan.chains, posterior.size
        target, searcher, fitter, surveyor = sampler.target(posterior, chains), None, None, None
        if isinstance(sampler, Staged) and warming:
            searcher = Searcher.of(posterior, chains, sampler.lineariser(posterior, chains))
            if settings := sampler.fit_settings(k, chains, plan.warmup):
                fitter = Fitter.of(searcher.lineariser, settings, k, chains, posterior.devices)
        if warming and (slots := Slots.of(posterior.problem)):
            if posterior.rows:
                own = searcher or Searcher.of(posterior, chains, Lineariser.by_differences(posterior, chains))
            surveyor = Surveyor(ByJacobians(own) if posterior.rows else ByAxes(target.evaluate), slots)
        return Course(target, searcher, fitter, surveyor, key, sampler, plan.warmup, chunk_capacity(chains, k))

    def begin(self, chains: Point) -> State:
        """The state before the first generation. It runs no model."""
        warmup = None
        if isinstance(self.sampler, Staged):
            assert self.searcher is not None
            learned = self.fitter.start(self.target, chains) if self.fitter else None
            kernel, walkers = self.sampler.begin(self.key, chains, learned, self.warmup)
            warmup = Warmup(self.searcher.start(chains), Clock(*np.zeros(6, np.int32)), Cost.of())
        else:
            assert isinstance(self.sampler, SelfTuning)
            kernel, walkers = self.sampler.begin(self.key, chains, self.warmup)
        atlas = self.surveyor.start(chains) if self.surveyor else None
        return State(int32(0), *walkers, kernel, warmup, host_zeros((), chains.position.dtype), atlas)

    def mover(self, state: State) -> tuple[Sampler, Any]:
        """The sampler and kernel that make a generation."""
        if state.atlas is None:
            return self.sampler, state.kernel
        return alternating.Alternating(self.sampler), alternating.Kernel(state.atlas, state.kernel)

    def frozen(self, state: State) -> State:
        """For the draw stage, with nothing left of the warm-up."""
        kernel, walkers = self.sampler.frozen(state.kernel, state.walkers)
        return state.with_walkers(walkers)._replace(kernel=kernel, warmup=None)

    @property
    def warmup_parts(self) -> tuple[Part, ...]:
        """The first that is due comes next."""
        searcher, fitter, surveyor, chains = self.searcher, self.fitter, self.surveyor, self.target.chains
        survey = [Part(_is_unsurveyed, self._survey, lambda _: surveyor.most_runs(chains))] if surveyor else []
        if searcher is None:
            return (*survey, Part(lambda state: flag(True), self._warm, None))

        def fit_runs(state: State) -> int:
            return fitter.most_runs(int(_clock(state).fits)) if fitter else 0

        def tune_runs(state: State) -> int:
            return int(self._block_length(state)) * self.generation_runs(state)

        return (
            *survey,
            Part(_is_searching, self._search, lambda _: self._rounds_each * searcher.most_runs(chains)),
            Part(lambda state: ~_is_searching(state) & (state.generation >= _clock(state).until), self._fit, fit_runs),
            Part(lambda state: _clock(state).rest > 0, self._rest, lambda _: 0),
            Part(
                lambda state: (_clock(state).rest == 0) & (state.generation < _clock(state).until),
                self._tune,
                tune_runs,
            ),
        )

    def warmup_values(self, k: int) -> int:
        """About how many numbers the search or a fit holds at once, besides the state."""
        return max((stage.values(k) for stage in (self.searcher, self.fitter) if stage is not None), default=0)

    def generation_runs(self, state: State) -> int:
        sampler, kernel = self.mover(state)
        return self.target.chains * sampler.most_runs(kernel)

    def draw(self, state: State, count: Int[Array, ""]) -> Leg:
        sampler, kernel = self.mover(state)
        sampler = for_draws(sampler, kernel) if state.warmup is None else sampler
        walkers, rows = advance(*self._arguments(state, count), sampler=sampler, capacity=self.capacity)
        return Leg(state.with_walkers(walkers)._replace(generation=state.generation + count), rows, count)

    def prepare_draws(self, state: State) -> None:
        """Compile the draw stage on another thread. The state may be shapes alone."""
        if self.target.mesh is None:
            advance.prepare(*self._arguments(state, np.int32(0)), sampler=self.mover(state)[0], capacity=self.capacity)

    def _arguments(self, state: State, count: Any) -> tuple[Target, Any, Walkers, KeyWords, Any, Any]:
        arguments = (self.target, self.mover(state)[1], state.walkers, self.key, state.generation, count)
        return arguments if self.target.mesh is None else on_every_device(arguments, self.target.mesh)

    def _warm(self, state: State, wanted: Int[Array, ""]) -> Leg:
        count = numpy_for(state).minimum(wanted, self.warmup - state.generation)
        sampler: Any = self.mover(state)[0]
        (kernel, walkers), rows = advance_warming(
            *self._arguments(state, count), sampler=sampler, capacity=self.capacity, warmup=self.warmup
        )
        kernel = kernel if state.atlas is None else kernel.inner
        return Leg(
            state.with_walkers(walkers)._replace(generation=state.generation + count, kernel=kernel), rows, count
        )

    @property
    def _rounds_each(self) -> int:
        """Of the search in one generation, so that it ends within its share of the warm-up."""
        return -(-MOST_ROUNDS // max(1, int(_SEARCH_SHARE * self.warmup)))

    def _survey(self, state: State, _: Any) -> Leg:
        assert self.surveyor is not None and state.atlas is not None
        atlas, chains, starts, cost = self.surveyor.survey(self.target, self.key, state.atlas, state.chains)
        if (warmup := state.warmup) is None:
            state = self.begin(chains)._replace(generation=state.generation + 1, atlas=atlas)
            return Leg(state, Rows.idle(chains, self.capacity).charged(cost), int32(1))
        # The chains are at peaks already, which a tempered descent could lose.
        descent = warmup.search.descent._replace(weight=warmup.search.descent.weight + 1)
        search = warmup.search._replace(starts=starts, descent=descent)
        warmup = warmup._replace(search=search, owed=warmup.owed.plus(cost))
        return self._idle(state._replace(atlas=atlas, chains=chains, warmup=warmup), 0 * state.generation)

    def _search(self, state: State, _: Any) -> Leg:
        searcher, warmup = self.searcher, state.warmup
        assert searcher is not None and warmup is not None
        last = warmup.search.rounds + self._rounds_each
        search, chains, cost = repeat(
            lambda progress: (progress.search.stage != DONE) & (progress.search.rounds < last),
            lambda progress: searcher.round(self.target, self.key, progress),
            Progress(warmup.search, on_host(state.chains), Cost.of()),
        )
        state = _owing(state._replace(chains=chains, warmup=warmup._replace(search=search)), cost)
        # In a short warm-up, the generation in which the search ends goes on to fit and to move.
        return self._idle(state, ((search.stage != DONE) | (self._rounds_each == 1)).astype("int32"))

    def _fit(self, state: State, _: Any) -> Leg:
        sampler, xp, clock, kernel = self._staged, numpy_for(state), _clock(state), state.kernel
        chains, carried = on_host(state.walkers)
        hosts = strays.hosts(chains, self.target.observed, clock.fits == 0)
        state = state.with_walkers(Walkers(take(chains, hosts), sampler.relocated(carried, hosts)))
        ends = xp.asarray([*(int(share * self.warmup) for share in sampler.refit_shares), self.warmup], "int32")
        until = xp.where(ends > state.generation, ends, self.warmup).min()
        if self.fitter is not None:
            old = on_host(kernel.learned.archive)
            archive = select(clock.fits == 0, archive_of(old, state.chains.position), rehosted(old, hosts))
            fit = self.fitter.fit(
                self.target, self.key, kernel.learned._replace(archive=archive), state.chains, clock.fits
            )
            jitter = fit.roughness * xp.sqrt(on_host(self.target.observed).sum().astype(fit.roughness.dtype))
            learned = fit.learned._replace(geometry=on_every_device(fit.learned.geometry, None))
            tuning = sampler.refitted(on_host(kernel.tuning), jitter, until == self.warmup)
            kernel = kernel._replace(learned=learned, tuning=tuning)
            state = _owing(state._replace(kernel=kernel, roughness=fit.roughness), fit.cost)
        most_rest = sampler.rests * (until - state.generation) * (_MOVING_ONE_IN - 1) // _MOVING_ONE_IN
        rest = xp.clip(-(-_clock(state).debt // self.target.chains), 0, most_rest)
        state = _with_clock(state, fits=clock.fits + 1, until=until, rest=rest, age=0 * clock.age)
        return self._idle(state, 0 * rest)

    def _rest(self, state: State, _: Any) -> Leg:
        count = numpy_for(state).minimum(_clock(state).rest, self.capacity)
        return self._idle(_with_clock(state, rest=_clock(state).rest - count), count)

    def _block_length(self, state: State) -> Int[Array, ""]:
        xp, clock = numpy_for(state), _clock(state)
        return xp.minimum(
            xp.minimum(block_length(self._staged, clock.age), self.capacity), clock.until - state.generation
        )

    def _tune(self, state: State, _: Any) -> Leg:
        clock, learned = _clock(state), state.kernel.learned
        after, rows, count = self.draw(state, self._block_length(state))
        visits = len(learned.archive.states) / self.target.chains if learned else 1
        stride = max(1, round(_ARCHIVED_SHARE * self.warmup / visits))
        tuning = adapted(*self.mover(state), state.walkers, after.walkers, rows, count)
        kernel = tuned(state.kernel, tuning, rows, count, clock.moves, stride)
        after = _with_clock(after._replace(kernel=kernel), moves=clock.moves + count, age=clock.age + count)
        return _settled(after, Rows(on_host(rows.trace), rows.positions), count)

    def _idle(self, state: State, count: Int[Array, ""]) -> Leg:
        state = _with_clock(state, debt=_clock(state).debt - count * self.target.chains)
        rows = Rows.idle(on_host(state.chains), self.capacity)
        return _settled(state._replace(generation=state.generation + count), rows, count)

    @property
    def _staged(self) -> Staged:
        assert isinstance(self.sampler, Staged)
        return self.sampler


def _warmup(state: State) -> Warmup:
    assert state.warmup is not None
    return state.warmup


def _clock(state: State) -> Clock:
    return _warmup(state).clock


def _is_unsurveyed(state: State) -> Bool[Array, ""]:
    assert state.atlas is not None
    return ~state.atlas.hits.any() & (state.generation == 0)


def _is_searching(state: State) -> Bool[Array, ""]:
    return _warmup(state).search.stage != DONE


def _with_clock(state: State, **changes: Any) -> State:
    return state._replace(warmup=_warmup(state)._replace(clock=_clock(state)._replace(**changes)))


def _owing(state: State, cost: Cost) -> State:
    state = _with_clock(state, debt=_clock(state).debt + cost.evaluations)
    return state._replace(warmup=_warmup(state)._replace(owed=_warmup(state).owed.plus(cost)))


def _settled(state: State, rows: Rows, count: Int[Array, ""]) -> Leg:
    """What is owed goes into the first row, if there is one."""
    owed = _warmup(state).owed
    left = Cost(*(amount * (count == 0) for amount in owed))
    return Leg(state._replace(warmup=_warmup(state)._replace(owed=left)), rows.charged(owed), count)
