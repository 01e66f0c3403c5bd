"""Choosing between float32 and float64 for the command."""

import warnings
from collections.abc import Callable

import jax

from .._base.devices import current_device
from .._problem.case import Case
from .._problem.model.posterior import Posterior
from .._results.precision import float32_doubt


def set_precision(float32: bool) -> None:
    jax.config.update("jax_enable_x64", not float32)


def is_float32() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == "float32"


def begins_in_float32(float32: bool, float64: bool) -> bool:
    """From the two flags. A TPU has nothing else."""
    if float32 and float64:
        raise ValueError("Give --float32 or --float64, not both.")
    return float32 or (current_device().platform == "tpu" and not float64)


def for_this_device(case: Case, build: Callable[[], Case]) -> Case:
    """Most GPUs are many times slower in float64, so there a case is built again in float32 if that will do.

    Float64 comes first so that a module which the user's file imports, and which runs only once, loses no digits.
    """
    if current_device().platform != "gpu" or is_float32():
        return case
    # The device does little for an outside model, and finite differences need the digits.
    if Posterior(case.problem).evaluator(1).local.calls_host:
        return case
    narrow = _in_float32(build)
    if isinstance(narrow, Case):
        print("Using float32, which is enough for this problem. --float64 overrides that.", flush=True)
        return narrow
    set_precision(float32=False)
    print(f"Using float64, since {narrow}. --float32 overrides that.", flush=True)
    return case


def _in_float32(build: Callable[[], Case]) -> Case | str:
    """The case, or why not."""
    set_precision(float32=True)
    # Any other warning has been shown already.
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            case = build()
            doubt = float32_doubt(case.problem) if is_float32() else "the problem's own code asks for it"
        except Exception:  # The same code has just worked in float64.
            return "the problem cannot be built or run in float32"
    if doubt is None and any("in float32" in str(warning.message) for warning in caught):
        return "float32 would round the problem's settings"
    return doubt or case
