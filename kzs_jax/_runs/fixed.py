"""Driving a run whose sampler and warm-up the user chose."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._base.arrays import int32
from .._base.devices import on_every_device
from .._engine.course import Course, Leg
from .._engine.memory import require_room
from .._engine.plan import Goal
from .._engine.start import Start, require_sound_start, start_chains
from .._engine.state import state_of
from .._external import Journal
from .._problem.model.posterior import Posterior
from .._results import lost_modes
from .._results.record import Record
from .._results.verdict import CAPPED, targets_met
from .checking import check_any_draws
from .checkpoints import Checkpointer
from .driver import Driver
from .launch import first_shapes

_FIRST_CHECK = 100
_CHECK_GROWTH = 1.3


def _checks(goal: Goal, done: int) -> Iterator[int]:
    """The numbers of draws at which the run may end. They do not depend on where it was resumed."""
    check = _FIRST_CHECK
    while goal.until is not None and (goal.draws is None or check < goal.draws):
        if check >= done:
            yield check
        check = round(check * _CHECK_GROWTH)
    assert goal.draws is not None
    yield goal.draws


class FixedDriver(Driver):
    def __init__(
        self, posterior: Posterior, journal: Journal, record: Record, checkpointer: Checkpointer, start: Start = None
    ):
        super().__init__(posterior, journal, record, checkpointer)
        plan, draws = record.plan, record.goal.certain_draws
        warming = not record.has_begun or record.generations < plan.warmup
        self.plan, self.course = plan, Course.of(posterior, plan, record.key, warming)
        self.start: Any = record.state.get("start", start)
        if isinstance(self.start, jax.Array):
            self.start = np.asarray(self.start)
            self.recorder.amend(state={"start": self.start})
        if record.has_begun:
            self.recorder.state = state_of(plan.sampler, record.state)
            held = self.course.warmup_values(posterior.size)
            require_room(plan, posterior.size, draws, self.keep_warmup, self.recorder.state, warming=held)
        else:
            self.course.prepare_draws(first_shapes(self.course, plan, posterior.size, draws, self.keep_warmup))

    def bar_settings(self) -> dict[str, Any]:
        total = None if self.goal.draws is None else self.plan.warmup + self.goal.draws
        name = type(self.plan.sampler).__name__
        return {"total": total, "initial": self.recorder.generations, "desc": name, "unit": "gen"}

    def show(self, leg: Leg) -> None:
        if self.bar.disable:
            return
        chains = leg.state.chains
        name, values = ("misfit", chains.misfit) if chains.residual.size else ("log density", chains.log_density)
        self.bar.set_postfix({name: f"{np.median(np.asarray(values)):.3g}"}, refresh=False)
        self.bar.update(int(leg.count))

    def carry_on(self) -> None:
        self.recorder.note(CAPPED, self._ends_at_cap())
        if lost_modes.is_due(self.recorder.findings) and (record := self.recorder.record()).kept_draws:
            check_any_draws(self, record)

    def _ends_at_cap(self) -> bool:
        """Carries the run on, until its goal, the memory or the cap ends it."""
        recorder, until = self.recorder, self.goal.until
        if recorder.state is None:
            self._begin()
        self.checkpointer.write(self.snapshot())
        for draws in _checks(self.goal, recorder.generations - self.plan.warmup):
            if until is not None and not self.has_room(draws):
                return False
            recorder.reserve(draws)
            if not (self._warm_up() and self._draw(self.plan.warmup + draws)):
                return True
            if until is not None and targets_met(recorder.record()):
                break
        return False

    def _begin(self) -> None:
        target, key = self.course.target, self.course.key
        chains, cost = start_chains(target, key, self.start, is_hopeless=self.journal.is_hopeless)
        self.require_no_interrupt()
        require_sound_start(self.posterior.problem, chains, cost, self.journal.first_failure)
        self.recorder.begin(self.course.begin(chains), cost)
        self.journal.clear()

    @property
    def _runs_left(self) -> float:
        return math.inf if self.goal.until is None else self.goal.until.max_evaluations - self.recorder.evaluations

    def _affordable(self, most: int) -> int:
        """No generation starts that could pass the cap."""
        if self.goal.until is None:
            return min(most, self.course.capacity)
        return min(most, self.course.capacity, int(self._runs_left) // self.course.generation_runs(self.recorder.state))

    def _warm_up(self) -> bool:
        """False if the cap on model runs came first."""
        while (state := self.recorder.state).generation < self.plan.warmup:
            part = next(part for part in self.course.warmup_parts if part.is_due(state))
            if part.most_runs is None:
                if (most := self._affordable(self.plan.warmup - int(state.generation))) <= 0:
                    return False
                self.take_paced(functools.partial(part.run, state), most)
            elif self.goal.until is None or part.most_runs(state) + state.owed_runs <= self._runs_left:
                self.take(part.run(state, int32(0)))
            else:
                return False
        return True

    def _draw(self, last: int) -> bool:
        state = self.course.frozen(self.recorder.state)
        if not self.journal.in_use:
            state = state._replace(kernel=on_every_device(state.kernel, self.posterior.mesh))
        self.recorder.state = state
        while (left := last - self.recorder.generations) > 0:
            if (most := self._affordable(left)) <= 0:
                return False
            self.take_paced(functools.partial(self.course.draw, self.recorder.state), most)
        return True
