"""A metric from the chains' states and the gradients there. It needs no residuals, and it sees heavy tails."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import host_array, on_host
from .._base.compiling import quick
from ..moves._geometry import Geometry, Metric, QuadraticMap
from .derivatives import CURVATURE_RANK, metric_from
from .model import Model, Rows

# A fit takes this many gradients for each direction, from states scattered by this many sds. The scatter gives
# every direction some spread, even where the chains have hardly moved.
_GRADIENTS_EACH, _SCATTER = 6, 0.3
# The latest states are held out, to judge each geometry by.
_HELD_OUT = 0.25
# A quadratic map overshoots in the posterior's tails, so it must cut the mismatch to this share.
_BEND_EARNS = 0.75


def gradient_count(model: Model) -> int:
    return _GRADIENTS_EACH * min(model.k, CURVATURE_RANK) + 64


def local_geometry(model: Model, position: Float[np.ndarray, " k"]) -> Geometry:
    local, k = model.gaussians(position[None]), model.k
    flat = QuadraticMap._make(map(np.zeros, (k, (0, k), (0, k), (0, 0, 0))))
    return Geometry(flat.reads, _metric(local.directions[0], local.sds[0]), flat)


def matched(model: Model, before: Geometry, states: Rows, random: np.random.Generator) -> Geometry:
    """Of `before`, and of new metrics with and without its quadratic map, whichever best predicts the gradients."""
    count = gradient_count(model)
    states = states[np.sort(np.resize(random.permutation(len(states)), count))]
    noise = host_array(_SCATTER * random.normal(size=states.shape) * model.smooth, model.dtype)
    points, gradients = model.gradients(np.asarray(_scattered(before, host_array(states, model.dtype), noise)))
    before = before._replace(metric=_of_rank(before.metric, min(model.k, CURVATURE_RANK)))
    sound = np.asarray(points.log_density > np.median(points.log_density) - 10 - 3 * model.k**0.5)
    if sound.sum() < 0.6 * count:
        return before
    plain = np.asarray(points.position, float)[sound], gradients[sound]
    straight, is_bent = plain, bool(np.any(before.quadratic.curvature))
    if is_bent:
        both = _straightened(before.quadratic, points.position, host_array(gradients, model.dtype))
        straight = tuple(np.asarray(rows, float)[sound] for rows in on_host(both))
    cut, handicap = round((1 - _HELD_OUT) * sound.sum()), 1 / _BEND_EARNS if is_bent else 1

    def held_out(metric: Metric | None, positions: Rows, gradients: Rows) -> float:
        return _mismatch(metric or _fitted(positions[:cut], gradients[:cut]), positions[cut:], gradients[cut:])

    unbent = before.quadratic._replace(curvature=0 * before.quadratic.curvature)
    choices = [
        (handicap * held_out(before.metric, *straight), before),
        (held_out(None, *plain), Geometry(before.linearisation, _fitted(*plain), unbent)),
    ]
    if is_bent:
        choices.append((handicap * held_out(None, *straight), before._replace(metric=_fitted(*straight))))
    return min(choices, key=lambda choice: choice[0])[1]


@quick
def _scattered(geometry: Geometry, states: Array, noise: Array) -> Array:
    _, metric, quadratic = geometry
    return jax.vmap(quadratic.bend)(jax.vmap(quadratic.straighten)(states) + metric.power(0.5, noise))


@quick
def _straightened(quadratic: QuadraticMap, positions: Array, gradients: Array) -> tuple[Array, Array]:
    return jax.vmap(quadratic.straighten)(positions), jax.vmap(quadratic.pull_back)(positions, gradients)


def _fitted(positions: Rows, gradients: Rows) -> Metric:
    return _metric(*metric_from(positions - positions.mean(axis=0), gradients - gradients.mean(axis=0)))


def _mismatch(metric: Metric, positions: Rows, gradients: Rows) -> float:
    """The Fisher divergence from the metric's Gaussian, under which a whitened gradient is minus its position."""
    directions, strengths = (np.asarray(leaf, float) for leaf in metric)

    def scaled(rows: Rows, exponent: float) -> Rows:
        return rows + rows @ directions.T * ((1 + strengths**2) ** -exponent - 1) @ directions

    return float((scaled(positions, -0.5) + scaled(gradients, 0.5)).var(axis=0).sum())


def _metric(directions: Any, sds: Any) -> Metric:
    return Metric(directions, np.sqrt(sds**-2 - 1))


def _of_rank(metric: Metric, rank: int) -> Metric:
    """The same metric with more directions, so that every mode's has one shape whichever is chosen."""
    directions, strengths = (np.asarray(leaf, float) for leaf in metric)
    if len(strengths) >= rank:
        return metric
    others: Any = np.concatenate([directions, np.linalg.svd(directions)[2][len(strengths) : rank]])
    return Metric(others, host_array(np.pad(strengths, (0, rank - len(strengths)))))
