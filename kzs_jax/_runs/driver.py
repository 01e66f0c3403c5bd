"""The host's side of a run: chunks, progress, checkpoints, stopping rules and Ctrl-C."""

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.devices import is_writer, least_of_all
from .._engine.loop import scan_chunk
from .._engine.memory import chunk_capacity, require_room
from .._engine.plan import Goal
from .._problem.target import Target
from .._results.result import Result
from .._results.verdict import ConvergenceWarning, plainly_unconverged, targets_met
from .recorder import Recorder

# In a notebook without ipywidgets the bar is plain text, which needs no warning at import.
with warnings.catch_warnings(action="ignore"):
    from tqdm.auto import tqdm

_CHUNK_SECONDS = 0.5
_FIRST_CHECK = 100
_CHECK_GROWTH = 1.3
_UNLIMITED = 2**31 - 1


class Checkpointer:
    def __init__(self, path: Path | None, seconds: float):
        self.path, self.seconds = path, seconds
        self._due = 0.0

    def write_if_due(self, recorder: Recorder) -> None:
        if self.path is not None and time.monotonic() >= self._due:
            self.write(recorder.result(interrupted=True))

    def write(self, result: Result) -> None:
        if self.path is None:
            return
        try:
            result.save(self.path, overwrite=True)
        except OSError as error:
            warnings.warn(
                f"Could not write {self.path} ({error}). Any earlier checkpoint there is whole, and the draws "
                "are still in memory. Free some space, or save the result elsewhere.",
                stacklevel=2,
            )
        self._due = time.monotonic() + self.seconds


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Note a first Ctrl-C, so that the run can stop between chunks. A second one raises as usual."""
    pressed = threading.Event()

    def note(*_: Any) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _stages(goal: Goal, done: int) -> Iterator[int]:
    """The numbers of draws at which the run may end. They do not depend on where it was resumed."""
    check = _FIRST_CHECK
    while goal.until is not None and (goal.draws is None or check < goal.draws):
        if check >= done:
            yield check
        check = round(check * _CHECK_GROWTH)
    assert goal.draws is not None
    yield goal.draws


class Driver:
    """Carries a result on to its goal."""

    def __init__(self, target: Target, result: Result, state: Any, checkpointer: Checkpointer, progress: bool):
        self.target, self.plan, self.goal, self.key = target, result._plan, result._goal, result._key
        self.keep_warmup = result.warmup_draws is not None
        self.recorder = Recorder(result, state)
        self.checkpointer = checkpointer
        self.progress = progress and is_writer(target.mesh)
        self.capacity = chunk_capacity(self.plan.chains, target.size)
        self.chunk_length = 1

    def finish(self) -> Result:
        total = None if self.goal.draws is None else self.plan.warmup + self.goal.draws
        name = type(self.plan.sampler).__name__
        bar = tqdm(total=total, initial=self.recorder.generations, desc=name, unit="gen", disable=not self.progress)
        with bar, _deferred_interrupt() as pressed:
            try:
                self.checkpointer.write_if_due(self.recorder)
                finished = self._run_stages(bar, pressed)
            except BaseException as error:
                # Ctrl-C inside a host callback arrives as some other exception.
                if not (pressed.is_set() or isinstance(error, KeyboardInterrupt)):
                    self.checkpointer.write(self.recorder.result(interrupted=True))
                    raise
                finished = False
            result = self.recorder.result(interrupted=not finished)
            self.checkpointer.write(result)
        if not finished:
            message = f"Stopped after {result._generations:,} generations. kzs.resume(problem, result) carries on."
            warnings.warn(message, stacklevel=3)
        elif plainly_unconverged(result):
            message = "The chains have not converged. result.summary() says why, and what to try next."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return result

    def _run_stages(self, bar: tqdm, pressed: threading.Event) -> bool:
        """False if the run was interrupted."""
        recorder, until = self.recorder, self.goal.until
        for draws in _stages(self.goal, recorder.generations - self.plan.warmup):
            if until is not None and not self._has_room(draws):
                return True
            recorder.reserve(draws)
            while (left := self.plan.warmup + draws - recorder.generations) > 0:
                count = self._run_chunk(left, pressed)
                if count is None or count == 0:
                    return count is not None
                chains = recorder.state.chains
                shown = {"misfit": chains.misfit} if chains.residual.size else {"log density": chains.log_density}
                bar.set_postfix({name: f"{np.median(np.asarray(x)):.3g}" for name, x in shown.items()}, refresh=False)
                bar.update(count)
                self.checkpointer.write_if_due(recorder)
            if until is not None and targets_met(recorder.result(interrupted=False)):
                break
        return True

    def _has_room(self, draws: int) -> bool:
        """On every host, since all must stop together."""
        fits = True
        try:
            require_room(self.plan, self.target.size, draws, self.keep_warmup, self.recorder.state)
        except MemoryError as error:
            warnings.warn(f"Stopping before the targets are met. {error}", stacklevel=5)
            fits = False
        return bool(least_of_all(fits, self.target.mesh))

    def _run_chunk(self, left: int, pressed: threading.Event) -> int | None:
        """The generations done: none once the cap on model runs is reached, and None after Ctrl-C."""
        recorder, until, mesh = self.recorder, self.goal.until, self.target.mesh
        wanted = min(self.chunk_length, left)
        runs_left = _UNLIMITED if until is None else min(until.max_evaluations - recorder.evaluations, _UNLIMITED)
        first, most, budget = (jnp.asarray(np.int32(count)) for count in (recorder.generations, wanted, runs_left))
        began = time.monotonic()
        chunk = jax.block_until_ready(
            scan_chunk(self.target, self.plan, self.key, recorder.state, first, most, budget, self.capacity)
        )
        pace = wanted * _CHUNK_SECONDS / max(time.monotonic() - began, 1e-6)
        length = int(np.clip(pace, 1, min(4 * self.chunk_length, self.capacity)))
        self.chunk_length = least_of_all(0 if pressed.is_set() else length, mesh)
        # Ctrl-C also reaches an outside model's workers, so the chunk in flight may hold false failures.
        if not self.chunk_length:
            return None
        recorder.add(chunk)
        return int(chunk.length)
