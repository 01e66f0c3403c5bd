"""A run of fixed lengths: which phase comes next, and what it hands on.

A staged sampler goes search → (fit → rest → tune) a few times → draw. A tuned one follows the posterior to its data,
and the others only tune. Each phase is a pure function of the state. `sample` calls them from the host, and `run`
under one `jit`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import flag, floats_like, host_array, host_zeros, int32, numpy_for, on_host, put_row, select, take
from .._base.control import repeat, stage, when
from .._base.devices import on_every_device
from .._base.keys import KeyWords
from .._base.trees import rebuilt
from .._engine.generations import Advance, Span, generations, remembered
from .._engine.loop import ENDLESS
from .._engine.memory import chunk_capacity
from .._geometry.derivatives import Lineariser, local_step
from .._geometry.fit import Fitter, fitted, history_capacity, history_of
from .._geometry.model import MAX_RANK
from .._methods.mixture_moves import MixtureMoves
from .._methods.named import Sampler, Staged
from .._methods.pooled import Rows
from .._methods.protocol import Generation, Kernel, Method, Walkers
from .._methods.saved import state_of
from .._methods.tuned import Reused, Tuned, composed
from .._problem.model.posterior import Posterior
from .._problem.model.target import Cost, Point, Target, run_first
from .._problem.priors.slots import Slots
from .._results.plan import Plan
from .._search import chains as searching
from .._search import descent
from .._search.chains import MOST_ROUNDS, Search
from .._search.choices.survey import Surveyor, surveyed
from .._search.optimiser import Optimiser
from .._search.outlier_chains import replacements
from ..moves._archive import Archive
from ..moves._whole_numbers import ChoiceTable

# Of the warm-up: the most that the search takes, and what the history should span.
_SEARCH_SHARE, _REMEMBERED_SHARE = 0.15, 0.7
# At least one generation in this many makes a move, whatever the Jacobians cost.
_MOVING_ONE_IN = 6


class Warmup(NamedTuple):
    """A staged sampler's. After the search it is a series of stretches: fit, rest, tune."""

    search: Search
    history: Archive
    fits: Int[Array, ""]
    resting_until: Generation
    until: Generation
    """Where this stretch ends."""
    runs: Int[Array, ""]
    """Made so far."""


class State(NamedTuple):
    generation: Generation
    chains: Point
    version: Int[Array, ""]
    kernel: Kernel
    carried: Any
    roughness: Float[Array, ""]
    """Of the model's output in noise sds, as last measured."""
    warmup: Warmup | None = None
    table: ChoiceTable | None = None
    jumps: Kernel | None = None
    peaks: Float[Array, "modes k"] | None = None
    found_at: Float[Array, " chains"] | None = None
    """A tuned sampler's log densities at its chains' points, by which it tells other data."""

    @property
    def walkers(self) -> Walkers:
        return Walkers(self.chains, self.carried)


class Made(NamedTuple):
    state: State
    rows: Rows
    count: Int[Array, ""]  # type: ignore[assignment]  # It hides tuple.count.
    cost: Cost
    """Besides what the rows hold."""


class Phase(NamedTuple):
    is_due: Callable[[State], Bool[Array, ""]]
    run: Callable[[State, Span], Made]
    most_runs: Callable[[State], int]
    """Of the least that it can do."""


def method_of(sampler: Any) -> Method:
    return sampler.method if isinstance(sampler, Reused) else sampler


def state_from(sampler: Any, leaves: dict[str, Any]) -> State:
    """The inverse of `named_leaves`."""
    state = rebuilt(State, leaves, kernel=None, carried=None, jumps=None)
    jumps = state_of(MixtureMoves(), {f"kernel{name[5:]}": leaves[name] for name in leaves if name.startswith("jumps")})
    return state._replace(**state_of(method_of(sampler), leaves)._asdict(), jumps=jumps.kernel)


