"""The stages of `infer`, each from one state to the next. The rules say which method they serve."""

import math
from typing import Any

import jax
import numpy as np

from .._base.arrays import host_array, host_zeros, int32, on_host, take
from .._engine.generations import Advance, Span, generations, remembered, starts_sooner
from .._engine.loop import Engine, Segment
from .._engine.memory import chunk_capacity
from .._geometry.fit import history_capacity
from .._geometry.mixture_growth import MOST_PARAMETERS, at_peaks
from .._geometry.model import Model
from .._methods.knowledge import Context, Knowledge
from .._methods.mixture_moves import jumps_for
from .._methods.pooled import Pooled, Rows
from .._methods.protocol import NO_MOVE, Kernel, Method, Price, Walkers
from .._methods.saved import MethodState, require_savable
from .._methods.tuned import composed
from .._problem.model.target import Cost
from .._results.plan import Automatic
from .._search.choices.search import find_choices
from .._search.modes import MATTERS, find_modes
from .._search.scales import find_scales, may_have_scales
from .._search.subspace import find_subspace
from .._search.variational import typical_points
from ..moves._archive import Archive
from .state import Stage, State

# Fits read this share of the history, leaving out the oldest.
_RECENT = 0.6
# For so many generations, the quickest program for the moves takes longer to compile than it saves.
_EARLY_GENERATIONS = 1000
# Where scales reshape the posterior, a method with one shape for all of it gives about this share of what it hopes for.
_AMONG_SCALES = 0.005


