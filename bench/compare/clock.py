"""Sampling time, with the time that JAX spends compiling kept apart."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax.monitoring

from kzs_jax._base.compiling import Compiled

# Tracing, lowering and the backend's compiler. JAX reports a scalar as each starts, and a duration as it ends.
_COMPILE_EVENTS = "/jax/core/compile/"


class Clock:
    """Runs from its creation. Another thread may read it, even in the middle of a compilation."""

    def __init__(self, cap: float, now: Callable[[], float] = time.perf_counter):
        self.cap = cap
        self.warmed_up = False
        # Whose compiling stops the clock. A sampler that works on a thread of its own says so here.
        self.thread = threading.get_ident()
        self._now, self._lock = now, threading.Lock()
        self._last = now()
        self._totals = {"sampling": 0.0, "compiling": 0.0, "paused": 0.0}
        # A stack, because traces nest.
        self._activities = ["sampling"]

    @property
    def seconds(self) -> float:
        return self._total("sampling")

    @property
    def compile_seconds(self) -> float:
        return self._total("compiling")

    @property
    def left(self) -> float:
        return self.cap - self.seconds

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self._enter("paused")
        try:
            yield
        finally:
            self._leave()

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Count this thread's tracing and compiling apart, at every call that does any.

        Our samplers would compile their draw stage on another thread during warm-up. That time could not be split:
        stopping the clock would hide warm-up, and running it would charge us for the compiler's share of the core.
        So here they compile each program when they first call it, as the peers do.
        """

        def is_compiling(event: str) -> bool:
            return event.startswith(_COMPILE_EVENTS) and threading.get_ident() == self.thread

        def started(event: str, *_: Any, **__: Any) -> None:
            if is_compiling(event):
                self._enter("compiling")

        def ended(event: str, *_: Any, **__: Any) -> None:
            if is_compiling(event):
                self._leave()

        jax.monitoring.register_scalar_listener(started)
        jax.monitoring.register_event_duration_secs_listener(ended)
        try:
            with mock.patch.object(Compiled, "prepare", lambda *_, **__: None):
                yield
        finally:
            jax.monitoring.unregister_scalar_listener(started)
            jax.monitoring.unregister_event_duration_listener(ended)

    def _enter(self, activity: str) -> None:
        with self._lock:
            self._settle()
            self._activities.append(activity)

    def _leave(self) -> None:
        with self._lock:
            self._settle()
            self._activities.pop()

    def _total(self, activity: str) -> float:
        with self._lock:
            self._settle()
            return self._totals[activity]

    def _settle(self) -> None:
        now = self._now()
        self._totals[self._activities[-1]] += now - self._last
        self._last = now
