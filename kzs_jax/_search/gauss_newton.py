"""A round of Levenberg-Marquardt: one Jacobian for each point, and a few steps with it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import numpy_for, select, take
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


class _Steps(NamedTuple):
    base: Point
    latest: Point
    best: Point
    damping: Float[Array, " points"]
    corrections: Int[Array, " points"]
    left: Int[Array, " points"]
    """The steps that each may still take."""
    cost: Cost


def _steps(optimiser: Optimiser) -> int:
    """The dearer a Jacobian, the more steps it should serve."""
    return 2 if optimiser.lineariser.passes < BATCH else 4


def most_runs(optimiser: Optimiser, count: int) -> int:
    """Of a round."""
    width = count if optimiser.evaluate.spares_padding else optimiser.evaluate.width
    return optimiser.lineariser.most_runs(count) + width * _steps(optimiser) * (1 + _CORRECTIONS)


def gauss_newton_round(optimiser: Optimiser, descent: Descent, count: Array, precise: Array) -> tuple[Descent, Cost]:
    """Of the first `count` points. Unless `precise`, a point settles within a posterior draw's distance of its peak."""
    xp, before, lineariser = numpy_for(optimiser, descent), descent.points, optimiser.lineariser
    size, k = before.position.shape
    view, viewing = lineariser.view(optimiser.key, before.position[before.log_density.argmax()])
    _, matrices, cost = lineariser.jacobians(before.position, optimiser.difference, count, view)
    # The weight starts where likelihood and prior are a match, which smooths away most local optima.
    matched = 2 * min(k, lineariser.rows) / xp.maximum((before.residual**2).sum(axis=1), 1)
    weight = xp.minimum(1, xp.maximum(matched, descent.weight))
    slopes = Slopes.of(weight[:, None, None] ** 0.5 * matrices)

    def step_from(points: Point, base: Point, gain: Gain) -> tuple[Array, Array]:
        """Damped towards `base`, with twice the gain that it promises."""
        rows = weight[:, None] ** 0.5 * seen_through(view, pulls(points, optimiser.observed))
        return gain.step(
            rows, points.position - descent.anchors + (gain.root**2 - 1) * (points.position - base.position)
        )

    def objective(points: Point) -> Array:
        return descent.objective(points, weight)

    undamped = slopes.gain()
    informed = undamped.informed(k)
    negligible = _STALLED_GAIN + _STALLED_GAIN_EACH * informed
    is_near = (weight == 1) & (step_from(before, before, undamped)[1] < xp.where(precise, negligible, 1 + informed / 2))

    def try_step(steps: _Steps) -> _Steps:
        base, latest, best, damping, corrections, left, cost = steps
        gain, trying = slopes.gain(1 + damping), left > 0
        trials = base.position + shortened(latest.position + step_from(latest, base, gain)[0] - base.position)
        order = xp.argsort(~trying, stable=True)
        tried, spent = run_first(optimiser.evaluate, trials[order], trying.sum())
        tried = select(trying, take(tried, xp.argsort(order)), base)
        best = select(objective(tried) < objective(best), tried, best)
        won, promised = objective(base) - objective(best), step_from(base, base, gain)[1] / 2
        goes_astray = tried.failed | ((corrections > 0) & ~(objective(tried) < objective(latest)))
        ends: Bool[Array, " points"] = trying & (
            (won > _GOOD_GAIN * promised) | (corrections == _CORRECTIONS) | goes_astray
        )
        adjusted = xp.clip(xp.where(won > _SLIGHT * promised, damping / 3, 1 + 8 * damping), 0, 1e15)
        return _Steps(
            *select(ends, (best, best), (base, tried)),
            best,
            xp.where(ends, adjusted, damping),
            (corrections + trying) * ~ends,
            left - ends,
            cost.plus(spent),
        )

    left = (_steps(optimiser) * ((np.arange(size) < count) & ~is_near)).astype("int32")
    first = _Steps(before, before, before, descent.damping, 0 * left, left, cost.plus(viewing))
    _, _, after, damping, _, _, cost = repeat(lambda steps: steps.left.any(), try_step, first)

    won, squares = objective(before) - objective(after), (after.residual**2).sum(axis=1)
    # A point that fits need not reach its optimum: the sampler will move it about by more than is left.
    fits = ~precise & (squares < chi_square_limit(optimiser.observed)) & (not after.log_scale.size)
    has_stalled = (weight == 1) & (won < xp.where(precise, PRECISE_GAIN * k, negligible + fits * k**0.5 / 2))
    stalls = (descent.stalls + 1) * has_stalled
    is_done = xp.minimum(won, step_from(after, after, undamped)[1]) < 1 + _SLIGHT * weight * squares
    weight, settled = xp.where(is_done, _WEIGHT_RISE * weight, weight), is_near | (stalls + fits >= _MOST_STALLS)
    return descent._replace(points=after, weight=weight, damping=damping, stalls=stalls, settled=settled), cost