class Stages:
    def __init__(self, engine: Engine, model: Model, settings: Automatic):
        self.engine, self.model, self.methods, self.move_names = engine, model, settings.methods, settings.move_names
        self.chains, self.superchains = model.chains, engine.recorder.plan.superchains
        self.capacity = chunk_capacity(model.chains, model.k)
        self._sent: tuple[Method, Any] | None = None

    def method(self, state: State) -> Method:
        return self.methods[int(state.trials.method)]

    def context(self, state: State, number: int | None = None, ahead: int = 0, latest: int = 0) -> Context:
        """For the present method's trial, or for one that lies `ahead`."""
        number = int(state.trials.method) if number is None else number
        own, trials, knowledge = state.methods.get(self.methods[number].name), state.trials, state.knowledge
        assert knowledge is not None
        states, offered = np.asarray(knowledge.history.states), int(knowledge.history.offered)
        # Before any chain has moved, the history is all the points that the search kept.
        count = min(offered, len(states))
        count = min(latest or count, count if trials.counts.sum() <= 1 else int(_RECENT * count))
        recent = states[np.arange(offered - count * (not ahead), offered) % len(states)].astype(float)
        facts = (int(trials.counts[number]) + ahead, float(trials.cost), int(state.generation), self.superchains)
        chains, earlier = on_host(state.chains), state.ensemble and state.ensemble.runs
        return Context(self.model, knowledge, chains, recent, own and own.kernel, *facts, bool(latest), earlier)

    def prices(self, state: State) -> dict[int, Price]:
        each = {number: method.cost(self.context(state, number, ahead=1)) for number, method in enumerate(self.methods)}
        assert state.knowledge is not None
        shares = [1 if m._follows_scales or not state.knowledge.is_variational else _AMONG_SCALES for m in self.methods]
        return {i: price._replace(hope=shares[i] * price.hope) for i, price in each.items() if price is not None}

    def idle(self, state: State) -> Segment:
        """One generation that stands for the work of a search or a fit."""
        state = state._replace(generation=int32(int(state.generation) + 1))
        return Segment(
            state.noting(cost=state.trials.cost + self.model.spent.total), Rows.idle(on_host(state.chains), 1), 1
        )

    def search(self, state: State, may_skip: bool) -> State:
        model, starts, modes, given = self.model, on_host(state.chains), state.found, bool(state.trials.given)
        chosen, table, mixture, is_whole = np.unique(starts.position, axis=0)[: self.chains * given], None, None, True
        if modes is None:
            model.check_derivatives(np.asarray(starts.position, float), may_have_scales(model, starts))
            if model.k <= MOST_PARAMETERS or model.is_derivative_free or model.slots:
                model.measure_roughness(starts.position[starts.log_density.argmax()])
        scales = find_scales(model, starts)
        if scales and scales.spoil_peak and modes is None and may_skip:
            modes, chains = typical_points(model, starts, given, self.superchains or self.chains)
        elif model.slots:
            groups = self.superchains or self.chains
            table, modes, chains, is_whole = find_choices(
                model, starts, chosen if modes is None else modes.peaks, groups
            )
            chains = take(chains, np.arange(self.chains) // (self.chains // groups))
        else:
            modes = modes or find_modes(model, take(starts, slice(max(model.width, len(chosen)))), given)
            # Every mode that matters starts with chains of its own, so that R-hat sees it if they never trade places.
            turns = np.resize(np.flatnonzero(modes.shares >= min(MATTERS, modes.shares.max())), self.chains)
            rows = [np.resize(np.flatnonzero(modes.member_modes == mode), i + 1)[i] for i, mode in enumerate(turns)]
            chains = model.run(modes.members[np.reshape(rows, (-1, self.superchains or 1)).T.ravel()])
        roughness = np.asarray(model.measure_roughness(modes.peaks[0]))
        is_black_box = not (model.has_residuals or model.has_gradient)
        if table is None and (len(modes.peaks) > 1 or (is_black_box and model.k > MOST_PARAMETERS)):
            mixture = at_peaks(model, modes.peaks)
        capacity = history_capacity(model.k, self.chains)
        members = host_array(np.concatenate([modes.members, chains.position])[-capacity:], model.dtype)
        history = Archive.starting_with(members, capacity)
        knowledge = Knowledge(modes, history, roughness, np.asarray(is_whole), np.asarray(0), mixture, None, table)
        knowledge = knowledge._replace(scales=scales and scales.coordinates)
        if model.k > MOST_PARAMETERS and not (table or modes.is_linear or knowledge.is_variational):
            knowledge = knowledge._replace(subspace=find_subspace(model, modes.peaks))
        state = state._replace(chains=chains, knowledge=knowledge, found=None)
        return state.noting(derivatives=model.uses_derivatives or model.has_gradient, difference=model.difference)

    def fit(self, state: State, midway: bool = False) -> State:
        method, age = self.method(state), int(state.generation - state.trials.began)
        latest = midway * self.chains * max(1, 2 * age // 3 // self._stride(state))
        _, knowledge, chains, _, kernel, *_ = method.fit(self.context(state, latest=latest))
        if not isinstance(kernel, Kernel):
            raise TypeError(f"{type(method).__name__}.fit must give context._replace(kernel=Kernel(learned, tuning)).")
        if self.superchains and not midway and not isinstance(method, Pooled):
            # Each group starts again from the point of its first chain.
            chains = take(chains, np.arange(self.chains) - np.arange(self.chains) % (self.chains // self.superchains))
        own = MethodState(int32(method.version), *jax.tree.map(np.asarray, (kernel, method.init(kernel, chains))))
        require_savable(method, own)
        self._sent = None
        return state._replace(chains=chains, knowledge=knowledge, methods=state.methods | {method.name: own})

    def tuning(self, state: State, price: Price) -> State:
        """After a fit, which takes this generation."""
        began, knowledge = int(state.generation) + 1, state.knowledge
        labels = host_zeros((self.chains, 0), np.int8) if knowledge and knowledge.mode_count > 1 else None
        refits = [began + int(share * price.tuning) for share in price.refits if int(share * price.tuning)]
        tuned = began + price.tuning
        state = state.noting(
            stage=Stage.MOVE, began=began, tuned=tuned, until=tuned + price.draws, drawn=0, refits=refits
        )
        return state._replace(labels=labels, unused=None)

    def mover(self, state: State) -> tuple[Method, Kernel]:
        method, knowledge = self.method(state), state.knowledge
        kernel = state.methods[method.name].kernel
        assert knowledge is not None and kernel is not None
        if self._sent is None:
            # With many parameters, sending a fit to the device outlasts a short segment, so it is sent once.
            learned = composed(method, kernel, jumps_for(knowledge), knowledge.table)
            own = learned[1].learned if self.model.posterior.mesh else jax.device_put(learned[1].learned)
            self._sent = learned[0], own
        return self._sent[0], kernel._replace(learned=self._sent[1])

    def generation_runs(self, state: State) -> int:
        if isinstance(self.method(state), Pooled):
            return self.chains
        method, kernel = self.mover(state)
        return self.chains * int(method.most_runs(kernel))

    def move(self, state: State, stop: float, runs: float) -> Segment:
        """Generations of tuning and then of draws, towards `stop` and within so many runs."""
        (method, kernel), model, trials, name = self.mover(state), self.model, state.trials, self.method(state).name
        target = model.posterior.remembered(_target, self.method(state), self.chains)
        # It follows from counts, since it changes the draws' last bits.
        is_early = int(state.generation) < _EARLY_GENERATIONS and not self.superchains
        if soon := is_early and starts_sooner(target, method):
            stop = min(stop, _EARLY_GENERATIONS)
        enough = model.budget.spare + 1 if state.generation < trials.tuned else math.inf
        walkers = Walkers(state.chains, state.methods[name].carried)

        def work(span: Span) -> Advance:
            return generations(target, method, kernel, walkers, model.key, span, self.capacity, soon)

        tuning, walkers, rows, count = self.engine.paced(
            work, int(state.generation), stop, int(trials.tuned), runs, enough
        )
        own = state.methods[name]
        own = own._replace(kernel=own.kernel and own.kernel._replace(tuning=tuning), carried=walkers.carried)
        state = state._replace(chains=walkers.chains, methods=state.methods | {name: own})
        return self._recorded(state, method, on_host(rows), int(count))

    def pool(self, state: State, count: int, whole: int | None) -> Segment:
        """`count` draws at most. A `whole` pool is made however few are asked for, and its cost goes to the first."""
        method = self.method(state)
        assert isinstance(method, Pooled)
        if (rows := state.unused) is None:
            context, rows = method.pool(self.context(state), whole or count)
            own = state.methods[method.name]._replace(kernel=context.kernel)
            state = state._replace(chains=context.chains, methods=state.methods | {method.name: own})
            cost = self.model.budget.collect()
            rows = rows.charged(cost) if whole else _spread(rows, cost)
        rest = take(rows, slice(count, None)) if count < len(rows.positions) else None
        return self._recorded(
            state._replace(unused=rest), method, take(rows, slice(count)), min(count, len(rows.positions))
        )

    def _recorded(self, state: State, method: Method, rows: Rows, count: int) -> Segment:
        trials, knowledge, first = state.trials, state.knowledge, int(state.generation)
        assert knowledge is not None
        history = remembered(knowledge.history, rows.positions[:count], first, count, self._stride(state))
        numbers = np.array([*map(self.move_names.index, method.move_names), NO_MOVE], np.int32)
        rows = rows._replace(trace=rows.trace._replace(move=host_array(numbers[rows.trace.move])))
        drawing = slice(min(max(int(trials.tuned) - first, 0), count), count)
        if state.labels is not None:
            positions = np.asarray(rows.positions[drawing]).reshape(-1, self.model.k)
            labels = knowledge.modes_of(positions) if len(positions) else np.zeros(0)
            state = state._replace(
                labels=np.hstack([state.labels, np.reshape(labels, (-1, self.chains)).T.astype(np.int8)])
            )
        costs = (take(rows.trace.cost, part).total for part in (slice(count), drawing))
        state = state.noting(cost=trials.cost + next(costs), drawn=trials.drawn + next(costs))
        return Segment(
            state._replace(generation=int32(first + count), knowledge=knowledge._replace(history=history)), rows, count
        )

    def _stride(self, state: State) -> int:
        """Of the history, so that it spans about one trial."""
        assert state.knowledge is not None
        span = 7 * int(state.trials.tuned - state.trials.began) // 3
        return max(1, span * self.chains // len(state.knowledge.history.states))


def _target(posterior: Any, method: Method, chains: int) -> Any:
    return method.target(posterior, chains)


def _spread(rows: Rows, cost: Cost) -> Rows:
    """With the cost shared as evenly as whole numbers allow."""
    count = len(rows.positions)
    shares = (np.diff(int(total) * np.arange(count + 1) // count).astype(np.int32) for total in cost)
    return rows._replace(trace=rows.trace._replace(cost=Cost._make(shares)))
