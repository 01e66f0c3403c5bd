"""The gamma and beta distributions as priors, and those that are made from them."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._base.checks import require
from ..._base.labels import Axes
from ..._base.reading import float_type, in_float32, on_device
from ..._base.tracing import timeless
from . import log_concave
from .base import FixedSupportPrior, total_within
from .log_concave import LogGamma, LogitBeta
from .quantiles import NORMAL, Values, largest_value, least_positive, within
from .settings import Shape, check_location_and_scale, check_positive, read_settings

# Typed shares, such as thirds, may miss a sum of 1 by this much.
_SUM_SLACK = 1e-4


def scaled_exp(scale: Array, y: Values) -> Values:
    """Held within the range of the float type. A sum of logs would blur a narrow prior."""
    near = jnp.abs(y) < 1
    far = jnp.exp(within(jnp.log(scale) + y, math.log(least_positive()), math.log(largest_value())))
    return jnp.where(near, scale * jnp.exp(jnp.where(near, y, 0)), far)


def log_over(value: Values, scale: Array) -> Values:
    """The inverse of `scaled_exp`."""
    near = (value > scale / 2) & (value < 2 * scale)
    return jnp.where(near, jnp.log1p(jnp.where(near, value - scale, 0) / scale), jnp.log(value) - jnp.log(scale))


def share_at(family: LogitBeta, y: Values) -> Values:
    """The beta variable itself, strictly between 0 and 1."""
    return _inside_unit(jnp.exp(jax.nn.log_sigmoid(y + jnp.log(family.a / family.b))))


def _inside_unit(share: Values) -> Values:
    return within(share, least_positive(), 1 - float(np.finfo(float_type()).epsneg))


def _logit_over(family: LogitBeta, share: Values, rest: Values) -> Values:
    return log_over(share, rest) - jnp.log(family.a / family.b)


def _require_usable_size(name: str, size: ArrayLike) -> None:
    message = f"{name} is {{}}, which is out of range {in_float32('choose other units')}"
    require(lambda size: (least_positive() < size) & (size < largest_value()), message, size)


class Gamma(FixedSupportPrior):
    """Positive parameters with mean `concentration / rate` and variance `concentration / rate**2`.

    SciPy's `scale` is `1 / rate`.
    """

    concentration: Array
    rate: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, concentration: ArrayLike, rate: ArrayLike, *, shape: Shape = None):
        settings, self.shape, self._axes = read_settings("Gamma", shape, concentration=concentration, rate=rate)
        check_positive("Gamma", concentration=settings[0], rate=settings[1])
        _require_usable_size("Gamma's concentration / rate", settings[0] / settings[1])
        self.concentration, self.rate = map(on_device, settings)

    @timeless
    def from_normal(self, u: Values) -> Values:
        return scaled_exp(self.concentration / self.rate, log_concave.at_normal(LogGamma(self.concentration), u))

    def to_normal(self, value: Values) -> Values:
        return log_concave.normal_at(LogGamma(self.concentration), log_over(value, self.concentration / self.rate))

    def log_density(self, value: Values) -> Float[Array, ""]:
        positive = jnp.maximum(value, least_positive())
        each = log_concave.log_density(LogGamma(self.concentration), log_over(positive, self.concentration / self.rate))
        return total_within(each - jnp.log(positive), value, 0, jnp.inf)


class InverseGamma(FixedSupportPrior):
    """Positive parameters whose reciprocal is `Gamma(concentration, rate=scale)`. It is often used for a variance."""

    concentration: Array
    scale: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, concentration: ArrayLike, scale: ArrayLike, *, shape: Shape = None):
        name = "InverseGamma"
        settings, self.shape, self._axes = read_settings(name, shape, concentration=concentration, scale=scale)
        check_positive(name, concentration=settings[0], scale=settings[1])
        _require_usable_size("InverseGamma's scale / concentration", settings[1] / settings[0])
        self.concentration, self.scale = map(on_device, settings)

    @timeless
    def from_normal(self, u: Values) -> Values:
        return scaled_exp(self.scale / self.concentration, -log_concave.at_normal(LogGamma(self.concentration), -u))

    def to_normal(self, value: Values) -> Values:
        return -log_concave.normal_at(LogGamma(self.concentration), -log_over(value, self.scale / self.concentration))

    def log_density(self, value: Values) -> Float[Array, ""]:
        positive = jnp.maximum(value, least_positive())
        each = log_concave.log_density(
            LogGamma(self.concentration), -log_over(positive, self.scale / self.concentration)
        )
        return total_within(each - jnp.log(positive), value, 0, jnp.inf)


class Beta(FixedSupportPrior):
    """Parameters between 0 and 1, with mean `a / (a + b)`."""

    a: Array
    b: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, a: ArrayLike, b: ArrayLike, *, shape: Shape = None):
        settings, self.shape, self._axes = read_settings("Beta", shape, a=a, b=b)
        check_positive("Beta", a=settings[0], b=settings[1])
        self.a, self.b = map(on_device, settings)

    @property
    def _logit(self) -> LogitBeta:
        return LogitBeta(self.a, self.b)

    @timeless
    def from_normal(self, u: Values) -> Values:
        return share_at(self._logit, log_concave.at_normal(self._logit, u))

    def to_normal(self, value: Values) -> Values:
        return log_concave.normal_at(self._logit, _logit_over(self._logit, value, 1 - value))

    def log_density(self, value: Values) -> Float[Array, ""]:
        share = _inside_unit(value)
        each = log_concave.log_density(self._logit, _logit_over(self._logit, share, 1 - share))
        return total_within(each - jnp.log(share) - jnp.log1p(-share), value, 0, 1)


class StudentT(FixedSupportPrior):
    """Like `Normal(loc, scale)` with heavier tails: the fewer the degrees of freedom `df`, the heavier.

    4 is a usual `df`.
    """

    df: Array
    loc: Array
    scale: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, *, shape: Shape = None):
        settings, self.shape, self._axes = read_settings("StudentT", shape, df=df, loc=loc, scale=scale)
        check_positive("StudentT", df=settings[0])
        check_location_and_scale("StudentT", *settings[1:])
        self.df, self.loc, self.scale = map(on_device, settings)

    @timeless
    def from_normal(self, u: Values) -> Values:
        standard = log_concave.student(self.df).quantile(*NORMAL.log_tails(jnp.asarray(u, float)))
        most = jax.lax.stop_gradient(largest_value() / jnp.maximum(self.scale, 1))
        return self.loc + self.scale * within(standard, -most, most)

    def to_normal(self, value: Values) -> Values:
        return NORMAL.quantile(*log_concave.student(self.df).log_tails((value - self.loc) / self.scale))

    def log_density(self, value: Values) -> Float[Array, ""]:
        return (log_concave.student(self.df).log_density((value - self.loc) / self.scale) - jnp.log(self.scale)).sum()


class Dirichlet(FixedSupportPrior):
    """Positive shares that sum to 1 along the last axis, with means in proportion to `concentration`.

    With all ones, every split is as likely. Each share but the last takes a beta-distributed part of what the
    earlier ones left.
    """

    concentration: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, concentration: ArrayLike, *, shape: Shape = None):
        (setting,), self.shape, self._axes = read_settings("Dirichlet", shape, concentration=concentration)
        check_positive("Dirichlet", concentration=setting)
        if not self.shape or self.shape[-1] < 2:
            raise ValueError("Dirichlet needs a concentration for each of two or more shares, as in Dirichlet([1, 1]).")
        self.concentration = on_device(setting)

    @property
    def normal_shape(self) -> tuple[int, ...]:
        return (*self.shape[:-1], self.shape[-1] - 1)

    @property
    def _logit(self) -> LogitBeta:
        return LogitBeta(*_each_and_later(jnp.broadcast_to(self.concentration, self.shape)))

    @timeless
    def from_normal(self, u: Values) -> Values:
        family = self._logit
        logits = log_concave.at_normal(family, u) + jnp.log(family.a / family.b)
        none = jnp.zeros_like(logits[..., :1])
        left = jnp.concatenate([none, jnp.cumsum(jax.nn.log_sigmoid(-logits), axis=-1)], axis=-1)
        return _inside_unit(jnp.exp(left + jnp.concatenate([jax.nn.log_sigmoid(logits), none], axis=-1)))

    def to_normal(self, value: Values) -> Values:
        u = log_concave.normal_at(self._logit, _logit_over(self._logit, *_each_and_later(value)))
        return jnp.where(_are_shares(value)[..., None], u, jnp.nan)

    def log_density(self, value: Values) -> Float[Array, ""]:
        shares = jnp.maximum(value, least_positive())
        each = log_concave.log_density(self._logit, _logit_over(self._logit, *_each_and_later(shares)))
        return jnp.where(_are_shares(value).all(), each.sum() - jnp.log(shares).sum(), -jnp.inf)


def _each_and_later(values: Values) -> tuple[Values, Values]:
    """Each entry but the last, and the sum of those after it."""
    return values[..., :-1], jax.lax.cumsum(values[..., 1:], axis=values.ndim - 1, reverse=True)


def _are_shares(values: Values) -> Array:
    return (jnp.abs(values.sum(axis=-1) - 1) < _SUM_SLACK) & (values >= 0).all(axis=-1)
