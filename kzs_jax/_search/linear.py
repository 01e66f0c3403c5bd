"""The shortcut for a linear model, which has one mode. It is taken only on evidence from across the prior."""

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import take
from .._geometry.model import Model, Rows
from .._problem.model.target import Point, residual_in_units_of

# A model is linear if one line passes within this many noise sds of several more prior draws than it was fitted to.
_STRAIGHT = 0.01
# One that looks nearly linear at the first draws must stay within this many noise sds of that at this many far points.
_BENT, _FAR_POINTS = 5, 16


def linear_optima(model: Model, starts: Point) -> Point | None:
    """Where descents from these prior draws would end, if they show the model to be linear and its noise Gaussian."""
    positions, residuals = np.asarray(starts.position, float), np.asarray(starts.residual, float)
    if not model.has_residuals or len(positions) <= _FAR_POINTS // 2 + 1:
        return None
    centre, offset = positions.mean(axis=0), residuals.mean(axis=0)
    if (slopes := _slopes(model, positions - centre, residuals - offset)) is None:
        return None
    level = np.median(starts.log_likelihood + np.sum(residuals**2, axis=1) / 2)

    def holds(points: Point) -> bool:
        own = np.asarray(points.residual, float)
        squares, misses = np.sum(own**2, axis=1), own - offset - (points.position - centre) @ slopes
        rounding = 100 * np.finfo(model.dtype).eps * max(squares.max(), np.sum(offset**2))
        is_gaussian = np.all(np.abs(points.log_likelihood + squares / 2 - level) < _STRAIGHT + rounding)
        return bool(is_gaussian and np.abs(misses).max() < _STRAIGHT)

    if not holds(starts):
        return None
    if model.k <= (n := len(offset)):
        steps = np.linalg.solve(np.eye(model.k) + slopes @ slopes.T, slopes @ residuals.T).T
    else:
        steps = np.linalg.solve(np.eye(n) + slopes.T @ slopes, residuals.T).T @ slopes.T
    optima = model.run(positions - steps)
    return optima if holds(optima) else None


def _slopes(model: Model, positions: Rows, residuals: np.ndarray) -> Float[np.ndarray, "k n"] | None:
    """Of the residuals: fitted to the draws if there are enough, or else from a Jacobian that is at hand."""
    if len(positions) > model.k + _FAR_POINTS // 2:
        return np.linalg.lstsq(positions, residuals)[0]
    matrix = model.first_jacobian
    return -matrix.T if matrix is not None and len(matrix) == residuals.shape[1] else None


def bent_points(model: Model, starts: Point) -> Point:
    """Of some points far out in the prior, those that are not where the starts foretell for a linear model."""
    pairs = min(len(starts.position) // 2, _FAR_POINTS)
    first, second = take(starts, slice(pairs)), take(starts, slice(-pairs, None))
    far = model.run(2 * np.asarray(first.position, float) - second.position)
    with np.errstate(invalid="ignore"):
        misses = np.where(far.failed, 0, np.abs(far.residual - 2 * first.residual + second.residual).max(axis=1))
    return take(far, np.argsort(-misses)[: np.sum(misses > _BENT)])


def furthest_from_line(model: Model, starts: Point) -> Int[np.ndarray, " starts"]:
    """Their rows, in order of how far the model is from its tangent at their centre."""
    centre, left, strengths, directions = model.tangents(starts.position.mean(axis=0, keepdims=True))[0]
    changes = (starts.position - centre.position) @ directions.T * strengths @ left[: len(centre.residual)].T
    misses = np.abs(residual_in_units_of(starts, centre.log_scale) - centre.residual + changes)
    # An output that bends a little everywhere would hide one that bends sharply for a few.
    return np.argsort(-(misses / (1 + np.median(misses, axis=0))).max(axis=1))
