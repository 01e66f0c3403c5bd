"""Keeping worker processes from reserving the GPU.

JAX takes three quarters of a GPU's memory with its first array. In a worker, that array may be in the model's
closure, or in a prior at the top of the user's script, which each worker imports before it is given a task.
"""

import multiprocessing
import os
import sys


def leave_gpu_unreserved() -> None:
    """A model can still compute there, and then takes memory as it needs it."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def leave_gpu_unreserved_in_workers() -> None:
    """To be called on import, which comes before the user's arrays."""
    if _is_worker():
        leave_gpu_unreserved()
    elif hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=leave_gpu_unreserved)


def _is_worker() -> bool:
    """Of a process pool, Dask or MPI, even while it is still importing the user's script."""
    is_starting = getattr(multiprocessing.current_process(), "_inheriting", False)
    is_mpi_worker = getattr(sys.modules.get("__main__"), "__name__", "") == "__worker__"
    return is_starting or is_mpi_worker or multiprocessing.parent_process() is not None
