"""Time-outs for a run in this process."""

import ctypes
import signal
import sys
import threading
import time
import warnings
from types import FrameType
from typing import Any

from .outcomes import Failure, Outcome, Simulator, outcome_of, timed_out
from .programs import kill_awaited_programs

# How often a wait checks for Ctrl-C and for stalls.
POLL_SECONDS = 0.2
# Time for an interrupted run to unwind.
_UNWINDING_SECONDS = 0.5
_MOST_ABANDONED = 8


class _OutOfTime(BaseException):
    """Not an `Exception`, so that a model's own handlers let it pass."""


def can_alarm() -> bool:
    return hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()


def run_with_alarm(function: Simulator, parameters: Any, timeout: float) -> Outcome:
    def on_alarm(_: int, frame: FrameType | None) -> None:
        kill_awaited_programs(frame)
        raise _OutOfTime

    began, previous = time.monotonic(), signal.signal(signal.SIGALRM, on_alarm)
    try:
        signal.setitimer(signal.ITIMER_REAL, timeout)
        try:
            outcome = outcome_of(function, parameters)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except _OutOfTime:
        return timed_out(timeout)
    finally:
        signal.signal(signal.SIGALRM, previous)
    # A bare `except:` in the model swallows the alarm.
    return timed_out(timeout) if time.monotonic() - began > timeout else outcome


class TimedThreads:
    """Runs on threads of their own. One that is late inside compiled code cannot be ended, only abandoned."""

    def __init__(self) -> None:
        self._abandoned: list[threading.Thread] = []
        self._lock = threading.Lock()

    def run(self, function: Simulator, parameters: Any, timeout: float, stopped: threading.Event) -> Outcome:
        if self._is_full():
            warnings.warn(
                f"{_MOST_ABANDONED} runs that timed out are still going, so sampling waits until one ends. "
                "Use a ProcessPoolExecutor, whose late runs can be killed.",
                stacklevel=1,
            )
        while self._is_full():
            if stopped.wait(POLL_SECONDS):
                return Failure("The run was stopped before it began.")
        outcomes: list[Outcome] = []

        def work() -> None:
            try:
                outcomes.append(outcome_of(function, parameters))
            except _OutOfTime:
                return

        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        thread.join(timeout)
        if outcomes:
            return outcomes[0]
        self._interrupt(thread)
        return timed_out(timeout)

    def _is_full(self) -> bool:
        with self._lock:
            self._abandoned = [thread for thread in self._abandoned if thread.is_alive()]
            return len(self._abandoned) >= _MOST_ABANDONED

    def _interrupt(self, thread: threading.Thread) -> None:
        if not thread.is_alive() or thread.ident is None:
            return
        frame = sys._current_frames().get(thread.ident)
        # The thread raises this at its next line of Python.
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident), ctypes.py_object(_OutOfTime))
        kill_awaited_programs(frame)
        thread.join(_UNWINDING_SECONDS)
        if thread.is_alive():
            with self._lock:
                self._abandoned.append(thread)
            warnings.warn(
                "A run that timed out could not be ended: it is in a call that Python cannot interrupt, and goes "
                "on beside later runs. Use a ProcessPoolExecutor, whose late runs can be killed.",
                stacklevel=1,
            )
