"""The posterior's shape, from Jacobians at several of its points."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import matmul, select
from ..moves._geometry import Geometry, Metric, QuadraticMap

# Up to here a chain crosses the posterior in a few steps, and no direction is worth giving up for the others.
FEW_PARAMETERS = 12
# These three bound the cost of a move: the directions that follow a bend, those that it is a function of,
# and those that are narrowed because their slope varies.
_SHIFTS, _BENT_DIRECTIONS, _ROUGH_DIRECTIONS = 16, 64, 8
# As a precision in posterior units. Roughness below this costs less than the narrowing that would allow for it.
_TOLERATED_ROUGHNESS = 4.0
# How strongly a shifted direction is turned away from those in which the model bends.
_TILT = 1.5
# Keeps the fit of the curvature solvable with fewer points than readings, as a share of their mean variance.
_RIDGE = 0.01
# Fewer Jacobians cannot tell a bend from chance.
_LEAST_FOR_BEND = 6

Jacobians = Float[Array, "points rows k"]


def prior_geometry(xp: Any, points: int, rows: int, k: int, bends: bool) -> Geometry:
    """The prior's own shape, with the array shapes that `fit_geometry` gives."""
    rank = min(rows, k)
    shifts, bent = _map_sizes(rank, k) if _is_bent(points, k, bends) else (0, 0)
    readings = shifts + min(bent, points * shifts)
    if points > 1 and k > FEW_PARAMETERS:
        rank = min(rank + min(_ROUGH_DIRECTIONS, points * rows), k)

    def zeros(*shape: int) -> Array:
        return xp.zeros(shape, jnp.result_type(float))

    bend = QuadraticMap(zeros(k), zeros(readings, k), zeros(shifts, k), zeros(shifts, readings, readings))
    return Geometry(zeros(rows, k), Metric(zeros(rank, k), zeros(rank)), bend)


def _is_bent(points: int, k: int, wanted: bool) -> bool:
    return wanted and points >= _LEAST_FOR_BEND and k > 1


def _map_sizes(rank: int, k: int) -> tuple[int, int]:
    """How many directions are shifted, and how many more the shifts may depend on."""
    shifts = min(_SHIFTS, rank, k - 1)
    return shifts, min(_BENT_DIRECTIONS, k - shifts)


def fit_geometry(
    positions: Float[Array, "points k"], jacobians: Jacobians, usable: Bool[Array, " points"], bends: bool
) -> Geometry:
    points, _, k = jacobians.shape
    if points == 1:
        mean = jnp.where(usable[0], jacobians[0], 0)
        return Geometry(mean, Metric.of(mean), QuadraticMap.none(k))
    jacobians = select(usable, jacobians, jnp.zeros_like(jacobians))
    weights = usable / jnp.maximum(usable.sum(), 1)
    left, strengths, directions = jnp.linalg.svd(
        jnp.tensordot(weights, jacobians, 1, precision="highest"), full_matrices=False
    )

    # A slope that differs between the points by more than its size, as it does around a ring or between
    # mirrored modes, would push the wrong way half the time. It narrows the steps, but gives no push.
    scatter = matmul(weights, (jnp.sum(matmul(left.T, jacobians) * directions, axis=2) - strengths) ** 2)
    steady = scatter < strengths**2
    mean = matmul(left * strengths * steady, directions)
    metric = Metric(directions, jnp.where(steady, strengths, jnp.sqrt(strengths**2 + scatter)))
    bend = QuadraticMap.none(k)
    if _is_bent(points, k, bends):
        bend = _fit_map(positions, metric.power(0.5, jacobians - mean), metric.power(0.5, mean), weights, metric)
    if k > FEW_PARAMETERS:
        metric = _stiffened(metric, jax.vmap(bend.pull_back)(positions, jacobians) - mean, weights)
    return Geometry(mean, metric, bend)


def _stiffened(metric: Metric, unexplained: Jacobians, weights: Array) -> Metric:
    """Narrow the few directions whose slope varies wildly, so that they do not set the step for all the others."""
    amounts, axes = _leading_axes(slopes := metric.power(0.5, unexplained), weights, _ROUGH_DIRECTIONS)
    # A datum whose slope varies a little in very many directions sets the step anyway. To narrow a few of them
    # further than that would only slow them.
    rest = _leading_axes((slopes - matmul(matmul(slopes, axes.T), axes)).mT, weights, 1)[0]
    excess = jnp.sqrt(jnp.maximum(amounts**2 - jnp.maximum(rest**2, _TOLERATED_ROUGHNESS), 0))[:, None] * axes
    return Metric.of(jnp.concatenate([metric.strengths[:, None] * metric.directions, metric.power(-0.5, excess)]))


