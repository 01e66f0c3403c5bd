"""The loky pools that take over when a user's process pool breaks.

loky starts all its workers before any run, fails every pending run when one dies, and kills the programs that the
other workers had started. Import this module only once it is needed: loky patches `multiprocessing` on import.
"""

import math
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from typing import Any

import loky
from loky import process_executor


class ReplacementPool(loky.ProcessPoolExecutor):
    is_replacement = True

    def submit(self, *task: Any) -> Future:
        return super().submit(_run_without_memory_limit, *task)

    def is_broken(self) -> bool:
        """loky tells only by refusing a task."""
        try:
            super().submit(int)
        except (BrokenExecutor, process_executor.ShutdownExecutorError):
            return True
        return False


def _run_without_memory_limit(function: Callable[..., Any], *arguments: Any) -> Any:
    """loky restarts a worker that grows by 300 MB, so a larger model would be sent and unpacked over and over.

    Its public setting is an environment variable, which would not reach a forked worker.
    """
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    return function(*arguments)
