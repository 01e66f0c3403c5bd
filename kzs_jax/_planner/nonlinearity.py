"""The directions in which a model leaves its tangent, somewhere across the prior.

Write the model as its tangent G plus a remainder. Another point fits the data as well as this one only if G makes up
for the remainder there, so it lies along the Kalman gain times that remainder. One kink among a hundred parameters
thus shows as one direction, however the parameters are mixed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import take
from .._problem.model.target import Point
from .._warmup.jacobians import outputs
from .frugal import Line
from .model import Model, Rows, Shapes

Basis = Float[np.ndarray, "m k"]
# A remainder counts if it is this many noise sds, or with a plain log-likelihood this many posterior sds.
_NOTICEABLE = 1.0
# A direction counts if it has this share of the strongest one's weight.
_WEAKEST = 0.03
# A model has steps if its tangent cannot answer this share of the remainders.
_MANY = 0.05
# Draws count as no more than this many independent ones, and must be narrower than chance allows by this factor.
_INDEPENDENT, _NARROWER = 300, 0.85


class Bends(NamedTuple):
    points: Point
    """The prior draws."""
    shapes: Shapes
    """The local Gaussian at the origin."""
    directions: Basis | None
    """Strongest first. None where the model is not straight, but its slopes cannot show in which directions."""
    has_steps: bool = False
    """Whether it changes where it has no slope, as across plateaus."""


def across_prior(model: Model, origin: Float[np.ndarray, " k"], positions: Rows) -> Bends:
    if not model.has_residuals:
        return _by_gradients(model, origin, positions)
    points, line = model.run(positions), model.tangent(origin)
    remainders = _remainders(line, points)
    bent = np.flatnonzero(np.linalg.norm(remainders, axis=1) > _NOTICEABLE)
    if not bent.size:
        return Bends(points, Shapes.of(line), None if points.failed.any() else np.zeros((0, model.k)))
    gain = line.strengths / (1 + line.strengths**2)
    units = _unit(remainders[bent])
    # Where the tangent cannot answer a remainder at all, the direction that it gives is only rounding.
    answerable = np.linalg.norm(units @ line.left * (gain * line.strengths), axis=1) > _WEAKEST
    basis = principal(_unit(units[answerable] @ line.left * gain @ line.directions) * model.smooth)
    if len(basis) < min(model.smooth.sum(), len(bent) // 2):
        # What the remainder depends on may be a parameter that the data say nothing of at the origin.
        far = model.tangent(np.asarray(points.position[bent[points.log_density[bent].argmax()]], float))
        basis = principal(np.concatenate([basis, _turned(line, far) * model.smooth]))
    return Bends(points, Shapes.of(line), basis if len(basis) else None, answerable.mean() < 1 - _MANY)


def narrower_than_tangent(shapes: Shapes, draws: Rows) -> Basis:
    """The directions in which the draws are held by something that the slopes do not show."""
    (directions,), (sds,), k = shapes.directions, shapes.sds, draws.shape[1]
    if (count := min(len(draws), _INDEPENDENT)) < 2 * k:
        return draws[:0]

    def scaled(vectors: Rows, power: int) -> Rows:
        return vectors + vectors @ directions.T * (sds**power - 1) @ directions

    _, spreads, axes = np.linalg.svd(scaled(draws - draws.mean(axis=0), -1) / len(draws) ** 0.5, full_matrices=False)
    # Chance alone gives sds down to 1 - √(k / count) (Marchenko and Pastur 1967).
    return _unit(scaled(axes[spreads < _NARROWER * (1 - (k / count) ** 0.5)], 1))


def principal(vectors: Rows) -> Basis:
    if not vectors.any():
        return vectors[:0]
    _, values, directions = np.linalg.svd(vectors, full_matrices=False)
    return directions[values > _WEAKEST * values[0]]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


def _remainders(line: Line, points: Point) -> Float[np.ndarray, "points rows"]:
    """Zero for a failed run."""
    centre, offsets = line.point, np.asarray(points.position, float) - line.point.position
    with np.errstate(over="ignore", invalid="ignore"):
        changes = np.asarray(outputs(points, centre.log_scale), float) - outputs(centre, centre.log_scale)
        remainders = changes - offsets @ line.directions.T * line.strengths @ line.left.T
        is_sound = ~points.failed & np.isfinite(np.sum(remainders**2, axis=1))
    return np.where(is_sound[:, None], remainders, 0)


def _turned(near: Line, far: Line) -> Basis:
    """The directions along which the two tangents differ."""
    triangle = np.linalg.qr(np.hstack([near.left * near.strengths, -far.left * far.strengths]), mode="r")
    _, values, directions = np.linalg.svd(triangle @ np.vstack([near.directions, far.directions]), full_matrices=False)
    return directions[values > max(_NOTICEABLE, _WEAKEST * values[0])]


def _by_gradients(model: Model, origin: Float[np.ndarray, " k"], positions: Rows) -> Bends:
    """The gradient stands for the model, and the curvature for its tangent."""
    shapes = model.shapes(origin[None])
    if not model.has_gradient:
        return Bends(model.run(positions), shapes, None)
    points, gradients = model.slopes(positions)
    _, gradient, directions, sds = take(shapes, 0)

    def covariance_times(vectors: Rows) -> Rows:
        return vectors + vectors @ directions.T * (sds**2 - 1) @ directions

    changes = gradients - gradient
    steps = (covariance_times(changes) + positions - origin)[~points.failed] * model.smooth
    squares = np.sum(steps**2, axis=1) + (steps @ directions.T) ** 2 @ (sds**-2 - 1)
    # A step in the likelihood leaves no mark on the gradients, only on the densities.
    rises = np.sum((gradients + gradient) * (positions - origin), axis=1) / 2
    basis = principal(_unit(steps[squares > _NOTICEABLE**2]))
    is_straight = np.all(np.abs(points.log_density - shapes.points.log_density - rises) < _NOTICEABLE)
    return Bends(points, shapes, basis if len(basis) or is_straight else None, not (len(basis) or is_straight))
