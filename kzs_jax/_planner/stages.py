"""The stages of `infer`, each from one state to the next. The planner says which comes when."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._base.arrays import flag, floats_like, host_array, host_zeros, int32, on_host, stacked, take
from .._base.devices import on_accelerator, on_every_device
from .._engine.course import Leg
from .._engine.generations import Rows, advance, advance_unoptimised, for_draws
from .._engine.memory import chunk_capacity
from .._engine.tune import adapted, block_length
from .._problem.model.posterior import Posterior
from .._problem.model.target import Cost, Point, Target
from .._samplers.base import NO_MOVE, Walkers
from .._samplers.patchwork import CYCLE, PATCH_MOVE, Kernel, PatchTuning, Patchwork
from .._warmup import strays
from .._warmup.fit import Learned
from ..moves._archive import Archive
from ..moves._patches import Patches
from . import apprentice, covering, crowd
from .cover import Cover
from .fitting import Work, can_grow, fit_cost, fit_mode, no_chart
from .mode_check import ModeCheck
from .model import Model
from .model import Rows as Positions
from .modes import MATTERS, Modes, find_modes
from .state import Automatic, Method, Planned

_HISTORY_ROWS, _HISTORY_VALUES = 2048, 2**22
# Fits read this share of the history, leaving out the oldest.
_RECENT = 0.6
# A further fit is made at once while it costs less than this share of all that was spent, or than this many runs
# of each of many chains.
_CHEAP_FIT, _CHEAP_BATCHES = 0.05, 40
_COVERING_ROUNDS = 4
# The generations of each cycle that make patch moves beside another method's.
_PATCH_TURNS = 3
_PATCH_BLOCK = 8
# The most Hamiltonian steps in a path in the first trial. It quadruples with each.
_FIRST_STEPS = 16
# With a light model, optimising the moves takes longer than it saves on this many runs.
_UNOPTIMISED_COST = 16_000


class Stages:
    def __init__(self, model: Model, chains: int):
        self.model, self.chains = model, chains
        self.capacity, self.superchains = chunk_capacity(chains, model.k), crowd.superchains(chains)
        self._sent: tuple[Learned | None, Learned | None] = None, None

    def restore(self, state: Planned) -> None:
        """Give the model what the search had found out about it."""
        if state.modes is not None:
            self.model.may_differentiate = bool(state.ledger.derivatives)
            self.model.difference = float(state.ledger.difference)

    def idle(self, state: Planned) -> Leg:
        """One generation that stands for the work of a search or a fit."""
        spent = self.model.cost
        rows = Rows.idle(on_host(state.chains), 1).charged(self.model.collect())
        state = state._replace(generation=int32(int(state.generation) + 1))
        return Leg(state.noting(cost=state.ledger.cost + spent), rows, int32(1))

    def search(self, state: Planned) -> Planned:
        modes = self._searched(state) if state.modes is None else state.modes
        return self._at_modes(state, modes)

    def with_lost_modes(self, state: Planned, found: ModeCheck) -> Planned:
        """Back at the end of the search, with all that came after it forgotten."""
        assert state.modes is not None
        return state.started_over()._replace(modes=state.modes.with_more(found.peaks, found.log_shares, found.members))

    def searching_again(self, state: Planned) -> Planned:
        """From where the chains are, besides prior draws."""
        return state.started_over().noting(given=True)

    def labelled(self, state: Planned) -> tuple[Positions, Int[np.ndarray, " points"]]:
        """Recent draws, and the mode of each."""
        draws = np.concatenate([_recent(state), np.asarray(state.chains.position, float)])
        return draws, self._modes_of(state, draws) if state.mode_count > 1 else np.zeros(len(draws), int)

    def _modes_of(self, state: Planned, positions: Any) -> Int[np.ndarray, " points"]:
        assert state.cover is not None
        return state.cover.modes_of(np.asarray(positions, float))

    def _searched(self, state: Planned) -> Modes:
        model, starts = self.model, on_host(state.chains)
        if model.k <= covering.MOST_PARAMETERS and model.posterior.mesh is None and not model.is_frugal:
            self._prepare_patch_moves(starts)
        starts = take(starts, slice(max(model.width, len(np.unique(starts.position, axis=0)) * state.ledger.given)))
        model.check_derivatives(np.asarray(starts.position, float))
        if model.k <= covering.MOST_PARAMETERS or model.is_frugal:
            model.measure_roughness(starts.position[starts.log_density.argmax()])
        return find_modes(model, starts, bool(state.ledger.given))

    def _at_modes(self, state: Planned, modes: Modes) -> Planned:
        model = self.model
        roughness = model.measure_roughness(modes.peaks[0])
        cover, followed = None, True
        if model.is_frugal:
            cover = covering.gaussian_cover(model, modes)
            if len(modes.peaks) <= apprentice.MOST_MODES:
                state = state._replace(apprentice=apprentice.first_apprentice(model, cover, modes.peaks))
            cover = cover if model.k <= covering.MOST_PARAMETERS or len(modes.peaks) > 1 else None
            model.settled.clear()
        elif model.k <= covering.MOST_PARAMETERS:
            cover, followed = covering.first_cover(model, modes)
        elif len(modes.peaks) > 1 or not (model.has_residuals or model.has_gradient):
            cover = covering.gaussian_cover(model, modes)
        # Every mode that matters starts with chains of its own, so that R-hat sees it if they never trade places.
        turns = np.resize(np.flatnonzero(modes.shares >= min(MATTERS, modes.shares.max())), self.chains)
        rows = [np.resize(np.flatnonzero(modes.member_modes == mode), i + 1)[i] for i, mode in enumerate(turns)]
        if self.superchains:
            rows = np.reshape(rows, (-1, self.superchains)).T.ravel().tolist()
        chains = model.run(modes.members[rows])
        capacity = history_capacity(model.k, self.chains)
        members = host_array(np.concatenate([modes.members, chains.position])[-capacity:], model.dtype)
        state = state._replace(modes=modes, cover=cover, chains=chains, roughness=np.asarray(roughness))
        state = state._replace(history=Archive.starting_with(members, capacity))
        return state.noting(
            derivatives=model.uses_derivatives or model.has_gradient, difference=model.difference, followed=followed
        )

    def fit(self, state: Planned, work: Work, latest: int = 0) -> Planned:
        """From the `latest` states, or by default from the recent ones."""
        state = state._replace(chains=on_host(state.chains))
        if state.method == Method.SURROGATE:
            assert state.apprentice is not None
            random = self.model.random(6, state.generation)
            return state._replace(apprentice=apprentice.refitted(self.model, state.apprentice, state.chains, random))
        if state.method == Method.PATCH:
            state = self._recovered(state)
        elif state.mode_count == 1:
            hosts = strays.hosts(state.chains, self.model.target.observed, flag(False))
            state = state._replace(chains=take(state.chains, hosts))
        if work.jacobians:
            state = self._refitted(state, only := Work(jacobians=True, gradients=False))
            while can_grow(fits := int(state.ledger.fits)) and (
                state.mode_count * fit_cost(self.model, only, fits)
                < max(_CHEAP_FIT * state.ledger.cost, _CHEAP_BATCHES * self.chains * bool(self.superchains))
            ):
                state = self._refitted(state, only)
        if work.gradients:
            state = self._refitted(state, work._replace(jacobians=False), latest)
        if self.superchains and not latest:
            state = state._replace(chains=crowd.regrouped(state.chains))
        return self._untuned(state)

    def covering_cost(self, state: Planned) -> int:
        assert state.cover is not None
        return _COVERING_ROUNDS * 2 ** int(state.ledger.trials[Method.PATCH]) * covering.round_size(state.cover)

    def _recovered(self, state: Planned) -> Planned:
        model, cover, trial = self.model, state.cover, int(state.ledger.trials[Method.PATCH])
        assert cover is not None and state.modes is not None
        recent = _recent(state)
        if model.k > covering.MOST_PARAMETERS:
            # Importance sampling fails here, but the chains' own states can shape the patches.
            if trial > 1:
                even, independence = np.full(len(recent), 1 / len(recent)), min(1, 10 / model.k)
                cover = cover.refitted(recent, even, 0.0, independence)._replace(log_masses=cover.log_masses)
            return state._replace(cover=cover)
        if model.is_frugal and trial == 1:
            cover, followed = covering.first_cover(model, state.modes)
            if not followed:
                return state._replace(cover=cover).noting(followed=False)
        random = model.random(4, state.generation)
        doubtful = np.concatenate([state.chains.position, random.permutation(recent)[: 8 * self.chains]])
        cover, followed, starts = covering.improved(model, cover, doubtful, _COVERING_ROUNDS * 2 ** (trial - 1), random)
        chains = model.run(starts[np.arange(self.chains) % len(starts)])
        if chains.failed.any():
            chains = state.chains
        modes = state.modes._replace(shares=cover.mode_shares(state.mode_count))
        return state._replace(cover=cover, chains=chains, modes=modes).noting(followed=followed)

    def _refitted(self, state: Planned, work: Work, latest: int = 0) -> Planned:
        model, modes, recent, number = self.model, state.modes, _recent(state)[-latest:], int(state.ledger.fits)
        history = state.history
        assert modes is not None and history is not None
        before = state.learned and on_host(state.learned.geometry)
        if state.mode_count == 1:
            geometry, roughness = fit_mode(model, work, before, recent, state.chains, number)
        else:
            assert state.cover is not None
            labels, fitted = state.cover.modes_of(recent), []
            for mode in range(state.mode_count):
                own = recent[labels == mode]
                own = (
                    own if len(own) > self.chains else np.concatenate([own, modes.members[modes.member_modes == mode]])
                )
                chains: Point = model.run(own[np.resize(np.arange(len(own))[::-1], self.chains)])
                fit = fit_mode(model, work, before and take(before, mode), own, chains, number)
                fitted.append((*fit, own.mean(axis=0)))
            geometry, roughnesses, centres = stacked(fitted)
            roughness = roughnesses[0]
            if model.k > covering.MOST_PARAMETERS:
                directions, strengths = (np.asarray(leaf, float) for leaf in geometry.metric)
                cover = Cover(centres, directions, (1 + strengths**2) ** -0.5, *state.cover[3:])
                state = state._replace(cover=cover)
        state = state._replace(roughness=np.where(work.jacobians, roughness, state.roughness))
        return state._replace(learned=Learned(no_chart(), geometry, history)).noting(fits=number + work.jacobians)

    def _untuned(self, state: Planned) -> Planned:
        """Ready to tune, from the last trial's tuning if that was of the same method."""
        sampler, position, many = state.method.sampler, state.chains.position, self.model.k > covering.MOST_PARAMETERS
        if state.cover is not None:
            jumps = 0.2 * (len(state.cover.modes) > 1) if sampler is None else 1.0 if many else 0.3
            state = state._replace(patch_tuning=_patch_tuning(state.chains, 0 if many else 0.5, jumps))
        if sampler is None:
            return state
        assert state.history is not None
        learned = state.learned and state.learned._replace(archive=state.history)
        kernel, walkers = sampler.begin(self.model.key, state.chains, learned, warmup=1)
        (jitter,) = floats_like(position, state.roughness * np.sqrt(np.sum(on_host(self.model.target.observed))))
        tuning = sampler.refitted(on_host(state.tuning or kernel.tuning), jitter, flag(True))
        if state.method == Method.HAMILTONIAN:
            tuning = tuning._replace(
                most_steps=int32(_FIRST_STEPS << 2 * min(int(state.ledger.trials[state.method]) - 1, 4))
            )
        elif state.method == Method.KALMAN:
            tuning = tuning._replace(settled=flag(False))
        return state._replace(learned=learned, tuning=tuning, carried=walkers.carried)

    def tune(self, state: Planned, stride: int) -> Leg:
        age, inner = state.generation - state.ledger.began, state.method.sampler
        longest = _PATCH_BLOCK if inner is None else int(block_length(inner, age))
        count = min(longest, self.capacity, int(state.ledger.until - state.generation))
        self.model.limits.require(count * self.generation_runs(state))
        sampler, kernel = self._kernel(state)
        after, rows = self._advance(state, count)
        tuning = adapted(sampler, kernel, state.walkers, after, rows, int32(count))
        if self.superchains and state.mode_count == 1 and hasattr(tuning, "centres"):
            centres = np.asarray(tuning.centres)
            tuning = tuning._replace(centres=np.broadcast_to(centres.mean(axis=0), centres.shape))
        state = state._replace(patch_tuning=tuning) if inner is None else state._replace(tuning=tuning)
        return self._recorded(state, after, rows, count, stride)

    def frozen(self, state: Planned) -> Planned:
        if (inner := state.method.sampler) is not None:
            kernel, _ = inner.frozen(inner.kernel_type(None, state.tuning), state.walkers)
            state = state._replace(tuning=kernel.tuning)
        if state.patch_tuning is not None:
            turns = CYCLE if inner is None else _PATCH_TURNS
            state = state._replace(patch_tuning=state.patch_tuning._replace(turns=int32(turns)))
        return state._replace(labels=host_zeros((self.chains, 0), np.int8) if state.mode_count > 1 else None)

    def pooled(self, state: Planned, length: int, charge: Callable[[Rows, Cost], Rows]) -> Planned:
        """With a new pool of the surrogate's draws, unless some of the last are unused."""
        assert state.apprentice is not None
        if state.apprentice.unused is not None:
            return state
        random = self.model.random(7, state.generation)
        pupil, chains, rows = apprentice.draw(self.model, state.apprentice, state.chains, length, random)
        return state._replace(apprentice=pupil._replace(unused=charge(rows, self.model.collect())), chains=chains)

    def draw(self, state: Planned, count: int, stride: int) -> Leg:
        if state.method == Method.SURROGATE:
            state = self.pooled(state, int(count), _spread)
            assert state.apprentice is not None
            pupil, rows = state.apprentice.first_draws(int(count))
            state, count = state._replace(apprentice=pupil), len(rows.positions)
            moved = Walkers(state.chains, None), rows
        else:
            moved = self._advance(state, int(count), frozen=True)
        leg = self._recorded(state, *moved, int(count), stride)
        after = leg.state.noting(drawn=state.ledger.drawn + leg.state.ledger.cost - state.ledger.cost)
        if state.labels is not None:
            positions = np.asarray(leg.rows.positions)[:count].reshape(-1, self.model.k)
            labels = self._modes_of(state, positions).reshape(count, self.chains).T.astype(np.int8)
            after = after._replace(labels=np.concatenate([state.labels, labels], axis=1))
        return leg._replace(state=after)

    def generation_runs(self, state: Planned) -> int:
        if state.method == Method.SURROGATE:
            return self.chains
        sampler, kernel = self._kernel(state)
        return self.chains * sampler.most_runs(kernel)

    def _kernel(self, state: Planned) -> tuple[Any, Any]:
        inner, cover, kernel = state.method.sampler, state.cover, None
        if inner is not None:
            kernel = inner.kernel_type(None if state.method == Method.MANIFOLD else self._learned(state), state.tuning)
            if cover is None or (state.mode_count == 1 and not state.ledger.followed):
                return inner, kernel
        assert cover is not None and state.patch_tuning is not None
        return Patchwork(inner), Kernel(self._patches(cover), state.patch_tuning, kernel)

    def _learned(self, state: Planned) -> Learned | None:
        """Kept on the device while it is the same object. With many parameters, sending it outlasts a short leg."""
        if self.model.posterior.mesh is not None:
            return state.learned
        if state.learned is not self._sent[0]:
            self._sent = state.learned, jax.device_put(state.learned)
        return self._sent[1]

    def _patches(self, cover: Cover) -> Patches:
        # A cover of many parameters has one patch for each mode, and never grows.
        grows = self.model.k <= covering.MOST_PARAMETERS
        least = covering.FEW_PATCHES if grows else len(cover.modes)
        return cover.proposal(covering.DRAWING, with_prior=grows).on_device(self.model.dtype, least)

    def _prepare_patch_moves(self, chains: Point) -> None:
        """Compile them on another thread during the search, for a cover that turns out to be small."""
        model, ones = self.model, np.ones((1, self.model.k))
        prior = Cover(0 * ones, np.eye(model.k)[None], ones, np.zeros(1), np.zeros(1, int))
        kernel = Kernel(self._patches(prior), _patch_tuning(chains, 0, 0), None)
        target = model.posterior.remembered(_target, Method.PATCH, self.chains)
        arguments = (target, kernel, Walkers(chains, None), model.key, int32(0), int32(0))
        program = advance_unoptimised if self._is_light else advance
        program.prepare(*arguments, sampler=Patchwork(None), capacity=self.capacity)

    @property
    def _is_light(self) -> bool:
        return self.model.target.evaluate.local.is_light and not on_accelerator()

    def unoptimised_length(self, state: Planned) -> int:
        """The generations that are still to be made so. It follows from counts, since it changes their last bits."""
        if not self._is_light or state.method not in (Method.PATCH, Method.KALMAN):
            return 0
        return max(0, int(_UNOPTIMISED_COST - state.ledger.cost) // self.generation_runs(state))

    def _advance(self, state: Planned, count: int, frozen: bool = False) -> tuple[Walkers, Rows]:
        sampler, kernel = self._kernel(state)
        sampler = for_draws(sampler, kernel) if frozen else sampler
        target = self.model.posterior.remembered(_target, state.method, self.chains)
        arguments = (target, kernel, state.walkers, self.model.key, state.generation, int32(count))
        if target.mesh is not None:
            arguments = on_every_device(arguments, target.mesh)
        program = advance_unoptimised if self.unoptimised_length(state) else advance
        return program(*arguments, sampler=sampler, capacity=self.capacity)

    def _recorded(self, state: Planned, after: Walkers, rows: Rows, count: int, stride: int) -> Leg:
        trace, history = on_host(rows.trace), state.history
        assert history is not None
        due = np.flatnonzero((state.generation + np.arange(count)) % stride == 0)
        states = np.asarray(rows.positions)[due].reshape(-1, self.model.k)
        ring = np.array(history.states)
        ring[(history.offered + np.arange(len(states))) % len(ring)] = states
        offset = Automatic.move_names.index(state.method.title)
        moves = np.select([trace.move == NO_MOVE, trace.move == PATCH_MOVE], [NO_MOVE, 0], trace.move + offset)
        state = state._replace(
            generation=int32(int(state.generation) + count),
            chains=after.chains,
            carried=after.carried,
            history=Archive(host_array(ring), history.offered + int32(len(states))),
        )
        cost = float(trace.cost.evaluations[:count].sum()) + float(trace.cost.derivatives[:count].sum())
        rows = Rows(trace._replace(move=host_array(moves, np.int32)), rows.positions)
        return Leg(state.noting(cost=state.ledger.cost + cost), rows, int32(count))


def history_capacity(k: int, chains: int) -> int:
    return max(min(_HISTORY_ROWS, _HISTORY_VALUES // k), 4 * chains)


def _spread(rows: Rows, cost: Cost) -> Rows:
    """With the cost shared as evenly as whole numbers allow."""
    count = len(rows.positions)
    shares = (np.diff(int(total) * np.arange(count + 1) // count).astype(np.int32) for total in cost)
    return rows._replace(trace=rows.trace._replace(cost=Cost._make(shares)))


def _patch_tuning(chains: Point, acceptance: float, jumps: float) -> PatchTuning:
    return PatchTuning._make((*floats_like(chains.position, -1.0, acceptance, jumps), int32(0)))


def _target(posterior: Posterior, method: Method, chains: int) -> Target:
    return posterior.target(chains) if method.sampler is None else method.sampler.target(posterior, chains)


def _recent(state: Planned) -> Positions:
    """The latest states, oldest first. Before any chain has moved, they are all the points that the search kept."""
    assert state.history is not None
    states, offered = np.asarray(state.history.states, float), int(state.history.offered)
    count = min(offered, len(states))
    count = count if state.ledger.trials.sum() == 1 else int(_RECENT * count)
    return states[np.arange(offered - count, offered) % len(states)]
