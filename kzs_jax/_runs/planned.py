"""Driving a run whose moves and lengths the planner chooses."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from .._base.devices import least_of_all
from .._base.time_limit import OutOfTime, TimeLimit
from .._engine.course import Leg
from .._engine.start import Start, require_sound_start, start_chains
from .._external import Journal
from .._planner.mode_check import usual_runs
from .._planner.model import Model
from .._planner.planner import Assessment, Planner
from .._planner.state import Automatic, Planned, Stage, first_state, planned_of
from .._problem.posterior import Posterior
from .._results import choices, lost_modes, precision, short_chains
from .._results.record import Record
from .._results.verdict import (
    CAPPED,
    LEAST_DRAWS,
    level_rhat,
    mixing_objections,
    objections,
    plainly_diverges,
    rhat_limit,
    rhat_target,
    targets_met,
)
from .checking import OutOfRuns, check
from .checkpoints import Checkpointer
from .driver import Driver

# The length of a warm-up that is still under way.
ENDLESS = 2**30
# Once this share of the runs or the time is spent, what is left goes to draws.
_WARMUP_SHARE = 0.5
# Where the targets are met but an objection stands, the draws count as this far on their way.
_OBJECTED = 0.3
# And at most this far if too many paths diverge, which more of the same would not change.
_DIVERGING = 0.1
# The finding that holds the runs made before the run last started over.
_SEARCHED_AT = "searched_at"
# A hurried search is made again under a cap this many times as high.
_AMPLE = 2


class PlannedDriver(Driver):
    def __init__(
        self,
        posterior: Posterior,
        journal: Journal,
        record: Record,
        checkpointer: Checkpointer,
        start: Start = None,
        limit: TimeLimit | None = None,
    ):
        super().__init__(posterior, journal, record, checkpointer)
        settings: Any = record.plan.sampler
        assert isinstance(settings, Automatic)
        self.start: Any = record.state.get("start", start)
        if isinstance(self.start, jax.Array):
            self.start = np.asarray(self.start)
            self.recorder.amend(state={"start": self.start})
        sizes = record.plan.chains, settings.width
        self.model = Model(posterior, record.key, *sizes, settings.derivatives, self, journal.tally)
        journal.tally.widest, checkpointer.is_eager = max(sizes), journal.in_use
        self.planner = Planner(self.model, record.plan.chains)
        self.limit, self.ess, self._reserves = limit or self.limit, 0.0, True
        self.recorder.amend(findings={lost_modes.ASKED: np.ones(())} | record.findings)
        if record.has_begun:
            self.recorder.state = planned_of(record.state)
            self.planner.stages.restore(self.recorder.state)

    def bar_settings(self) -> dict[str, Any]:
        return {"initial": self.recorder.evaluations, "desc": "infer", "unit": " runs"}

    def show(self, leg: Leg | None = None, pending: int = 0) -> None:
        if self.bar.disable or (state := self.recorder.state) is None:
            return
        stage = state.stage.name.lower() + (f" ({state.method.title})" if state.stage != Stage.SEARCH else "")
        self.bar.set_description_str(f"infer: {stage}", refresh=False)
        self.bar.set_postfix_str(f"ESS {self.ess:.0f}", refresh=False)
        self.bar.update(self.recorder.evaluations + pending - self.bar.n)

    @property
    def _cap(self) -> float:
        return math.inf if self.goal.until is None else self.goal.until.max_evaluations

    def _has_taken(self, share: float) -> bool:
        """Of the time allowed. All processes must agree."""
        late = self.limit.share_taken >= share
        return math.isfinite(self.limit.seconds) and not least_of_all(not late, self.posterior.mesh)

    @property
    def pending_runs(self) -> int:
        return int(self.model.spent.evaluations)

    def require(self, runs: int) -> None:
        self.require_no_interrupt()
        self.show(pending=self.pending_runs)
        if self._has_taken(1):
            raise OutOfTime
        if self.recorder.evaluations + runs > self._cap:
            raise OutOfRuns

    def is_pressing(self, runs: int) -> bool:
        before = int(self.recorder.findings.get(_SEARCHED_AT, 0))
        is_short = self.recorder.evaluations + runs - before > _WARMUP_SHARE * (self._cap - before)
        if is_short and self.recorder.state.stage == Stage.SEARCH:
            self.recorder.note(choices.HURRIED_BY, self._cap)
        return is_short or self._has_taken(_WARMUP_SHARE)

    def carry_on(self) -> None:
        if self.recorder.state is None:
            self._begin()
        self.checkpointer.write(self.snapshot())
        self.recorder.note(CAPPED, False)
        try:
            if not (self._feeds_back() or self._searches_again()) and self._is_settled():
                return
            while self._goes_on(self.recorder.state):
                pass
        except OutOfRuns:
            self.recorder.note(CAPPED, True)
            # A search or a fit that the cap cut short has still spent its runs.
            if self.model.cost:
                self.take(self.planner.stages.idle(self.recorder.state))

    def _begin(self) -> None:
        target = self.posterior.target(self.recorder.plan.chains)
        chains, cost = start_chains(target, self.model.key, self.start, is_hopeless=self.journal.is_hopeless)
        self.require_no_interrupt()
        require_sound_start(self.posterior.problem, chains, cost, self.journal.first_failure)
        spent = int(cost.evaluations) + int(cost.derivatives)
        self.recorder.begin(first_state(chains, spent, given=self.start is not None), cost)
        self.journal.clear()

    def _goes_on(self, state: Planned) -> bool:
        if state.stage != Stage.DRAW:
            self.take(self.planner.warm_up(state))
            return True
        left = math.inf if self.goal.draws is None else self.goal.draws - int(state.generation - state.ledger.began)
        if self.goal.until is not None:
            if state.generation >= state.ledger.until:
                return self._judge(state, is_last=left <= 0)
            left = min(left, int(state.ledger.until - state.generation))
        if left <= 0:
            self._check_if_mixed(self.recorder.record())
            return False
        runs, scouts = self.planner.stages.generation_runs(state), self.planner.scouts(state)
        room = min(self._cap, ENDLESS**2) - self.recorder.evaluations - scouts
        if self._reserve and room - self._reserve < runs:
            self._reserves = False
            return not self._check_if_mixed(self.recorder.record()) or self._after_check()
        self.require(runs + scouts)
        most = int(min(left, (room - self._reserve) // runs))
        if pool := self.planner.pool_length(state):
            self.take(self.planner.draw(state, min(most, pool), has_targets=self.goal.until is not None))
        else:
            self.take_paced(functools.partial(self.planner.draw, state), min(most, self.planner.stages.capacity))
        return True

    @property
    def _reserve(self) -> int:
        """The runs below the cap that the draws leave for the check, until they have reached them."""
        state, findings = self.recorder.state, self.recorder.findings
        if not (self._reserves and lost_modes.is_due(findings)):
            return 0
        return usual_runs(float(state.ledger.cost), state.mode_count, float(findings[lost_modes.ASKED]))

    def _check_if_mixed(self, record: Record) -> bool:
        """Whether the check was made. It would add nothing to the verdict on draws that fail anyway."""
        if not lost_modes.is_due(record.findings) or record.kept_draws < LEAST_DRAWS or mixing_objections(record):
            return False
        state = self.recorder.state
        check(self, self.model, *self.planner.stages.labelled(state), state.modes.peaks, float(state.ledger.cost))
        return True

    def _after_check(self) -> bool:
        """Whether to go on. More draws that lack a mode would be of no use."""
        return self._feeds_back() or not lost_modes.has_found(self.recorder.findings)

    def _feeds_back(self) -> bool:
        """Start over with the modes that the check found, if what is left should reach to new draws."""
        found, recorder = lost_modes.made(self.recorder.findings), self.recorder
        if found is None or not len(found.peaks) or not self._may_start_over:
            return False
        spent = recorder.evaluations - int(recorder.findings.get(_SEARCHED_AT, 0))
        if recorder.evaluations + spent / 2 > self._cap or self._has_taken(_WARMUP_SHARE):
            return False
        self._start_over(self.planner.stages.with_lost_modes(recorder.state, found))
        recorder.note(choices.FED_BACK, True)
        return True

    def _searches_again(self) -> bool:
        """Once a cap that hurried the search has been raised, unless the draws were good all the same."""
        cap = self.recorder.findings.get(choices.HURRIED_BY, np.inf)
        if not (self._may_start_over and self._cap >= _AMPLE * cap and objections(self.recorder.record())):
            return False
        self._start_over(self.planner.stages.searching_again(self.recorder.state))
        return True

    def _is_settled(self) -> bool:
        """Whether a lost mode that cannot be fed back makes the draws that are wanted pointless."""
        return lost_modes.has_found(self.recorder.findings) and self.goal.draws is None

    @property
    def _may_start_over(self) -> bool:
        """Not if a number of further draws was asked for."""
        return self.goal.until is not None and self.goal.draws is None

    def _start_over(self, state: Planned) -> None:
        findings = lost_modes.with_check(self.recorder.findings, None)
        findings.pop(choices.HURRIED_BY, None)
        self.recorder.amend(findings=findings | {_SEARCHED_AT: np.asarray(self.recorder.evaluations)})
        self._set_warmup(ENDLESS)
        self.recorder.state, self._reserves = state, True

    def recorded(self, leg: Leg) -> None:
        if leg.state.stage == Stage.DRAW and self.recorder.plan.warmup == ENDLESS:
            self._set_warmup(int(leg.state.ledger.began))

    def _set_warmup(self, generations: int) -> None:
        self.recorder.restart_draws(dataclasses.replace(self.recorder.plan, warmup=generations))
        self.chunk_length, self.ess = 1, 0.0

    def _judge(self, state: Planned, is_last: bool) -> bool:
        """Whether to go on."""
        record = self.recorder.record()
        assessment, done = self._assess(record)
        self.ess = assessment.ess
        self.show()
        self.recorder.state = state = self.planner.measured(state, assessment)
        # No draws would answer these.
        if precision.is_plainly_rounded(record) or (precision.rounding(record) and assessment.ess < 20):
            return False
        # A run that its limits may end at any time is checked as soon as it could pass.
        if (done or is_last or self.is_pressing(0)) and self._check_if_mixed(record):
            if self._feeds_back():
                return True
            done |= lost_modes.has_found(self.recorder.findings)
        if done:
            return False
        judged = self.planner.judged(state, assessment)
        if judged.stage != Stage.DRAW:
            self._set_warmup(ENDLESS)
        elif not self.has_room(int(judged.ledger.until - judged.ledger.began)):
            return False
        self.recorder.state = judged
        return not is_last

    def _assess(self, record: Record) -> tuple[Assessment, bool]:
        until, rhat = self.goal.until, record.convergence.rhat
        assert until is not None
        excess = float(np.nan_to_num(rhat, nan=1e3, posinf=1e3).max()) ** 2 - 1
        # Chains that have not mixed have an ESS near their number, however stuck they are. R-hat tells them apart.
        ess = min(record.ess.min(), choices.weights_ess(record), 4 * record.plan.chains / max(excess, 1e-9))
        confinement = max(short_chains.confinement(record), 1e-9)
        agreement = (rhat_target(record, until.rhat) ** 2 - 1) / max(excess, 1e-9)
        if record.superchains:
            # The log density is often the last to pass so tight a limit, and a few more draws then answer it.
            agreement = min(agreement, (rhat_limit(record) ** 2 - 1) / np.fmax(level_rhat(record) ** 2 - 1, 1e-9))
        progress = min(ess / max(until.ess, 1), agreement, 1 / confinement)
        if plainly_diverges(record):
            progress = min(progress, _DIVERGING)
        if targets_met(record) and not mixing_objections(record):
            return Assessment(float(ess), 1.0), True
        return Assessment(float(ess), float(progress if progress < 1 else _OBJECTED)), False
