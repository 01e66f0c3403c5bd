"""Where the chains begin: prior draws, the user's points, or an optimiser's."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.arrays import numpy_for, select, take
from .._base.checks import require_count, require_positive
from .._base.control import repeat
from .._base.keys import KeyWords
from .._base.random import START, prior_draws
from .._problem.model.posterior import Posterior
from .._problem.model.target import Batched, Cost, Point, Positions, Target, point_at
from .._problem.points import to_positions
from .._problem.problem import Problem

# Where the model fails, this many prior draws are tried, in at least this many batches.
_PRIOR_TRIES, _LEAST_ROUNDS = 500, 10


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


# The user's points in standard normal coordinates, or an optimiser's whole climb from a point.
Start = Positions | Batched | None


def as_start(posterior: Posterior, start: PyTree, chains: int) -> Start:
    if isinstance(start, HeadStart):
        remedy = "Leave out start: ExactKalman's warm-up needs no derivative."
        passes = posterior.gradients(chains, "HeadStart", remedy).passes
        return posterior.batched(functools.partial(_climb, start, posterior.gradient, passes), chains)
    return None if start is None else to_positions(posterior.problem, start, chains)


def start_chains(
    target: Target,
    key: KeyWords,
    start: Start,
    is_hopeless: Callable[[int], bool] | None = None,
    most_runs: float = np.inf,
) -> tuple[Point, Cost]:
    """Evaluated starting points. Where the model fails, prior draws are tried, and then a sound chain's point.

    On the host, `is_hopeless` can end the tries while none has worked. It is
    told how many prior draws have failed.
    """
    xp, shapes, chains = numpy_for(key, start, target), target.evaluate.outputs, np.arange(target.chains)
    rounds = int(min(max(_LEAST_ROUNDS, _PRIOR_TRIES // target.chains), most_runs / target.chains))
    is_given = start is not None and not isinstance(start, Batched)

    def goes_on(carry: tuple[Array, Point, Cost]) -> Any:
        tries, points, _ = carry
        if is_hopeless and tries and points.failed.all() and is_hopeless((int(tries) - is_given) * target.chains):
            return False
        return (tries < rounds) & points.failed.any()

    def attempt(carry: tuple[Array, Point, Cost]) -> tuple[Array, Point, Cost]:
        tries, points, cost = carry
        positions = prior_draws(key, tries, START, shape=shapes.position.shape)
        if is_given:
            positions = xp.where(tries == 0, start, positions)
        fresh = target.evaluate(positions)
        # Each sound draw goes to the next chain in need, so that none is wasted.
        supply = xp.argsort(fresh.failed, stable=True)
        rows = xp.where(tries == 0, chains, supply[xp.cumsum(points.failed) - 1])
        return tries + 1, select(points.failed, take(fresh, rows), points), cost.plus(Cost.of_running(fresh))

    nowhere = jax.tree.map(lambda leaf: xp.full(leaf.shape, -np.inf, leaf.dtype), shapes)
    first = (xp.zeros((), "int32"), nowhere, Cost.of())
    _, points, cost = repeat(goes_on, attempt, first)
    points = take(points, xp.where(points.failed, points.log_density.argmax(), chains))
    if isinstance(start, Batched):
        climbed, spent = start(points.position)
        points, cost = select(climbed.log_density > points.log_density, climbed, points), cost.plus(spent)
        cost = cost._replace(batches=cost.batches + spent.evaluations.max())
    return points, cost


def _climb(
    settings: HeadStart, with_gradient: Callable[..., Any], passes: int, problem: Problem, position: Array
) -> tuple[Point, Cost]:
    """The best point that the optimiser visits."""
    import optax  # Slow to import, and only this needs it.

    optimizer = settings.optimizer or optax.adam(
        # A short memory, because gradients shrink by orders of magnitude on the way in.
        optax.cosine_decay_schedule(settings.learning_rate, settings.steps),
        b2=0.9,
    )

    def step(_: Array, carry: tuple[Array, Any, Point, Cost]) -> tuple[Array, Any, Point, Cost]:
        position, state, best, cost = carry
        point, gradient = with_gradient(problem, position)
        sound = ~point.failed & jnp.isfinite(gradient).all()
        best = select(point.log_density > best.log_density, point, best)
        update, state = optimizer.update(jnp.where(sound, -gradient, 0), state, position)
        position = jnp.where(sound, position + update, (position + best.position) / 2)
        return position, state, best, cost.plus(Cost.of(1, passes, point.failed))

    shapes = jax.eval_shape(lambda position: point_at(problem, position), position)
    nowhere = jax.tree.map(lambda leaf: jnp.full(leaf.shape, -jnp.inf, leaf.dtype), shapes)._replace(position=position)
    return jax.lax.fori_loop(0, settings.steps, step, (position, optimizer.init(position), nowhere, Cost.of()))[2:]


class NoSoundStart(ValueError):
    """Its parts are kept, so that the command can give advice of its own."""

    def __init__(self, finding: str, advice: str, first_failure: str | None):
        super().__init__(finding, advice, first_failure)
        self.finding, self.advice, self.first_failure = finding, advice, first_failure

    def __str__(self) -> str:
        shown = f"\nThe first failure:\n{self.first_failure}" if self.first_failure else ""
        return f"{self.finding} {self.advice}{shown}"


def require_sound_start(problem: Problem, chains: Point, cost: Cost, first_failure: str | None) -> None:
    if np.isfinite(chains.log_density).all():
        return
    if problem.forward is None:
        cause = "The log-likelihood was NaN or infinite"
    elif first_failure:
        cause = "The model failed"
    elif np.isfinite(chains.misfit).all() and np.max(chains.misfit) < 1e15:
        cause = "The likelihood was not finite (is the noise sd positive?)"
    else:
        cause = "The model failed, or gave NaN, infinity or a huge value (or the noise sd was not positive),"
    look = "Correct the cause below" if first_failure else "Call it on one prior draw to see why; then correct it"
    raise NoSoundStart(
        f"{cause} at all {int(cost.evaluations)} starting points that were tried.",
        f"{look}, narrow the prior, or pass start= with a point where it works.",
        first_failure,
    )
