"""A noise model's settings: each an array that broadcasts to the data, or a function that gives one."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._base.caution import caution
from ..._base.checks import as_pytree, require, require_no_overflow, require_no_underflow
from ..._base.reading import on_device, read
from ..priors.tree import is_distribution
from ..user_functions import call

Data = Float[Array, "*data"]
Setting = ArrayLike | Callable[[PyTree, Array], ArrayLike]
_FOR_A_COVARIANCE = "For a covariance matrix, use GaussianNoise(cov=...)"


def as_setting(
    value: Setting, name: str, allowed: Callable[[np.ndarray], Any], rule: str, is_scale: bool = False
) -> Any:
    """A noise setting: a checked array, or a function of the parameters and the predictions."""
    if is_distribution(value) or hasattr(value, "rvs"):
        raise TypeError(
            f"{name} is a distribution. To infer it, put that in the problem's prior under a name, and give "
            "lambda parameters, predictions: parameters[name] here."
        )
    if callable(value):
        return as_pytree(value)
    array = read(value, name)
    hint = f". {_FOR_A_COVARIANCE}" if is_scale and _is_square(array.shape) else ""
    # NaN passes here, because a setting computed from the data is NaN where they are missing.
    require(lambda x: np.isnan(x) | (np.isfinite(x) & allowed(x)), f"{name} must {rule}, but is {{}}{hint}", array)
    require_no_overflow(array, name)
    if is_scale:
        require_no_underflow(array, name)
    return on_device(array)


def as_sd(value: Setting, name: str) -> Any:
    return as_setting(value, name, lambda x: x > 0, "be positive and finite", is_scale=True)


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > 1


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def _other_fit(shape: tuple[int, ...], data: Data) -> tuple[int, ...] | None:
    """The shape with which the setting would run along earlier axes of the data, if it can."""
    longer = (shape + (1,) * extra for extra in range(1, data.ndim - len(shape) + 1))
    return next((other for other in longer if _broadcasts(other, data.shape)), None)


def _require_fit(shape: tuple[int, ...], data: Data, name: str) -> None:
    if _broadcasts(shape, data.shape):
        return
    if other := _other_fit(shape, data):
        fix = f"To run along the data's earlier axes, reshape it to {other}"
    else:
        fix = _FOR_A_COVARIANCE if shape == (data.size, data.size) else "Give one value, or one for each datum"
    raise ValueError(
        f"The noise's {name} has shape {shape}, which does not broadcast to the data's shape {data.shape}. {fix}."
    )


def doubt_axis(shape: tuple[int, ...], data: Data, name: str) -> None:
    if np.prod(shape) > 1 and _broadcasts(shape, data.shape) and (other := _other_fit(shape, data)):
        caution(
            f"The noise's {name} has shape {shape}, which fits more than one axis of the data's {data.shape}, and is "
            f"taken along the last. Say which: reshape it to {(1,) * (data.ndim - len(shape)) + shape} or {other}."
        )


def check_setting(setting: Any, data: Data, name: str) -> None:
    if not callable(setting):
        _require_fit(setting.shape, data, name)
        message = f"The noise's {name} is {{}} where the data have a value ({{}}). Give a number there"
        require(lambda value, datum: ~np.isnan(value) | np.isnan(datum), message, setting, data)


def resolve(
    setting: Any, name: str, parameters: PyTree, prediction: Data, data: Data, idle: float, keeps_scalar: bool = False
) -> Data:
    """A setting's value at each datum. It is `idle` at missing data, which keeps derivatives finite.

    With `keeps_scalar` a single value stays one, so that what is worked out from it is not repeated for each datum.
    """
    if callable(setting):
        setting = call(setting, f"The noise's {name}", parameters, prediction)
        doubt_axis(setting.shape, data, name)
    value = jnp.asarray(setting, prediction.dtype)
    _require_fit(value.shape, data, name)
    return value if keeps_scalar and not value.ndim else jnp.where(jnp.isnan(data), idle, value)
