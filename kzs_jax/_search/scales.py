"""Finding the parameters that are scales of many others.

With one of those the posterior's highest point holds no mass: the scale runs to an extreme, and the others shrink or
fit the noise. So descents would lead away from where the draws belong.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._geometry.model import Model, Rows
from .._problem.model.target import Point
from .._problem.priors.parameters import prior_numbers

# A scale bears on at least this many directions. With fewer, the mixture's moves cope with any peak, unless the noise
# can run to zero.
_MANY, _POINTS = 12, 16
# Priors of at most this many coordinates may be scales. So may the steepest few coordinates, wherever they are.
_SMALL, _STEEPEST, _MOST = 4, 3, 12
# Of the prior's sds. Far out in the prior one term swamps all the others, and models often fail.
REACH = 0.5
# The identity is exact only if the scaled parameters' prior is normal.
_MISMATCH = 0.05


class Scales(NamedTuple):
    coordinates: Int[np.ndarray, " scales"]
    """With the other lone parameters, such as a mean or a correlation length."""
    multipliers: Int[np.ndarray, " multipliers"]
    """Those that multiply many others."""
    spoil_peak: bool


def _groups(model: Model) -> tuple[Int[np.ndarray, " k"], Bool[np.ndarray, " k"]]:
    """The prior that each coordinate belongs to, and whether that is a small one."""
    groups = prior_numbers(model.posterior.problem)
    return groups, np.bincount(groups)[groups] <= _SMALL


def _can_lose_noise(model: Model, starts: Point) -> bool:
    """With more parameters than data, an unknown noise is at its most probable near zero."""
    return bool(starts.log_scale.size and np.sum(model.target.observed) < model.k)


def _least_directions(model: Model, starts: Point) -> int:
    return _SMALL + 1 if _can_lose_noise(model, starts) else _MANY


def may_have_scales(model: Model, starts: Point) -> bool:
    """The gradient is one more program to compile, which a model with data and no lone parameter may never need."""
    is_small = _groups(model)[1]
    has_room = np.sum(~is_small) >= _least_directions(model, starts)
    return bool(has_room and (is_small.any() or not model.has_residuals) and not model.slots)


def find_scales(model: Model, starts: Point) -> Scales | None:
    """Multiplying a scale is the same as multiplying what it scales, so the likelihood's slope along the one is in
    proportion to its slope along the ray through the others (Euler's identity). That is tested at some prior draws."""
    if not may_have_scales(model, starts) or not model.has_gradient or model.budget.is_pressing(20 * _POINTS):
        return None
    (groups, is_small), directions = _groups(model), _least_directions(model, starts)
    positions = np.linspace(0.2, 1.5, _POINTS)[::-1, None] * REACH * model.random(13).normal(size=(_POINTS, model.k))
    is_held = is_small.copy()
    if not model.has_residuals:
        steepness = np.median(np.abs(_slopes(model, positions[:8])[0]), axis=0)
        is_held[np.argsort(-steepness * ~is_small)[:_STEEPEST]] = True
    positions[:, is_held] = positions[-1, is_held]
    slopes, noise = _slopes(model, positions)
    is_scale, held = np.zeros(model.k, bool), slopes[:, is_held]
    for is_member in [~is_held, *(~is_held & (groups == group) for group in np.unique(groups[~is_small]))]:
        if _rank(slopes[:, is_member], model.dtype) >= directions:
            along_ray = np.sum(positions * slopes, axis=1, where=is_member)
            is_scale[is_held] |= _explain(held, along_ray, in_sums=not model.has_residuals)
    has_noise = noise.size > 0 and _rank(slopes[:, ~is_held], model.dtype) >= directions
    if has_noise:
        # Where the prior's predictions dwarf the data, the noise's sd passes the test too.
        is_scale[is_held] &= [_unexplained(noise, column[:, None]) > 1e-6 for column in held.T]
    if not (is_scale.any() or has_noise):
        return None
    order = np.lexsort((-np.abs(slopes).mean(axis=0), ~is_scale))
    coordinates = np.sort(order[(is_scale | is_small)[order]][:_MOST])
    return Scales(coordinates, np.flatnonzero(is_scale), bool(is_scale.any() or _can_lose_noise(model, starts)))


def _slopes(model: Model, positions: Rows) -> tuple[Rows, Float[np.ndarray, " points_or_0"]]:
    """The log likelihood's, or zero where it fails. Also its slope along the log of the noise, if that is inferred."""
    points, gradients = model.gradients(positions)
    is_sound = ~points.failed & gradients.any(axis=1)
    noise = (np.sum(np.asarray(points.residual, float) ** 2, axis=1) - np.sum(model.target.observed)) * is_sound
    return (gradients + points.position) * is_sound[:, None], noise[: points.log_scale.size]


def _rank(slopes: Rows, dtype: Any) -> int:
    rows = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1)
    return int(np.sum(np.linalg.svd(rows, compute_uv=False) > 100 * np.finfo(dtype).eps))


def _explain(slopes: Rows, along_ray: Float[np.ndarray, " points"], in_sums: bool) -> Bool[np.ndarray, " columns"]:
    """Which columns do. A plain likelihood may hold the terms of several scales, each with its normalising constant."""
    if not in_sums:
        return np.array([_unexplained(along_ray, column[:, None]) < _MISMATCH for column in slopes.T])
    found, ones = np.zeros(slopes.shape[1], bool), np.ones((len(slopes), 1))
    # With a constant, any slope that hardly changes would fit.
    varied = np.flatnonzero(slopes.std(axis=0) > np.abs(slopes.mean(axis=0)) / 4)
    varied = varied[np.argsort(-slopes.std(axis=0)[varied])[:_MOST]]
    for count in (1, 2, 3):
        for columns in map(list, itertools.combinations(varied, count)):
            found[columns] |= _unexplained(along_ray, np.hstack([ones, slopes[:, columns]])) < _MISMATCH / 10**count
        if found.any():
            break
    return found


def _unexplained(values: Float[np.ndarray, " points"], columns: Rows) -> float:
    """The share of their variance. The points are weighed alike, or the steepest alone would decide."""
    weights = 1 / (np.abs(values) + np.median(np.abs(values)) + 1e-30)

    def left(columns: Rows) -> float:
        columns = weights[:, None] * columns / (np.abs(columns).max(axis=0) + 1e-30)
        return float(np.sum((weights * values - columns @ np.linalg.lstsq(columns, weights * values)[0]) ** 2))

    return (left(columns) + 1e-30) / (left(np.ones((len(values), 1))) + 1e-30)
