"""Keeping threads from overwriting one another's output, where a model fills and returns the same array each time."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .adjoint import Adjoint
from .flattening import Flattening
from .outcomes import Failure, Outcome, Simulator

_IMMUTABLE = (float, int, str, np.generic, type(None), type(np.ma.masked))
SHARED_OUTPUT_WARNING = (
    "The model returned the same array on two threads, where runs would overwrite one another. Those runs were "
    "repeated, and runs now take turns. To run in parallel, make a new array in each run, or use processes."
)


class _Output(NamedTuple):
    """Holding the objects stops fresh ones from being put where they are."""

    containers: dict[int, Any]
    arrays: list[np.ndarray]
    has_numbers: bool

    def shares_with(self, other: "_Output") -> bool:
        if self.containers.keys() & other.containers.keys():
            return True
        return any(np.shares_memory(mine, theirs) for mine in self.arrays for theirs in other.arrays)


class SharedOutputGuard:
    """One model's runs in one process. They go together, unless two threads are seen to return the same memory.

    Copying the output is not enough, since another run may write to it sooner. Trying the model alone first would
    cost every slow model two runs' time. So runs start together, and the first to end waits for a second.
    """

    def __init__(self, function: Simulator):
        self.function = function
        self.has_delayed_runs = False
        self._changed = threading.Condition()
        self._latest: dict[int, _Output] = {}
        self._running = self._started = 0
        self._is_shared = self._seems_fresh = self._is_reserved = False

    def run(self, attempt: Callable[[Simulator], Outcome]) -> Outcome:
        """`attempt` runs the function that it is given once. Any time-out is within it, so waiting does not count."""
        outcome, is_intact = self._try(attempt, alone=False)
        return outcome if is_intact else self._try(attempt, alone=True)[0]

    def _try(self, attempt: Callable[[Simulator], Outcome], alone: bool) -> tuple[Outcome, bool]:
        """With whether no other run can have written to the output."""
        with self._changed:
            while self._running and (alone or self._is_shared or self._is_reserved):
                self.has_delayed_runs |= self._is_shared
                self._changed.wait()
            overlapped, self._is_reserved = self._running > 0, alone
            self._running += 1
            self._started = number = self._started + 1
        returned: list[Any] = []
        output = None
        try:
            outcome = attempt(_capturing_output(self.function, returned))
            output = _output(returned[0], outcome) if returned else None
        finally:
            with self._changed:
                overlapped |= self._started > number
                self._running -= 1
                if output is not None:
                    self._compare(output)
                self._changed.notify_all()
        if not overlapped or output is None:
            return outcome, True
        with self._changed:
            self._changed.wait_for(lambda: self._is_shared or self._seems_fresh or not self._running)
            self.has_delayed_runs |= self._is_shared
            # With nothing to compare, the others have failed, and may have written to the array first.
            return outcome, not self._is_shared and (self._seems_fresh or not output.has_numbers)

    def _compare(self, output: _Output) -> None:
        thread = threading.get_ident()
        for other_thread, other in self._latest.items():
            if not output.shares_with(other):
                self._seems_fresh |= output.has_numbers and other.has_numbers
            # Each thread may have an array of its own, and one array of NaN may stand for every failure.
            elif other_thread != thread and (output.has_numbers or other.has_numbers):
                self._is_shared = True
        self._latest[thread] = output


def _capturing_output(function: Simulator, returned: list[Any]) -> Simulator:
    if isinstance(function, Flattening | Adjoint):
        # Its own output is the fresh array that joins the variables.
        return dataclasses.replace(function, function=_capturing_output(function.function, returned))

    def model(*arguments: Any) -> Any:
        returned.append(output := function(*arguments))
        return output

    return model


def _output(returned: Any, outcome: Outcome) -> _Output | None:
    """None if nothing in it can be written to."""
    if isinstance(outcome, Failure):
        return None
    containers: dict[int, Any] = {}
    arrays, waiting = [], [returned]
    while waiting:
        part = waiting.pop()
        if isinstance(part, _IMMUTABLE) or id(part) in containers:
            continue
        if isinstance(part, Mapping | list | tuple):
            waiting += list(part.values() if isinstance(part, Mapping) else part)
        else:
            with contextlib.suppress(Exception):
                arrays.append(np.asarray(part))
        if not isinstance(part, tuple):
            containers[id(part)] = part
    return _Output(containers, arrays, bool(np.isfinite(outcome).any())) if containers else None
