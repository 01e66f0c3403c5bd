"""What one run of an outside model comes to: real numbers, or a failure as a value."""

import subprocess
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

Simulator = Callable[[Any], Any]
# The exit codes of a shell, or of Windows, for a program that it cannot find or start.
NO_SUCH_PROGRAM = (126, 127, 9009)


class Failure(NamedTuple):
    """`is_of_set_up` if the parameters are not to blame, as when the model's program is missing."""

    report: str
    is_of_set_up: bool = False


Outcome = np.ndarray | Failure


def timed_out(timeout: float) -> Failure:
    return Failure(f"TimeoutError: the model ran for longer than timeout={timeout:g} seconds.")


def outcome_of(function: Simulator, parameters: Any) -> Outcome:
    try:
        output = function(parameters)
    except (Exception, SystemExit) as error:
        return Failure(traceback.format_exc(), _is_of_set_up(error))
    try:
        return output if isinstance(output, Failure) else as_reals(output)
    except Exception as error:
        return Failure(
            f"The model must return an array of real numbers, but returned the {type(output).__name__} "
            f"{output!r:.80}. {error}"
        )


def _is_of_set_up(error: BaseException) -> bool:
    if isinstance(error, subprocess.CalledProcessError):
        return error.returncode in NO_SUCH_PROGRAM
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    if isinstance(error, FileNotFoundError | PermissionError):
        # Any other missing file may be the output of a run that diverged.
        return frame.f_globals is vars(subprocess)
    # So too a local variable may be unset only because a loop did not converge.
    return isinstance(error, ImportError | SyntaxError | NameError) and not isinstance(error, UnboundLocalError)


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
