"""Taking many points downhill, each until it has settled.

Each minimises its negative log likelihood plus half its squared distance from its own anchor.
"""

import functools
import itertools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import flag, host_array, in_groups, padded, select, take
from .._problem.model.target import Point
from .._warmup import own_search, shared_search
from .._warmup.own_search import Descent
from .._warmup.search import MOST_SHARED_ROUNDS, SHARED_FROM, Searcher
from . import frugal
from .model import Model, Rows, joined, log_likelihood

# A thorough descent ends when this many rounds together have gained less log density than this, for each parameter.
_WINDOW, _THOROUGH_GAIN = 4, 0.005
# Without residuals, a round is this many quasi-Newton steps, which remember this many before them.
_STEPS_PER_ROUND, _MEMORY = 5, 20
_LONGEST_STEP = 1.0
# The frugal batches, or rounds with dear Jacobians, that stragglers get once half the descents and the best have ended.
_PATIENCE = 10
# A frugal round takes one step, where the search stage's takes several.
_FRUGAL_STEPS = 4
# A model is linear if one line passes within this many noise sds of this many more prior draws than it has slopes.
_STRAIGHT, _SPARE_STARTS = 0.01, 8


def descend(
    model: Model,
    points: Point,
    anchors: Rows,
    rounds: int,
    tempered: Any = False,
    thorough: bool = False,
    firmness: Any = 1.0,
) -> Point:
    """Where `tempered`, the likelihood's weight starts low, which smooths away most local optima.

    Frugal descents follow a valley even in a few rounds, unless their anchors pull with more `firmness` than the prior.
    """
    if model.is_frugal:
        patience = np.inf if thorough or anchors.any() else _PATIENCE
        firmness, tempered = (np.broadcast_to(value, len(anchors)) for value in (firmness, tempered))
        observed = np.asarray(model.target.observed)
        descents = [
            frugal.Descent(take(points, row), anchor, firmness[row], tempered[row], observed, model.difference)
            for row, anchor in enumerate(anchors)
        ]
        return _frugally(model, descents, _FRUGAL_STEPS * rounds, patience)
    points, anchors = jax.tree.map(np.array, points), np.asarray(anchors, model.dtype)
    method = (
        _GaussNewton(model, points, anchors, tempered) if model.has_residuals else _QuasiNewton(model, points, anchors)
    )
    active, objectives = np.ones(len(anchors), bool), [_objective(points, anchors)]
    is_impatient, waited = not thorough and model.has_residuals and model.lineariser.passes >= SHARED_FROM, 0
    for _ in range(rounds):
        settled = method.round(np.flatnonzero(active))
        objectives.append(_objective(points, anchors))
        if thorough:
            gains = objectives[-_WINDOW - 1] - objectives[-1] if len(objectives) > _WINDOW else np.inf
            settled = gains < _THOROUGH_GAIN * model.k
        active &= ~np.asarray(settled)
        waited += is_impatient and active.mean() <= 0.5 and not active[objectives[-1].argmin()]
        if not active.any() or model.is_pressed or waited > _PATIENCE:
            break
    return points


def _frugally(model: Model, descents: list[frugal.Descent], rounds: int, patience: float) -> Point:
    """A descent that comes close to a peak where another has settled is taken to end there too."""

    def has_arrived(descent: frugal.Descent) -> bool:
        if not descent.anchor.any() and (line := next((x for x in model.settled if x.holds(descent.point)), None)):
            descent.point = line.point
            return True
        return False

    def together(group: list[frugal.Descent]) -> None:
        ended: set[int] = set()
        waited = itertools.count()

        def leave(answers: dict[int, Any]) -> set[int]:
            for number in sorted(set(answers) - ended, key=lambda number: -group[number].point.log_density):
                if answers[number] and not has_arrived(group[number]) and not group[number].anchor.any():
                    model.settled.append(answers[number])
            ended.update(answers, (number for number, descent in enumerate(group) if has_arrived(descent)))
            best = np.argmax([descent.point.log_density for descent in group])
            is_late = best in ended and 2 * len(ended) >= len(group) and next(waited) >= patience
            return set(range(len(group))) if is_late or model.is_pressed else ended

        frugal.side_by_side(model.run, [descent.steps(rounds) for descent in group], leave)

    moving = [descent for descent in descents if not has_arrived(descent)]
    for start in range(0, len(moving), model.lines_at_once):
        together(moving[start : start + model.lines_at_once])
    return joined([take(descent.point, np.newaxis) for descent in descents])


def descend_together(model: Model, starts: Point) -> tuple[Point, bool]:
    """With one Jacobian for all, where those are dear. Also says if that was enough, as for a nearly linear model."""
    if not model.has_residuals or model.lineariser.passes < SHARED_FROM:
        return starts, False
    evaluate: Any = model.uncounted
    target, chains = model.target._replace(evaluate=evaluate), starts
    most_runs = model.lineariser.most_runs(1) + shared_search.STEPS * len(starts.position)
    for number in range(MOST_SHARED_ROUNDS):
        arguments = (target, model.lineariser, model.key, starts, chains, flag(number == 0))
        outcome = model.paid(most_runs, functools.partial(shared_search.shared_round, *arguments))
        chains = outcome.chains
        if outcome.arrived or not outcome.promising:
            break
    return select(~outcome.arrived & outcome.misled, starts, chains), bool(outcome.arrived)


