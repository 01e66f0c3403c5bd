"""A round of optax's L-BFGS, for a plain log-likelihood.

There is no line search, in which all the points would wait for one. A step that fails is shortened at the next turn.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.arrays import numpy_for, select
from .._base.compiling import quick
from .._base.control import times
from .._problem.model.target import Cost, Point, Positions
from .optimiser import PRECISE_GAIN, Descent, Optimiser, shortened

# In a round. As many steps as these are remembered, and a round has stalled if it gains less than so many precise ones.
_STEPS, _MEMORY = 5, 20


class Memory(NamedTuple):
    state: Any
    slopes: Positions
    """Of the objective."""
    steps: Positions


def _preconditioner() -> Any:
    import optax  # Slow to import, and most runs never need it.

    return optax.scale_by_lbfgs(memory_size=_MEMORY)


@quick
def first_memory(positions: Positions) -> Memory:
    return Memory(jax.vmap(_preconditioner().init)(positions), 0 * positions, 0 * positions)


def most_runs(optimiser: Optimiser, count: int) -> int:
    """Of a round."""
    return _STEPS * optimiser.lineariser.most_runs(count)


def lbfgs_round(optimiser: Optimiser, descent: Descent, count: Array, precise: Array) -> tuple[Descent, Cost]:
    """Of the first `count` points. A step is divided by the damping, and a first one of no length finds the slopes."""

    def step(_: Array, carry: tuple[Descent, Cost]) -> tuple[Descent, Cost]:
        descent, cost = carry
        trials = descent.points.position + shortened(descent.memory.steps, optimiser.longest) / descent.damping[:, None]
        tried, gradients, spent = optimiser.lineariser.gradients(trials, optimiser.difference, count)
        return _after_trial(descent, tried, gradients), cost.plus(spent)

    after, cost = times(numpy_for(descent).asarray(_STEPS), step, (descent, Cost.of()))
    won, k = descent.objective(descent.points) - descent.objective(after.points), descent.anchors.shape[1]
    stalls = (descent.stalls + 1) * (won < 2 * PRECISE_GAIN * k / after.damping)
    return after._replace(stalls=stalls, settled=(stalls > precise) | (after.damping > 1e12)), cost


@quick
def _after_trial(descent: Descent, tried: Point, gradients: Positions) -> Descent:
    (state, before, _), slopes = descent.memory, -gradients - descent.anchors
    is_first = state.count == 0
    is_better = is_first | (descent.objective(tried) < descent.objective(descent.points))
    is_curved = jnp.sum((tried.position - descent.points.position) * (slopes - before), axis=1) > 0
    # Where the slope steepens along a step, as on leaving a plateau, the memory would point uphill.
    state = select(is_curved, state, jax.vmap(_preconditioner().init)(tried.position))
    uphill, state = jax.vmap(_preconditioner().update)(slopes, state, tried.position)
    moved = descent._replace(points=tried, memory=Memory(state, slopes, -uphill))
    moved = moved._replace(damping=jnp.where(is_curved | is_first, 1, jnp.maximum(descent.damping / 3, 1e-3)))
    return select(is_better, moved, descent._replace(damping=5 * descent.damping))
