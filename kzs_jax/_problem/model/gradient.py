"""The gradient of the log density, for a model that has forward-mode derivatives alone."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.arrays import equal_batch, take
from ..problem import Problem
from .target import Point, point_at

# The JVPs that go together.
AT_ONCE = 32


@dataclasses.dataclass(frozen=True)
class ForwardGradient:
    """As `with_gradient`, from a JVP along each of the `size` axes, of which at most `most_at_once` go together."""

    size: int
    most_at_once: int = AT_ONCE

    @property
    def at_once(self) -> int:
        return equal_batch(self.size, self.most_at_once)

    @property
    def passes(self) -> int:
        """With those that fill the last group."""
        return self.size + -self.size % self.at_once

    def __call__(self, problem: Problem, position: Float[Array, " k"]) -> tuple[Point, Float[Array, " k"]]:
        def log_density(position: Array) -> tuple[Array, Point]:
            point = point_at(problem, position)
            return point.log_density, point

        def slope(axis: Array) -> tuple[Array, Point]:
            unit = (jnp.arange(self.size) == axis).astype(position.dtype)
            return jax.jvp(log_density, (position,), (unit,), has_aux=True)[1:]

        # The point is the same along every axis, so each group makes it once.
        group, axes = jax.vmap(slope, out_axes=(0, None)), jnp.arange(self.passes)
        if self.passes == self.at_once:
            slopes, point = group(axes)
            return point, slopes
        slopes, points = jax.lax.map(group, axes.reshape(-1, self.at_once))
        return take(points, 0), slopes.ravel()[: self.size]
