"""The one loop of `run`, `sample`, `infer` and `resume`: a policy gives each stage, and the engine records it."""

import abc
import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._base.arrays import int32, on_host
from .._base.caution import caution
from .._base.compiling import running_seconds
from .._base.device_memory import is_out_of_memory
from .._base.devices import chain_mesh, is_writer, least_of_all, outside_any_mesh
from .._base.time_limit import OutOfTime, TimeLimit
from .._external import Journal, notice_models, recording
from .._methods.pooled import Rows
from .._problem.model.budget import Budget, OutOfRuns
from .._problem.model.posterior import Posterior
from .._problem.model.rounding import arithmetic_error, inspection
from .._problem.model.target import Point
from .._problem.problem import Problem
from .._results.record import CAPPED, Record
from .checkpoints import Checkpointer
from .generations import Span
from .interrupts import deferred_interrupt, solver_complaint, without_solver_tracebacks
from .memory import NO_MEMORY, require_room
from .recorder import Recorder
from .start import Start, require_sound_start, start_chains

# In a notebook without ipywidgets the bar is plain text, which needs no warning at import.
with warnings.catch_warnings(action="ignore"):
    from tqdm.auto import tqdm

# More generations or runs than any run has.
ENDLESS = 2**30


class Interrupted(Exception):
    """Unwinds a run to the last segment that was recorded."""


class Segment(NamedTuple):
    """What a stage hands on. What it paid through the budget goes to its first row, or else to the last one."""

    state: Any
    rows: Rows | None = None
    count: Any = 0
    """The generations that it took."""
    findings: dict[str, Any] | None = None
    """In place of the record's."""


class Policy(abc.ABC):
    """It decides between stages. Its state is a tree of arrays, with the `generation` and the `chains`."""

    def __init__(self, engine: "Engine"):
        self.engine, self.budget, self.recorder = engine, engine.budget, engine.recorder
        self.plan, self.goal = engine.recorder.plan, engine.goal

    @abc.abstractmethod
    def begin(self, chains: Point) -> Any:
        """The first state. It runs no model."""

    @abc.abstractmethod
    def restored(self, leaves: dict[str, Any]) -> Any:
        """The inverse of `named_leaves`."""

    @abc.abstractmethod
    def next(self, state: Any) -> Segment | None:
        """Make the next stage, unless the run is over. It raises `OutOfRuns` if the cap leaves too few."""

    @abc.abstractmethod
    def bar_settings(self) -> dict[str, Any]:
        """For tqdm."""

    @abc.abstractmethod
    def progress(self, state: Any) -> tuple[int, str, str]:
        """The bar's position, its title and its note."""

    def warmup(self, state: Any) -> int:
        """The generation at which the present draws begin."""
        return self.plan.warmup

    def described(self, record: Record, state: Any) -> Record:
        """With all that the verdict should know of the state."""
        return record

    def finishing(self) -> None:
        """Before the last record of a call is made. It runs no model."""
        return


@contextlib.contextmanager
def calling(
    problem: Problem, mesh: Mesh | None, chains: int, restored: Any = None
) -> Iterator[tuple[Posterior, Journal]]:
    """The problem as it is now, with a journal of any outside models in it."""
    with outside_any_mesh(), without_solver_tracebacks(), recording(Journal(restored)) as journal:
        posterior = Posterior(problem, chain_mesh(mesh, chains))
        notice_models(posterior.evaluator(chains).local.jaxpr)
        if journal.in_use:
            posterior.batch = journal.workers
        yield posterior, journal


