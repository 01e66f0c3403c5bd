"""Quantiles at standard normal coordinates, worked from the logs of the tail masses so that both tails stay sharp."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float

from ..._base.reading import float_type

Values = Float[Array, "*shape"]
# Stands in for the log of zero, whose derivatives would be NaN.
_LOG_NOTHING = -1e30


def least_positive() -> float:
    """Far enough above the numbers that XLA flushes to zero for a rounding error not to reach them."""
    return 2 * float(np.finfo(float_type()).tiny)


def largest_value() -> float:
    """Far enough below overflow for a derivative to be finite too."""
    return float(np.finfo(float_type()).max) / 1024


def within(value: Values, low: ArrayLike, high: ArrayLike) -> Values:
    """Undo rounding past a bound. Unlike `clip`, this keeps the whole derivative on the bound."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def beyond(value: Values, low: ArrayLike, high: ArrayLike) -> Array:
    """Whether a value is past a bound by more than rounding."""
    slack = jnp.abs(value) * np.finfo(float_type()).eps
    return (value + slack < low) | (value - slack > high)


def _negative(x: Values) -> Values:
    """Minus the size of x, with the derivative at zero that the branch `x >= 0` needs."""
    return jnp.where(x < 0, x, -x)


def between(u: Values, low: Array, high: Array) -> Values:
    # Measuring from the nearer bound keeps both tails sharp in float32.
    gap = (high - low) * ndtr(_negative(u))
    return jnp.where(u < 0, low + gap, high - gap)


def normal_between(below: Values, above: Values) -> Values:
    """The normal quantile with these masses on either side."""
    return jnp.where(below < above, ndtri(below), -ndtri(above))


def log_ratio(high: Values, low: Values) -> Values:
    """Without the cancellation of two close logs, or the overflow of a large ratio."""
    close = high / 2 < low
    return jnp.where(close, jnp.log1p(jnp.where(close, high - low, 0) / low), jnp.log(high) - jnp.log(low))


class Symmetric(NamedTuple):
    """A standard distribution that is symmetric about zero, given by its lower half."""

    log_density: Callable[[Values], Values]
    log_tail: Callable[[Values], Values]
    tail_quantile: Callable[[Values], Values]
    """The inverse of `log_tail`."""
    reach: float
    """A bound further out than this cuts off nothing that a coordinate could reach."""

    def log_tails(self, x: Values) -> tuple[Values, Values]:
        """The logs of the masses below and above x."""
        small = self.log_tail(_negative(x))
        large = jnp.log1p(-jnp.exp(small))
        return jnp.where(x < 0, small, large), jnp.where(x < 0, large, small)

    def quantile(self, log_below: Values, log_above: Values) -> Values:
        lower = log_below < log_above
        x = self.tail_quantile(jnp.where(lower, log_below, log_above))
        return jnp.where(lower, x, -x)


def _normal_log_density(x: Values) -> Values:
    return -(x**2 + math.log(2 * math.pi)) / 2


def _normal_tail_quantile(log_mass: Values) -> Values:
    fixed = jax.lax.stop_gradient(log_mass)
    far = -jnp.sqrt(jnp.maximum(-2 * fixed - jnp.log(-4 * jnp.pi * fixed), 1))
    x = jnp.where(fixed < -60, far, ndtri(jnp.exp(jnp.maximum(fixed, -60))))
    # Newton's method polishes the far tail and supplies the derivative.
    for _ in range(2):
        x = jax.lax.stop_gradient(x)
        reached = log_ndtr(x)
        x = x + (log_mass - reached) * jnp.exp(reached - _normal_log_density(x))
    return x


def _angle_over_tangent(log_angle: Values) -> Values:
    # The ratio is 1 to within rounding long before the angle underflows, and its reverse derivative would overflow.
    angle = jnp.exp(jnp.maximum(log_angle, -20))
    return jnp.where(log_angle < -20, 1, jnp.cos(angle) * angle / jnp.sin(angle))


def _cauchy_tail_quantile(log_mass: Values) -> Values:
    log_angle = log_mass + math.log(math.pi)
    return -jnp.exp(-log_angle) * _angle_over_tangent(log_angle)


def _secant_log_tail(x: Values) -> Values:
    small = jnp.exp(jnp.maximum(x, -20))
    return x + jnp.log(jnp.arctan(small) / small * 2 / math.pi)


def _secant_tail_quantile(log_mass: Values) -> Values:
    log_angle = log_mass + math.log(math.pi / 2)
    return log_angle - jnp.log(_angle_over_tangent(log_angle))