def frozen(sampler: Any, state: State) -> State:
    """For the draws, with nothing left of the warm-up."""
    if not isinstance(sampler, Sampler):
        return state
    history = None
    if (warmup := state.warmup) is not None and isinstance(sampler, Staged) and sampler.rests:
        history = select(warmup.fits > 0, warmup.history, state.kernel.learned.archive)
    kernel, walkers = sampler._frozen(state.kernel, state.walkers, history)
    return state._replace(kernel=kernel, carried=walkers.carried, warmup=None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Schedule:
    target: Target
    optimiser: Optimiser | None
    fitter: Fitter | None
    surveyor: Surveyor | None
    key: KeyWords
    tuned: Tuned | None
    sampler: Any = dataclasses.field(metadata={"static": True})
    warmup: int = dataclasses.field(metadata={"static": True})
    capacity: int = dataclasses.field(metadata={"static": True})
    """The most generations in one segment."""

    @staticmethod
    def of(
        posterior: Posterior, plan: Plan, key: KeyWords, tuned: Tuned | None = None, warming: bool = True
    ) -> "Schedule":
        sampler, chains, k = plan.sampler, plan.chains, posterior.size
        target, optimiser, fitter, surveyor = method_of(sampler).target(posterior, chains), None, None, None
        slots = None if isinstance(sampler, Reused) else Slots.of(posterior.problem)
        if warming and (isinstance(sampler, Staged) or slots or (isinstance(sampler, Reused) and plan.warmup)):
            if isinstance(sampler, Staged):
                lineariser = sampler._lineariser(posterior, chains)
                fitter = sampler._fitter(posterior, lineariser, chains, plan.warmup)
            elif isinstance(sampler, Reused) and sampler.derivatives:
                lineariser = Lineariser.by_derivatives(posterior, chains, MAX_RANK)
            else:
                lineariser = Lineariser.by_differences(posterior, chains)
            evaluate = posterior.evaluator(lineariser.at_once(chains, k))
            difference = host_array(local_step(), evaluate.outputs.position.dtype)
            optimiser = Optimiser(evaluate, lineariser, target.observed, key, difference)
            surveyor = slots and Surveyor(optimiser, slots)
        return Schedule(
            target, optimiser, fitter, surveyor, key, tuned, sampler, plan.warmup, chunk_capacity(chains, k)
        )

    def begin(self, chains: Point) -> State:
        """The state before the first generation. It runs no model."""
        (count, k), sampler, warmup = chains.position.shape, self.sampler, None
        first = (int32(0), chains, int32(method_of(sampler).version))
        roughness = host_zeros((), chains.position.dtype)
        if (tuned := self.tuned) is not None:
            rows = np.arange(count) % len(tuned.walkers.chains.position)
            kernel, carried = sampler.method._on_chains(tuned.kernel, tuned.walkers.carried, rows, chains)
            found_at = tuned.walkers.chains.log_density[rows]
            return State(*first, kernel, carried, roughness, None, tuned.table, tuned.jumps, tuned.peaks, found_at)
        learned = None
        if isinstance(sampler, Staged):
            assert self.optimiser is not None
            history = history_of(
                chains.position, history_capacity(k, count, max(20 * k, 2000) if sampler.rests else 256)
            )
            learned = self.fitter and self.fitter.start(k)._replace(archive=history)
            warmup = Warmup(Search.of(self.optimiser, chains, chains), history, *np.zeros(4, np.int32))
        kernel, walkers = sampler._begin(self.key, chains, learned, self.warmup)
        return State(*first, kernel, walkers.carried, roughness, warmup, self.surveyor and self.surveyor.start(chains))

    def mover(self, state: State) -> tuple[Method, Kernel]:
        return composed(method_of(self.sampler), state.kernel, state.jumps, state.table)

    def phases(self, k: int) -> list[Phase]:
        """Of the warm-up. The first that is due comes next, and when none is, the warm-up is over."""
        optimiser, fitter, surveyor, chains, last = (
            self.optimiser,
            self.fitter,
            self.surveyor,
            self.target.chains,
            self.warmup,
        )
        phases = []
        if surveyor and last:
            phases.append(
                Phase(lambda state: state.generation == 0, self._survey, lambda _: surveyor.most_runs(chains, k))
            )
        if isinstance(self.sampler, Reused) and optimiser and last:
            most = (MOST_ROUNDS + 1) * descent.most_runs(optimiser, chains) * 2 * chains // optimiser.evaluate.width
            phases.append(Phase(lambda state: state.generation == 0, self._follow, lambda _: most))
        if not (isinstance(self.sampler, Staged) and optimiser and last):
            return [*phases, Phase(lambda state: state.generation < last, self._tune, self.generation_runs)]

        def is_searching(state: State) -> Array:
            return _warmup(state).search.goes_on & (state.generation < last)

        def is_fit_due(state: State) -> Array:
            search, _, fits, _, until, _ = _warmup(state)
            return ~search.goes_on & (state.generation >= until) & ((state.generation < last) | (fits == 0))

        return [
            *phases,
            Phase(is_searching, self._search, lambda _: self._rounds_each * searching.most_runs(optimiser, chains)),
            Phase(is_fit_due, self._fit, lambda state: fitter.most_runs(int(_warmup(state).fits)) if fitter else 0),
            Phase(lambda state: state.generation < _warmup(state).resting_until, self._rest, lambda _: 0),
            Phase(
                lambda state: (
                    (state.generation >= _warmup(state).resting_until) & (state.generation < _warmup(state).until)
                ),
                self._tune,
                self.generation_runs,
            ),
        ]

    def warmup_values(self, k: int) -> int:
        """About how many numbers the search or a fit holds at once, besides the state."""
        if self.optimiser is None:
            return 0
        lineariser, group = self.optimiser.lineariser, self.optimiser.evaluate.width
        # Each chain's gain has a few copies while it is factorised.
        search = lineariser.values(group, k) + 4 * group * (lineariser.rank + k) * min(lineariser.rank, k)
        return max(search, self.fitter.values(k) if self.fitter else 0)

    def generation_runs(self, state: State) -> int:
        method, kernel = self.mover(state)
        return self.target.chains * int(method.most_runs(kernel))

    def draw(self, state: State, span: Span) -> Made:
        made: Advance = generations(self.target, *self.mover(state), state.walkers, self.key, span, self.capacity)
        tuning, (chains, carried), rows, count = made._replace(count=on_host(made.count))
        kernel, generation = state.kernel._replace(tuning=tuning), state.generation + count
        return Made(
            state._replace(generation=generation, chains=chains, kernel=kernel, carried=carried), rows, count, Cost.of()
        )

    def _tune(self, state: State, span: Span) -> Made:
        if (warmup := state.warmup) is None:
            return self.draw(state, span)
        after, rows, count, cost = self.draw(state, span._replace(stop=warmup.until))
        stride = max(1, round(_REMEMBERED_SHARE * self.warmup * self.target.chains / len(warmup.history.states)))
        history = remembered(warmup.history, rows.positions, state.generation, count, stride)
        runs = (warmup.runs + on_host(rows.trace.cost.evaluations).sum()).astype("int32")
        return Made(after._replace(warmup=warmup._replace(history=history, runs=runs)), rows, count, cost)

    @property
    def _rounds_each(self) -> int:
        """Of the search in one generation, so that it ends within its share of the warm-up."""
        assert self.optimiser is not None
        rounds = searching.most_rounds(self.optimiser, self.target.chains)
        return -(-rounds // max(1, int(_SEARCH_SHARE * self.warmup)))

    def _survey(self, state: State, _: Span) -> Made:
        assert self.surveyor is not None and self.optimiser is not None and state.table is not None
        table, chains, starts, cost = surveyed(self.surveyor, state.table, on_host(state.chains))
        state = self.begin(chains)._replace(table=table)
        if state.warmup is not None:
            # The chains are at peaks already, which a tempered descent could lose.
            search = Search.of(self.optimiser, starts, chains, tempered=False)
            state = state._replace(warmup=state.warmup._replace(search=search))
        return self._idle(state, int32(1), cost)

    def _follow(self, state: State, _: Span) -> Made:
        assert self.optimiser is not None and state.peaks is not None and state.found_at is not None
        peaks = state.peaks
        chains, shifts, cost = _followed(self.optimiser, on_host(state.chains), state.peaks, state.found_at)
        method = method_of(self.sampler)
        kernel, carried = method._on_chains(
            state.kernel, state.carried, host_array(np.arange(self.target.chains)), chains
        )
        kernel = method.shifted(kernel, shifts) if isinstance(method, MixtureMoves) and state.table is None else kernel
        jumps = state.jumps and MixtureMoves().shifted(state.jumps, shifts)
        state = state._replace(chains=chains, kernel=kernel, carried=carried, jumps=jumps)
        return self._idle(state._replace(peaks=peaks + shifts), int32(1), cost)

    def _search(self, state: State, span: Span) -> Made:
        assert self.optimiser is not None
        warmup, xp = _warmup(state), numpy_for(state, span)
        enough = xp.minimum(
            span.enough, span.runs - self._rounds_each * searching.most_runs(self.optimiser, self.target.chains) + 1
        )
        most = xp.minimum(self.warmup - state.generation, self.capacity).astype("int32")
        search, rows, count = _searched(
            self.optimiser,
            warmup.search,
            most,
            enough,
            each=self._rounds_each,
            capacity=min(self.capacity, MOST_ROUNDS),
        )
        runs = (warmup.runs + rows.trace.cost.evaluations.sum()).astype("int32")
        state = state._replace(generation=state.generation + count, chains=search.descent.points)
        return Made(state._replace(warmup=warmup._replace(search=search, runs=runs)), rows, count, Cost.of())

    def _fit(self, state: State, _: Span) -> Made:
        sampler, xp, warmup, cost = self.sampler, numpy_for(state), on_host(_warmup(state)), Cost.of()
        rows = replacements(on_host(state.chains), self.target.observed, warmup.fits == 0)
        chains, size = take(on_host(state.chains), rows), len(warmup.history.states)
        kernel, carried = sampler._on_chains(
            state.kernel._replace(tuning=on_host(state.kernel.tuning)), state.carried, rows, chains
        )
        # An outlier's past would mislead the fit and waste differential jumps.
        owners = np.arange(size) % self.target.chains
        mended = warmup.history._replace(
            states=xp.asarray(warmup.history.states)[np.arange(size) - owners + rows[owners]]
        )
        history, roughness = select(warmup.fits == 0, history_of(chains.position, size), mended), state.roughness
        if self.fitter is not None:
            before = kernel.learned._replace(archive=None)
            learned, roughness, cost = fitted(self.fitter, self.key, before, history, chains, warmup.fits)
            (jitter,) = floats_like(roughness, roughness * on_host(self.target.observed).sum() ** 0.5)
            kernel = sampler._refitted(
                kernel, learned._replace(geometry=on_every_device(learned.geometry, None)), history, jitter
            )
        ends = xp.asarray([*(int(share * self.warmup) for share in sampler.refit_shares), self.warmup], "int32")
        until = xp.where(ends > state.generation, ends, self.warmup).min()
        longest = sampler.rests * (until - state.generation) * (_MOVING_ONE_IN - 1) // _MOVING_ONE_IN
        paid_by = -(-(warmup.runs + cost.evaluations) // self.target.chains)
        resting_until = xp.clip(paid_by, state.generation, state.generation + longest).astype("int32")
        warmup = warmup._replace(history=history, fits=warmup.fits + 1, resting_until=resting_until, until=until)
        state = state._replace(chains=chains, kernel=kernel, carried=carried, roughness=roughness, warmup=warmup)
        return self._idle(state, 0 * until, cost)

    def _rest(self, state: State, _: Span) -> Made:
        return self._idle(
            state, numpy_for(state).minimum(_warmup(state).resting_until - state.generation, self.capacity), Cost.of()
        )

    def _idle(self, state: State, count: Int[Array, ""], cost: Cost) -> Made:
        if state.warmup is not None:
            state = state._replace(warmup=state.warmup._replace(runs=state.warmup.runs + cost.evaluations))
        rows = Rows.idle(on_host(state.chains), self.capacity)
        return Made(state._replace(generation=state.generation + count), rows, count, cost)


def _warmup(state: State) -> Warmup:
    assert state.warmup is not None
    return state.warmup


@stage
def _searched(
    optimiser: Optimiser, search: Search, most: Array, runs: Array, *, each: int, capacity: int
) -> tuple[Search, Rows, Array]:
    """Up to `most` generations, of `each` rounds, so that the trace shows the way in."""
    xp = numpy_for(optimiser, search)

    def one_round(carry: tuple[Search, Cost, Array]) -> tuple[Search, Cost, Array]:
        search, cost = searching.search_round(optimiser, carry[0])
        return search, carry[1].plus(cost), carry[2] + 1

    def generation(carry: tuple[Search, Rows, Array]) -> tuple[Search, Rows, Array]:
        search, rows, count = carry
        search, cost, _ = repeat(lambda c: c[0].goes_on & (c[2] < each), one_round, (search, Cost.of(), 0 * count))
        return search, put_row(rows, count, take(Rows.idle(search.descent.points, 1).charged(cost), 0)), count + 1

    def goes_on(carry: tuple[Search, Rows, Array]) -> Array:
        search, rows, count = carry
        return search.goes_on & (count < xp.minimum(most, capacity)) & (rows.trace.cost.evaluations.sum() < runs)

    return repeat(
        goes_on, generation, (search, jax.tree.map(xp.zeros_like, Rows.idle(search.starts, capacity)), 0 * most)
    )


@stage
def _followed(optimiser: Optimiser, chains: Point, peaks: Array, found_at: Array) -> tuple[Point, Array, Cost]:
    """On other data, the chains and the modes' peaks descend to where the posterior now is. Gives the peaks' shifts."""
    xp, count = numpy_for(optimiser, chains), len(found_at)

    def downhill(carry: tuple[Point, Array, Cost]) -> tuple[Point, Array, Cost]:
        places, anchors = (xp.concatenate([chains.position, rows]) for rows in (peaks, 0 * peaks))
        points, cost = run_first(optimiser.evaluate, places, len(places))
        goal = descent.Goal(int32(MOST_ROUNDS), flag(True), int32(MOST_ROUNDS))
        ends, _, spent = descent.descended(
            optimiser, descent.descent_from(optimiser, points, anchors, False), goal, int32(ENDLESS)
        )
        return take(ends.points, slice(count)), ends.points.position[count:] - peaks, cost.plus(spent)

    return when((xp.abs(chains.log_density - found_at) > 0.01).any(), downhill, (chains, 0 * peaks, Cost.of()))
