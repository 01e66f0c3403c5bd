"""Where the chains begin: prior draws, the user's points, or an optimiser's."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.arrays import select, take
from .._base.checks import is_traced, require_count, require_positive
from .._problem.derivatives import require_differentiable, with_gradient
from .._problem.points import to_positions
from .._problem.problem import Problem
from .._problem.target import Cost, Point, Target

_PRIOR_TRIES = 500
_LEAST_ROUNDS = 10


class HeadStart(eqx.Module):
    """As `start`: first let an optimiser move each chain from its prior draw towards a posterior mode.

    The model must be differentiable. Each step costs a model run and a derivative pass per chain, and
    the result counts them.

    Args:
        steps: Optimiser steps.
        learning_rate: Adam's first step size, in prior sds. It decays along a cosine.
        optimizer: An optax optimiser that needs gradients only, in place of Adam.
    """

    steps: int = 200
    learning_rate: float = 0.1
    optimizer: Any = None

    def __check_init__(self) -> None:
        require_count(self.steps, "HeadStart's steps", 1)
        require_positive(self.learning_rate, "HeadStart's learning_rate")


Start = Float[Array, "chains k"] | HeadStart | None


def as_start(problem: Problem, start: PyTree, chains: int) -> Start:
    """The user's `start`, with any points in standard normal coordinates."""
    if start is None:
        return None
    if isinstance(start, HeadStart):
        require_differentiable(problem, "HeadStart", "Leave out start: ExactKalman's warm-up needs no derivative.")
        return start
    return to_positions(problem, start, chains)


def start_chains(target: Target, key: PRNGKeyArray, chains: int, start: Start) -> tuple[Point, Cost]:
    """Evaluated starting points. Where the model fails, prior draws are tried, and then a sound chain's point."""
    rounds = max(_LEAST_ROUNDS, _PRIOR_TRIES // chains)

    def attempt(carry: tuple[Array, Point, Cost]) -> tuple[Array, Point, Cost]:
        tries, points, cost = carry
        positions = jax.random.normal(jax.random.fold_in(key, tries), (chains, target.size))
        if start is not None and not isinstance(start, HeadStart):
            positions = jnp.where(tries == 0, start, positions)
        fresh = target.evaluate(positions)
        # Each sound draw goes to the next chain in need, so that none is wasted.
        supply = jnp.argsort(fresh.failed, stable=True)
        rows = jnp.where(tries == 0, jnp.arange(chains), supply[jnp.cumsum(points.failed) - 1])
        return tries + 1, select(points.failed, take(fresh, rows), points), cost.plus(Cost.of_running(fresh))

    shapes = jax.eval_shape(jax.vmap(target.at), jnp.zeros((chains, target.size)))
    nowhere = jax.tree.map(lambda leaf: jnp.full(leaf.shape, -jnp.inf, leaf.dtype), shapes)
    _, points, cost = jax.lax.while_loop(
        lambda carry: (carry[0] < rounds) & carry[1].failed.any(), attempt, (jnp.int32(0), nowhere, Cost.of())
    )
    points = take(points, jnp.where(points.failed, points.log_density.argmax(), jnp.arange(chains)))
    if isinstance(start, HeadStart):
        points, spent = target.over_chains(eqx.Partial(_climb, target, start), points)
        cost = cost.plus(spent)
    return points, cost


def _climb(target: Target, settings: HeadStart, first: Point) -> tuple[Point, Cost]:
    """The best point that the optimiser visits."""
    optimizer = settings.optimizer or optax.adam(
        # A short memory, because gradients shrink by orders of magnitude on the way in.
        optax.cosine_decay_schedule(settings.learning_rate, settings.steps),
        b2=0.9,
    )

    def step(_: Array, carry: tuple[Array, Any, Point, Cost]) -> tuple[Array, Any, Point, Cost]:
        position, state, best, cost = carry
        point, gradient = with_gradient(target, position)
        sound = ~point.failed & jnp.isfinite(gradient).all()
        best = select(point.log_density > best.log_density, point, best)
        update, state = optimizer.update(jnp.where(sound, -gradient, 0), state, position)
        position = jnp.where(sound, position + update, (position + best.position) / 2)
        return position, state, best, cost.plus(Cost.of(1, 1, point.failed))

    carry = (first.position, optimizer.init(first.position), first, Cost.of())
    return jax.lax.fori_loop(0, settings.steps, step, carry)[2:]


def require_sound_start(problem: Problem, chains: Point, cost: Cost) -> None:
    if is_traced(chains) or np.isfinite(chains.log_density).all():
        return
    if problem.forward is None:
        cause = "The log-likelihood was NaN or infinite"
    elif np.isfinite(chains.misfit).all() and np.max(chains.misfit) < 1e15:
        cause = "The likelihood was not finite (is the noise sd positive?)"
    else:
        cause = "The model failed, or gave NaN, infinity or a huge value (or the noise sd was not positive),"
    first_failure = getattr(problem.forward, "first_failure", None)
    raise ValueError(
        f"{cause} at all {int(cost.evaluations)} starting points drawn from the prior. Call it on one prior "
        "draw to see why; then correct it, narrow the prior, or pass start= with a point where it works."
        + (f"\nThe first failure:\n{first_failure}" if first_failure else "")
    )
