"""Priors, each a smooth map from standard normal coordinates to parameters."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float

from .._base.checks import as_floats, require, require_covariance, require_finite, require_positive

Values = Float[Array, "*shape"]
Shape = int | tuple[int, ...] | None


class Prior(eqx.Module):
    shape: eqx.AbstractVar[tuple[int, ...]]

    @abc.abstractmethod
    def from_normal(self, u: Values) -> Values:
        """The parameters at standard normal coordinates `u`."""

    @abc.abstractmethod
    def to_normal(self, value: Values) -> Values:
        """The inverse of `from_normal`; not finite outside the support."""

    @abc.abstractmethod
    def log_density(self, value: Values) -> Float[Array, ""]:
        """Normalised, in the parameters' own units. Finite on a bound, and minus infinity beyond it."""


class FixedSupportPrior(Prior):
    """A prior whose settings do not move its support, so its density is differentiable in them."""

    @abc.abstractmethod
    def log_volume(self) -> Float[Array, ""]:
        """The part of the log determinant of `from_normal` that depends on the settings."""


def _joint_shape(name: str, shape: Shape, *settings: Array) -> tuple[int, ...]:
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


def _location_and_scale(name: str, loc: ArrayLike, scale: ArrayLike) -> tuple[Array, Array]:
    loc, scale = as_floats(loc, f"{name}'s loc"), as_floats(scale, f"{name}'s scale")
    require_finite(loc, f"{name}'s loc")
    require_positive(scale, f"{name}'s scale")
    return loc, scale


