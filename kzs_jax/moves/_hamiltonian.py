"""A Hamiltonian move that integrates the Gaussian part exactly (Beskos and others 2011; Shahbaba and others 2014)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import select
from .._problem.target import Point
from ._geometry import Metric, Shear

Vector = Float[Array, " k"]
_DIVERGENT_ENERGY = 1000.0
# An error this large within one step is a cliff in the model, such as a sentinel value. No step size avoids it.
_CLIFF_ENERGY = 1e8


class Trajectory(NamedTuple):
    end: Point
    """The last sound point."""
    gradient: Vector
    log_correction: Float[Array, ""]
    """The kinetic energy lost up to `end`."""
    broken: Bool[Array, ""]
    """Whether a failed run or a divergence cut the path short. It must then be rejected."""
    diverged: Bool[Array, ""]
    failures: Int[Array, ""]


def equal_steps(
    path: Float[Array, ""], longest: Float[Array, ""], most: int
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """How many steps cover a path, and how long each is. They fall short of it if `most` are too few."""
    steps = jnp.clip(jnp.ceil(path / longest), 1, most)
    return steps.astype(jnp.int32), jnp.minimum(path / steps, longest)


def hamiltonian(
    with_gradient: Callable[[Vector], tuple[Point, Vector]],
    start: Point,
    gradient: Vector,
    momentum: Vector,
    centre: Vector,
    metric: Metric,
    shear: Shear,
    step_size: Float[Array, ""],
    steps: Int[Array, ""],
) -> Trajectory:
    """Alternate exact rotations under N(centre, C) with kicks from what that Gaussian leaves out.

    For a linear model nothing is left out, so the step size does not depend on k.
    """
    straight = shear.straighten(start.position)
    origin = metric.power(-0.5, straight - centre)
    cos, sin = jnp.cos(step_size), jnp.sin(step_size)

    def half_kick(point: Point, gradient: Vector, white: Vector) -> Vector:
        return step_size / 2 * (metric.power(0.5, shear.pull_back(point.position, gradient)) + white)

    def step(_: Array, carry: tuple[Trajectory, Vector, Vector]) -> tuple[Trajectory, Vector, Vector]:
        path, white, moving = carry
        white, moving = cos * white + sin * moving, cos * moving - sin * white
        position = shear.bend(straight + metric.power(0.5, white - origin))
        # Chains run as one batch, so a broken one still needs a harmless input.
        point, gradient = with_gradient(jnp.where(path.broken, start.position, position))
        kick = half_kick(point, gradient, white)
        moving = moving + kick
        lost = jnp.sum((momentum - moving) * (momentum + moving)) / 2
        blew_up = ~(point.log_density - start.log_density + lost > -_DIVERGENT_ENERGY)
        cliff = point.log_density - start.log_density < -_CLIFF_ENERGY
        ended = path._replace(
            broken=jnp.ones((), bool),
            diverged=path.diverged | (~path.broken & ~cliff),
            failures=path.failures + point.failed,
        )
        onward = path._replace(end=point, gradient=gradient, log_correction=lost)
        return select(path.broken | blew_up, ended, onward), white, moving + kick

    no = jnp.zeros((), bool)
    path = Trajectory(start, gradient, jnp.zeros(()), no, no, jnp.int32(0))
    return jax.lax.fori_loop(0, steps, step, (path, origin, momentum + half_kick(start, gradient, origin)))[0]
