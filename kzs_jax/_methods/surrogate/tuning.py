"""Moves on a surrogate that run no model: to tune them, and to find points that probe where its tails end."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._base.arrays import host_array, in_groups, int32, joined, on_host, padded, select, take
from ..._geometry.derivatives import CURVATURE_RANK, metric_from
from ..._geometry.mixture_em import typed
from ..._geometry.mixture_growth import MOST_PARAMETERS
from ..._geometry.model import Rows
from ...moves._mixture import Mixture
from .posterior import MOST_STEPS, Pull, SurrogatePosterior, Walked, walk

# The step size is tuned to this rate, in so many rounds of so many steps. They run no model, so they can be many.
_ACCEPTANCE, _TUNING_ROUNDS, _TUNING_STEPS = 0.85, 3, 40
# A step sweeps until no parameter keeps more than this correlation, if that takes no more gradients than the second.
_CORRELATION, _MOST_GRADIENTS = 0.03, 400
# A tail's probes are held this many of its sds out, to within this many, for this many steps.
_REACH, _SLACK, _PROBING_STEPS = 3.6, 0.4, 12
_FEWEST_PROBES, _MOST_PROBES = 32, 256
# A direction that the data seem not to inform gets this share of an informed one's probes.
_UNINFORMED = 0.03


def step(
    surrogate: SurrogatePosterior, positions: Any, random: np.random.Generator, pull: Pull | None = None
) -> Walked:
    # With a pull of zero, one compiled program serves the probes too.
    surrogate = surrogate._replace(pull=pull or Pull(0 * positions, 0 * positions[:, 0]))
    return on_host(walk(surrogate, random.integers(2**32, size=2, dtype=np.uint32), positions))


def tuned(
    surrogate: SurrogatePosterior, positions: Any, random: np.random.Generator
) -> tuple[SurrogatePosterior, tuple[Rows, Rows]]:
    """The step size, each mode's metric, and the sweeps in a step; with the last states and their gradients."""
    k, dtype = positions.shape[1], positions.dtype
    surrogate = typed(surrogate._replace(sweeps=int32(1)), dtype)
    for number in range(_TUNING_ROUNDS):
        steps, held = [], jax.device_put(surrogate)
        for age in range(_TUNING_STEPS):
            steps.append(walked := step(held._replace(step_size=surrogate.step_size), positions, random))
            size = surrogate.step_size * np.exp(2 * (walked.probability - _ACCEPTANCE) / (1 + age) ** 0.6)
            positions = walked.points.position
            surrogate = surrogate._replace(step_size=host_array(np.clip(size, 1e-3, 1.5), dtype))
        visited = np.stack([walked.points.position for walked in steps[_TUNING_STEPS // 4 :]]).astype(float)
        gradients = np.concatenate([walked.gradients for walked in steps[_TUNING_STEPS // 4 :]]).astype(float)
        if number + 1 < _TUNING_ROUNDS:
            mixture = _matched(surrogate.mixture, visited.reshape(-1, k), gradients)
            surrogate = surrogate._replace(mixture=mixture, transformed=_transformed(surrogate, visited.reshape(-1, k)))
            surrogate = typed(surrogate, dtype)
    sweeps = int32(_sweeps(visited, float(surrogate.step_size)))
    return surrogate._replace(sweeps=sweeps), (visited.reshape(-1, k), gradients)


def _matched(mixture: Mixture, positions: Any, gradients: Any) -> Mixture:
    modes, k = mixture.mode_of(positions), positions.shape[1]
    centres, directions, sds = (np.array(leaf, float) for leaf in mixture[:3])
    for mode in range(len(centres)):
        if (own := modes == mode).sum() > 10:
            centres[mode] = positions[own].mean(axis=0)
        if k <= CURVATURE_RANK and len(np.unique(positions[own, 0])) > 10 + 2 * k:
            slopes = gradients[own] - gradients[own].mean(axis=0)
            directions[mode], sds[mode] = metric_from(positions[own] - centres[mode], slopes)
    return Mixture._make((centres, directions, sds, *mixture[3:]))


def _transformed(surrogate: SurrogatePosterior, positions: Any) -> Mixture | None:
    if surrogate.transformed is None:
        return None
    modes, places = surrogate.mixture.mode_of(positions), surrogate.transform.entered(positions)[0]
    centres, directions, sds = (np.array(leaf, float) for leaf in surrogate.transformed[:3])
    for mode in range(len(centres)):
        if len(np.unique((own := places[modes == mode])[:, 0])) > 10 + 2 * places.shape[1]:
            centres[mode] = own.mean(axis=0)
            _, spreads, directions[mode] = np.linalg.svd(own - centres[mode], full_matrices=False)
            sds[mode] = np.maximum(spreads, 1e-12) / len(own) ** 0.5
    return Mixture._make((centres, directions, sds, *surrogate.transformed[3:]))


def _sweeps(visited: Float[np.ndarray, "steps chains k"], step_size: float) -> int:
    squares = (visited - visited.mean(axis=(0, 1))) ** 2
    series = np.concatenate([visited, squares], axis=2)
    kept = 1 - np.mean(np.diff(series, axis=0) ** 2, axis=(0, 1)) / (2 * series.var(axis=(0, 1)) + 1e-300)
    wanted = np.log(_CORRELATION) / np.log(np.clip(kept.max(), _CORRELATION, 0.999))
    return int(np.clip(np.ceil(wanted), 1, _MOST_GRADIENTS // min(np.ceil(2 / step_size), MOST_STEPS)))


def tail_probes(
    surrogate: SurrogatePosterior, visited: Rows, gradients: Rows, width: int, random: np.random.Generator
) -> Rows:
    """Points like posterior draws, but each far out in one tail of one mode.

    A surrogate that ends a tail too soon proposes nothing beyond, so its proposals cannot show the fault.
    """
    modes = surrogate.mixture.mode_of(visited)
    members = [own for mode in np.unique(modes) if (own := modes == mode).sum() >= width]
    if not members:
        return visited[:0]
    tails = joined([_tails(visited[own], gradients[own], _MOST_PROBES // len(members)) for own in members])
    count = max(len(tails[0]), _FEWEST_PROBES)
    starts, pulls = take(tails, padded(np.resize(np.arange(len(tails[0])), count), width))
    # The pull is stiffer than the metric expects.
    slack = host_array(np.minimum(surrogate.step_size, _SLACK), surrogate.step_size.dtype)
    held = jax.device_put(surrogate._replace(sweeps=int32(1), step_size=slack))
    found = []
    for positions, *pull in zip(*in_groups(typed((starts, *pulls), surrogate.step_size.dtype), width), strict=True):
        homes = surrogate.mixture.mode_of(positions)
        for _ in range(_PROBING_STEPS):
            moved = step(held, positions, random, Pull(*pull)).points.position
            positions = select(surrogate.mixture.mode_of(moved) == homes, moved, positions)
        found.append(positions)
    return np.concatenate(found)[:count]


def _tails(states: Rows, gradients: Rows, most: int) -> tuple[Rows, Pull]:
    """The furthest state, and a pull beyond it, both ways along the parameters and the informed principal axes.

    Each has probes in step with how far the data inform it, or spare parameters would hide a faulty tail.
    """
    scores = (gradients + states) / len(states) ** 0.5
    _, strengths, informed = np.linalg.svd(scores, full_matrices=False)
    k, axes, informed = states.shape[1], informed[:0], informed[strengths > 1]
    if k > 1 and 0 < len(informed) <= min(MOST_PARAMETERS, most // 4):
        axes = np.linalg.svd((states - states.mean(axis=0)) @ informed.T, full_matrices=False)[2] @ informed
    information, count = np.sum(np.hstack([scores, scores @ axes.T]) ** 2, axis=0), min(k + len(axes), most // 2)
    shares = np.cumsum(information / (1 + information) + _UNINFORMED)
    chosen = np.searchsorted(shares, shares[-1] * (np.arange(count) + 0.5) / count)
    directions = np.array([np.eye(1, k, i)[0] if i < k else axes[i - k] for i in chosen])
    along = states @ (directions := np.concatenate([directions, -directions])).T
    middle, outer = np.quantile(along, [0.5, 0.977], axis=0)
    sds = np.maximum((outer - middle) / 2, 1e-6 * along.std(axis=0) + 1e-12)
    return states[along.argmax(axis=0)], Pull(directions / (_SLACK * sds[:, None]), (middle / sds + _REACH) / _SLACK)