def linear_optima(model: Model, starts: Point) -> Point | None:
    """Where descents from these prior draws would end, if they show the model to be linear and its noise Gaussian."""
    positions, residuals = np.asarray(starts.position, float), np.asarray(starts.residual, float)
    if not model.has_residuals or len(positions) <= model.k + _SPARE_STARTS:
        return None
    centre, offset = positions.mean(axis=0), residuals.mean(axis=0)
    slopes = np.linalg.lstsq(positions - centre, residuals - offset)[0]
    level = np.median(log_likelihood(starts) + np.sum(residuals**2, axis=1) / 2)

    def holds(points: Point) -> bool:
        own = np.asarray(points.residual, float)
        squares, misses = np.sum(own**2, axis=1), own - offset - (points.position - centre) @ slopes
        rounding = 100 * np.finfo(model.dtype).eps * max(squares.max(), np.sum(offset**2))
        is_gaussian = np.all(np.abs(log_likelihood(points) + squares / 2 - level) < _STRAIGHT + rounding)
        return bool(is_gaussian and np.abs(misses).max() < _STRAIGHT)

    if not holds(starts):
        return None
    steps = np.linalg.solve(np.eye(model.k) + slopes @ slopes.T, slopes @ residuals.T).T
    optima = model.run(positions - steps)
    return optima if holds(optima) else None


def _objective(points: Point, anchors: Rows) -> Float[np.ndarray, " points"]:
    return np.sum((points.position - anchors) ** 2, axis=1) / 2 - log_likelihood(points)


def _write(tree: Any, rows: Any, values: Any) -> None:
    for leaf, new in zip(tree, values, strict=True):
        leaf[rows] = new


class _GaussNewton:
    """The search stage's own rounds, on those points that are still moving."""

    def __init__(self, model: Model, points: Point, anchors: Rows, tempered: Any):
        self.model, self.points, self.anchors = model, points, anchors
        self.searcher = Searcher.of(model.posterior, model.width, model.lineariser)
        self.descent = jax.tree.map(np.array, Descent.starting_at(points))
        self.descent.weight[:] = np.logical_not(tempered)

    def round(self, active: Any) -> Any:
        model, (lineariser, evaluate) = self.model, self.searcher
        most_runs = lineariser.most_runs(evaluate.width) + evaluate.width * own_search.trials(lineariser)
        for rows in in_groups(padded(active, evaluate.width), evaluate.width):
            some, anchors, descent = take((self.points, host_array(self.anchors), self.descent), rows)
            view = model.paid(most_runs, functools.partial(lineariser.view, model.key, some.position[0]))
            settings = (evaluate, lineariser, model.target.observed, view, host_array(model.difference, model.dtype))
            # Finite differences come in one shape, which is compiled.
            distinct = len(set(rows)) if lineariser.derivative else None
            some, descent = model.paid(
                most_runs, functools.partial(own_search.own_round, *settings, some, anchors, descent, distinct)
            )
            _write(self.points, rows, some)
            _write(self.descent, rows, descent)
        return self.descent.settled


class _QuasiNewton:
    """L-BFGS for all points at once. A step that fails is shortened at the next turn, so none waits for another."""

    def __init__(self, model: Model, points: Point, anchors: Rows):
        self.model, self.points, self.anchors = model, points, anchors
        self.slopes = -model.slopes(np.asarray(points.position))[1] - anchors
        self.moves, self.changes = np.zeros((2, _MEMORY, *anchors.shape))
        self.shares = np.ones(len(anchors))

    def round(self, active: Any) -> Any:
        before = _objective(self.points, self.anchors)
        for _ in range(_STEPS_PER_ROUND):
            self._step(active)
        return before - _objective(self.points, self.anchors) < _THOROUGH_GAIN * self.model.k * self.shares

    def _step(self, rows: Any) -> None:
        points, anchors, slopes = take((self.points, self.anchors, self.slopes), rows)
        step = -self._inverse_hessian_times(rows, slopes)
        step *= (self.shares[rows] / np.maximum(1, np.abs(step).max(axis=1) / _LONGEST_STEP))[:, None]
        trials, gradients = self.model.slopes(np.asarray(points.position) + step)
        better = _objective(trials, anchors) < _objective(points, anchors)
        change = -gradients - anchors - slopes
        curved = better & (np.sum(step * change, axis=1) > 0)
        for memory, latest in ((self.moves, step), (self.changes, change)):
            memory[:, rows[curved]] = np.concatenate([latest[None, curved], memory[:-1, rows[curved]]])
        _write(self.points, rows[better], take(trials, better))
        self.slopes[rows[better]] += change[better]
        # Where the slope steepens along the step, as on leaving a plateau, the next may be longer.
        self.shares[rows] = np.where(
            curved, 1, np.where(better, np.minimum(3 * self.shares[rows], 1e3), self.shares[rows] / 5)
        )

    def _inverse_hessian_times(self, rows: Any, vectors: Rows) -> Rows:
        moves, changes = self.moves[:, rows], self.changes[:, rows]
        products = np.sum(moves * changes, axis=2, keepdims=True)
        inverses, weights = np.divide(1, products, where=products > 0, out=np.zeros_like(products)), []
        for move, change, inverse in zip(moves, changes, inverses, strict=True):
            weights.append(inverse * np.sum(move * vectors, axis=1, keepdims=True))
            vectors = vectors - weights[-1] * change
        squares = np.sum(changes[0] ** 2, axis=1, keepdims=True)
        vectors = vectors * np.divide(products[0], squares, where=squares > 0, out=np.ones_like(squares))
        for move, change, inverse, weight in zip(
            moves[::-1], changes[::-1], inverses[::-1], weights[::-1], strict=True
        ):
            vectors = vectors + (weight - inverse * np.sum(change * vectors, axis=1, keepdims=True)) * move
        return vectors
