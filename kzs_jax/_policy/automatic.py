"""The policy of `infer`: search, make trials until the draws meet their targets, and check them for lost modes."""

import functools
import math
from typing import Any

import numpy as np

from .._base.arrays import int32
from .._engine.loop import ENDLESS, Engine, Policy, Segment
from .._geometry.coarse import Coarse
from .._geometry.model import Model
from .._methods import BUILT_IN
from .._methods.mixture_moves import MixtureMoves
from .._methods.pooled import Assessment, Pooled
from .._problem.model.target import Point
from .._results import lost_modes, modes, precision, short_chains, verdict
from .._results.plan import Automatic
from .._results.record import COARSE_RUNS, Record
from .._search.check.lost_modes import usual_runs
from . import rules
from .checking import checked
from .ensemble import EnsembleStage
from .state import Stage, State, Trials, described, state_from
from .trials import Stages

# Where the targets are met but an objection stands, the draws count as this far on their way. They are at most the
# second share of the way if too many paths diverge, which more of the same would not change.
_OBJECTED, _DIVERGING = 0.3, 0.1
# Chains that still disagree after this many trials are checked for modes without waiting for them to mix.
_STUCK_TRIALS = 5
# Findings: the runs made before the run last started over, and what that was when unmixed chains were last checked.
_SEARCHED_AT, _LOOKED_AT = "searched_at", "unmixed_at"
# A finding: chains that began at variational fits settled in separate places, so a search is needed after all.
_APART = "chains_apart"


