"""Tail masses and quantiles of the log of a gamma variable and the logit of a beta variable.

Both have log-concave densities, here measured from their modes. So one Gauss-Legendre rule gives the log of any tail's
mass, however far out and whatever the settings, and Newton's method on that log cannot overshoot. JAX's incomplete
gamma and beta functions underflow in the tails, lose their digits in float32, and lack derivatives in some settings.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool

from ..._base.reading import float_type
from .quantiles import NORMAL, Symmetric, Values, largest_value, within

# By the bytes in a float: the rule's nodes, the fall in log density that they span, and the steps of Newton's method.
_NODES, _DEPTH, _STEPS = {4: 24, 8: 48}, {4: 17.0, 8: 34.0}, {4: 4, 8: 6}
# Beyond this distance the nodes spread out, since only a straight stretch of the log density is that long.
_KNEE = 4.0
_LARGEST_EXPONENT = 60.0


def _excess(z: Values) -> Values:
    """exp(z) - 1 - z."""
    small = jnp.abs(z) < float(np.finfo(float_type()).eps) ** 0.2
    near = jnp.where(small, z, 0)
    series = near**2 / 2 * (1 + near / 3 * (1 + near / 4 * (1 + near / 5)))
    z = jnp.where(z > _LARGEST_EXPONENT, _LARGEST_EXPONENT, z)
    return jnp.where(small, series, jnp.expm1(z) - z)


def _beyond_root(excess: Values) -> Values:
    """A bound on the size of the negative z with this `_excess`. Its `log1p` bounds the positive one."""
    return excess + jnp.sqrt(2 * excess)


class LogGamma(NamedTuple):
    """The log of a gamma variable over its mean, times `sign`."""

    concentration: Array
    sign: Array | float = 1.0

    def facing(self, upward: Bool[Array, "..."]) -> "LogGamma":
        return LogGamma(self.concentration, jnp.where(upward, 1.0, -1.0))

    def fall(self, distance: Values) -> Values:
        """Of the log density, from the mode to a point above it."""
        return self.concentration * _excess(self.sign * distance)

    def steepness(self, distance: Values) -> Values:
        return self.concentration * jnp.abs(jnp.expm1(jnp.minimum(self.sign * distance, _LARGEST_EXPONENT)))

    def reach(self, fall: Values | float) -> Values:
        """A distance with at least this fall, and not much more."""
        bound = _beyond_root(fall / self.concentration)
        return jnp.where(self.sign > 0, jnp.log1p(bound), bound)


class LogitBeta(NamedTuple):
    """The logit of a beta variable, less ln(a / b). Its methods are those of `LogGamma`."""

    a: Array
    b: Array

    def facing(self, upward: Bool[Array, "..."]) -> "LogitBeta":
        return LogitBeta(jnp.where(upward, self.a, self.b), jnp.where(upward, self.b, self.a))

    @property
    def _total_and_shares(self) -> tuple[Array, Array, Array]:
        total = self.a + self.b
        return total, self.a / total, self.b / total

    def fall(self, distance: Values) -> Values:
        total, p, q = self._total_and_shares
        near = jnp.log1p(q * _excess(-p * distance) + p * _excess(q * distance))
        far = q * distance + jnp.log(p + q * jnp.exp(-distance))
        return total * jnp.where(far < 2, near, far)

    def steepness(self, distance: Values) -> Values:
        return self.b * jnp.abs(jnp.expm1(-distance)) / (1 + self.b / self.a * jnp.exp(-distance))

    def reach(self, fall: Values | float) -> Values:
        total, p, q = self._total_and_shares
        excess, straight = jnp.expm1(fall / total), (fall / total - jnp.log(p)) / q
        return jnp.minimum(straight, jnp.minimum(jnp.log1p(_beyond_root(excess / p)) / q, _beyond_root(excess / q) / p))


Family = LogGamma | LogitBeta


def _tail(family: Family, distance: Values) -> tuple[Values, Values]:
    """The log of the mass beyond a distance, where the mode's density is 1, and that mass over the density there."""
    width, fixed = float_type().itemsize, stop_gradient(family)
    length = jnp.minimum(_DEPTH[width] / fixed.steepness(stop_gradient(distance)), fixed.reach(_DEPTH[width]))
    nodes, weights = (jnp.asarray(part, float) for part in np.polynomial.legendre.leggauss(_NODES[width]))
    half = jnp.log1p(length / _KNEE)[..., None] / 2
    offsets, fall = _KNEE * jnp.expm1(half * (1 + nodes)), family.fall(distance)
    further = jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], family).fall(distance[..., None] + offsets)
    heights = jnp.exp(within(fall[..., None] - further, -jnp.inf, 1))
    ratio = jnp.sum(heights * (offsets + _KNEE) * half * weights, axis=-1)
    return jnp.log(ratio) - fall, ratio


