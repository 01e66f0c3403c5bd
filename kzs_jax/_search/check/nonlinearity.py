"""The directions in which a model leaves its tangent, somewhere across the prior.

Write the model as its tangent G plus a remainder. Another point fits the data as well as this one only if G makes up
for the remainder there, so it lies along the Kalman gain times that remainder. One kink among a hundred parameters
thus shows as one direction, however the parameters are mixed.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._base.arrays import host_zeros, take
from ..._geometry.derivatives import Gaussians
from ..._geometry.jacobians import outputs
from ..._geometry.model import Model, Rows, Tangent
from ..._problem.model.target import Point
from ...moves._geometry import UniformTransform

Basis = Float[np.ndarray, "m k"]
# A direction counts if it has this share of the strongest one's weight.
_WEAKEST = 0.03
# A model has steps if its tangent cannot answer this share of the remainders.
_MANY = 0.05
# Draws count as no more than this many independent ones, and must be narrower than chance allows by this factor.
_INDEPENDENT, _NARROWER = 300, 0.85


class Bends(NamedTuple):
    points: Point
    """The prior draws."""
    local: Gaussians
    """The local Gaussian at the origin."""
    directions: Basis | None
    """Strongest first. None where the model is not straight, but its slopes cannot show in which directions."""
    has_steps: bool = False
    """Whether it changes where it has no slope, as across plateaus."""
    first: Any = ()
    """To scan before the rest: any few that bend in the parameters' own units too; then for each datum that bends and
    that alone pins a direction down, that direction. Along it the other data stay fitted, so it leads to the same value
    across a fold, however near."""


def across_prior(model: Model, origin: Float[np.ndarray, " k"], positions: Rows) -> Bends:
    if not model.has_residuals:
        return _by_gradients(model, origin, positions)
    points, line = model.run(positions), model.tangents(origin[None])[0]
    remainders = _remainders(line, points, UniformTransform(host_zeros(0, bool)))
    # A remainder counts from one noise sd on, or with a plain log-likelihood from one posterior sd.
    bent = np.flatnonzero(np.linalg.norm(remainders, axis=1) > 1)
    if not bent.size:
        return Bends(points, line.gaussian, None if points.failed.any() else np.zeros((0, model.k)))
    basis, answerable = _answers(line, remainders, model.smooth)
    if len(basis) < min(model.smooth.sum(), len(bent) // 2):
        # What the remainder depends on may be a parameter that the data say nothing of at the origin.
        far = model.tangents(points.position[[bent[points.log_density[bent].argmax()]]])[0]
        basis = principal(np.concatenate([basis, _turned(line, far) * model.smooth]))
    # A bounded prior bends every direction that the data inform, and yet makes no mode. So what also bends in the
    # parameters' own units comes first.
    own = _remainders(line, points, UniformTransform(model.target.uniform)) if model.target.uniform.size else remainders
    gain = line.strengths / (1 + line.strengths**2)
    sizes = np.minimum(*(np.abs(each).max(axis=0) for each in (remainders, own)))
    sizes *= line.left**2 @ (gain * line.strengths) > 0.5
    first = _unit(line.left[np.argsort(-sizes)[: np.sum(sizes > 1)]] * gain @ line.directions * model.smooth)
    if own is not remainders and 2 * len(few := _answers(line, own, model.smooth)[0]) <= len(basis):
        first = np.concatenate([few, first])
    return Bends(points, line.gaussian, basis if len(basis) else None, answerable.mean() < 1 - _MANY, first)


def _answers(line: Tangent, remainders: Rows, smooth: Any) -> tuple[Basis, Bool[np.ndarray, " bent"]]:
    """The directions in which the tangent makes up for the remainders that count, and for which of them it can."""
    gain, units = line.strengths / (1 + line.strengths**2), _unit(remainders[np.linalg.norm(remainders, axis=1) > 1])
    # Where the tangent cannot answer a remainder at all, the direction that it gives is only rounding.
    answerable = np.linalg.norm(units @ line.left * (gain * line.strengths), axis=1) > _WEAKEST
    return principal(_unit(units[answerable] @ line.left * gain @ line.directions) * smooth), answerable


def narrower_than_tangent(local: Gaussians, draws: Rows) -> Basis:
    """The directions in which the draws are held by something that the slopes do not show."""
    (directions,), (sds,), k = local.directions, local.sds, draws.shape[1]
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


def _remainders(line: Tangent, points: Point, units: UniformTransform) -> Float[np.ndarray, "points rows"]:
    """From a tangent that is straight in those units. Zero for a failed run."""
    centre = line.point
    (here, slopes), (there, _) = (units.entered(np.asarray(each.position, float)) for each in (centre, points))
    with np.errstate(over="ignore", invalid="ignore"):
        offsets = (there - here) / slopes
        changes = np.asarray(outputs(points, centre.log_scale), float) - outputs(centre, centre.log_scale)
        remainders = changes - offsets @ line.directions.T * line.strengths @ line.left.T
        is_sound = ~points.failed & np.isfinite(np.sum(remainders**2, axis=1))
    return np.where(is_sound[:, None], remainders, 0)


def _turned(near: Tangent, far: Tangent) -> Basis:
    """The directions along which the two tangents differ."""
    triangle = np.linalg.qr(np.hstack([near.left * near.strengths, -far.left * far.strengths]), mode="r")
    _, values, directions = np.linalg.svd(triangle @ np.vstack([near.directions, far.directions]), full_matrices=False)
    return directions[values > max(1, _WEAKEST * values[0])]


def _by_gradients(model: Model, origin: Float[np.ndarray, " k"], positions: Rows) -> Bends:
    """The gradient stands for the model, and the curvature for its tangent."""
    local = model.gaussians(origin[None])
    if not model.has_gradient:
        return Bends(model.run(positions), local, None)
    points, gradients = model.gradients(positions)
    _, gradient, directions, sds = take(local, 0)

    def covariance_times(vectors: Rows) -> Rows:
        return vectors + vectors @ directions.T * (sds**2 - 1) @ directions

    # Far out in the prior they may be too large to square.
    gradients = np.clip(gradients, -1e100, 1e100)
    changes = gradients - gradient
    steps = (covariance_times(changes) + positions - origin)[~points.failed] * model.smooth
    squares = np.sum(steps**2, axis=1) + (steps @ directions.T) ** 2 @ (sds**-2 - 1)
    # A step in the likelihood leaves no mark on the gradients, only on the densities.
    rises = np.sum((gradients + gradient) * (positions - origin), axis=1) / 2
    basis = principal(_unit(steps[squares > 1]))
    is_straight = np.all(np.abs(points.log_density - local.points.log_density - rises) < 1)
    return Bends(points, local, basis if len(basis) or is_straight else None, not (len(basis) or is_straight))
