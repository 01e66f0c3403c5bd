"""What one run of an outside model comes to: real numbers, or a failure as a value."""

import threading
import traceback
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

Simulator = Callable[[Any], Any]


class Failure(NamedTuple):
    report: str


Outcome = np.ndarray | Failure


def timed_out(timeout: float) -> Failure:
    return Failure(f"TimeoutError: the model ran for longer than timeout={timeout:g} seconds.")


def outcome_of(function: Simulator, parameters: Any) -> Outcome:
    try:
        output = function(parameters)
    except (Exception, SystemExit):
        return Failure(traceback.format_exc())
    try:
        return output if isinstance(output, Failure) else as_reals(output)
    except Exception as error:
        return Failure(
            f"The model must return an array of real numbers, but returned the {type(output).__name__} "
            f"{output!r:.80}. {error}"
        )


def as_reals(output: Any) -> np.ndarray:
    """A copy, since a model may reuse its buffer, with NaN for whatever is masked or missing."""
    if isinstance(output, Mapping):
        raise TypeError("Give output_shape as a dict with the same keys, or join its values in the order of the data.")
    if isinstance(output, list | tuple) and not all(isinstance(item, float | int) for item in output):
        # NumPy drops the masks of a list's items.
        return np.array([as_reals(item) for item in output])
    values = np.asarray(output)
    if values.dtype.kind in "mM":
        raise TypeError("Dates and durations have no one unit: divide a duration by np.timedelta64(1, 'D'), say.")
    if np.ma.isMaskedArray(output) or hasattr(output, "isna"):
        missing = np.ma.getmaskarray(output) if np.ma.isMaskedArray(output) else np.asarray(output.isna())
        reals = np.full(values.shape, np.nan)
        reals[~missing] = as_reals(values[~missing])
        return reals
    if values.dtype.kind == "c":
        if np.any(values.imag != 0):
            raise TypeError("Return the real part, the modulus, or the real and imaginary parts side by side.")
        values = values.real
    return values.astype(float)


class BufferWatch:
    """A model for threads to share. It warns if two of them are handed the same memory as their output."""

    def __init__(self, function: Simulator):
        self.function = function
        self._has_warned = False
        # Holding the arrays stops a fresh one from being put where an old one was.
        self._latest: dict[int, list[np.ndarray]] = {}

    def __call__(self, parameters: Any) -> Any:
        output, thread = self.function(parameters), threading.get_ident()
        parts = jax.tree.leaves(output)
        # One array of NaN may well stand for every failure.
        mine = [x for x in parts if isinstance(x, np.ndarray) and x.dtype.kind == "f" and np.isfinite(x).all()]
        if mine:
            self._latest[thread] = mine
            others = [array for other, arrays in self._latest.copy().items() if other != thread for array in arrays]
            if not self._has_warned and any(np.shares_memory(one, array) for one in mine for array in others):
                self._has_warned = True
                warnings.warn(
                    "The model returned the same array on two threads. If it writes to that array, runs overwrite "
                    "one another and the posterior is wrong. Make a new array in each run, or use processes.",
                    stacklevel=1,
                )
        return output
