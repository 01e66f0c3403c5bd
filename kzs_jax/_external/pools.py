"""What a `ProcessPoolExecutor` has no public way to do."""

import concurrent.futures as futures
import functools
import signal
import threading
import weakref
from collections.abc import Callable
from typing import Any

from .programs import kill_tree

_submitting = threading.Lock()
# A pool takes a moment to notice that its workers are gone, and must get no runs meanwhile.
_killed: weakref.WeakSet[futures.Executor] = weakref.WeakSet()


def _is_standard(executor: Any) -> bool:
    return isinstance(executor, futures.ProcessPoolExecutor)


def is_process_pool(executor: Any) -> bool:
    """Whether it is the user's `ProcessPoolExecutor`, or a pool that has replaced it."""
    return _is_standard(executor) or hasattr(executor, "is_replacement")


def is_broken(executor: Any) -> bool:
    if not is_process_pool(executor):
        return False
    return executor in _killed or (bool(executor._broken) if _is_standard(executor) else executor.is_broken())


def has_dropped_runs(executor: Any) -> bool:
    """A standard pool that breaks during a submission can leave that run's future pending for ever."""
    return _is_standard(executor) and is_broken(executor)


def submit(pool: Any, workers: int, *task: Any) -> futures.Future:
    """Submit a task, starting workers only while there are fewer than `workers`, and before the task can run.

    Left alone, a standard pool queues a task and then starts a worker. If the task kills another worker meanwhile,
    the pool is torn down under the new one's feet; and if it kills the new one, the pool may never notice.
    """
    if not _is_standard(pool) or not pool._safe_to_dynamically_spawn_children:
        return pool.submit(*task)
    with _submitting:
        most = pool._max_workers
        with pool._shutdown_lock:
            while not (pool._broken or pool._shutdown_thread) and len(pool._processes) < min(workers, most):
                pool._spawn_process()
        pool._max_workers = min(workers, most)
        try:
            return pool.submit(*task)
        finally:
            pool._max_workers = most


def kill_workers(pool: Any) -> None:
    """Kill the workers and their programs. Other models that share the pool then find it broken, and replace it.

    loky's own `kill_workers` ends children before their parents, which lets a script start its next command.
    """
    _killed.add(pool)
    with _submitting:
        for process in list((pool._processes or {}).values()):
            if process.is_alive():
                kill_tree(process.pid)
        pool.shutdown(wait=True)


def replacement_for(pool: Any, workers: int) -> futures.Executor:
    """A new pool with the settings of the user's `pool`."""
    from .replacements import ReplacementPool

    context, initializer, arguments = pool._mp_context, pool._initializer, pool._initargs
    # loky has no such limit.
    if tasks := pool._max_tasks_per_child:
        return futures.ProcessPoolExecutor(workers, context, initializer, arguments, max_tasks_per_child=tasks)
    return ReplacementPool(workers, context=context, initializer=initializer, initargs=arguments)


def initializer_for_children(executor: Any, timeout: float | None) -> Callable[[], Any] | None:
    """The pool's initializer, if the model will run in its workers' children, which would otherwise miss it."""
    if timeout is None or hasattr(signal, "setitimer") or not is_process_pool(executor) or not executor._initializer:
        return None
    return functools.partial(executor._initializer, *executor._initargs)


def dask_client_of(executor: Any) -> Any:
    """None unless it is Dask's. Users may pass `client.get_executor()`, which has no public way back to its client."""
    client = getattr(executor, "_client", executor)
    return client if hasattr(client, "nthreads") else None


def workers_of(executor: Any) -> int:
    """As far as it tells: the standard library's pools, Dask and MPI do."""
    if (client := dask_client_of(executor)) is not None:
        return sum(client.nthreads().values())
    # `submit` lowers the number for a moment.
    with _submitting:
        return getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", 1)
