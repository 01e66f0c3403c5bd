"""A Hamiltonian move that integrates the Gaussian part exactly (Beskos and others 2011; Shahbaba and others 2014)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import numpy_for, select
from .._problem.model.target import Point, Positions
from ._geometry import Geometry

Vector = Float[Array, " k"]
_DIVERGENT_ENERGY = 1000.0
# An error this large within one step is a cliff in the model, such as a sentinel value. No step size avoids it.
_CLIFF_ENERGY = 1e8


class Trajectories(NamedTuple):
    end: Point
    """Each chain's last sound point."""
    gradient: Positions
    log_correction: Float[Array, " chains"]
    """The kinetic energy lost up to `end`."""
    broken: Bool[Array, " chains"]
    """Whether a failed run or a divergence cut the path short. It must then be rejected."""
    diverged: Bool[Array, " chains"]
    failures: Int[Array, " chains"]


def equal_steps(
    path: Float[Array, ""], longest: Float[Array, ""], most: int
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """How many steps cover a path, and how long each is. They fall short of it if `most` are too few."""
    xp = numpy_for(path, longest)
    # Unlike a clip, this leaves no NaN to become a negative count.
    steps = xp.fmin(xp.fmax(xp.ceil(path / longest), 1), most)
    return steps.astype(jnp.int32), xp.minimum(path / steps, longest)


def hamiltonian(
    with_gradients: Callable[[Positions], tuple[Point, Positions]],
    geometry: Geometry,
    start: Point,
    gradients: Positions,
    momenta: Positions,
    centres: Positions,
    step_size: Float[Array, ""] | Float[Array, "chains 1"],
    steps: Int[Array, ""] | int,
) -> Trajectories:
    """Alternate exact rotations under N(centre, C) with kicks from what that Gaussian leaves out.

    For a linear model nothing is left out, so the step size does not depend on k. Where a gradient is not finite there
    is no kick. Any force that depends on the position alone keeps the move exact, so paths may still go there.
    """
    straight = geometry.over_chains(lambda own, position: own.quadratic.straighten(position), start.position)
    origin = geometry.over_chains(lambda own, offset: own.metric.power(-0.5, offset), straight - centres)
    cos, sin = jnp.cos(step_size), jnp.sin(step_size)

    def moved(own: Geometry, straight: Vector, change: Vector) -> Vector:
        return own.quadratic.bend(straight + own.metric.power(0.5, change))

    def force(own: Geometry, position: Vector, gradient: Vector, white: Vector) -> Vector:
        left_out = own.metric.power(0.5, own.quadratic.pull_back(position, gradient)) + white
        return jnp.where(jnp.isfinite(gradient).all(), left_out, 0)

    def step(_: Array, carry: tuple[Trajectories, Positions, Positions]) -> tuple[Trajectories, Positions, Positions]:
        paths, white, moving = carry
        white, moving = cos * white + sin * moving, cos * moving - sin * white
        positions = geometry.over_chains(moved, straight, white - origin)
        # Chains run as one batch, so a broken one still needs a harmless input.
        points, gradients = with_gradients(select(paths.broken, start.position, positions))
        kick = step_size / 2 * geometry.over_chains(force, points.position, gradients, white)
        moving = moving + kick
        lost = jnp.sum((momenta - moving) * (momenta + moving), axis=1) / 2
        blew_up = ~(points.log_density - start.log_density + lost > -_DIVERGENT_ENERGY)
        cliff = points.log_density - start.log_density < -_CLIFF_ENERGY
        ended = paths._replace(
            broken=jnp.ones_like(paths.broken),
            diverged=paths.diverged | (~paths.broken & ~cliff),
            failures=paths.failures + points.failed,
        )
        onward = paths._replace(end=points, gradient=gradients, log_correction=lost)
        return select(paths.broken | blew_up, ended, onward), white, moving + kick

    no = jnp.zeros(len(momenta), bool)
    paths = Trajectories(start, gradients, jnp.zeros(len(no)), no, no, no.astype(jnp.int32))
    moving = momenta + step_size / 2 * geometry.over_chains(force, start.position, gradients, origin)
    return jax.lax.fori_loop(0, steps, step, (paths, origin, moving))[0]