NORMAL = Symmetric(_normal_log_density, log_ndtr, _normal_tail_quantile, 1e3)
LAPLACE = Symmetric(
    lambda x: _negative(x) - math.log(2), lambda x: x - math.log(2), lambda log_mass: log_mass + math.log(2), 1e6
)
LOGISTIC = Symmetric(
    lambda x: jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x),
    jax.nn.log_sigmoid,
    lambda log_mass: log_mass - jnp.log1p(-jnp.exp(log_mass)),
    1e6,
)
CAUCHY = Symmetric(
    lambda x: -2 * jnp.log(jnp.hypot(1, x)) - math.log(math.pi),
    lambda x: jnp.log(jnp.arctan2(1, -x) / math.pi),
    _cauchy_tail_quantile,
    math.inf,
)
HYPERBOLIC_SECANT = Symmetric(
    lambda x: math.log(2 / math.pi) - jnp.logaddexp(x, -x), _secant_log_tail, _secant_tail_quantile, 1e6
)


def _short_span() -> float:
    """Below this, a series across a span is more exact than the difference of the masses at its ends."""
    return float(np.finfo(float_type()).eps) ** (1 / 3)


class _Cut(NamedTuple):
    """One bound of a truncated distribution."""

    cuts: Array
    at: Values
    """In the parameter's units. It is a finite stand-in where the bound cuts nothing off."""
    log_below: Values
    log_above: Values


class Truncated(NamedTuple):
    """`loc + scale * base`, cut off at `low` and `high`, either of which may be infinite."""

    base: Symmetric
    loc: Array
    scale: Array
    low: Array
    high: Array

    def _standard(self, value: Array) -> Values:
        return (value - self.loc) / self.scale

    def _cut(self, bound: Array, side: int = 0) -> _Cut:
        """`side` is -1 for the lower bound, 1 for the upper, and 0 for a point between them."""
        cuts = jnp.isfinite(bound) & (side * self._standard(bound) < self.base.reach)
        at = jnp.where(cuts, bound, self.loc)
        below, above = self.base.log_tails(self._standard(at))
        all_below, all_above = (0, _LOG_NOTHING) if side > 0 else (_LOG_NOTHING, 0)
        return _Cut(cuts, at, jnp.where(cuts, below, all_below), jnp.where(cuts, above, all_above))

    def _log_density_and_slope(self, value: Values) -> tuple[Values, Values]:
        x = self._standard(value)
        return jax.jvp(self.base.log_density, (x,), (jnp.ones_like(x),))

    def _log_mass(self, left: _Cut, right: _Cut) -> Values:
        width = (right.at - left.at) / self.scale
        log_density, slope = self._log_density_and_slope(left.at / 2 + right.at / 2)
        short = left.cuts & right.cuts & (width * (1 + jnp.abs(slope)) < _short_span())
        lower = right.log_below < left.log_above
        outer = jnp.where(lower, right.log_below, left.log_above)
        inner = jnp.where(lower, left.log_below, right.log_above)
        share = jnp.where(short, width, -jnp.expm1(inner - outer))
        return jnp.where(short, log_density, outer) + jnp.log(share)

    def from_normal(self, u: Values) -> Values:
        low, high = self._cut(self.low, -1), self._cut(self.high, 1)
        log_below, log_above = NORMAL.log_tails(u)
        x = self.base.quantile(
            jnp.logaddexp(low.log_below + log_above, high.log_below + log_below),
            jnp.logaddexp(low.log_above + log_above, high.log_above + log_below),
        )
        # Close to a bound, x cannot resolve the gap, and a narrow interval is close to a bound throughout.
        lower = u < 0
        bound, inward = jnp.where(lower, low.at, high.at), jnp.where(lower, 1, -1)
        log_density, slope = self._log_density_and_slope(bound)
        log_gap = jnp.where(lower, log_below, log_above) + self._log_mass(low, high) - log_density
        gap = jnp.exp(jnp.minimum(log_gap, 0))
        close = jnp.where(lower, low.cuts, high.cuts) & (gap * (1 + jnp.abs(slope)) < _short_span())
        by_series = bound + inward * self.scale * gap * (1 - inward * slope * gap / 2)
        return within(jnp.where(close, by_series, self.loc + self.scale * x), self.low, self.high)

    def to_normal(self, value: Values) -> Values:
        low, point, high = self._cut(self.low, -1), self._cut(value), self._cut(self.high, 1)
        whole = self._log_mass(low, high)
        u = NORMAL.quantile(self._log_mass(low, point) - whole, self._log_mass(point, high) - whole)
        return jnp.where((value > self.low) & (value < self.high), u, jnp.nan)

    def log_densities(self, value: Values) -> Values:
        log_mass = self._log_mass(self._cut(self.low, -1), self._cut(self.high, 1))
        each = self.base.log_density(self._standard(value)) - jnp.log(self.scale) - log_mass
        return jnp.where(beyond(value, self.low, self.high), -jnp.inf, each)
