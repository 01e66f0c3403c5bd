"""A uniform prior on a circle: the angle of a point in the plane, which has no seam.

A standard normal point has a uniform angle, but each arc of angles is then a wedge that narrows to nothing at the
origin, where all modes would meet. So samplers see one more residual for each point, which holds it near a ring. That
factor depends on the radius alone and has a mean of 1 under the prior, so it changes neither posterior nor evidence.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._base.labels import Axes
from ..._base.reading import on_device
from ..._base.tracing import timeless
from .base import Prior, total_within
from .quantiles import Values
from .settings import Shape, check_finite_width, inner_bounds, read_settings

Points = Float[Array, "*shape 2"]
# Of the ring, and the sd of a radius's log. A thinner ring makes a sharp posterior more nearly normal, and a broad one
# more curved.
_RADIUS, _THICKNESS = 2**0.5, 0.3
# The prior's mass, with the factor, in thin rings at these residuals.
_RESIDUALS = np.linspace(-8, 8, 1025)
_RADII = _RADIUS * np.exp(_THICKNESS * _RESIDUALS)
_MASSES = _RADII**2 * np.exp(-(_RADII**2 + _RESIDUALS**2) / 2) * _THICKNESS * (_RESIDUALS[1] - _RESIDUALS[0])


class Periodic(Prior):
    """Angles, phases or times of day: uniform on a circle, on which `low` and `high` are the same point.

    The model gets values from `low` up to, but not including, `high`. A posterior that lies across that seam is one
    mode, and its summaries, R-hat and ESS are circular.

    Example:
        ```python
        wind = kzs.Problem(prior=kzs.Periodic(0, 360), log_likelihood=lambda x: 50 * jnp.cos(jnp.radians(x)))
        assert np.isclose(wind.from_normal(wind.to_normal(-10.0)), 350)
        ```
    """

    low: Array
    high: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, low: ArrayLike, high: ArrayLike, *, shape: Shape = None):
        bounds, self.shape, self._axes = read_settings("Periodic", shape, low=low, high=high)
        check_finite_width("Periodic", *bounds)
        self.low, self.high = map(on_device, inner_bounds("Periodic", *bounds))

    @property
    def normal_shape(self) -> tuple[int, ...]:
        return (*self.shape, 2)

    @timeless
    def from_normal(self, u: Points) -> Values:
        x, y = _off_origin(u)
        value = self.low + (self.high - self.low) * (0.5 + jnp.arctan2(y, x) / (2 * math.pi))
        return jnp.where((value >= self.high) | (value < self.low), self.low, value)

    def to_normal(self, value: Values) -> Points:
        return self._across(value, 0.5)

    def _across(self, value: Values, share: ArrayLike) -> Points:
        """The first of a point's two shares draws its radius, as the samplers would."""
        angle = 2 * math.pi * ((value - self.low) / (self.high - self.low) - 0.5)
        below = (np.cumsum(_MASSES) - _MASSES / 2) / _MASSES.sum()
        radius = jnp.interp(jnp.broadcast_to(share, self.normal_shape)[..., :1], below, _RADII)
        return radius * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=-1)

    def log_density(self, value: Values) -> Float[Array, ""]:
        return total_within(-jnp.log(self.high - self.low), value, self.low, self.high)


def _off_origin(u: Points) -> tuple[Values, Values]:
    """Searches try the prior's centre, where the angle and the residual must be finite, with their slopes."""
    x, y = jnp.unstack(jnp.asarray(u, float), axis=-1)
    return jnp.where(x**2 + y**2 < 1e-12, 1e-6, x), y


def ring_residuals(points: Float[Array, "angles 2"]) -> Float[Array, " angles"]:
    x, y = _off_origin(points)
    return jnp.log((x**2 + y**2) / _RADIUS**2) / (2 * _THICKNESS)


def ring_log_factor(residuals: Float[Array, " angles"]) -> Float[Array, ""]:
    return -jnp.sum(residuals**2 / 2 + math.log(_MASSES.sum()))
