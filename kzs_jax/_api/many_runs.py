"""Carrying many data sets to their ends, under one progress bar, one time limit and one checkpoint."""

import dataclasses
import threading
import warnings
from typing import Any

from .._base.arrays import int32
from .._base.devices import is_writer, least_of_all, outside_any_mesh
from .._base.time_limit import OutOfTime, TimeLimit
from .._engine.checkpoints import Checkpointer, PartCheckpointer
from .._engine.interrupts import deferred_interrupt, solver_complaint, without_solver_tracebacks
from .._engine.loop import Interrupted, tqdm
from .._external import Journal, notice_models, recording
from .._many.chunks import Chunks
from .._many.collection import Collection
from .._many.member import course_of, is_member
from .._many.models import Group
from .._many.rules import Rules
from .._many.together import Together
from .._problem.model.posterior import Posterior
from .._problem.model.rounding import arithmetic_error
from .._results import verdict
from .._results.plan import Goal
from .._results.record import Record
from .data_sets import DataSets
from .infer import inferred
from .result import run_of
from .sample import resumed


class Runs:
    """A record that is `interrupted` has work left: with its group, or else in a run of `infer` of its own."""

    def __init__(self, data_sets: DataSets, whole: Collection, checkpointer: Checkpointer, limit: TimeLimit):
        self.data_sets, self.whole, self.checkpointer, self.limit = data_sets, whole, checkpointer, limit
        self.records, self.options = data_sets.records, data_sets.options
        self._under_way: tuple[Together, Journal] | None = None
        self._bar: Any = None

    def finish(self, progress: bool) -> Collection:
        settings = {"total": len(self.records), "initial": self._done, "desc": "infer_many", "unit": "set"}
        self._bar = tqdm(**settings, disable=not (progress and is_writer(self.options.mesh)))
        try:
            with self._bar, outside_any_mesh(), without_solver_tracebacks():
                self.checkpointer.write(self._snapshot)
                for group, rules in self.data_sets.groups:
                    self._together(group, rules)
                for index in range(len(self.records)):
                    self._alone(index)
        except (KeyboardInterrupt, Interrupted, OutOfTime):
            pass
        finally:
            with deferred_interrupt(threading.Event()):
                whole = self._snapshot()
                self.checkpointer.write(lambda: whole)
        if not any(record.kept_draws for record in self.records):
            self.data_sets.require_some()
        return whole

    @property
    def _done(self) -> int:
        return sum(not record.interrupted for record in self.records)

    def _show(self) -> None:
        if not self._bar.disable:
            under_way = 0 if self._under_way is None else self._under_way[0].runs_under_way
            self._bar.set_postfix_str(f"{under_way:,} runs in those under way" * bool(under_way))
            if (done := self._done) > self._bar.n:
                self._bar.update(done - self._bar.n)

    def _snapshot(self) -> Collection:
        if self._under_way is not None:
            self._under_way[0].note()
            self.whole = self.whole._replace(journal=self._under_way[1].arrays())
        return self.whole._replace(records=list(self.records))

    def _together(self, group: Group, rules: Rules) -> None:
        records, mesh = self.records, self.options.mesh
        waiting = [i for i in group.members if records[i].interrupted and is_member(records[i])]
        if not (waiting := [index for index in waiting if not course_of(records[index]).is_alone]):
            return

        def between() -> None:
            if not least_of_all(not journal.stopped.is_set() and self.limit.left > 0, mesh):
                raise Interrupted
            self.checkpointer.write_if_due(self._snapshot)

        with recording(Journal(self.whole.journal)) as journal, deferred_interrupt(journal.stopped):
            notice_models(group.point.traced.jaxpr)
            chunks = Chunks(group, mesh, self.options.batch, journal.tally, between)
            together = Together(chunks, rules, records, waiting, self._rounding)
            self._under_way = together, journal
            journal.after_batch = lambda: self.checkpointer.write_if_due(self._snapshot)
            journal.after_run = lambda: self.checkpointer.write_if_due(self._snapshot, in_batch=True)
            try:
                with self.limit.enforced(journal.stop_for_time if journal.in_use else None):
                    between()
                    for _ in together.steps():
                        journal.clear()
                        self._show()
                        between()
            except Exception as error:
                # Ctrl-C inside a host callback arrives as some other exception.
                if journal.stopped.is_set():
                    raise Interrupted from error
                if complaint := solver_complaint(error):
                    raise ValueError(complaint) from None
                raise
        self._under_way, self.whole = None, self.whole._replace(journal={})

    def _rounding(self, index: int, positions: Any) -> float:
        assert self._under_way is not None
        if self._under_way[1].in_use:
            return 0.0
        posterior = Posterior(self.data_sets.problem(index))
        return arithmetic_error(posterior, posterior.evaluator(len(positions))(positions))

    def _alone(self, index: int) -> None:
        if not (record := self.records[index]).interrupted:
            return
        if not least_of_all(self.limit.left > 0, self.options.mesh):
            raise OutOfTime
        try:
            with warnings.catch_warnings():
                # They are given once, for all the data sets.
                warnings.simplefilter("ignore", verdict.ConvergenceWarning)
                warnings.filterwarnings("ignore", "(Stopped|The limit of .* was reached) after")
                self.records[index] = verdict.settled(self._run(index, record))
        except (KeyboardInterrupt, MemoryError):
            raise
        except Exception as error:
            self.data_sets.fail(index, error)
        if self.records[index].interrupted:
            raise Interrupted
        self._show()
        self.checkpointer.write_if_due(self._snapshot)

    def _run(self, index: int, before: Record) -> Record:
        problem, options, is_new = self.data_sets.problem(index), self.options, is_member(before)

        def whole_of(record: Record) -> Collection:
            self.records[index] = dataclasses.replace(_after(before, record) if is_new else record, interrupted=True)
            return self._snapshot()

        checkpointer = PartCheckpointer(self.checkpointer, whole_of)
        if not is_new:
            arguments = options.coarse, options.batch, options.mesh, checkpointer, self.limit
            return run_of(resumed(problem, before, *arguments, progress=False))
        until = dataclasses.replace(
            options.until, max_evaluations=max(options.until.max_evaluations - before.evaluations, 1)
        )
        arguments_of_new = options._replace(until=until), self.data_sets.start, checkpointer, self.limit
        return _after(before, run_of(inferred(problem, before.key, *arguments_of_new, progress=False)))


def _after(before: Record, record: Record) -> Record:
    """With the cost of what the data set went through with the others. One that has not begun is left as it was."""
    if record.interrupted and not record.has_begun:
        return before
    until = record.goal.until
    assert until is not None
    goal = Goal(None, dataclasses.replace(until, max_evaluations=until.max_evaluations + before.evaluations))
    findings = record.findings | {"batches": int32(record.batches + before.batches)}
    return dataclasses.replace(record, startup=record.startup.plus(before.startup), goal=goal, findings=findings)
