"""Handing runs to a Dask cluster's workers one at a time, so that a worker that is lost or late holds up no others.

Dask's own executor queues tasks on a worker, and they wait there for minutes if its machine freezes.
"""

import collections
import concurrent.futures as futures
import contextlib
import dataclasses
import statistics
import threading
import time
from typing import Any

from .deadlines import POLL_SECONDS
from .stalls import NO_SCHEDULER

# A run is overdue after this many times the usual, and these seconds more for the messages.
_OVERDUE_FACTOR, _OVERDUE_SECONDS = 3.0, 1.0
# A run that ends every worker must not end the cluster.
_MOST_TRIES = 3
_TIMED_RUNS = 100


@dataclasses.dataclass(eq=False)
class _Run:
    task: tuple[Any, ...]
    answer: futures.Future = dataclasses.field(default_factory=futures.Future)
    workers: list[str] = dataclasses.field(default_factory=list)
    """Those that it has been sent to."""

    def fail(self, error: BaseException) -> None:
        with contextlib.suppress(futures.InvalidStateError):
            self.answer.set_exception(error)


@dataclasses.dataclass(eq=False)
class _Try:
    run: _Run
    worker: str
    remote: Any
    began: float


class Dispatcher(futures.Executor):
    """A lost worker's run is sent again. An overdue one also goes to an idle worker, and the first answer counts."""

    def __init__(self, client: Any):
        # As in Dask's own executor, which `pools.dask_client_of` reads.
        self._client = client
        self._waiting: collections.deque[_Run] = collections.deque()
        self._tries: list[_Try] = []
        self._seconds: collections.deque[float] = collections.deque(maxlen=_TIMED_RUNS)
        self._changed = threading.Condition()
        self._ended: BaseException | None = None
        threading.Thread(target=self._serve, daemon=True).start()

    def submit(self, *task: Any) -> futures.Future:  # type: ignore[override]
        with self._changed:
            if self._ended is not None:
                raise self._ended
            self._waiting.append(run := _Run(task))
            self._changed.notify()
        return run.answer

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._end("The connection to the Dask scheduler was closed.")

    def _end(self, reason: str) -> None:
        with self._changed:
            self._ended = self._ended or futures.BrokenExecutor(reason)
            for run in [*self._waiting, *(each.run for each in self._tries)]:
                run.fail(self._ended)
            self._changed.notify()

    def _serve(self) -> None:
        threads: dict[str, int] = {}
        counted = -POLL_SECONDS
        try:
            while self._ended is None:
                if (self._waiting or self._tries) and time.monotonic() - counted >= POLL_SECONDS:
                    threads, counted = self._client.nthreads(), time.monotonic()
                with self._changed:
                    for each in [each for each in self._tries if each.worker not in threads]:
                        self._lose(each)
                    self._hand_out(threads)
                    self._changed.wait(POLL_SECONDS)
        except Exception as error:  # Dask has no one error for a scheduler that is gone.
            self._end(f"{NO_SCHEDULER} ({error}).")

    def _hand_out(self, threads: dict[str, int]) -> None:
        free = collections.Counter(threads) - collections.Counter(each.worker for each in self._tries)
        while self._waiting and +free:
            if not (run := self._waiting.popleft()).answer.done():
                self._send(run, free, list(free))
        for run in self._overdue():
            if others := [worker for worker in +free if worker not in run.workers]:
                self._send(run, free, others)

    def _overdue(self) -> list[_Run]:
        if not self._seconds:
            return []
        limit = _OVERDUE_FACTOR * statistics.median(self._seconds) + _OVERDUE_SECONDS
        latest = {each.run: each.began for each in self._tries if not each.run.answer.done()}
        late = [run for run, began in latest.items() if time.monotonic() - began > limit]
        return [run for run in late if len(run.workers) < _MOST_TRIES]

    def _send(self, run: _Run, free: collections.Counter[str], among: list[str]) -> None:
        # A worker that has a run already may be the one that is stuck.
        busy = collections.Counter(each.worker for each in self._tries)
        worker = min((worker for worker in among if free[worker] > 0), key=busy.__getitem__)
        free[worker] -= 1
        run.workers.append(worker)
        remote = self._client.submit(*run.task, workers=[worker], allow_other_workers=False, pure=False)
        self._tries.append(attempt := _Try(run, worker, remote, time.monotonic()))
        # The answer is fetched from the worker, which may freeze meanwhile, so each is awaited on its own thread.
        threading.Thread(target=self._await, args=(attempt,), daemon=True).start()

    def _await(self, attempt: _Try) -> None:
        from distributed import KilledWorker

        try:
            value = attempt.remote.result()
        except (KilledWorker, futures.CancelledError):
            with self._changed:
                self._lose(attempt)
            return
        except Exception as error:
            attempt.run.fail(error)
        else:
            # None only asks for the model, and is no measure of a run.
            with self._changed:
                self._seconds.extend([time.monotonic() - attempt.began] * (value is not None))
            with contextlib.suppress(futures.InvalidStateError):
                attempt.run.answer.set_result(value)
        with self._changed:
            self._tries = [each for each in self._tries if each is not attempt]
            self._changed.notify()

    def _lose(self, attempt: _Try) -> None:
        if attempt not in self._tries:
            return
        if self._client.status != "running":
            # The parameters are not to blame, so this must not count as a failed run.
            self._end(f"{NO_SCHEDULER}.")
        self._tries.remove(attempt)
        # Unlike `cancel`, this waits for no reply, and the lock is held.
        attempt.remote.release()
        if not any(each.run is attempt.run for each in self._tries):
            if len(attempt.run.workers) < _MOST_TRIES:
                self._waiting.appendleft(attempt.run)
            else:
                attempt.run.fail(RuntimeError(f"This run was sent to {_MOST_TRIES} workers, and each was lost."))
        self._changed.notify()