class Infer(Policy):
    def __init__(self, engine: Engine):
        super().__init__(engine)
        settings, chains = self.plan.sampler, self.plan.chains
        assert isinstance(settings, Automatic)
        self.model = Model(engine.posterior, engine.key, chains, settings.width, settings.derivatives, self.budget)
        if (coarse := engine.posterior.coarse) is not None:
            self.model.coarse = Coarse(coarse, self.model, engine.journal)
            self.recorder.note(COARSE_RUNS, self.recorder.findings.get(COARSE_RUNS, 0))
        self.stages, self.methods = Stages(engine, self.model, settings), settings.methods
        engine.journal.tally.widest, engine.checkpointer.is_eager = max(chains, settings.width), engine.journal.in_use
        self.ensemble = EnsembleStage(engine, self.model)
        self.recorder.note(lost_modes.ASKED, self.recorder.findings.get(lost_modes.ASKED, 1.0))
        self.budget.since = int(self.recorder.findings.get(_SEARCHED_AT, 0))
        self.ess, self.is_resuming, self.keeps_reserve = 0.0, True, True
        self.is_over = self.cannot_check = False

    def begin(self, chains: Point) -> State:
        trials = Trials.none(len(self.methods), self.plan.chains, given=self.engine.start is not None)
        return State(int32(0), chains, trials, {})

    def restored(self, leaves: dict[str, Any]) -> State:
        state = state_from(self.methods, leaves)
        if state.trials.difference:
            self.model.may_differentiate, self.model.difference = (
                bool(state.trials.derivatives),
                float(state.trials.difference),
            )
        return state

    def described(self, record: Record, state: State) -> Record:
        return described(record, state, self.methods)

    def finishing(self) -> None:
        if self.model.coarse:
            self.recorder.note(COARSE_RUNS, self.recorder.findings.get(COARSE_RUNS, 0) + self.model.coarse.runs)
        self.recorder.amend(approximation=self.ensemble.final(self.engine.record(), self.recorder.state))

    def warmup(self, state: State) -> int:
        return int(state.trials.tuned) if state.trials.stage == Stage.MOVE else ENDLESS

    def bar_settings(self) -> dict[str, Any]:
        return {"initial": self.recorder.evaluations, "desc": "infer", "unit": " runs"}

    def progress(self, state: State) -> tuple[int, str, str]:
        stage = ("search", "fit", "tune" if state.generation < state.trials.tuned else "draw")[int(state.trials.stage)]
        stage = "ensemble" if state.knowledge is None and self.budget.runs < self.ensemble.planned() else stage
        method = f" ({self.stages.method(state).name})" * (state.knowledge is not None)
        return self.budget.runs, f"infer: {stage}{method}", f"ESS {self.ess:.0f}"

    def next(self, state: State) -> Segment | None:
        is_resuming, self.is_resuming = self.is_resuming, False
        if segment := self._starting_over(state, is_resuming):
            return segment
        # More draws that lack a mode would be of no use, unless a number of them was asked for.
        if self.is_over or (lost_modes.has_found(self.recorder.findings) and self.goal.draws is None):
            return None
        if state.trials.stage == Stage.MOVE:
            return self._tune(state) if state.generation < state.trials.tuned else self._draw(state)
        if state.knowledge is None and state.found is None and (segment := self._ensemble_batch(state)):
            return segment
        self.budget.was_pressed = False
        try:
            return self._search(state) if state.trials.stage == Stage.SEARCH else self._fit(state)
        finally:
            # All that comes later rests on the search and the first fit.
            if self.budget.was_pressed and state.trials.counts.sum() <= 1:
                self.recorder.note(modes.HURRIED_BY, self.budget.cap)

    def _ensemble_batch(self, state: State) -> Segment | None:
        """The ensemble comes before the first search. What is kept back for draws counts from its end."""
        if (state.generation > 0 and state.ensemble is None) or self.recorder.findings.get(_SEARCHED_AT, 0):
            return None
        if segment := self.ensemble.next(state):
            return segment
        if state.ensemble is not None:
            self.budget.since = self.budget.runs
            self.recorder.note(_SEARCHED_AT, self.budget.runs)
        return None

    def _search(self, state: State) -> Segment:
        state = self.stages.search(state, may_skip=_APART not in self.recorder.findings)
        return self.stages.idle(self._trial(state, self._first(state)))

    def _choice(self, state: State) -> rules.Choice:
        return rules.Choice(state.trials, self.stages.prices(state), self.plan.chains)

    def _first(self, state: State) -> int:
        """A user's own methods come before any other."""
        choice = self._choice(state)
        asked = [
            i for i in choice.prices if not state.trials.counts[i] and type(self.methods[i]) not in map(type, BUILT_IN)
        ]
        return asked[0] if asked else choice.best()

    def _trial(self, state: State, method: int) -> State:
        counts, self.ess = state.trials.counts + (np.arange(len(self.methods)) == method), 0.0
        state = state.noting(stage=Stage.FIT, method=method, counts=counts, previous=state.trials.yields[method])
        return state._replace(labels=None, unused=None)

    def _fit(self, state: State) -> Segment:
        state = self.stages.fit(state)
        # A fit may show that its method cannot serve after all.
        if (price := self.stages.method(state).cost(self.stages.context(state))) is None:
            return self.stages.idle(self._trial(state, self._first(state)))
        return self.stages.idle(self.stages.tuning(state, price))

    def _tune(self, state: State) -> Segment:
        trials = state.trials
        # Time or runs may be short, and some draws are better than none.
        if self.model.is_pressed:
            return Segment(state.noting(tuned=state.generation, until=state.generation + trials.until - trials.tuned))
        if state.generation in trials.refits:
            return self.stages.idle(self.stages.fit(state, midway=True))
        self.budget.require(self.stages.generation_runs(state))
        ahead = trials.refits[trials.refits > state.generation]
        # The first draws go in the same program, unless something may have to stop them.
        room = self.budget.left - self.budget.spare - self.stages.generation_runs(state)
        stop = self._next_look(state) if self.goal.draws is None and self._reserve(state) < room else int(trials.tuned)
        return self.stages.move(state, min([stop, *ahead.tolist()]), self.budget.left)

    def _has_early_look(self, state: State) -> bool:
        """Many short chains and pools are judged after a few generations anyway."""
        is_long = not self.stages.superchains and not isinstance(self.stages.method(state), Pooled)
        is_open = self.goal.until is not None and self.goal.draws is None
        return is_long and is_open and self._choice(state).hopeful() is not None

    def _next_look(self, state: State) -> int:
        early = rules.interim(state.trials)
        return early if state.generation < early and self._has_early_look(state) else int(state.trials.until)

    def _dropped(self, state: State) -> Segment | None:
        """A trial that is plainly failing gives way to another."""
        length = int(state.generation - state.trials.tuned)
        if state.generation != rules.interim(state.trials) or not length or not self._has_early_look(state):
            return None
        choice, draws = self._choice(state), assessed(self.engine.record())[0]
        if (rival := choice.instead(draws)) is None or self.budget.is_pressing(choice.cost(rival)):
            return None
        state = state._replace(trials=rules.measured(state.trials, draws, length, self.plan.chains))
        return Segment(self._trial(state, rival))

    def _draw(self, state: State) -> Segment | None:
        trials, method = state.trials, self.stages.method(state)
        left = math.inf if self.goal.draws is None else self.goal.draws - int(state.generation - trials.tuned)
        if self.goal.until is not None:
            if state.generation >= trials.until:
                return self._judge(state, is_last=left <= 0)
            if segment := self._dropped(state):
                return segment
            left = min(left, self._next_look(state) - int(state.generation))
        if left <= 0:
            self.is_over = True
            return self._checked(state)
        kernel, runs = state.methods[method.name].kernel, self.stages.generation_runs(state)
        extra = method.extra_runs(kernel) if isinstance(method, Pooled) and kernel else 0
        if (reserve := self._reserve(state)) and self.budget.left - extra - reserve < runs:
            self.keeps_reserve = False
            return self._checked(state) or Segment(state)
        self.budget.require(runs + extra)
        room = min(self.budget.left, ENDLESS) - extra - reserve
        if not isinstance(method, Pooled):
            return self.stages.move(state, int(state.generation) + left, room)
        # Without targets a whole pool is made, or the draws would depend on where the run is cut.
        longest = method.longest_pool(self.model)
        whole = None if self.goal.until else min(longest, max(32, self.model.posterior.batch // runs))
        return self.stages.pool(state, int(min(left, room // runs, longest)), whole)

    def _judge(self, state: State, is_last: bool) -> Segment | None:
        record, length = self.engine.record(), int(state.generation - state.trials.tuned)
        draws, is_done = assessed(record)
        groups, self.ess = self.stages.superchains or self.plan.chains, draws.ess
        self.recorder.state = state = state._replace(trials=rules.measured(state.trials, draws, length, groups))
        # No draws would answer these.
        if precision.is_plainly_rounded(record) or (precision.rounding(record) and draws.ess < 20):
            return None
        # A run that its limits may end at any time is checked as soon as it could pass.
        if (is_done or is_last or self.model.is_pressed) and (segment := self._checked(state)):
            return segment
        if is_done:
            self.is_over = True
            return Segment(state)
        if segment := self._searching_after_all(state, record) or self._checked_unmixed(state, record):
            return segment
        after = self._after_check(state, draws, length)
        if after.trials.stage == Stage.MOVE and not self.engine.has_room(int(after.trials.until - after.trials.tuned)):
            return None
        self.is_over = is_last
        return None if is_last and after.trials.stage != Stage.MOVE else Segment(after)

    def _after_check(self, state: State, draws: Assessment, length: int) -> State:
        """Which the draws have not passed: they go on to another, or a new trial begins."""
        method, present = self.stages.method(state), int(state.trials.method)
        if isinstance(method, Pooled):
            kernel, again = method.reviewed(self.stages.context(state), draws, float(state.trials.drawn))
            state = state._replace(
                methods=state.methods | {method.name: state.methods[method.name]._replace(kernel=kernel)}
            )
            if kernel is None:
                state = state.noting(yields=state.trials.yields * (np.arange(len(self.methods)) != present))
            if again or kernel is None:
                return self._trial(state, present if again else self._first(state))
        if trial := self._choice(state).after(draws, isinstance(method, Pooled)):
            rival, cost, patience = trial
            if not self.budget.is_pressing(cost):
                return self._trial(state.noting(patience=patience), rival)
        return state.noting(until=state.trials.tuned + rules.next_check(length, draws))

    def _reserve(self, state: State) -> int:
        """The runs below the cap that the draws leave for the check, until they have reached them."""
        findings, cap = self.recorder.findings, self.budget.cap
        if not (self.keeps_reserve and lost_modes.is_due(findings) and math.isfinite(cap) and state.knowledge):
            return 0
        return usual_runs(cap, state.knowledge.mode_count, float(findings[lost_modes.ASKED]))

    def _checked(self, state: State) -> Segment | None:
        """For lost modes, if that is due. It would add nothing to the verdict on draws that fail anyway."""
        if not lost_modes.is_due(self.recorder.findings) or self.cannot_check:
            return None
        if (record := self.engine.record()).kept_draws < verdict.LEAST_DRAWS or verdict.mixing_objections(record):
            return None
        context = self.stages.context(state)
        draws = np.concatenate([context.states, np.asarray(context.chains.position, float)])
        labels, peaks = context.knowledge.modes_of(draws), context.knowledge.modes.peaks
        method = self.stages.method(state)
        is_proposed = functools.partial(method.covers, context.knowledge) if isinstance(method, MixtureMoves) else None
        findings = checked(self.engine, self.model, draws, labels, peaks, is_proposed)
        self.cannot_check = lost_modes.is_due(findings)
        return Segment(state, findings=findings)

    def _searching_after_all(self, state: State, record: Record) -> Segment | None:
        """Chains that began with no search may have settled in several modes, which only a search can weigh."""
        if not (state.knowledge and state.knowledge.is_variational) or state.trials.counts.sum() < 2:
            return None
        if self.goal.draws is not None or self.model.is_pressed or not modes.are_apart(record):
            return None
        self.budget.since = self.budget.runs
        findings = {_SEARCHED_AT: np.asarray(self.budget.runs), _APART: np.True_}
        return Segment(state.started_over(None), findings=self.recorder.findings | findings)

    def _checked_unmixed(self, state: State, record: Record) -> Segment | None:
        """Chains that no method can mix may sit in modes that the search did not tell apart. So once, the check looks
        out from the search's points alone. It counts only if it finds something."""
        findings, trials, knowledge = self.recorder.findings, state.trials, state.knowledge
        if trials.counts.sum() < _STUCK_TRIALS or findings.get(_LOOKED_AT) == self.budget.since or knowledge is None:
            return None
        if knowledge.is_variational:
            return None
        if not record.convergence.rhat.max() > verdict.LARGEST_RHAT or self.model.is_pressed:
            return None
        peaks = knowledge.modes.peaks
        found = checked(self.engine, self.model, peaks, np.arange(len(peaks)), peaks)
        findings = found if lost_modes.has_found(found) else findings
        return Segment(state, findings=findings | {_LOOKED_AT: np.asarray(self.budget.since)})

    def _starting_over(self, state: State, is_resuming: bool) -> Segment | None:
        """With modes that were found lost, or with a search that an earlier, lower cap hurried."""
        findings, budget, runs = self.recorder.findings, self.budget, self.budget.runs
        if self.goal.until is None or self.goal.draws is not None:
            return None
        check, found, fresh = lost_modes.made(findings), None, lost_modes.with_check(findings, None)
        # What is left should reach to new draws. Otherwise the present ones stay, with the verdict against them.
        has_room = (runs - (budget.since or 0)) / 2 <= budget.left and not budget.is_short_of_time
        if check is not None and len(check.peaks) and has_room and state.knowledge is not None:
            found, fresh[modes.FED_BACK] = state.knowledge.modes.with_more(*check[-3:]), np.True_
        elif is_resuming and budget.cap >= 2 * findings.get(modes.HURRIED_BY, np.inf) and state.found is None:
            if not verdict.objections(self.engine.record()):
                return None
            del fresh[modes.HURRIED_BY]
        else:
            return None
        budget.since, self.keeps_reserve, self.is_over = runs, True, False
        return Segment(state.started_over(found), findings=fresh | {_SEARCHED_AT: np.asarray(runs)})


def assessed(record: Record) -> tuple[Assessment, bool]:
    """Also says whether the draws are done."""
    until, rhat = record.goal.until, record.convergence.rhat
    assert until is not None
    excess = float(np.nan_to_num(rhat, nan=1e3, posinf=1e3).max()) ** 2 - 1
    # Chains that have not mixed have an ESS near their number, however stuck they are. R-hat tells them apart.
    ess = min(record.ess.min(), modes.weights_ess(record), 4 * record.plan.chains / max(excess, 1e-9))
    agreement = (verdict.rhat_target(record, until.rhat) ** 2 - 1) / max(excess, 1e-9)
    if record.superchains:
        # The log density is often the last to pass so tight a limit, and a few more draws then answer it.
        level = np.fmax(record.level_rhat**2 - 1, 1e-9)
        agreement = min(agreement, (verdict.rhat_limit(record) ** 2 - 1) / level)
    progress = min(ess / max(until.ess, 1), agreement, 1 / max(short_chains.confinement(record), 1e-9))
    if verdict.plainly_diverges(record):
        progress = min(progress, _DIVERGING)
    if verdict.targets_met(record) and not verdict.mixing_objections(record):
        return Assessment(float(ess), 1.0), True
    return Assessment(float(ess), float(progress if progress < 1 else _OBJECTED)), False
