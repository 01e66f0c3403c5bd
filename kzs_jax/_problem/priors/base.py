"""Priors, each a smooth map from standard normal coordinates to parameters."""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from ..._base.checks import (
    covariance_factor,
    require_finite,
    require_no_overflow,
    require_no_underflow,
    require_positive,
)
from ..._base.labels import Axes, aligned_square, leading_axis
from ..._base.reading import on_device, read, read_axes
from ..._base.tracing import timeless
from .quantiles import (
    NORMAL,
    Truncated,
    Values,
    between,
    beyond,
    largest_value,
    least_positive,
    log_ratio,
    normal_between,
    within,
)
from .settings import (
    Shape,
    check_finite_width,
    check_location_and_scale,
    check_log_scale,
    check_truncation,
    inner_bounds,
    joint_shape,
    read_settings,
)


class Prior(eqx.Module):
    """A prior's arguments may be arrays, and `shape=` repeats it: `Normal(0, 1, shape=10)` is ten parameters.

    Each maps standard normal coordinates to its parameters with `from_normal`, and has `to_normal` and `log_density`.
    For a prior that depends on other parameters, see `Conditional`.
    """

    shape: eqx.AbstractVar[tuple[int, ...]]
    _axes: eqx.AbstractVar[Axes]
    """The labels that its arguments came with, by which a user's values are put in order."""

    @property
    def is_uniform(self) -> bool:
        """Whether it is flat between bounds, in the parameters or in their logs."""
        return isinstance(self, Uniform | LogUniform)

    @property
    def normal_shape(self) -> tuple[int, ...]:
        """Of its coordinates, which are fewer than its values if some of those are determined."""
        return self.shape

    def typed(self, value: Array) -> Array:
        """A value that was read as floats, in the type that the model gets."""
        return value

    @abc.abstractmethod
    def from_normal(self, u: Values) -> Values:
        """The parameters at standard normal coordinates `u`."""

    @abc.abstractmethod
    def to_normal(self, value: Values) -> Values:
        """The inverse of `from_normal`; not finite outside the support."""

    @abc.abstractmethod
    def log_density(self, value: Values) -> Float[Array, ""]:
        """Normalised, in the parameters' own units. Finite on a bound, and minus infinity beyond it."""

    def _padded_to(self, normal_shape: tuple[int, ...]) -> "Prior":
        """A `Conditional` must keep its coordinates, though a field would choose them by the settings it can see."""
        return self

    def _log_density_at(self, u: Values, value: Values) -> Float[Array, ""]:
        """For a draw whose coordinates are at hand too."""
        return self.log_density(value)

    def _across(self, value: Values, share: ArrayLike) -> Values:
        """Where many coordinates give one value, uniform shares draw among them. There is a share for each."""
        return self.to_normal(value)


class FixedSupportPrior(Prior):
    """A prior whose settings do not move its support, so its density is differentiable in them."""


def is_prior(node: Any) -> bool:
    return isinstance(node, Prior)


def total_within(log_density: Values, value: Values, low: ArrayLike, high: ArrayLike) -> Float[Array, ""]:
    return jnp.where(beyond(value, low, high), -jnp.inf, log_density).sum()


class Normal(FixedSupportPrior):
    """Independent normal parameters."""

    loc: Array
    scale: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, loc: ArrayLike, scale: ArrayLike, *, shape: Shape = None):
        settings, self.shape, self._axes = read_settings("Normal", shape, loc=loc, scale=scale)
        check_location_and_scale("Normal", *settings)
        self.loc, self.scale = map(on_device, settings)

    def from_normal(self, u: Values) -> Values:
        return self.loc + self.scale * u

    def to_normal(self, value: Values) -> Values:
        return (value - self.loc) / self.scale

    def log_density(self, value: Values) -> Float[Array, ""]:
        return (NORMAL.log_density(self.to_normal(value)) - jnp.log(self.scale)).sum()


class LogNormal(FixedSupportPrior):
    """Parameters whose natural log is `Normal(loc, scale)`.

    Example:
        ```python
        conductivity = kzs.LogNormal(np.log(5), np.log(2))  # a median of 5, give or take a factor of 2
        ```
    """

    loc: Array
    scale: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, loc: ArrayLike, scale: ArrayLike, *, shape: Shape = None):
        settings, self.shape, self._axes = read_settings("LogNormal", shape, loc=loc, scale=scale)
        check_location_and_scale("LogNormal", *settings)
        check_log_scale(*settings)
        self.loc, self.scale = map(on_device, settings)

    @timeless
    def from_normal(self, u: Values) -> Values:
        return jnp.exp(within(self.loc + self.scale * u, math.log(least_positive()), math.log(largest_value())))

    def to_normal(self, value: Values) -> Values:
        return (jnp.log(value) - self.loc) / self.scale

    def log_density(self, value: Values) -> Float[Array, ""]:
        positive = jnp.maximum(value, least_positive())
        each = NORMAL.log_density(self.to_normal(positive)) - jnp.log(positive)
        return total_within(each - jnp.log(self.scale), value, 0, jnp.inf)


