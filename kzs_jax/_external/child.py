"""A process that runs the model for a worker that cannot interrupt itself, as on Dask and Windows.

It is started with `subprocess`, because `multiprocessing` lets no daemonic worker have children.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from typing import IO, Any

import cloudpickle

from .outcomes import Failure, timed_out
from .programs import kill_tree

# The pipes move aside before any import, so that nothing the model prints or reads can touch them.
_PROGRAM = """
import os, sys
pipes = open(os.dup(0), "rb"), open(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from kzs_jax._external.child import serve
serve(*pipes)
"""
_CLOSED = Failure("A worker's child process died while it ran the model.")


class Child:
    """Kept from run to run, and killed when one is late."""

    def __init__(self) -> None:
        command = [sys.executable, "-u", "-c", _PROGRAM, *map(str, sys.path)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._replies = _read_in_background(self._process.stdout, on_close=self._process.wait)
        self._end = weakref.finalize(self, _end, self._process)

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def ask(self, function: Callable[..., Any], *arguments: Any, timeout: float | None = None) -> Any:
        """`function(*arguments)`, computed in the child, or a `Failure` if it dies or is late."""
        with contextlib.suppress(OSError):
            _send(self._process.stdin, (function, arguments))
        try:
            reply = self._replies.get(timeout=timeout)
        except queue.Empty:
            self._end()
            return timed_out(timeout or 0)
        if reply is _CLOSED:
            self._end()
        return reply


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """The child's side. It ends with its parent, even in the middle of a run."""
    messages = _read_in_background(requests, lambda: kill_tree(os.getpid()))
    while (request := messages.get()) is not _CLOSED:
        function, arguments = request
        _send(replies, function(*arguments))


def _end(process: Any) -> None:
    if process.poll() is None:
        kill_tree(process.pid)
    process.wait()
    with contextlib.suppress(OSError):
        process.stdin.close()


def _send(pipe: Any, message: Any) -> None:
    pipe.write(cloudpickle.dumps(message))
    pipe.flush()


def _read_in_background(pipe: Any, on_close: Callable[[], Any]) -> queue.SimpleQueue:
    """A thread reads the pipe, since Windows cannot wait on one with a time-out."""
    messages: queue.SimpleQueue = queue.SimpleQueue()

    def read() -> None:
        try:
            with pipe, contextlib.suppress(EOFError, pickle.UnpicklingError):
                while True:
                    # The pipe's other end is our own parent or child; never a file.
                    messages.put(pickle.load(pipe))
        finally:
            messages.put(_CLOSED)
            on_close()

    threading.Thread(target=read, daemon=True).start()
    return messages
