"""What ends a run early: Ctrl-C, or an error that the model raises inside compiled code."""

import contextlib
import logging
import re
import signal
import threading
from collections.abc import Iterator
from typing import Any

_EQUINOX_ERROR = re.compile(r"EquinoxRuntimeError: (?:Above is the stack.*?\n\n)?(.+)")


@contextlib.contextmanager
def deferred_interrupt(pressed: threading.Event) -> Iterator[None]:
    """Note a first Ctrl-C, so that the run can stop between segments. A second one raises as usual."""

    def note(*_: Any) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def solver_complaint(error: BaseException) -> str | None:
    """A short message for a failed check of Diffrax or another Equinox library; None for any other error."""
    if not (found := _EQUINOX_ERROR.findall(str(error))):
        return None
    return (
        f'The model raised an error: "{found[-1].strip()}" Pass throw=False to its solver, as in '
        "diffrax.diffeqsolve(..., throw=False). A solve that fails then counts as a failed run, and is rejected."
    )


@contextlib.contextmanager
def without_solver_tracebacks() -> Iterator[None]:
    """JAX logs the whole traceback of such a check, before it raises the same."""

    def is_other(entry: logging.LogRecord) -> bool:
        return not (entry.exc_info and "EquinoxRuntimeError" in type(entry.exc_info[1]).__name__)

    logger = logging.getLogger("jax._src.callback")
    logger.addFilter(is_other)
    try:
        yield
    finally:
        logger.removeFilter(is_other)