class Uniform(Prior):
    """Independent parameters, uniform between `low` and `high`.

    Example:
        ```python
        prior = kzs.Uniform([0, 10], [1, 20])
        assert prior.from_normal(jnp.zeros(2)).tolist() == [0.5, 15]  # the medians
        ```
    """

    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, low: ArrayLike, high: ArrayLike, *, shape: Shape = None):
        bounds, self.shape, self._axes = read_settings("Uniform", shape, low=low, high=high)
        check_finite_width("Uniform", *bounds)
        self.low, self.high = map(on_device, inner_bounds("Uniform", *bounds))

    @timeless
    def from_normal(self, u: Values) -> Values:
        return between(u, self.low, self.high)

    def to_normal(self, value: Values) -> Values:
        width = self.high - self.low
        return normal_between((value - self.low) / width, (self.high - value) / width)

    def log_density(self, value: Values) -> Float[Array, ""]:
        return total_within(-jnp.log(self.high - self.low), value, self.low, self.high)


class LogUniform(Prior):
    """Parameters between `low` and `high` whose log is uniform. The bounds are on the parameter, not on its log."""

    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, low: ArrayLike, high: ArrayLike, *, shape: Shape = None):
        bounds, self.shape, self._axes = read_settings("LogUniform", shape, low=low, high=high)
        require_positive(bounds[0], "LogUniform's low")
        require_no_underflow(bounds[0], "LogUniform's low")
        check_finite_width("LogUniform", *bounds)
        self.low, self.high = map(on_device, inner_bounds("LogUniform", *bounds))

    @timeless
    def from_normal(self, u: Values) -> Values:
        # A factor on the nearer bound resolves a narrow range, which the logs of its bounds would not.
        below = u < 0
        log_factor = log_ratio(self.high, self.low) * ndtr(jnp.where(below, u, -u))
        value = jnp.where(below, self.low, self.high) * jnp.exp(jnp.where(below, log_factor, -log_factor))
        return within(value, self.low, self.high)

    def to_normal(self, value: Values) -> Values:
        width = log_ratio(self.high, self.low)
        return normal_between(log_ratio(value, self.low) / width, log_ratio(self.high, value) / width)

    def log_density(self, value: Values) -> Float[Array, ""]:
        return total_within(-jnp.log(value) - jnp.log(log_ratio(self.high, self.low)), value, self.low, self.high)


class TruncatedNormal(Prior):
    """`Normal(loc, scale)` cut off at `low` and `high`, either of which may be infinite."""

    loc: Array
    scale: Array
    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(
        self,
        loc: ArrayLike,
        scale: ArrayLike,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        *,
        shape: Shape = None,
    ):
        name = "TruncatedNormal"
        settings, self.shape, self._axes = read_settings(name, shape, loc=loc, scale=scale, low=low, high=high)
        check_location_and_scale(name, *settings[:2])
        self.loc, self.scale = map(on_device, settings[:2])
        self.low, self.high = map(on_device, inner_bounds(name, *settings[2:]))
        check_truncation(*settings)

    @property
    def _truncated(self) -> Truncated:
        return Truncated(NORMAL, self.loc, self.scale, self.low, self.high)

    @timeless
    def from_normal(self, u: Values) -> Values:
        return self._truncated.from_normal(u)

    def to_normal(self, value: Values) -> Values:
        return self._truncated.to_normal(value)

    def log_density(self, value: Values) -> Float[Array, ""]:
        return self._truncated.log_densities(value).sum()


class MultivariateNormal(FixedSupportPrior):
    """A vector of jointly normal parameters. It holds a k × k matrix, so for a grid use `GaussianField`."""

    mean: Array
    factor: Float[Array, "k k"]
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, mean: ArrayLike, cov: ArrayLike):
        name = "MultivariateNormal's"
        centre, matrix = read(mean, f"{name} mean"), read(cov, f"{name} cov")
        require_finite(centre, f"{name} mean")
        require_no_overflow(centre, f"{name} mean")
        cov_axes = read_axes(cov)
        self._axes = leading_axis(read_axes(mean) + cov_axes, matrix.shape)
        for axis in self._axes:
            matrix = aligned_square(matrix, cov_axes, axis, f"{name} cov", "the parameters")
        self.mean, self.factor = on_device(centre), on_device(covariance_factor(matrix, f"{name} cov"))
        self.shape = joint_shape(f"{name} mean and cov", matrix.shape[:1], centre)

    def from_normal(self, u: Values) -> Values:
        return self.mean + jnp.matmul(self.factor, u, precision="highest")

    def to_normal(self, value: Values) -> Values:
        return solve_triangular(self.factor, value - self.mean, lower=True)

    def log_density(self, value: Values) -> Float[Array, ""]:
        return NORMAL.log_density(self.to_normal(value)).sum() - jnp.log(jnp.diag(self.factor)).sum()