def _log_halves(family: Family) -> tuple[Values, Values]:
    """The masses below and above the mode."""
    rank = max(jnp.ndim(setting) for setting in family)
    below, above = _tail(family.facing(jnp.arange(2).reshape(2, *[1] * rank) > 0), jnp.zeros(()))[0]
    return below, above


def log_density(family: Family, y: Values) -> Values:
    return -family.facing(y > 0).fall(jnp.where(y > 0, y, -y)) - jnp.logaddexp(*_log_halves(family))


def log_tails(family: Family, y: Values) -> tuple[Values, Values]:
    """The logs of the masses below and above y."""
    outer = _tail(family.facing(y > 0), jnp.where(y > 0, y, -y))[0] - jnp.logaddexp(*_log_halves(family))
    inner = jnp.where(outer < -1, jnp.log1p(-jnp.exp(outer)), jnp.log(-jnp.expm1(outer)))
    return jnp.where(y > 0, inner, outer), jnp.where(y > 0, outer, inner)


def quantile(family: Family, log_below: Values, log_above: Values) -> Values:
    below, above = _log_halves(family)
    upward = log_above - log_below < above - below
    wanted, side = jnp.where(upward, log_above, log_below) + jnp.logaddexp(below, above), family.facing(upward)

    def step(side: Family, wanted: Values, distance: Values) -> Values:
        log_mass, ratio = _tail(side, distance)
        return distance + (log_mass - wanted) * stop_gradient(ratio)

    # A log-concave tail loses mass at least as fast as density, so this start is beyond the root.
    fixed, goal, fall = stop_gradient((side, wanted, jnp.maximum(jnp.where(upward, above, below) - wanted, 0)))
    distance = jax.lax.fori_loop(
        0, _STEPS[float_type().itemsize], lambda _, at: jnp.maximum(step(fixed, goal, at), 0), fixed.reach(fall)
    )
    # The last step supplies the derivatives.
    return jnp.where(upward, 1, -1) * step(side, wanted, distance)


def at_normal(family: Family, u: Values) -> Values:
    return quantile(family, *NORMAL.log_tails(jnp.asarray(u, float)))


def normal_at(family: Family, y: Values) -> Values:
    return NORMAL.quantile(*log_tails(family, y))


def student(df: Array) -> Symmetric:
    """Student's t is √df sinh(y / 2), where y is the logit of a Beta(df / 2, df / 2) variable."""
    family, root = LogitBeta(df / 2, df / 2), jnp.sqrt(df)

    def density(x: Values) -> Values:
        return log_density(family, 2 * jnp.arcsinh(x / root)) + math.log(2) - jnp.log(jnp.hypot(root, x))

    def tail_quantile(log_mass: Values) -> Values:
        y = quantile(family, log_mass, jnp.log1p(-jnp.exp(log_mass)))
        # With few degrees of freedom, the derivative in them is thousands of times the value.
        least = stop_gradient(jnp.log(jnp.maximum(root, 1))) - math.log(largest_value() / 1e4)
        return root * jnp.sinh(within(y / 2, least, jnp.inf))

    return Symmetric(density, lambda x: log_tails(family, 2 * jnp.arcsinh(x / root))[0], tail_quantile, math.inf)
