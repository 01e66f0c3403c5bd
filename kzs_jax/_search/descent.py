"""The stage that takes many points downhill, each until it has settled."""

import inspect
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .._base.arrays import flag, host_array, int32, joined, numpy_for, on_host, padded, put, take
from .._base.control import repeat, stage
from .._geometry.model import Model, Rows
from .._problem.model.target import Cost, Point, Positions
from . import gauss_newton, lbfgs, shared_jacobian
from .gain import chi_square_limit
from .optimiser import LONGEST_STEP, Descent, Optimiser
from .shared_jacobian import Shared

# The rounds that stragglers get once half the points, and the best of them, have settled. Without derivatives they get
# a quarter as many, since a slow simulator's user waits for each batch.
PATIENCE = 8
# The points that one program holds, unless more can run at once.
POOL = 32


class Goal(NamedTuple):
    rounds: Int[Array, ""]
    """The most for each point."""
    precise: Bool[Array, ""]
    patience: Int[Array, ""]


def descent_from(optimiser: Optimiser, points: Point, anchors: Positions, tempered: Any) -> Descent:
    """Where `tempered`, the likelihood's weight starts low."""
    xp = numpy_for(points, anchors, tempered)
    zeros, memory = xp.zeros_like(points.log_density), None
    if not optimiser.lineariser.rows:
        memory = lbfgs.first_memory(points.position)
    weight, counts = xp.where(tempered, zeros, zeros + 1), zeros.astype("int32")
    return Descent(points, anchors, weight, zeros + 1, counts, counts, points.failed, memory)


def most_runs(optimiser: Optimiser, count: int) -> int:
    """Of one round of as many of these points as move together."""
    return (gauss_newton if optimiser.lineariser.rows else lbfgs).most_runs(
        optimiser, min(count, optimiser.evaluate.width)
    )


def moving(descent: Descent, goal: Goal) -> Bool[Array, " points"]:
    return ~descent.settled & (descent.rounds < goal.rounds)


@stage
def descended(optimiser: Optimiser, descent: Descent, goal: Goal, runs: Array) -> tuple[Descent, Goal, Cost]:
    """Until none is moving, or `runs` have been passed. Calling it again then carries on as if it had not stopped."""
    xp, size, width = numpy_for(optimiser, descent), len(descent.anchors), optimiser.evaluate.width
    one_round = gauss_newton.gauss_newton_round if optimiser.lineariser.rows else lbfgs.lbfgs_round

    def some(carry: tuple[Descent, Goal, Cost]) -> tuple[Descent, Goal, Cost]:
        descent, goal, cost = carry
        # Those that have had the fewest rounds go next, so that a batch is full while enough are moving.
        active, lanes = moving(descent, goal), np.arange(min(width, size))
        count = xp.minimum(active.sum(), width).astype("int32")
        rows = xp.argsort(xp.where(active, descent.rounds, goal.rounds), stable=True)[xp.minimum(lanes, count - 1)]
        with np.errstate(all="ignore"):
            moved, spent = one_round(optimiser, take(descent, rows), count, goal.precise)
        descent = put(descent, xp.where(lanes < count, rows, size), moved._replace(rounds=moved.rounds + 1))
        is_real = ~descent.points.failed
        best = descent.objective(descent.points).argmin()
        is_late = (2 * (descent.settled & is_real).sum() >= is_real.sum()) & descent.settled[best]
        last = xp.where(is_late, xp.minimum(goal.rounds, descent.rounds.max() + goal.patience), goal.rounds)
        return descent, goal._replace(rounds=last), cost.plus(spent)

    return repeat(lambda c: moving(*c[:2]).any() & (c[2].evaluations < runs), some, (descent, goal, Cost.of()))


def optimiser_of(model: Model, longest: float = LONGEST_STEP) -> Optimiser:
    # An outside model is spared its padding, so all the points move together.
    width = model.lineariser.at_once(max(POOL, model.width) if model.is_outside else model.width, model.k)
    lengths = (host_array(length, model.dtype) for length in (model.difference, longest))
    observed = model.target.observed if model.posterior.mesh else on_host(model.target.observed)
    return Optimiser(model.posterior.evaluator(width), model.lineariser, observed, model.key, *lengths)


def descend(
    model: Model,
    points: Point,
    anchors: Rows,
    rounds: int,
    tempered: Any = False,
    precise: bool = False,
    optimiser: Optimiser | None = None,
    runs: float = np.inf,
    longest: float = LONGEST_STEP,
) -> Point:
    """From the host, for any number of points. They stop where they are after `runs`, or once runs are short."""
    if optimiser is None and model.coarse and not precise:
        return _by_coarse_slopes(model, optimiser_of(model, longest), points, anchors, rounds, tempered, runs)
    optimiser, count, parts = optimiser or optimiser_of(model, longest), len(anchors), []
    size, last = max(POOL, model.width), int(model.spent.evaluations) + runs
    patience = (
        PATIENCE // 4 if model.is_derivative_free else PATIENCE if optimiser.lineariser.passes >= POOL else rounds
    )
    # A coarse model is called from the host, so no stage can be compiled around it.
    work = inspect.unwrap(descended) if optimiser.lineariser is model.coarse else model.quicker(descended)
    given = (points, host_array(anchors, model.dtype), np.broadcast_to(tempered, count))
    for start in range(0, count, size):
        rows = padded(np.arange(start, min(start + size, count)), size)
        some, *settings = take(jax.tree.map(np.asarray, given), rows)
        # Padding passes for failed runs, which never move.
        is_real = np.arange(size) < count - start
        some = some._replace(log_density=np.where(is_real, some.log_density, -np.inf))
        descent = descent_from(optimiser, some, *settings)
        goal = Goal(int32(rounds), flag(precise), int32(rounds if precise else patience))
        while moving(descent, goal).any():
            most = most_runs(optimiser, int(is_real.sum()))
            allowed = model.budget.allowance(most, min(model.budget.spare, last - int(model.spent.evaluations)))
            descent, goal = model.paid(most, work, optimiser, descent, goal, allowed)
            if model.is_pressed or model.spent.evaluations >= last:
                break
        parts.append(take(descent.points, is_real))
    return joined(parts)


def _by_coarse_slopes(
    model: Model, own: Optimiser, points: Point, anchors: Rows, rounds: int, tempered: Any, runs: float
) -> Point:
    """The model judges every step. Those that the coarse slopes leave short of a fit go on with the model's own."""
    points = descend(model, points, anchors, rounds, tempered, False, own._replace(lineariser=model.coarse), runs)
    rows: Any = np.flatnonzero(np.sum(points.residual**2, axis=1) > chi_square_limit(own.observed))
    if not rows.size:
        return points
    tempered = np.broadcast_to(tempered, len(anchors))[rows]
    return put(points, rows, descend(model, take(points, rows), anchors[rows], rounds, tempered, False, own, runs))


def descend_together(model: Model, starts: Point) -> tuple[Point, bool]:
    """With one Jacobian for all, where those are dear. Also says if that was enough, as for a nearly linear model."""
    if model.coarse:
        return starts, False
    optimiser = optimiser_of(model)
    shared, most = Shared.at(starts, optimiser), shared_jacobian.most_runs(optimiser, len(starts.position))
    while shared.promising:
        shared = model.paid(
            most, model.quicker(shared_jacobian.shared_rounds), optimiser, starts, shared, model.budget.allowance(most)
        )
    return shared.points, bool(shared.arrived)
