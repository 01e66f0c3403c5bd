"""Running a batch on an executor, whose workers may die or hang."""

import abc
import concurrent.futures as futures
import threading
import time
import traceback
import uuid
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from . import pools
from .deadlines import POLL_SECONDS, TimedThreads, can_alarm, run_with_alarm
from .outcomes import Failure, Outcome, Simulator, outcome_of
from .payload import Payload, pack
from .shared_output import SHARED_OUTPUT_WARNING, SharedOutputGuard
from .stalls import WORKER_DIED, StallDetector
from .worker import Reply, run_cached

_STOPPED = Failure("The run was stopped.")
# Told of each run as it ends, by its place in the batch. It may miss some that fail.
Listener = Callable[[int, Outcome], None]
Watcher = Callable[[Sequence[Outcome], float], None]


class _Runner(abc.ABC):
    """`watcher` is told the outcomes and the seconds of each batch that was not stopped."""

    watcher: Watcher | None = None

    def __call__(self, batch: Sequence[Any], stopped: threading.Event, ended: Listener) -> list[Outcome]:
        began, outcomes = time.monotonic(), self._outcomes(batch, stopped, ended)
        if self.watcher is not None and not stopped.is_set():
            self.watcher(outcomes, time.monotonic() - began)
        return outcomes

    @abc.abstractmethod
    def _outcomes(self, batch: Sequence[Any], stopped: threading.Event, ended: Listener) -> list[Outcome]: ...


class LocalRunner(_Runner):
    """Runs in this process: one by one, or on a thread pool."""

    def __init__(self, function: Simulator, executor: futures.ThreadPoolExecutor | None, timeout: float | None):
        self.function, self.executor, self.timeout = function, executor, timeout
        # Even with no executor, since under a mesh each device's batch comes on its own thread.
        self._guard, self._warned_of_sharing = SharedOutputGuard(function), False
        self._timed_threads = TimedThreads()

    def refresh(self) -> None:
        """The function itself is run, so there is no copy to go stale."""

    def _outcomes(self, batch: Sequence[Any], stopped: threading.Event, ended: Listener) -> list[Outcome]:
        def one(index: int) -> Outcome:
            ended(index, outcome := self._guard.run(lambda function: self._run(function, batch[index], stopped)))
            return outcome

        outcomes = list((map if self.executor is None else self.executor.map)(one, range(len(batch))))
        if self._guard.has_delayed_runs and not self._warned_of_sharing:
            self._warned_of_sharing = True
            warnings.warn(SHARED_OUTPUT_WARNING, stacklevel=1)
        return outcomes

    def _run(self, function: Simulator, parameters: Any, stopped: threading.Event) -> Outcome:
        if stopped.is_set():
            return _STOPPED
        if self.timeout is None:
            return outcome_of(function, parameters)
        if can_alarm():
            return run_with_alarm(function, parameters, self.timeout)
        return self._timed_threads.run(function, parameters, self.timeout, stopped)


