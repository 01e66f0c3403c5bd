"""Reading a field's arguments, of which the settings may be numbers or priors."""

import numbers
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._base.checks import is_traced, require, require_finite, require_no_overflow
from ..._base.labels import Axes
from ..._base.reading import on_device, read
from .base import Prior, is_prior
from .circulant import MATERN, Sizes
from .conditional import Conditional, Fixed
from .padding import LengthRange
from .settings import check_positive, joint_shape, read_settings
from .sources import as_prior, is_distribution

_NAME = "GaussianField"
# Standard normal coordinates: the 99.9% point, and one that a chain may well reach.
_LIKELY, _REACHABLE = 3.09, 5.0


def is_unknown(setting: Any) -> bool:
    return any(map(is_distribution, jax.tree.leaves(setting, is_leaf=is_distribution)))


def read_grid(shape: Any) -> Sizes:
    sizes = tuple(shape) if np.iterable(shape) else (shape,)
    if not 1 <= len(sizes) <= 3 or not all(isinstance(size, numbers.Integral) and int(size) > 0 for size in sizes):
        raise ValueError(
            f"{_NAME}'s shape must be 1 to 3 positive whole numbers of cells, such as (40, 60), not {shape!r:.60}."
        )
    return tuple(map(int, sizes))


def read_spacing(spacing: Any, grid: Sizes) -> tuple[float, ...]:
    steps = _known(spacing, "spacing")
    _require_one_or_each(steps.shape, "spacing", grid)
    check_positive(_NAME, spacing=steps)
    return tuple(np.broadcast_to(steps, len(grid)).tolist())


def read_lengths(corr_length: Any, grid: Sizes) -> Any:
    """An array, a prior, or a tuple of a prior for each axis."""
    if not (isinstance(corr_length, list | tuple) and is_unknown(corr_length)):
        lengths = _positive(corr_length, "corr_length")
        _require_one_or_each(lengths.shape, "corr_length", grid)
        return lengths
    each = [_positive(length, "corr_length") for length in corr_length]
    for length in each:
        _require_one_or_each((len(each), *length.shape), "corr_length", grid)
    return tuple(length if is_prior(length) else Fixed(length) for length in each)


def read_variance(variance: Any) -> Any:
    variance = _positive(variance, "variance")
    if variance.shape:
        raise ValueError(
            f"{_NAME}'s variance must be one value, but has shape {variance.shape}. For one that varies over the "
            "grid, multiply the field by its sd in the model."
        )
    return variance


def read_mean(mean: Any, grid: Sizes) -> tuple[Any, Axes]:
    """With the grid's labels."""
    if is_distribution(mean):
        prior = _prior(mean, "mean")
        joint_shape(f"{_NAME}'s mean", grid, np.broadcast_to(0.0, prior.shape))
        return prior, prior._axes if prior.shape == grid else ()
    (values,), _, axes = read_settings(_NAME, grid, mean=mean)
    require_finite(values, f"{_NAME}'s mean")
    require_no_overflow(values, f"{_NAME}'s mean")
    return on_device(values), axes


def check_accuracy(smoothness: Any, tolerance: Any) -> None:
    if not isinstance(smoothness, numbers.Real) or smoothness not in MATERN:
        raise ValueError(
            f"{_NAME}'s smoothness must be 0.5 (the exponential covariance), 1.5 or 2.5, not {smoothness!r:.60}."
        )
    if not isinstance(tolerance, numbers.Real) or not 1e-6 <= float(tolerance) <= 0.2:
        raise ValueError(f"{_NAME}'s tolerance must be a number from 1e-6 to 0.2, not {tolerance!r:.60}.")


def length_range(corr_length: Any, max_corr_length: Any, spacing: tuple[float, ...]) -> LengthRange:
    """The correlation lengths for which the covariance must be right."""
    longest = _at(corr_length, _LIKELY)
    shortest = 0 if is_unknown(corr_length) or is_traced(corr_length) else longest
    if max_corr_length is not None:
        most = _known(max_corr_length, "max_corr_length")
        if most.shape not in ((), longest.shape):
            raise ValueError(
                f"{_NAME}'s max_corr_length has shape {most.shape}. Give one value, or one for each corr_length."
            )
        require(lambda x: x > 0, f"{_NAME}'s max_corr_length must be positive, but is {{}}", most)
        shortest, longest = 0, np.broadcast_to(np.maximum(most, shortest), longest.shape)
    cells = 1 / np.array(spacing)
    return LengthRange(tuple(shortest * cells), tuple(longest * cells), None if longest.shape else tuple(cells))


def _at(setting: Any, u: float) -> Float[np.ndarray, "..."]:
    """Its value at this standard normal coordinate, or infinity if tracing hides it."""
    if isinstance(setting, tuple):
        return np.array([_at(each, u) for each in setting])
    if is_traced(setting):
        return np.full(setting.shape, np.inf)
    if is_prior(setting):
        with jax.ensure_compile_time_eval():
            setting = setting.from_normal(on_device(np.full(setting.normal_shape, u)))
    return np.asarray(setting, float)


def _positive(setting: Any, name: str) -> Any:
    if not is_distribution(setting):
        values = read(setting, f"{_NAME}'s {name}")
        check_positive(_NAME, **{name: values})
        return on_device(values)
    prior = _prior(setting, name)
    message = f"{_NAME}'s {name} must be positive, but its prior reaches {{}}. Use kzs.LogNormal or kzs.LogUniform"
    require(lambda x: x > 0, message, _at(prior, -_REACHABLE))
    return prior


def _prior(setting: Any, name: str) -> Prior:
    if isinstance(setting, Conditional):
        raise TypeError(
            f"{_NAME}'s {name} is a Conditional. Put the whole field in one instead, as in "
            f'kzs.Conditional(lambda p: kzs.GaussianField(..., {name}=p["{name}"])).'
        )
    return as_prior(setting)


def _known(value: Any, name: str) -> Float[np.ndarray, "..."]:
    if is_traced(value) or is_unknown(value):
        raise TypeError(f"{_NAME}'s {name} sets the padding, so it cannot be traced or inferred. Give a plain number.")
    return np.asarray(read(value, f"{_NAME}'s {name}"))


def _require_one_or_each(shape: tuple[int, ...], name: str, grid: Sizes) -> None:
    if shape not in ((), (len(grid),)):
        raise ValueError(
            f"{_NAME}'s {name} has shape {shape}. Give one value, or one for each axis of the grid's {grid}."
        )
