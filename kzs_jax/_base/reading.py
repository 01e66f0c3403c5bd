"""Users' numbers, in whatever container they come, as float arrays of our own."""

import datetime
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .caution import caution
from .labels import Axes, Axis, aligned, axes_of, has_labels, same_labels

Floats = Float[np.ndarray, "..."] | Float[Array, "..."]
"""Float64 on the host, where arithmetic compiles nothing, unless the value is traced."""

USE_FLOAT64 = 'Call jax.config.update("jax_enable_x64", True) before building anything'


def float_type() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)


def in_float32(remedy: str) -> str:
    """The end of a message about a limit of the current precision."""
    if float_type() == np.float32:
        return f"in float32. {USE_FLOAT64}, or {remedy}"
    return f"in float64. {remedy[0].upper()}{remedy[1:]}"


def read(value: Any, name: str) -> Floats:
    """A copy of `value`. Whatever marks an entry as missing becomes NaN: a mask, None, or pandas' NA."""
    try:
        if value is None:
            raise TypeError
        return _read(value, name)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r:.80}.") from error


def _read(value: Any, name: str) -> Floats:
    if isinstance(value, jax.core.Tracer):
        if jnp.iscomplexobj(value):
            raise TypeError
        return jnp.asarray(value, float)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int, np.float64}:
        return _stacked(value, name)
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return np.array(np.nan)
    value = _without_units(value, name)
    if isinstance(value, np.ma.MaskedArray):
        present = ~np.ma.getmaskarray(value)
        array = np.full(value.shape, np.nan)
        array[present] = _read(np.asarray(value)[present], name)
        return array
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError
    if array.dtype.kind in "mM":
        caution(
            f"{name} holds times ({array.dtype}), which are read as counts of that type's unit. Convert them to "
            "numbers in the model's unit, as (times - origin) / np.timedelta64(1, 'D') does."
        )
        return np.where(np.isnat(array), np.nan, array.astype(float))
    if array.dtype == object and array.ndim:
        return _stacked(array.tolist(), name)
    return array.astype(float)


def _stacked(parts: Any, name: str) -> Floats:
    arrays = [_read(part, name) for part in parts]
    if shared := _shared_axes(parts):
        arrays = [aligned(array, axes_of(part), shared, name, name) for array, part in zip(arrays, parts, strict=True)]
    return jnp.array(arrays) if any(isinstance(array, jax.Array) for array in arrays) else np.array(arrays)


def _shared_axes(parts: Any) -> Axes:
    """The first part's axes, if all the parts have its labels. One series for each year, say, does not."""
    if parts and all(map(has_labels, parts)):
        first = axes_of(parts[0])
        others = map(axes_of, parts[1:])
        if all(same_labels(axes, first) or same_labels(axes[::-1], first) for axes in others):
            return first
    return ()


def read_axes(value: Any) -> Axes:
    """The labels of what `read` gives."""
    if isinstance(value, list | tuple):
        shared = _shared_axes(value)
        return (Axis(len(value)), *shared) if shared else ()
    return axes_of(value)


def _without_units(value: Any, name: str) -> Any:
    """The magnitude of a pint or an astropy quantity."""
    for number, unit in (("magnitude", "units"), ("value", "unit")):
        if hasattr(type(value), number) and hasattr(type(value), unit) and not _is_time(value):
            if str(getattr(value, unit) or "") not in ("", "dimensionless"):
                caution(
                    f"{name} has units ({getattr(value, unit)}), which are dropped and not converted. Convert the "
                    f"data, noise and priors to the model's units, and pass their .{number}."
                )
            return getattr(value, number)
    return value


def _is_time(value: Any) -> bool:
    """A pandas Timestamp or Timedelta has a value and a unit too, but that value is not in that unit."""
    return isinstance(value, datetime.date | datetime.timedelta)


def rounded(array: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """A copy in JAX's current float type."""
    with np.errstate(over="ignore"):
        return np.array(array, float_type())


def on_device(array: Floats) -> Float[Array, "..."]:
    """In JAX's current float type. This compiles nothing, and shares no memory with `array`."""
    if isinstance(array, jax.core.Tracer):
        return array
    # Constants stay readable inside a caller's jit, so that they are still checked.
    with jax.ensure_compile_time_eval():
        return jax.device_put(rounded(np.asarray(array)))
