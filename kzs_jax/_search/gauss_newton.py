"""A round of Levenberg-Marquardt: one Jacobian for each point, and a few steps with it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import int32, numpy_for, select, take
from .._base.control import repeat
from .._geometry.jacobians import BATCH, seen_through
from .._problem.model.target import Cost, Point, run_first
from .gain import Gain, Slopes, chi_square_limit, pulls
from .optimiser import PRECISE_GAIN, Descent, Optimiser, shortened

# A step that gains less than this share of its promise is corrected, up to this often, to get back into its valley.
_GOOD_GAIN, _CORRECTIONS = 0.5, 2
# The likelihood's weight rises by this factor once less than this share of the weighted squares is left to gain.
# A step that gains that share of its promise earns less damping.
_WEIGHT_RISE, _SLIGHT = 5, 0.1
# A round has stalled if it gains less log density than this, plus this for each informed direction.
_STALLED_GAIN, _STALLED_GAIN_EACH = 0.3, 0.02
_MOST_STALLS = 3


class _Trials(NamedTuple):
    base: Point
    latest: Point
    best: Point
    damping: Float[Array, " points"]
    corrections: Int[Array, " points"]
    steps: Int[Array, " points"]
    """That each may still take."""
    cost: Cost


def _steps(optimiser: Optimiser) -> int:
    """The dearer a Jacobian, the more steps it should serve."""
    return 2 if optimiser.lineariser.passes < BATCH else 4


def _turns(optimiser: Optimiser) -> int:
    """Batches of trial points in a round. A pool of workers waits as long for a few points as for a whole Jacobian."""
    return _CORRECTIONS if optimiser.evaluate.spares_padding else _steps(optimiser) + _CORRECTIONS


def most_runs(optimiser: Optimiser, count: int) -> int:
    """Of a round."""
    width = count if optimiser.evaluate.spares_padding else optimiser.evaluate.width
    return optimiser.lineariser.most_runs(count) + width * _turns(optimiser)


def gauss_newton_round(optimiser: Optimiser, descent: Descent, count: Array, precise: Array) -> tuple[Descent, Cost]:
    """Of the first `count` points. Unless `precise`, a point settles within a posterior draw's distance of its peak."""
    xp, before, lineariser = numpy_for(optimiser, descent), descent.points, optimiser.lineariser
    (size, k), squares = before.position.shape, (before.residual**2).sum(axis=1)
    view, viewing = lineariser.view(optimiser.key, before.position[before.log_density.argmax()])
    _, matrices, cost = lineariser.jacobians(before.position, optimiser.difference, count, view)
    slopes = Slopes.of(matrices)

    def step_from(points: Point, base: Point, gain: Gain, weight: Array, damping: Any) -> tuple[Array, Array]:
        """Damped towards `base`, with the gain that it promises."""
        offsets = points.position - descent.anchors + damping[:, None] * (points.position - base.position)
        step, length = gain.step(seen_through(view, pulls(points, optimiser.observed)), offsets / weight[:, None])
        return step, weight * length / 2

    def raised(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        weight = xp.minimum(1, xp.where(carry[3], _WEIGHT_RISE * carry[0], carry[0]))
        undamped = slopes.gain(1 / weight)
        left = step_from(before, before, undamped, weight, 0 * weight)[1]
        return weight, left, undamped.informed(k), (weight < 1) & (left < 1 + _SLIGHT * weight * squares / 2)

    # The weight starts where likelihood and prior are a match, which smooths away most local optima.
    least = xp.minimum(1, xp.maximum(2 * min(k, lineariser.rows) / xp.maximum(squares, 1), descent.weight))
    first = (least / _WEIGHT_RISE, least, least, xp.ones(size, bool))
    weight, left, informed, _ = repeat(lambda carry: carry[3].any(), raised, first)
    negligible = _STALLED_GAIN + _STALLED_GAIN_EACH * informed
    is_near = (weight == 1) & (2 * left < xp.where(precise, negligible, 1 + informed / 2))

    def objective(points: Point) -> Array:
        return descent.objective(points, weight)

    def try_step(carry: tuple[Array, _Trials]) -> tuple[Array, _Trials]:
        turns, (base, latest, best, damping, corrections, steps, cost) = carry
        gain, trying = slopes.gain((1 + damping) / weight), steps > 0
        step = latest.position + step_from(latest, base, gain, weight, damping)[0] - base.position
        order = xp.argsort(~trying, stable=True)
        positions = base.position + shortened(step, optimiser.longest)
        tried, spent = run_first(optimiser.evaluate, positions[order], trying.sum())
        tried = select(trying, take(tried, xp.argsort(order)), base)
        best = select(objective(tried) < objective(best), tried, best)
        won, promised = objective(base) - objective(best), step_from(base, base, gain, weight, damping)[1]
        goes_astray = tried.failed | ((corrections > 0) & ~(objective(tried) < objective(latest)))
        ends = trying & ((won > _GOOD_GAIN * promised) | (corrections == _CORRECTIONS) | goes_astray | (turns == 1))
        adjusted = xp.clip(xp.where(won > _SLIGHT * promised, damping / 3, 1 + 8 * damping), 0, 1e15)
        base, latest = select(ends, (best, best), (base, tried))
        counts = (corrections + trying) * ~ends, (steps - ends) * (turns > 1)
        return turns - 1, _Trials(base, latest, best, xp.where(ends, adjusted, damping), *counts, cost.plus(spent))

    # Even a point that is near takes a step, which costs one run and solves whatever is linear.
    steps = (xp.where(is_near, 1, _steps(optimiser)) * (np.arange(size) < count)).astype("int32")
    trials = _Trials(before, before, before, descent.damping, 0 * steps, steps, cost.plus(viewing))
    _, trials = repeat(lambda carry: carry[1].steps.any(), try_step, (int32(_turns(optimiser)), trials))

    after = trials.best
    won, squares = objective(before) - objective(after), (after.residual**2).sum(axis=1)
    # A point that fits need not reach its optimum: the sampler will move it about by more than is left.
    fits = ~precise & (squares < chi_square_limit(optimiser.observed)) & (not after.log_scale.size)
    has_stalled = (weight == 1) & (won < xp.where(precise, PRECISE_GAIN * k, negligible + fits * k**0.5 / 2))
    stalls = (descent.stalls + 1) * has_stalled
    weight = xp.where(won < 1 + _SLIGHT * weight * squares, _WEIGHT_RISE * weight, weight)
    moved = descent._replace(points=after, weight=weight, damping=trials.damping, stalls=stalls)
    return moved._replace(settled=is_near | (stalls + fits >= _MOST_STALLS)), trials.cost
