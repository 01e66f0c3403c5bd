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
from .._planner.model import Model
from .._planner.planner import Assessment, Planner
from .._planner.state import Automatic, Planned, Stage, first_state, planned_of
from .._problem.model.posterior import Posterior
from .._results import choices, precision, short_chains
from .._results.record import Record
from .._results.verdict import (
    CAPPED,
    level_rhat,
    mixing_objections,
    plainly_diverges,
    rhat_limit,
    rhat_target,
    targets_met,
)
from .checking import OutOfRuns
from .checkpoints import Checkpointer
from .driver import Driver
from .feedback import ModeFeedback

# The length of a warm-up that is still under way.
ENDLESS = 2**30
# Once this share of the runs or the time is spent, what is left goes to draws.
_WARMUP_SHARE = 0.5
# Where the targets are met but an objection stands, the draws count as this far on their way.
_OBJECTED = 0.3
# And at most this far if too many paths diverge, which more of the same would not change.
_DIVERGING = 0.1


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
        self.limit, self.ess, self.checks = limit or self.limit, 0.0, ModeFeedback(self)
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
    def cap(self) -> float:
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
        if self.recorder.evaluations + runs > self.cap:
            raise OutOfRuns

    def is_pressing(self, runs: int) -> bool:
        before = self.checks.searched_at
        is_short = self.recorder.evaluations + runs - before > _WARMUP_SHARE * (self.cap - before)
        if is_short and self.recorder.state.stage == Stage.SEARCH:
            self.recorder.note(choices.HURRIED_BY, self.cap)
        return is_short or self.is_short_of_time

    @property
    def is_short_of_time(self) -> bool:
        return self._has_taken(_WARMUP_SHARE)

    def carry_on(self) -> None:
        if self.recorder.state is None:
            self._begin()
        self.checkpointer.write(self.snapshot())
        self.recorder.note(CAPPED, False)
        try:
            self.checks.on_resuming()
            while not self.checks.ends_the_run and self._goes_on(self.recorder.state):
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
            self.checks.make_if_mixed()
            return False
        runs, scouts = self.planner.stages.generation_runs(state), self.planner.scouts(state)
        room = min(self.cap, ENDLESS**2) - self.recorder.evaluations - scouts
        if (reserve := self.checks.reserve) and room - reserve < runs:
            self.checks.use_reserve()
            return True
        self.require(runs + scouts)
        most = int(min(left, (room - reserve) // runs))
        if pool := self.planner.pool_length(state):
            self.take(self.planner.draw(state, min(most, pool), has_targets=self.goal.until is not None))
        else:
            self.take_paced(functools.partial(self.planner.draw, state), min(most, self.planner.stages.capacity))
        return True

    def recorded(self, leg: Leg) -> None:
        if leg.state.stage == Stage.DRAW and self.recorder.plan.warmup == ENDLESS:
            self._set_warmup(int(leg.state.ledger.began))

    def start_over(self, state: Planned) -> None:
        self._set_warmup(ENDLESS)
        self.recorder.state = state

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
        if (done or is_last or self.is_pressing(0)) and self.checks.make_if_mixed():
            return not is_last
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
