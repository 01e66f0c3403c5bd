"""Noticing that a batch which has gone quiet will never end."""

import time
import warnings
from concurrent.futures import BrokenExecutor
from typing import Any

from .outcomes import Failure, timed_out
from .pools import dask_client_of, has_dropped_runs, is_process_pool

# Seconds past the time-out before a silent process pool is taken to be stuck. It covers starting the workers.
_GRACE_SECONDS = 30.0
_SECONDS_BETWEEN_COUNTS = 3.0
# A cluster may be scaling up, so it gets the time of several runs.
_TIMEOUTS_WITHOUT_WORKERS = 10
_FIND_WORKERS = "Start some with cluster.scale(n); if they are queued, call client.wait_for_workers(1) first."

NO_SCHEDULER = "The Dask scheduler cannot be reached"
WORKER_DIED = Failure("A worker process died while it ran the model.")


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.nthreads())
    except Exception as error:  # Dask has no one error for a scheduler that is gone.
        raise BrokenExecutor(f"{NO_SCHEDULER} ({error}).") from error


class StallDetector:
    """Times one period in which no run of a batch ends."""

    def __init__(self, executor: Any, timeout: float | None):
        self.executor, self.timeout = executor, timeout
        self._began = self._counted = self._had_workers = time.monotonic()
        self._has_warned = False

    def failure(self) -> Failure | None:
        """Why the runs still out will not come back, if they will not."""
        if has_dropped_runs(self.executor):
            return WORKER_DIED
        now = time.monotonic()
        if is_process_pool(self.executor) and self.timeout and now - self._began > 2 * self.timeout + _GRACE_SECONDS:
            return timed_out(self.timeout)
        client = dask_client_of(self.executor)
        if client is not None and now - self._counted > _SECONDS_BETWEEN_COUNTS:
            self._counted = now
            if _has_workers(client):
                self._had_workers = now
            else:
                self._report_no_workers(now - self._had_workers)
        return None

    def _report_no_workers(self, seconds: float) -> None:
        # An error and not failed runs, since the parameters are not to blame.
        if self.timeout is not None and seconds > max(_GRACE_SECONDS, _TIMEOUTS_WITHOUT_WORKERS * self.timeout):
            raise TimeoutError(f"The Dask cluster has had no workers for {seconds:.0f} seconds. {_FIND_WORKERS}")
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(f"The Dask cluster has no workers, so the model's runs wait. {_FIND_WORKERS}", stacklevel=1)
