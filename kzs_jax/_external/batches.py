"""Running a batch on an executor, and outliving its workers."""

import concurrent.futures as futures
import hashlib
import traceback
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle

from . import worker
from .worker import Failure, Outcome

# Seconds past the time-out before a silent process pool is taken to be stuck. It covers starting the workers.
_GRACE = 30.0


class BatchRunner:
    def __init__(self, function: Callable[[Any], Any], executor: Any, timeout: float | None):
        self.function, self.executor, self.timeout = function, executor, timeout
        self.token = ""
        self.parcel: bytes | None = None
        self.refresh()

    def refresh(self) -> None:
        """Pack the model as it is now. An unchanged one keeps its token, so workers need not get it again."""
        if self.executor is not None and not isinstance(self.executor, futures.ThreadPoolExecutor):
            try:
                self.parcel = cloudpickle.dumps(self.function)
            except Exception as error:
                raise TypeError(
                    f"The model cannot be sent to the executor's workers ({error}). Open files and connections "
                    "inside the function, or use a ThreadPoolExecutor."
                ) from error
            self.token = hashlib.sha256(self.parcel).hexdigest()

    def __call__(self, batch: Sequence[Any]) -> list[Outcome]:
        if self.executor is None:
            return [worker.run(self.function, parameters, self.timeout) for parameters in batch]
        outcomes, _ = self._run_together(dict(enumerate(batch)))
        # A dead worker takes a whole process pool down. Running what was lost one at a time shows which
        # run killed it, so that only that one fails and the draws do not depend on the scheduling.
        for index in sorted(set(range(len(batch))) - set(outcomes)):
            alone, cause = self._run_together({index: batch[index]})
            outcomes[index] = alone.get(index, cause)
        return [outcomes[index] for index in range(len(batch))]

    def _submit(self, parameters: Any, with_model: bool) -> futures.Future:
        if self.parcel is None:
            return self.executor.submit(worker.run, self.function, parameters, self.timeout)
        parcel = self.parcel if with_model else None
        return self.executor.submit(worker.run_cached, self.token, parcel, parameters, self.timeout, uuid.uuid4().hex)

    def _run_together(self, tasks: dict[int, Any]) -> tuple[dict[int, Outcome], Failure]:
        """The outcomes that came back, and why the rest did not."""
        outcomes: dict[int, Outcome] = {}
        is_pool = isinstance(self.executor, futures.ProcessPoolExecutor)
        patience = 2 * self.timeout + _GRACE if is_pool and self.timeout is not None else None
        cause = Failure("")
        try:
            pending = {self._submit(parameters, with_model=False): index for index, parameters in tasks.items()}
            while pending:
                done, _ = futures.wait(pending, patience, futures.FIRST_COMPLETED)
                if not done:
                    cause = worker.timed_out(self.timeout or 0)
                    break
                for future in done:
                    index = pending.pop(future)
                    if (outcome := _outcome(future)) is None:
                        pending[self._submit(tasks[index], with_model=True)] = index
                    else:
                        outcomes[index] = outcome
        except (RuntimeError, OSError):
            # A pool that breaks while it starts a worker may raise a closed pipe's error, not BrokenExecutor.
            if not (is_pool and self.executor._broken):
                raise
            cause = Failure("A worker process died while it ran the model.\n" + traceback.format_exc())
        if len(outcomes) < len(tasks):
            self.executor = _replacement(self.executor)
        return outcomes, cause


def _outcome(future: futures.Future) -> Outcome | None:
    """Dask reports a dead worker as the task's own exception, and starts another by itself."""
    error = future.exception()
    if isinstance(error, futures.BrokenExecutor):
        raise error
    return future.result() if error is None else Failure("".join(traceback.format_exception(error)))


def _replacement(pool: Any) -> futures.ProcessPoolExecutor:
    """A process pool cannot be repaired, and has no public way to read its settings or kill its workers."""
    for process in list((pool._processes or {}).values()):
        process.kill()
    pool.shutdown(wait=True, cancel_futures=True)
    return futures.ProcessPoolExecutor(
        pool._max_workers,
        pool._mp_context,
        pool._initializer,
        pool._initargs,
        max_tasks_per_child=pool._max_tasks_per_child,
    )
