"""Priors over whole numbers. Each value owns a stretch of its normal coordinate, whose mass is its probability."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float, Int

from ..._base.checks import require
from ..._base.labels import Axes, padded
from ..._base.reading import float_type, in_float32, on_device, read, read_axes
from ..._base.tracing import timeless
from .base import FixedSupportPrior
from .quantiles import Values, normal_between
from .settings import Shape, as_whole, joint_shape, read_settings

Whole = Int[Array, "*shape"]
# Typed probabilities, such as 0.333 three times, may miss a sum of 1 by this much.
_SUM_SLACK = 0.011


def most_values() -> int:
    """With more, rounding in the coordinate would make their probabilities uneven by over 1%."""
    return int(min(0.02 / np.finfo(float_type()).eps, 2**30))


class Discrete(FixedSupportPrior):
    def typed(self, value: Array) -> Whole:
        return value.astype(int)

    def to_normal(self, value: Values) -> Values:
        return self._across(value, 0.5)

    def _across(self, value: Values, share: ArrayLike) -> Values:
        """The coordinate that is this share of the way through the value's mass."""
        below, own, above = self._masses(value)
        return jnp.where(own > 0, normal_between(below + share * own, above + (1 - share) * own), jnp.nan)

    def log_density(self, value: Values) -> Float[Array, ""]:
        return jnp.log(self._masses(value)[1]).sum()

    @abc.abstractmethod
    def _masses(self, value: Values) -> tuple[Values, Values, Values]:
        """The probabilities of a lower value, of this one, and of a higher one."""


class Integer(Discrete):
    """Whole numbers from `low` to `high`, both included and all equally likely. The model gets integer arrays."""

    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, low: ArrayLike, high: ArrayLike, *, shape: Shape = None):
        bounds, self.shape, self._axes = read_settings("Integer", shape, low=low, high=high)
        self.low, self.high = as_whole(bounds[0], "Integer's low"), as_whole(bounds[1], "Integer's high")
        require(np.less_equal, "Integer needs low ≤ high, but low is {} and high is {}", *bounds)
        remedy = in_float32("use kzs.Uniform and round in the model")
        message = f"Integer from {{}} to {{}} has over {most_values():,} values, too many {remedy}"
        require(lambda low, high: high - low < most_values(), message, *bounds)

    @property
    def count(self) -> Whole:
        return self.high - self.low + 1

    @timeless
    def from_normal(self, u: Values) -> Whole:
        # Counting from the nearer end keeps both tails sharp in float32.
        steps = (self.count * ndtr(-jnp.abs(stop_gradient(jnp.asarray(u, float))))).astype(self.low.dtype)
        return jnp.where(u < 0, self.low + steps, jnp.maximum(self.high - steps, self.low))

    def _masses(self, value: Values) -> tuple[Values, Values, Values]:
        below, above, count = value - self.low, self.high - value, jnp.maximum(self.count, 1).astype(float)
        return below / count, ((below >= 0) & (above >= 0) & (below % 1 == 0)) / count, above / count


class Categorical(Discrete):
    """One of 0, 1, 2 and so on, with these `probabilities` along the last axis. The model gets integer arrays."""

    probabilities: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, probabilities: ArrayLike, *, shape: Shape = None):
        name = "Categorical's probabilities"
        given = read(probabilities, name)
        if not given.ndim or not given.shape[-1]:
            raise ValueError("Categorical needs a probability for each choice, as in Categorical([0.2, 0.5, 0.3]).")
        require(lambda p: np.isfinite(p) & (p >= 0), f"{name} must be finite and not negative, but one is {{}}", given)
        total = given.sum(axis=-1)
        message = f"{name} sum to {{}}. Divide them by their sum, so that it is 1"
        require(lambda total: np.abs(total - 1) < _SUM_SLACK, message, total)
        self.shape = joint_shape("Categorical", shape, total)
        self._axes = padded(read_axes(probabilities)[:-1], self.shape)
        self.probabilities = on_device(given / total[..., None])

    @property
    def _below_and_above(self) -> tuple[Array, Array]:
        """The mass on either side of each edge between two choices."""
        p = self.probabilities
        return jnp.cumsum(p[..., :-1], axis=-1), jax.lax.cumsum(p[..., 1:], axis=p.ndim - 1, reverse=True)

    @timeless
    def from_normal(self, u: Values) -> Whole:
        edges = normal_between(*stop_gradient(self._below_and_above))
        return jnp.sum(jnp.asarray(u)[..., None] >= edges, axis=-1, dtype=int)

    def _masses(self, value: Values) -> tuple[Values, Values, Values]:
        p = jnp.where((self.probabilities >= 0).all(axis=-1, keepdims=True), self.probabilities, jnp.nan)
        choices, value = jnp.arange(p.shape[-1]), jnp.asarray(value)[..., None]
        below, own, above = (
            jnp.where(side, p, 0).sum(axis=-1) for side in (choices < value, choices == value, choices > value)
        )
        return below, own, above
