"""Priors that follow from other things: a value that is held, and settings that other parameters give."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._base.checks import as_pytree, require_finite, require_no_overflow
from ..._base.labels import Axes
from ..._base.reading import on_device
from .base import Prior
from .quantiles import Values
from .settings import Shape, as_whole, read_settings

_NEEDS_OTHERS = "A Conditional prior needs the other parameters. Use the problem's from_normal or to_normal."


class Fixed(Prior):
    """A parameter that is held at `value`. It keeps its type: `Fixed(3)` is an integer and `Fixed(3.0)` a float.

    It is in the draws like any other.
    """

    value: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, value: ArrayLike, *, shape: Shape = None):
        (number,), self.shape, self._axes = read_settings("Fixed", shape, value=value)
        require_finite(number, "Fixed's value")
        require_no_overflow(number, "Fixed's value")
        kinds = {
            (part if isinstance(part, jax.Array) else np.asarray(part)).dtype.kind for part in jax.tree.leaves(value)
        }
        self.value = as_whole(number, "Fixed's value") if kinds <= set("biu") else on_device(number)

    @property
    def normal_shape(self) -> tuple[int, ...]:
        return (0,)

    def typed(self, value: Array) -> Array:
        return value.astype(self.value.dtype)

    def from_normal(self, u: Values) -> Array:
        return jnp.broadcast_to(self.value, self.shape)

    def to_normal(self, value: Values) -> Values:
        return jnp.zeros(0)

    def log_density(self, value: Values) -> Float[Array, ""]:
        return jnp.zeros(())


class Conditional(eqx.Module):
    """A prior whose settings depend on other parameters.

    Args:
        function: From the parameters, in the prior's tree as the model gets them, to a prior. It is written with
            `jax.numpy`, and may read any parameters that do not in turn depend on this one.

    Example:
        ```python
        layer = {"bottom": kzs.Uniform(0, 50), "top": kzs.Conditional(lambda p: kzs.Uniform(p["bottom"], 50))}
        ```
    """

    function: Callable[[PyTree], Any]

    def __init__(self, function: Callable[[PyTree], Any]):
        if not callable(function) or isinstance(function, type):
            raise TypeError(
                "Conditional takes a function from the parameters to a prior, as in "
                f'Conditional(lambda p: kzs.Normal(p["mean"], 1)), not {function!r:.60}.'
            )
        self.function = as_pytree(function)


class Linked(Prior):
    """A `Conditional` in its tree, with what is known of the priors that it gives. Only those map any coordinates."""

    function: Any
    """The `Conditional`'s, or a `Joint`."""
    turn: int = eqx.field(static=True)
    """It reads only plain priors' parameters, and those of earlier turns."""
    gives: type[Prior] = eqx.field(static=True)
    choices: int = eqx.field(static=True)
    """The most values that one of its whole numbers was seen to have. Zero if it gives none."""
    shape: tuple[int, ...] = eqx.field(static=True)
    _normal_shape: tuple[int, ...] = eqx.field(static=True, repr=False)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable[[PyTree], Any], example: Prior, turn: int, choices: int = 0):
        self.function, self.turn, self.gives, self.choices = function, turn, kind_of(example), choices
        self.shape, self._normal_shape, self._axes = example.shape, example.normal_shape, example._axes

    @property
    def normal_shape(self) -> tuple[int, ...]:
        return self._normal_shape

    def from_normal(self, u: Values) -> Values:
        raise TypeError(_NEEDS_OTHERS)

    def to_normal(self, value: Values) -> Values:
        raise TypeError(_NEEDS_OTHERS)

    def log_density(self, value: Values) -> Float[Array, ""]:
        raise TypeError(_NEEDS_OTHERS)


def kind_of(prior: Prior) -> type[Prior]:
    return prior.gives if isinstance(prior, Linked) else type(prior)


def size(prior: Prior) -> int:
    return math.prod(prior.normal_shape)