def _leading_axes(
    slopes: Jacobians, weights: Array, count: int
) -> tuple[Float[Array, " count"], Float[Array, "count k"]]:
    """The largest RMS slopes and their directions, by subspace iteration from the largest rows."""
    matrix = (slopes * jnp.sqrt(weights)[:, None, None]).reshape(-1, slopes.shape[-1])
    width = min(2 * count, *matrix.shape)
    basis = matrix[jax.lax.top_k(jnp.sum(matrix**2, axis=1), width)[1]].T

    def iterate(_: Array, basis: Array) -> Array:
        return jnp.linalg.qr(matmul(matrix.T, matmul(matrix, basis)))[0]

    basis = jax.lax.fori_loop(0, 3, iterate, basis)
    image = matmul(matrix, basis)
    squares, rotation = jnp.linalg.eigh(matmul(image.T, image))
    return jnp.sqrt(jnp.maximum(squares[::-1][:count], 0)), matmul(basis, rotation[:, ::-1][:, :count]).T


def _fit_map(
    positions: Array, departures: Jacobians, pull: Float[Array, "rows k"], weights: Array, metric: Metric
) -> QuadraticMap:
    """Let each well-informed direction follow its best value, as a quadratic in the less informed ones.

    Everything here is in posterior sds. `departures` are the Jacobians less their mean, and `pull` turns a
    residual into a step, so their product is the slope of that best value.
    """
    shifts, others = _map_sizes(len(metric.strengths), positions.shape[1])
    # A shift cannot depend on its own direction, so each is tilted away from those in which the model bends.
    # Otherwise a banana seen slightly askew would lose an arm.
    bending = Metric(*_leading_axes(departures, weights, _ROUGH_DIRECTIONS)[::-1])
    tilted = bending._replace(strengths=_TILT * bending.strengths).power(1, metric.directions[:shifts])
    informed = jnp.linalg.qr(tilted.T)[0].T
    slopes = -matmul(matmul(informed, pull.T), departures)

    def across(vectors: Array) -> Array:
        return vectors - matmul(matmul(vectors, informed.T), informed)

    amounts, bent = _leading_axes(across(slopes), weights, others)
    # An axis with nothing on it is arbitrary, and might not be at right angles to the informed ones.
    axes = jnp.concatenate([informed, across(bent) * (amounts > 1e-3 * amounts[0])[:, None]])
    centre = matmul(weights, positions)
    reads = metric.power(-0.5, axes)
    readings = matmul(positions - centre, reads.T)
    slopes = matmul(slopes, axes.T)
    # With fewer points than readings the fit is not unique. These units favour the answer whose curvature
    # lies where the slopes vary most.
    energy = matmul(weights, jnp.sum(slopes**2, axis=1))
    units = jnp.sqrt(jnp.maximum(matmul(weights, readings**2), 1)) * (energy / energy.max() + 1e-8) ** -0.25
    units = jnp.nan_to_num(units, nan=1)
    later = jnp.arange(len(axes)) > jnp.arange(shifts)[:, None]
    fit = jax.vmap(_fit_curvature, (None, 1, None, 0))(readings / units, slopes * units, weights, later)
    return QuadraticMap(centre, reads, metric.power(0.5, informed), fit / jnp.outer(units, units))


def _fit_curvature(
    readings: Float[Array, "points d"],
    slopes: Float[Array, "points d"],
    weights: Array,
    allowed: Bool[Array, " d"],
) -> Float[Array, "d d"]:
    """The symmetric H for which slopes ≈ H readings; zero if cross-validation finds that it explains little."""
    root = jnp.sqrt(weights)[:, None] * allowed
    readings, slopes = root * readings, root * slopes
    variances, axes = jnp.linalg.eigh(matmul(readings.T, readings))
    totals = variances[:, None] + variances
    cross = matmul(matmul(slopes, axes).T, matmul(readings, axes))
    curvature = matmul(matmul(axes, (cross + cross.T) / (totals + _RIDGE * variances.mean())), axes.T) * jnp.outer(
        allowed, allowed
    )
    size, count = allowed.sum(), jnp.sum(weights > 0)
    unknowns = size * (size + 1) / 2 - jnp.maximum(size - count + 1, 0) ** 2 / 2
    freedom = jnp.maximum(1 - unknowns / jnp.maximum(size * (count - 1), 1), 0)
    unexplained = jnp.sum((slopes - matmul(readings, curvature)) ** 2)
    return jnp.where(unexplained < freedom**2 * jnp.sum(slopes**2), curvature, 0)
