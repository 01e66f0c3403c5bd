"""The host's side of any run: progress, checkpoints, the journal of outside runs, and stopping early."""

import abc
import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._base.arrays import on_host
from .._base.caution import caution
from .._base.device_memory import is_out_of_memory
from .._base.devices import chain_mesh, is_writer, least_of_all, outside_any_mesh
from .._base.time_limit import OutOfTime, TimeLimit
from .._engine.course import Leg
from .._engine.memory import require_room
from .._external import Journal, notice_models, recording
from .._problem.model.posterior import Posterior
from .._problem.model.rounding import arithmetic_error, inspection
from .._problem.plain_fields import plain_fields
from .._problem.problem import Problem
from .._results.record import Record
from .._results.result import Result
from .._results.verdict import ConvergenceWarning, plainly_unconverged
from .checkpoints import Checkpointer
from .recorder import Recorder
from .stopping import deferred_interrupt, solver_complaint, without_solver_tracebacks

# In a notebook without ipywidgets the bar is plain text, which needs no warning at import.
with warnings.catch_warnings(action="ignore"):
    from tqdm.auto import tqdm

_CHUNK_SECONDS = 0.5


class Interrupted(Exception):
    """Unwinds a run to the last leg that was recorded."""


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


class Driver(abc.ABC):
    """Carries a record on to its goal."""

    NO_MEMORY = (
        "The device ran out of memory, and the model's batches cannot be made smaller. Use fewer chains or float32, "
        "or a device with more memory."
    )

    def __init__(self, posterior: Posterior, journal: Journal, record: Record, checkpointer: Checkpointer):
        self.posterior, self.journal, self.checkpointer = posterior, journal, checkpointer
        self.goal, self.keep_warmup = record.goal, record.warmup_draws is not None
        self.recorder = Recorder(record, posterior.own_units(), journal.tally)
        self.complaint: str | None = None
        self.chunk_length, self.limit = 1, TimeLimit()
        self.bar: Any = None

    @abc.abstractmethod
    def bar_settings(self) -> dict[str, Any]:
        """For tqdm."""

    @abc.abstractmethod
    def carry_on(self) -> None:
        """Record legs until the goal or the cap is reached."""

    @abc.abstractmethod
    def show(self, leg: Leg) -> None:
        """Update the progress bar."""

    def recorded(self, leg: Leg) -> None:  # noqa: B027
        """Called between recording a leg and saving it."""

    def finish(self, progress: bool) -> Record:
        pressed, finished = self.journal.stopped, False
        self.journal.after_batch = lambda: self.checkpointer.write_if_due(self.snapshot)
        self.journal.after_run = lambda: self.checkpointer.write_if_due(self.snapshot, in_batch=True)
        if (at_once := self.posterior.at_once) is not None:
            widest = at_once * self.posterior.devices
            self.journal.tally.widest = min(widest, self.journal.tally.widest or widest)
        self.bar = tqdm(**self.bar_settings(), disable=not (progress and is_writer(self.posterior.mesh)))
        with self.bar, deferred_interrupt(pressed):
            try:
                with self.limit.enforced(self.journal.stop_for_time if self.journal.in_use else None):
                    self.carry_on()
                finished = True
            except BaseException as error:
                self.complaint = solver_complaint(error)
                if self.complaint and not self.recorder.generations:
                    raise ValueError(self.complaint) from None
                if is_out_of_memory(error) and self.recorder.generations and not self.posterior.can_halve:
                    self.complaint = self.NO_MEMORY
                # Ctrl-C inside a host callback arrives as some other exception.
                if not (
                    self.complaint or pressed.is_set() or isinstance(error, KeyboardInterrupt | Interrupted | OutOfTime)
                ):
                    if self.recorder.state is not None:
                        self.checkpointer.write(self.snapshot())
                    raise
                pressed.set()
            self.journal.after_batch = self.journal.after_run = None
            if finished:
                self._inspect_rounding()
            record = self.snapshot(interrupted=not finished)
            self.checkpointer.write(record)
        return record

    def conclude(self, progress: bool) -> Result:
        """`finish`, with the warnings that a user should see."""
        record = self.finish(progress)
        if self.complaint:
            caution(f"{self.complaint} The {record.generations:,} generations so far are kept, for kzs.resume.")
        elif record.interrupted:
            why = "Stopped" if self.limit.left else f"The limit of {self.limit.seconds:g} seconds was reached"
            caution(f"{why} after {record.generations:,} generations. kzs.resume(problem, result) carries on.")
        elif plainly_unconverged(record):
            caution(
                "The chains have not converged. result.summary() says why, and what to try next.", ConvergenceWarning
            )
        return Result(record, plain_fields(self.posterior.problem))

    def snapshot(self, interrupted: bool = True) -> Record:
        journal = self.journal.arrays()
        unrecorded = max(map(len, journal.values()), default=0 if self.journal.in_use else self.pending_runs)
        self.recorder.note("unrecorded_runs", unrecorded * interrupted)
        return self.recorder.record(interrupted=interrupted, journal=journal)

    @property
    def pending_runs(self) -> int:
        """Those of a stage that is under way, which no generation holds yet."""
        return 0

    def require_no_interrupt(self) -> None:
        """Ctrl-C also reaches an outside model's workers, so whatever was in flight may hold false failures."""
        if not least_of_all(not self.journal.stopped.is_set(), self.posterior.mesh):
            raise Interrupted

    def take(self, leg: Leg) -> None:
        leg = jax.block_until_ready(leg)
        self.require_no_interrupt()
        # A checkpoint in the middle of an outside model's batch must not have to wait for the device.
        self.recorder.add(leg._replace(state=on_host(leg.state)) if self.journal.in_use else leg)
        self.recorded(leg)
        self.journal.clear()
        self.show(leg)
        self.checkpointer.write_if_due(self.snapshot)

    def take_paced(self, run: Callable[[Any], Leg], most: int) -> None:
        """A leg of up to `most` generations, short enough that progress shows and Ctrl-C is answered."""
        wanted, began = min(self.chunk_length, most), time.monotonic()
        leg = jax.block_until_ready(run(np.int32(wanted)))
        pace = wanted * _CHUNK_SECONDS / max(time.monotonic() - began, 1e-6)
        self.chunk_length = least_of_all(int(np.clip(pace, 1, min(8 * self.chunk_length, 2**20))), self.posterior.mesh)
        self.take(leg)

    def has_room(self, draws: int) -> bool:
        """On every host, since all must stop together."""
        fits = True
        try:
            require_room(self.recorder.plan, self.posterior.size, draws, self.keep_warmup, self.recorder.state)
        except MemoryError as error:
            caution(f"Stopping before the targets are met. {error}")
            fits = False
        return bool(least_of_all(fits, self.posterior.mesh))

    def _inspect_rounding(self) -> None:
        record = self.recorder.record()
        if not record.kept_draws:
            return
        chains = on_host(self.recorder.state.chains)
        _, rounding = inspection(self.posterior, chains.position[chains.log_density.argmax()])
        error = np.asarray(arithmetic_error(self.posterior, chains), rounding.dtype)
        self.recorder.amend(findings=record.findings | {"data_rounding": rounding, "arithmetic_error": error})