class RemoteRunner(_Runner):
    """Runs on workers that are sent a copy of the function."""

    def __init__(self, function: Simulator, executor: Any, timeout: float | None):
        self.function, self.executor, self.timeout = function, executor, timeout
        # The user's executor until it breaks, and then its replacement.
        self._current = executor
        self._name = uuid.uuid4().hex
        self._replacing, self._warned_of_sharing = threading.Lock(), False
        self.refresh()

    def refresh(self) -> None:
        """Pack the model as it is now."""
        self._payload: Payload = pack(self.function, pools.initializer_for_children(self.executor, self.timeout))
        self._warned_stale: list[str] = []

    def _outcomes(self, batch: Sequence[Any], stopped: threading.Event, ended: Listener) -> list[Outcome]:
        outcomes, _ = self._run_together(self._working_executor(len(batch)), dict(enumerate(batch)), stopped, ended)
        if lost := {index: parameters for index, parameters in enumerate(batch) if index not in outcomes}:
            outcomes |= self._rerun_one_by_one(lost, stopped, ended)
        return [outcomes.get(index, _STOPPED) for index in range(len(batch))]

    def _working_executor(self, runs: int) -> Any:
        with self._replacing:
            if is_broken := pools.is_broken(self._current):
                pools.kill_workers(self._current)
            if is_broken or self._current is not self.executor:
                # A replacement starts all its workers at once, so it gets only as many as a batch can use.
                workers = min(max(runs, 1), pools.workers_of(self.executor))
                if is_broken or workers > pools.workers_of(self._current):
                    # One that is too small ends by itself, once no other thread's batch holds it.
                    self._current = pools.replacement_for(self.executor, workers)
            return self._current

    def _rerun_one_by_one(self, tasks: dict[int, Any], stopped: threading.Event, ended: Listener) -> dict[int, Outcome]:
        """A dead worker takes a whole process pool down.

        Running what was lost one at a time, on a worker that nothing else uses, shows which run killed it. So only
        that one fails, and the draws do not depend on the scheduling.
        """
        outcomes: dict[int, Outcome] = {}
        pool = None
        try:
            for index, parameters in tasks.items():
                if stopped.is_set():
                    break
                if pool is None or pools.is_broken(pool):
                    pool = pools.replacement_for(self.executor, workers=1)
                alone, cause = self._run_together(pool, {index: parameters}, stopped, ended)
                outcomes[index] = alone.get(index, cause)
        finally:
            if pool is not None:
                pool.shutdown(wait=False)
        return outcomes

    def _run_together(
        self, executor: Any, tasks: dict[int, Any], stopped: threading.Event, ended: Listener
    ) -> tuple[dict[int, Outcome], Failure]:
        """The outcomes that came back, and why the rest did not."""
        outcomes: dict[int, Outcome] = {}
        pending: dict[futures.Future, int] = {}
        payload, stall, cause = self._payload, StallDetector(executor, self.timeout), None

        def submit(index: int, content: bytes | None) -> None:
            task = (run_cached, self._name, payload.digest, content, tasks[index], self.timeout, uuid.uuid4().hex)
            try:
                is_pool = pools.is_process_pool(executor)
                pending[pools.submit(executor, len(tasks), *task) if is_pool else executor.submit(*task)] = index
            except Exception:
                # A pool that breaks meanwhile may raise a closed pipe's error, and not BrokenExecutor.
                if not pools.is_broken(executor):
                    raise

        try:
            for index in tasks:
                submit(index, None)
            while pending and cause is None and not stopped.is_set():
                done, _ = futures.wait(pending, POLL_SECONDS, futures.FIRST_COMPLETED)
                for future in done:
                    index = pending.pop(future)
                    if isinstance(future.exception(), futures.BrokenExecutor) and pools.is_broken(executor):
                        continue
                    if (reply := _reply(future)) is None:
                        submit(index, payload.content)
                    else:
                        outcomes[index] = reply.outcome
                        ended(index, reply.outcome)
                        self._pass_on_warnings(reply)
                stall, cause = (StallDetector(executor, self.timeout), None) if done else (stall, stall.failure())
        finally:
            if cause is not None or pools.is_broken(executor):
                pools.kill_workers(executor)
            for future in pending:
                future.cancel()
        return outcomes, cause or WORKER_DIED

    def _pass_on_warnings(self, reply: Reply) -> None:
        if reply.shares_output and not self._warned_of_sharing:
            self._warned_of_sharing = True
            warnings.warn(SHARED_OUTPUT_WARNING, stacklevel=1)
        if names := [name for name in reply.stale if name not in self._warned_stale]:
            self._warned_stale += names
            warnings.warn(
                f"The workers import {', '.join(names)} for themselves, and hold another version than this process. "
                "Unless you mean that, they run another model than yours. Start new workers after editing a module; "
                "after changing its values, call cloudpickle.register_pickle_by_value(module).",
                stacklevel=1,
            )


def _reply(future: futures.Future) -> Reply | None:
    """Dask reports a dead worker as the task's own exception, and starts another by itself."""
    error = future.exception()
    if isinstance(error, futures.BrokenExecutor):
        raise error
    return future.result() if error is None else Reply(Failure("".join(traceback.format_exception(error))), [])


def runner_for(function: Simulator, executor: Any, timeout: float | None) -> LocalRunner | RemoteRunner:
    if executor is None or isinstance(executor, futures.ThreadPoolExecutor):
        return LocalRunner(function, executor, timeout)
    return RemoteRunner(function, executor, timeout)
