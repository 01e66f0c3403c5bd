"""A limit on a call's seconds, which also holds while XLA compiles and while an outside model's batch runs."""

import contextlib
import contextvars
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator

import jax


class OutOfTime(Exception):
    """Unwinds a run to the last segment that was recorded."""


class TimeLimit:
    """The clock starts when it is made.

    Attributes:
        compiled: The programs that are known to be ready, so that calling them need not be watched.
    """

    def __init__(self, seconds: float | None = None):
        self.began, self.seconds = time.monotonic(), seconds or math.inf
        self.compiled: set[Hashable] = set()

    @property
    def share_taken(self) -> float:
        return (time.monotonic() - self.began) / self.seconds

    @property
    def left(self) -> float:
        return min(max(self.began + self.seconds - time.monotonic(), 0), threading.TIMEOUT_MAX)

    @contextlib.contextmanager
    def enforced(self, at_end: Callable[[], None] | None) -> Iterator[None]:
        """`at_end` is called on another thread. Several processes must stop together, so they stop between segments."""
        if math.isinf(self.seconds) or jax.process_count() > 1:
            yield
            return
        timer, token = threading.Timer(self.left, at_end or (lambda: None)), current_limit.set(self)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            current_limit.reset(token)


current_limit: contextvars.ContextVar[TimeLimit | None] = contextvars.ContextVar("time_limit", default=None)
