"""The policy of a run whose sampler and lengths the user chose."""

import functools
import math
from typing import Any

import numpy as np

from .._base.arrays import flag
from .._base.devices import on_every_device
from .._engine.loop import Engine, Policy, Segment
from .._engine.memory import require_room
from .._methods.tuned import Tuned
from .._problem.model.budget import OutOfRuns
from .._problem.model.target import Point
from .._results import lost_modes
from .._results.record import CAPPED
from .._results.verdict import targets_met
from .checking import check_any_draws
from .schedule import Phase, Schedule, State, frozen, state_from
from .traced import require_room_to_begin

# With targets, the draws are first judged after this many, and then each time that they have grown by this factor.
_FIRST_CHECK, _CHECK_GROWTH = 100, 1.3


class Fixed(Policy):
    def __init__(self, engine: Engine, tuned: Tuned | None = None):
        super().__init__(engine)
        plan, posterior = self.plan, engine.posterior
        warming = not engine.has_begun or self.recorder.generations <= plan.warmup
        self.schedule = Schedule.of(posterior, plan, engine.key, tuned, warming)
        self.phases, self.is_over = self.schedule.phases(posterior.size), False
        if not engine.has_begun:
            require_room_to_begin(self.schedule, plan, posterior.size, self.goal.certain_draws, engine.keep_warmup)

    def begin(self, chains: Point) -> State:
        return self.schedule.begin(chains)

    def restored(self, leaves: dict[str, Any]) -> State:
        state, k, keep = state_from(self.plan.sampler, leaves), self.engine.posterior.size, self.engine.keep_warmup
        require_room(self.plan, k, self.goal.certain_draws, keep, state, warming=self.schedule.warmup_values(k))
        return state

    def bar_settings(self) -> dict[str, Any]:
        total = None if self.goal.draws is None else self.plan.warmup + self.goal.draws
        return {"total": total, "initial": self.recorder.generations, "desc": self.plan.title, "unit": "gen"}

    def progress(self, state: State) -> tuple[int, str, str]:
        chains = state.chains
        name, values = ("misfit", chains.misfit) if chains.residual.size else ("log density", chains.log_density)
        return self.recorder.generations, self.plan.title, f"{name}={np.median(np.asarray(values)):.3g}"

    def next(self, state: State) -> Segment | None:
        if self.is_over:
            return None
        try:
            if segment := self._onward(state):
                return segment
        except OutOfRuns:
            self.recorder.note(CAPPED, True)
        self.is_over = True
        if lost_modes.is_due(self.recorder.findings) and (record := self.engine.record()).kept_draws:
            return check_any_draws(self.engine, record)
        return None

    def _onward(self, state: State) -> Segment | None:
        warmup, until = self.plan.warmup, self.goal.until
        is_warming = state.generation < warmup or state.warmup is not None
        if phase := next((phase for phase in self.phases if is_warming and phase.is_due(state)), None):
            self.recorder.reserve(self.goal.certain_draws)
            return self._made(phase, state, warmup)
        done = int(state.generation) - warmup
        # The numbers of draws at which the run may end do not depend on where it was resumed.
        check = _FIRST_CHECK if until is not None else math.inf
        while check < done:
            check = round(check * _CHECK_GROWTH)
        if done == check and targets_met(self.engine.record()):
            return None
        check = min(
            round(check * _CHECK_GROWTH) if done == check else check,
            math.inf if self.goal.draws is None else self.goal.draws,
        )
        drawing = frozen(self.plan.sampler, state)
        if done >= check or (until is not None and not self.engine.has_room(int(check))):
            return None if state.warmup is None else Segment(drawing)
        self.recorder.reserve(int(check))
        if not self.engine.journal.in_use:
            drawing = drawing._replace(kernel=on_every_device(drawing.kernel, self.engine.posterior.mesh))
        return self._made(
            Phase(lambda _: flag(True), self.schedule.draw, self.schedule.generation_runs), drawing, warmup + check
        )

    def _made(self, phase: Phase, state: State, stop: float) -> Segment:
        self.budget.require(phase.most_runs(state) if self.goal.until is not None else 0)
        work = functools.partial(phase.run, state)
        made = self.engine.paced(work, int(state.generation), stop, self.plan.warmup, self.budget.left)
        self.budget.pending = self.budget.pending.plus(made.cost)
        return Segment(*made[:3])