class Engine:
    """Carries a record on to its goal.

    Attributes:
        complaint: Why the run had to stop, if that was the model's doing or the device's.
    """

    def __init__(
        self,
        posterior: Posterior,
        journal: Journal,
        record: Record,
        policy_of: Callable[["Engine"], Policy],
        checkpointer: Checkpointer,
        start: Start = None,
        limit: TimeLimit | None = None,
    ):
        self.posterior, self.journal, self.checkpointer = posterior, journal, checkpointer
        self.goal, self.key, self.keep_warmup = record.goal, record.key, record.warmup_draws is not None
        cap = math.inf if record.goal.until is None else record.goal.until.max_evaluations
        seconds = max(checkpointer.seconds, 0.5) if checkpointer.is_wanted else math.inf
        self.budget = Budget(journal.tally, cap, limit, posterior.mesh, self._between_calls, seconds)
        self.recorder = Recorder(record, posterior.own_units(), journal.tally)
        self.budget.recorded, self.has_begun = self.recorder.evaluations, record.has_begun
        self.complaint: str | None = None
        self.bar: Any = None
        self.start: Any = record.state.get("start", start)
        if isinstance(self.start, jax.Array):
            self.start = np.asarray(self.start)
            self.recorder.amend(state={"start": self.start})
        self.policy = policy_of(self)
        if record.has_begun:
            self.recorder.state = self.policy.restored(record.state)

    def carry_on(self) -> None:
        if self.recorder.state is None:
            if self.budget.left < self.recorder.plan.chains:
                self.recorder.note(CAPPED, True)
                return
            self._begin()
        self.checkpointer.write(self.snapshot)
        self.recorder.note(CAPPED, False)
        try:
            while (segment := self.policy.next(self.recorder.state)) is not None:
                self.take(segment)
        except OutOfRuns:
            self.recorder.note(CAPPED, True)
            # A stage that the cap cut short has still spent its runs.
            self.take(Segment(self.recorder.state))

    def _begin(self) -> None:
        target = self.posterior.target(self.recorder.plan.chains)
        chains, cost = start_chains(target, self.key, self.start, self.journal.is_hopeless, self.budget.left)
        self._require_no_interrupt()
        require_sound_start(self.posterior.problem, chains, cost, self.journal.first_failure)
        self.recorder.begin(self.policy.begin(chains), cost)
        self.budget.recorded = self.recorder.evaluations
        self.journal.clear()

    def take(self, segment: Segment) -> None:
        segment = jax.block_until_ready(segment)
        self._require_no_interrupt()
        # A checkpoint in the middle of an outside model's batch must not have to wait for the device.
        state = on_host(segment.state) if self.journal.in_use else segment.state
        self.recorder.set_warmup(self.policy.warmup(state))
        self.recorder.add(segment._replace(state=state), self.budget.collect())
        self.budget.recorded = self.recorder.evaluations
        self.journal.clear()
        self._show()
        self.checkpointer.write_if_due(self.snapshot)

    def paced(
        self, work: Callable[[Span], Any], first: int, stop: float, warmup: int, runs: float, enough: float = math.inf
    ) -> Any:
        """Generations from `first` towards `stop`: few enough that progress shows and Ctrl-C is answered."""
        limits = (first, stop, warmup, runs, max(min(self.budget.pace, enough), 1))
        began = running_seconds()
        made = jax.block_until_ready(work(Span(*(int32(int(min(value, ENDLESS))) for value in limits))))
        self.budget.timed(int(np.asarray(made.rows.trace.cost.evaluations).sum()), began)
        return made

    def finish(self, progress: bool) -> Record:
        pressed, finished, limit = self.journal.stopped, False, self.budget.limit
        self.journal.after_batch = lambda: self.checkpointer.write_if_due(self.snapshot)
        self.journal.after_run = lambda: self.checkpointer.write_if_due(self.snapshot, in_batch=True)
        if (at_once := self.posterior.at_once) is not None:
            widest = at_once * self.posterior.devices
            self.journal.tally.widest = min(widest, self.journal.tally.widest or widest)
        self.bar = tqdm(**self.policy.bar_settings(), disable=not (progress and is_writer(self.posterior.mesh)))
        with self.bar, deferred_interrupt(pressed):
            try:
                with limit.enforced(self.journal.stop_for_time if self.journal.in_use else None):
                    self.carry_on()
                finished = True
            except BaseException as error:
                self.complaint = solver_complaint(error)
                if self.complaint and not self.recorder.generations:
                    raise ValueError(self.complaint) from None
                if is_out_of_memory(error) and self.recorder.generations and not self.posterior.can_halve:
                    self.complaint = NO_MEMORY
                # Ctrl-C inside a host callback arrives as some other exception.
                if not (
                    self.complaint or pressed.is_set() or isinstance(error, KeyboardInterrupt | Interrupted | OutOfTime)
                ):
                    if self.recorder.state is not None:
                        self.checkpointer.write(self.snapshot)
                    raise
                pressed.set()
            self.journal.after_batch = self.journal.after_run = None
            if finished:
                self._inspect_rounding()
            self.policy.finishing()
            record = self.snapshot(interrupted=not finished)
            self.checkpointer.write(lambda: record)
        return record

    def record(self, **changes: Any) -> Record:
        record = self.recorder.record(**changes)
        return (
            record
            if self.recorder.state is None
            else self.recorder.shared(self.policy.described(record, self.recorder.state))
        )

    def snapshot(self, interrupted: bool = True) -> Record:
        journal = self.journal.arrays()
        pending = 0 if self.journal.in_use else int(self.budget.pending.evaluations)
        self.recorder.note("unrecorded_runs", max(map(len, journal.values()), default=pending) * interrupted)
        return self.record(interrupted=interrupted, journal=journal)

    def has_room(self, draws: int) -> bool:
        """On every host, since all must stop together."""
        fits = True
        try:
            require_room(self.recorder.plan, self.posterior.size, draws, self.keep_warmup, self.recorder.state)
        except MemoryError as error:
            caution(f"Stopping before the targets are met. {error}")
            fits = False
        return bool(least_of_all(fits, self.posterior.mesh))

    def _between_calls(self) -> None:
        self._require_no_interrupt()
        self._show()

    def _show(self) -> None:
        if self.bar is not None and not self.bar.disable and self.recorder.state is not None:
            position, title, note = self.policy.progress(self.recorder.state)
            self.bar.set_description_str(title, refresh=False)
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(position - self.bar.n)

    def _require_no_interrupt(self) -> None:
        """Ctrl-C also reaches an outside model's workers, so whatever was in flight may hold false failures."""
        if not least_of_all(not self.journal.stopped.is_set(), self.posterior.mesh):
            raise Interrupted

    def _inspect_rounding(self) -> None:
        if not self.recorder.record().kept_draws:
            return
        chains = on_host(self.recorder.state.chains)
        _, rounding = inspection(self.posterior, chains.position[chains.log_density.argmax()])
        self.recorder.note("data_rounding", rounding)
        self.recorder.note("arithmetic_error", np.asarray(arithmetic_error(self.posterior, chains), rounding.dtype))
