"""The whitened model's Jacobian G at one point, from JVPs or VJPs, and what a G is the Jacobian of."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import MOST_VALUES, equal_batch, numpy_for, product, take
from .._problem.model.posterior import Posterior, floats
from .._problem.model.target import Point, point_at, residual_in_units_of
from .._problem.problem import Problem

# The columns, rows or model runs that a device takes at once, unless it is known to have room for more.
BATCH = 32
# What tracing a JVP raises for a `custom_vjp`, which ODE solvers often use, or for a callback.
NO_FORWARD_MODE = (TypeError, ValueError, NotImplementedError)
View = Float[Array, "rows rank"] | None


def scores(point: Point) -> Float[Array, "*chains rows"]:
    """The residuals r for which the log likelihood's gradient is Gᵀr, and its Fisher information GᵀG.

    Inferred noise adds a row for each datum, √2 ∂ln sd/∂u, with the residual (r² − 1)/√2.
    """
    if not point.log_scale.size:
        return point.residual
    return numpy_for(point).concatenate([point.residual, (point.residual**2 - 1) / 2**0.5], axis=-1)


def outputs(point: Point, log_scale: Float[Array, "*chains n_or_0"]) -> Float[Array, "*chains rows"]:
    """What G is the Jacobian of, in units of the noise level where it is taken."""
    xp = numpy_for(point, log_scale)
    return xp.concatenate([-residual_in_units_of(point, log_scale), 2**0.5 * point.log_scale], axis=-1)


def residual_slopes(point: Point, matrix: Float[Array, "rows k"]) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
    """From G: the Jacobian of the residuals themselves, and the gradient of the summed log noise levels."""
    if not point.log_scale.size:
        return -matrix, 0 * point.position
    model, noise = matrix[: len(point.residual)], matrix[len(point.residual) :]
    return -model - point.residual[:, None] * noise / 2**0.5, noise.sum(axis=0) / 2**0.5


def seen_through(view: View, rows: Float[Array, "*batch rows"]) -> Float[Array, "*batch rank"]:
    return rows if view is None else product(rows, view)


def finite(matrix: Array) -> Array:
    xp = numpy_for(matrix)
    return xp.where(xp.isfinite(matrix), matrix, 0)


def lanes(posterior: Posterior) -> int:
    """The columns, rows or model runs that each device takes at once."""
    return max(BATCH, min(posterior.batch // posterior.devices, MOST_VALUES // (posterior.size + posterior.rows)))


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """A function of a problem and a position, which gives the point and G, or with a view, viewᵀ G.

    Attributes:
        forward: Whether it takes columns by JVPs, and not rows by VJPs.
        passes: How many of those, of which at most `at_once` go together.
        raw: Whether entries that are not finite stay so. Otherwise they become zero.
    """

    forward: bool
    passes: int
    at_once: int = BATCH
    raw: bool = False

    @property
    def padded_passes(self) -> int:
        return self.passes + -self.passes % equal_batch(self.passes, self.at_once)

    def __call__(self, problem: Problem, position: Float[Array, " k"], view: View) -> tuple[Point, Array]:
        def outputs_near(position: Array) -> tuple[Array, Point]:
            point = point_at(problem, position)
            return outputs(point, jax.lax.stop_gradient(point.log_scale)), point

        def unit(index: Array) -> Array:
            return (jnp.arange(len(position) if self.forward else self.passes) == index).astype(float)

        if self.forward and self.passes <= self.at_once:
            # All at once, nothing of the run need be kept, and it is traced and compiled in half the time.
            columns = jax.vmap(lambda index: jax.jvp(outputs_near, (position,), (unit(index),), has_aux=True)[1:])
            images, points = columns(jnp.arange(self.passes))
            return take(points, 0), seen_through(view, self._cleaned(images)).T
        if self.forward:
            _, push, point = jax.linearize(outputs_near, position, has_aux=True)
            return point, self._each_pass(lambda index: seen_through(view, self._cleaned(push(unit(index))))).T
        _, pull, point = jax.vjp(outputs_near, position, has_aux=True)
        return point, self._each_pass(lambda index: pull(unit(index) if view is None else view[:, index])[0])

    def _each_pass(self, function: Callable[[Array], Array]) -> Float[Array, "passes length"]:
        indices = jnp.minimum(jnp.arange(self.padded_passes), self.passes - 1)
        images = jax.lax.map(jax.vmap(function), indices.reshape(-1, equal_batch(self.passes, self.at_once)))
        return self._cleaned(images.reshape(self.padded_passes, -1)[: self.passes])

    def _cleaned(self, matrix: Array) -> Array:
        return matrix if self.raw else finite(matrix)


def by_columns(posterior: Posterior, rank: int) -> bool:
    """Whether `rank` rows of G are best found by JVPs: those are fewer, or they are all that the model has."""
    return (posterior.size <= rank or not posterior.has_reverse_mode) and posterior.remembered(has_forward_mode)


def has_forward_mode(posterior: Posterior) -> bool:
    try:
        posterior.trace(Jacobian(forward=True, passes=1), floats(posterior.size), None)
    except NO_FORWARD_MODE:
        return False
    return True
