"""Reading a prior's arguments: their labels, their shapes, and what rounding does to them."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from ..._base.caution import caution
from ..._base.checks import (
    is_traced,
    require,
    require_finite,
    require_no_overflow,
    require_no_underflow,
    require_positive,
)
from ..._base.labels import Axes, aligned, padded
from ..._base.reading import Floats, float_type, in_float32, read, read_axes, rounded
from .quantiles import largest_value, least_positive

Shape = int | tuple[int, ...] | None
FARTHEST_COORDINATE = 40
NOT_CONTINUOUS = (
    "is discrete. Use kzs.Integer(low, high) for equally likely whole numbers, or kzs.Categorical(probabilities) "
    "for 0, 1, 2 and so on with any probabilities."
)
_OFFSET = "subtract an offset from the parameter and add it back in the model"


def joint_shape(name: str, shape: Shape, *settings: Floats) -> tuple[int, ...]:
    shapes = [setting.shape for setting in settings]
    wanted = None if shape is None else tuple(int(size) for size in np.atleast_1d(shape))
    try:
        joint = np.broadcast_shapes(*shapes, wanted or ())
    except ValueError:
        joint = None
    if joint is None or (wanted is not None and joint != wanted):
        target = "together" if wanted is None else f"to shape={wanted}"
        raise ValueError(f"{name}: arguments of shapes {shapes} do not broadcast {target}.")
    return joint


def read_settings(name: str, shape: Shape, **settings: Any) -> tuple[list[Floats], tuple[int, ...], Axes]:
    """The arrays, their joint shape and their labels. The first labelled one with the most axes sets the order."""
    axes = {key: read_axes(value) for key, value in settings.items()}
    leader = max(axes, key=lambda key: len(axes[key]))
    arrays = [
        aligned(read(value, f"{name}'s {key}"), axes[key], axes[leader], f"{name}'s {key}", f"its {leader}")
        for key, value in settings.items()
    ]
    joint = joint_shape(name, shape, *arrays)
    return arrays, joint, padded(axes[leader], joint)


def check_location_and_scale(name: str, loc: Floats, scale: Floats) -> None:
    require_finite(loc, f"{name}'s loc")
    require_positive(scale, f"{name}'s scale")
    require_no_underflow(scale, f"{name}'s scale")
    require(
        lambda loc, scale: np.abs(loc) / FARTHEST_COORDINATE + scale < np.finfo(float_type()).max / FARTHEST_COORDINATE,
        f"{name} with loc {{}} and scale {{}} overflows {in_float32('choose other units')}",
        loc,
        scale,
    )


def check_positive(name: str, **settings: Floats) -> None:
    for key, setting in settings.items():
        require_positive(setting, f"{name}'s {key}")
        require_no_underflow(setting, f"{name}'s {key}")
        require_no_overflow(setting, f"{name}'s {key}")


def as_whole(value: Floats, name: str) -> Int[Array, "..."]:
    """In JAX's current integer type."""
    dtype = jax.dtypes.canonicalize_dtype(int)
    if is_traced(value):
        return jax.numpy.round(value).astype(dtype)
    require(lambda x: np.isfinite(x) & (x == np.round(x)), f"{name} must be a whole number, but is {{}}", value)
    # Values pass through floats on their way to and from the coordinates.
    message = f"{name} is {{}}, too large to be held exactly {in_float32(_OFFSET)}"
    require(lambda x: np.abs(x) <= 2 / np.finfo(float_type()).eps, message, value)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value, dtype))


def check_log_scale(loc: Floats, scale: Floats) -> None:
    if is_traced((loc, scale)):
        return
    meaning = "LogNormal's loc and scale describe the natural log: for a median m, give loc=np.log(m)"
    least, most = np.log(least_positive()), np.log(largest_value())
    message = f"{meaning}. The median exp({{}}) is out of range {in_float32('choose other units')}"
    require(lambda loc: (least < loc) & (loc < most), message, loc)
    if np.any((loc > 30) & (scale > 3)):
        caution(f"{meaning}. This prior's median is {np.exp(np.max(loc)):.3g}.")
    elif np.any((loc - 3 * scale < least) | (loc + 3 * scale > most)):
        caution(
            f"{meaning}. Part of this prior lies outside {least_positive():.0e} to {largest_value():.0e}, and is "
            f"held at those limits {in_float32('lower the scale')}."
        )


def check_finite_width(name: str, low: Floats, high: Floats) -> None:
    for bound, key in ((low, "low"), (high, "high")):
        require_finite(bound, f"{name}'s {key}")
        require_no_overflow(bound, f"{name}'s {key}")
    message = f"{name}'s width, from {{}} to {{}}, overflows {in_float32('narrow it')}"
    require(lambda low, high: high / 2 - low / 2 <= np.finfo(float_type()).max / 2, message, low, high)


def _rounded_towards(bound: Floats, direction: float) -> Floats:
    if is_traced(bound):
        return bound
    nearest = rounded(np.asarray(bound))
    outward = (nearest < bound if direction > 0 else nearest > bound) & np.isfinite(nearest)
    inward = np.where(outward, np.nextafter(nearest, np.array(direction, nearest.dtype)), nearest)
    # XLA reads a subnormal number as zero, which may be on the wrong side of the bound.
    tiny = np.finfo(nearest.dtype).tiny
    flushed = (np.abs(inward) < tiny) & (np.sign(bound) == np.sign(direction))
    return np.where(flushed, np.sign(direction) * tiny, inward).astype(float)


def inner_bounds(name: str, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The bounds in the current precision, rounded inward, so that no model is run outside the user's own."""
    require(np.less, f"{name} needs low < high, but low is {{}} and high is {{}}", low, high)
    inner_low, inner_high = _rounded_towards(low, np.inf), _rounded_towards(high, -np.inf)
    if is_traced((low, high)):
        return inner_low, inner_high
    lows, highs, inner_lows, inner_highs = np.broadcast_arrays(low, high, inner_low, inner_high)

    def first(where: Any) -> str:
        return f"{name}'s bounds {lows[where].flat[0].item()!r} and {highs[where].flat[0].item()!r}"

    with np.errstate(over="ignore", invalid="ignore"):
        empty = ~(np.nextafter(rounded(inner_lows), rounded(inner_highs)) < inner_highs)
        narrowed = inner_highs - inner_lows < 0.99 * (highs - lows)
    if empty.any():
        raise ValueError(f"{first(empty)} have no number between them {in_float32(_OFFSET)}.")
    if narrowed.any():
        caution(f"{first(narrowed)} lose over 1% of their width to rounding {in_float32(_OFFSET)}.")
    return inner_low, inner_high


def check_truncation(loc: Floats, scale: Floats, low: Floats, high: Floats) -> None:
    if is_traced((loc, scale, low, high)):
        return
    # The log of the mass is half this squared, and its rounding error is the density's relative error.
    distance = np.max(np.maximum(low - loc, loc - high) / scale, initial=0)
    if distance > 0.1 / np.sqrt(np.finfo(float_type()).eps):
        caution(
            f"TruncatedNormal's bounds, which are in the parameter's units, lie {distance:.3g} scales from its loc. "
            f"That is too far for its shape to be computed well {in_float32('move loc closer')}."
        )