def _bounds(name: str, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
    low, high = as_floats(low, f"{name}'s low"), as_floats(high, f"{name}'s high")
    _joint_shape(name, None, low, high)
    require(np.less, f"{name} needs low < high, but low is {{}} and high is {{}}", low, high)
    return low, high


def _within(value: Values, low: Array, high: Array) -> Values:
    """Undo rounding past a bound. Unlike `clip`, this keeps the whole derivative on the bound."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def _total_within(log_density: Values, value: Values, low: ArrayLike, high: ArrayLike) -> Float[Array, ""]:
    return jnp.where((value < low) | (value > high), -jnp.inf, log_density).sum()


def _standard_log_density(u: Values) -> Values:
    return -(u**2 + math.log(2 * math.pi)) / 2


def _log_normal_mass(left: Array, right: Array) -> Array:
    mirror = left + right > 0
    near, far = log_ndtr(jnp.where(mirror, -left, right)), log_ndtr(jnp.where(mirror, -right, left))
    return near + jnp.log(-jnp.expm1(far - near))


def _between(u: Values, low: Array, high: Array) -> Values:
    # Measuring from the nearer bound keeps both tails sharp in float32.
    below = u < 0
    gap = (high - low) * ndtr(jnp.where(below, u, -u))
    return jnp.where(below, low + gap, high - gap)


def _from_between(value: Values, low: Array, high: Array) -> Values:
    below, above = (value - low) / (high - low), (high - value) / (high - low)
    return jnp.where(below < above, ndtri(below), -ndtri(above))


def _normal_quantile(log_below: Values, log_above: Values) -> Values:
    """The normal quantile from the logs of both tail masses, sound where the masses underflow."""
    lower = log_below < log_above
    log_mass = jnp.where(lower, log_below, log_above)
    fixed = jax.lax.stop_gradient(log_mass)
    far = -jnp.sqrt(jnp.maximum(-2 * fixed - jnp.log(-4 * jnp.pi * fixed), 1))
    x = jnp.where(fixed < -60, far, ndtri(jnp.exp(jnp.maximum(fixed, -60))))
    # Newton's method polishes the far tail and supplies the derivative.
    for _ in range(2):
        x = jax.lax.stop_gradient(x)
        reached = log_ndtr(x)
        x = x + (log_mass - reached) * jnp.exp(reached + x**2 / 2 + np.log(2 * np.pi).item() / 2)
    return jnp.where(lower, x, -x)


class Normal(FixedSupportPrior):
    """Independent normal parameters."""

    loc: Array
    scale: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, loc: ArrayLike, scale: ArrayLike, *, shape: Shape = None):
        self.loc, self.scale = _location_and_scale("Normal", loc, scale)
        self.shape = _joint_shape("Normal", shape, self.loc, self.scale)

    def from_normal(self, u: Values) -> Values:
        return self.loc + self.scale * u

    def to_normal(self, value: Values) -> Values:
        return (value - self.loc) / self.scale

    def log_density(self, value: Values) -> Float[Array, ""]:
        return _standard_log_density(self.to_normal(value)).sum() - self.log_volume()

    def log_volume(self) -> Float[Array, ""]:
        return jnp.broadcast_to(jnp.log(self.scale), self.shape).sum()


class LogNormal(FixedSupportPrior):
    """Parameters whose natural log is `Normal(loc, scale)`."""

    loc: Array
    scale: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, loc: ArrayLike, scale: ArrayLike, *, shape: Shape = None):
        self.loc, self.scale = _location_and_scale("LogNormal", loc, scale)
        self.shape = _joint_shape("LogNormal", shape, self.loc, self.scale)

    def from_normal(self, u: Values) -> Values:
        return jnp.exp(self.loc + self.scale * u)

    def to_normal(self, value: Values) -> Values:
        return (jnp.log(value) - self.loc) / self.scale

    def log_density(self, value: Values) -> Float[Array, ""]:
        positive = jnp.maximum(value, jnp.finfo(value.dtype).tiny)
        each = _standard_log_density(self.to_normal(positive)) - jnp.log(positive)
        return _total_within(each, value, 0, jnp.inf) - self.log_volume()

    def log_volume(self) -> Float[Array, ""]:
        return jnp.broadcast_to(jnp.log(self.scale), self.shape).sum()


class Uniform(Prior):
    """Independent parameters, uniform between `low` and `high`."""

    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, low: ArrayLike, high: ArrayLike, *, shape: Shape = None):
        self.low, self.high = _bounds("Uniform", low, high)
        require_finite(self.low, "Uniform's low")
        require_finite(self.high, "Uniform's high")
        self.shape = _joint_shape("Uniform", shape, self.low, self.high)

    def from_normal(self, u: Values) -> Values:
        return _between(u, self.low, self.high)

    def to_normal(self, value: Values) -> Values:
        return _from_between(value, self.low, self.high)

    def log_density(self, value: Values) -> Float[Array, ""]:
        return _total_within(-jnp.log(self.high - self.low), value, self.low, self.high)


class LogUniform(Prior):
    """Parameters between `low` and `high` whose log is uniform."""

    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, low: ArrayLike, high: ArrayLike, *, shape: Shape = None):
        self.low, self.high = _bounds("LogUniform", low, high)
        require_positive(self.low, "LogUniform's low")
        require_finite(self.high, "LogUniform's high")
        self.shape = _joint_shape("LogUniform", shape, self.low, self.high)

    def from_normal(self, u: Values) -> Values:
        return _within(jnp.exp(_between(u, jnp.log(self.low), jnp.log(self.high))), self.low, self.high)

    def to_normal(self, value: Values) -> Values:
        return _from_between(jnp.log(value), jnp.log(self.low), jnp.log(self.high))

    def log_density(self, value: Values) -> Float[Array, ""]:
        each = -jnp.log(value) - jnp.log(jnp.log(self.high) - jnp.log(self.low))
        return _total_within(each, value, self.low, self.high)


class TruncatedNormal(Prior):
    """`Normal(loc, scale)` cut off at `low` and `high`, either of which may be infinite."""

    loc: Array
    scale: Array
    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        loc: ArrayLike,
        scale: ArrayLike,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        *,
        shape: Shape = None,
    ):
        self.loc, self.scale = _location_and_scale("TruncatedNormal", loc, scale)
        self.low, self.high = _bounds("TruncatedNormal", low, high)
        self.shape = _joint_shape("TruncatedNormal", shape, self.loc, self.scale, self.low, self.high)

    def _standard(self, bound: Array) -> Array:
        # A far finite stand-in for an infinite bound keeps derivatives free of NaN.
        finite = jnp.isfinite(bound)
        standard = (jnp.where(finite, bound, 0) - self.loc) / self.scale
        return jnp.where(finite, standard, jnp.where(bound > 0, 1e3, -1e3))

    def from_normal(self, u: Values) -> Values:
        a, b = self._standard(self.low), self._standard(self.high)
        towards_low, towards_high = log_ndtr(-u), log_ndtr(u)
        x = _normal_quantile(
            jnp.logaddexp(log_ndtr(a) + towards_low, log_ndtr(b) + towards_high),
            jnp.logaddexp(log_ndtr(-a) + towards_low, log_ndtr(-b) + towards_high),
        )
        return _within(self.loc + self.scale * x, self.low, self.high)

    def to_normal(self, value: Values) -> Values:
        a, x, b = self._standard(self.low), self._standard(value), self._standard(self.high)
        whole = _log_normal_mass(a, b)
        u = _normal_quantile(_log_normal_mass(a, x) - whole, _log_normal_mass(x, b) - whole)
        return jnp.where((value > self.low) & (value < self.high), u, jnp.nan)

    def log_density(self, value: Values) -> Float[Array, ""]:
        log_mass = _log_normal_mass(self._standard(self.low), self._standard(self.high))
        each = _standard_log_density((value - self.loc) / self.scale) - jnp.log(self.scale) - log_mass
        return _total_within(each, value, self.low, self.high)


class MultivariateNormal(FixedSupportPrior):
    """A vector of jointly normal parameters."""

    mean: Array
    factor: Float[Array, "k k"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, mean: ArrayLike, cov: ArrayLike):
        self.mean = as_floats(mean, "MultivariateNormal's mean")
        cov = as_floats(cov, "MultivariateNormal's cov")
        require_finite(self.mean, "MultivariateNormal's mean")
        require_covariance(cov, "MultivariateNormal's cov")
        self.shape = _joint_shape("MultivariateNormal's mean and cov", cov.shape[:1], self.mean)
        self.factor = jnp.linalg.cholesky(cov)

    def from_normal(self, u: Values) -> Values:
        return self.mean + jnp.matmul(self.factor, u, precision="highest")

    def to_normal(self, value: Values) -> Values:
        return solve_triangular(self.factor, value - self.mean, lower=True)

    def log_density(self, value: Values) -> Float[Array, ""]:
        return _standard_log_density(self.to_normal(value)).sum() - self.log_volume()

    def log_volume(self) -> Float[Array, ""]:
        return jnp.log(jnp.diag(self.factor)).sum()


class InverseCdf(Prior):
    """A NumPyro distribution, through its inverse CDF."""

    distribution: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, distribution: Any):
        self.shape = tuple(distribution.batch_shape) + tuple(distribution.event_shape)
        # `expand` and `to_event` only reshape independent parts, and hide their inverse CDF.
        while type(distribution).__name__ in ("ExpandedDistribution", "Independent"):
            distribution = distribution.base_dist
        self.distribution = distribution
        try:
            jax.eval_shape(self.from_normal, jnp.zeros(self.shape))
        except (NotImplementedError, ImportError) as error:
            raise TypeError(
                f"{type(distribution).__name__} has no usable inverse CDF (icdf), so it cannot be a prior. "
                f"Choose another distribution, or transform a Normal inside the model. {error}"
            ) from error

    def from_normal(self, u: Values) -> Values:
        limits = jnp.finfo(u.dtype)
        return self.distribution.icdf(jnp.clip(ndtr(u), limits.tiny, 1 - limits.epsneg))

    def to_normal(self, value: Values) -> Values:
        return ndtri(self.distribution.cdf(value))

    def log_density(self, value: Values) -> Float[Array, ""]:
        return self.distribution.log_prob(value).sum()
