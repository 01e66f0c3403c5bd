"""Moves on a surrogate that run no model: to tune them, and to send scouts to where its tails end."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Tree, host_array, in_groups, int32, on_host, padded, select, take
from .._samplers.stand_in import MOST_STEPS, Pull, StandIn, Walked, walk
from ..moves._patches import Patches
from .cover import Cover
from .covering import MOST_PARAMETERS
from .model import CURVATURE_RANK, Rows, joined, metric_from

_ACCEPTANCE, _TUNING_ROUNDS, _TUNING_STEPS = 0.85, 3, 40
# A step sweeps until no parameter keeps more than this correlation, if that takes no more gradients than the second.
_CORRELATION, _MOST_GRADIENTS = 0.03, 400
# A tail's scouts are held this many of its sds out, to within this many, for this many steps.
_REACH, _SLACK, _SCOUTING_STEPS = 3.6, 0.4, 12
_FEWEST_SCOUTS, _MOST_SCOUTS = 32, 256


def typed(tree: Tree, dtype: Any) -> Tree:
    types = {"f": dtype, "i": np.int32, "b": bool}
    return jax.tree.map(lambda leaf: np.asarray(leaf, types[np.asarray(leaf).dtype.kind]), tree)


def step(stand_in: StandIn, positions: Any, random: np.random.Generator, pull: Pull | None = None) -> Walked:
    # With a pull of zero, one compiled program serves the scouts too.
    stand_in = stand_in._replace(pull=pull or Pull(0 * positions, 0 * positions[:, 0]))
    return on_host(walk(stand_in, random.integers(2**32, size=2, dtype=np.uint32), positions))


def tuned(stand_in: StandIn, positions: Any, random: np.random.Generator) -> tuple[StandIn, Rows]:
    """The step size, each mode's metric, and the sweeps in a step; with the states that were visited last."""
    k, dtype = positions.shape[1], positions.dtype
    stand_in = typed(stand_in._replace(sweeps=int32(1)), dtype)
    for number in range(_TUNING_ROUNDS):
        steps, held = [], jax.device_put(stand_in)
        for age in range(_TUNING_STEPS):
            steps.append(walked := step(held._replace(step_size=stand_in.step_size), positions, random))
            size = stand_in.step_size * np.exp(2 * (walked.probability - _ACCEPTANCE) / (1 + age) ** 0.6)
            positions = walked.points.position
            stand_in = stand_in._replace(step_size=host_array(np.clip(size, 1e-3, 1.5), dtype))
        visited = np.stack([walked.points.position for walked in steps[_TUNING_STEPS // 4 :]]).astype(float)
        if number + 1 < _TUNING_ROUNDS:
            gradients = np.concatenate([walked.gradients for walked in steps[_TUNING_STEPS // 4 :]])
            patches = _matched(stand_in.patches, visited.reshape(-1, k), gradients.astype(float))
            stand_in = stand_in._replace(patches=patches, charted=_charted(stand_in, visited.reshape(-1, k)))
            stand_in = typed(stand_in, dtype)
    return stand_in._replace(sweeps=int32(_sweeps(visited, float(stand_in.step_size)))), visited.reshape(-1, k)


def modes_of(patches: Patches, positions: Any) -> Int[np.ndarray, " points"]:
    return Cover._make(patches).modes_of(np.asarray(positions, float))


def _matched(patches: Patches, positions: Any, gradients: Any) -> Patches:
    modes, k = modes_of(patches, positions), positions.shape[1]
    centres, directions, sds = (np.array(leaf, float) for leaf in patches[:3])
    for mode in range(len(centres)):
        if (own := modes == mode).sum() > 10:
            centres[mode] = positions[own].mean(axis=0)
        if k <= CURVATURE_RANK and len(np.unique(positions[own, 0])) > 10 + 2 * k:
            slopes = gradients[own] - gradients[own].mean(axis=0)
            directions[mode], sds[mode] = metric_from(positions[own] - centres[mode], slopes)
    return Patches._make((centres, directions, sds, *patches[3:]))


def _charted(stand_in: StandIn, positions: Any) -> Patches | None:
    if stand_in.charted is None:
        return None
    modes, places = modes_of(stand_in.patches, positions), stand_in.chart.entered(positions)[0]
    centres, directions, sds = (np.array(leaf, float) for leaf in stand_in.charted[:3])
    for mode in range(len(centres)):
        if len(np.unique((own := places[modes == mode])[:, 0])) > 10 + 2 * places.shape[1]:
            centres[mode] = own.mean(axis=0)
            _, spreads, directions[mode] = np.linalg.svd(own - centres[mode], full_matrices=False)
            sds[mode] = np.maximum(spreads, 1e-12) / len(own) ** 0.5
    return Patches._make((centres, directions, sds, *stand_in.charted[3:]))


def _sweeps(visited: Float[np.ndarray, "steps chains k"], step_size: float) -> int:
    squares = (visited - visited.mean(axis=(0, 1))) ** 2
    series = np.concatenate([visited, squares], axis=2)
    kept = 1 - np.mean(np.diff(series, axis=0) ** 2, axis=(0, 1)) / (2 * series.var(axis=(0, 1)) + 1e-300)
    wanted = np.log(_CORRELATION) / np.log(np.clip(kept.max(), _CORRELATION, 0.999))
    return int(np.clip(np.ceil(wanted), 1, _MOST_GRADIENTS // min(np.ceil(2 / step_size), MOST_STEPS)))


def scouts(stand_in: StandIn, visited: Rows, width: int, random: np.random.Generator) -> Rows:
    """Points like posterior draws, but each far out in one tail of one mode.

    A surrogate that ends a tail too soon proposes nothing beyond, so its proposals cannot show the fault.
    """
    modes = modes_of(stand_in.patches, visited)
    members = [own for mode in np.unique(modes) if len(own := visited[modes == mode]) >= width]
    if not members:
        return visited[:0]
    tails = joined([_tails(own, _MOST_SCOUTS // len(members)) for own in members])
    count = max(len(tails[0]), _FEWEST_SCOUTS)
    starts, pulls = take(tails, padded(np.resize(np.arange(len(tails[0])), count), width))
    # The pull is stiffer than the metric expects.
    slack = host_array(np.minimum(stand_in.step_size, _SLACK), stand_in.step_size.dtype)
    held = jax.device_put(stand_in._replace(sweeps=int32(1), step_size=slack))
    found = []
    for positions, *pull in zip(*in_groups(typed((starts, *pulls), stand_in.step_size.dtype), width), strict=True):
        homes = modes_of(stand_in.patches, positions)
        for _ in range(_SCOUTING_STEPS):
            moved = step(held, positions, random, Pull(*pull)).points.position
            positions = select(modes_of(stand_in.patches, moved) == homes, moved, positions)
        found.append(positions)
    return np.concatenate(found)[:count]


def _tails(states: Rows, most: int) -> tuple[Rows, Pull]:
    """The furthest state, and a pull beyond it, both ways along the best known parameters and the principal axes."""
    directions = np.eye(k := states.shape[1])[np.argsort(states.var(axis=0))[: most // 2]]
    if 1 < k <= min(MOST_PARAMETERS, most // 4):
        axes = np.linalg.svd(states - states.mean(axis=0), full_matrices=False)[2]
        directions = np.concatenate([directions, axes])
    along = states @ (directions := np.concatenate([directions, -directions])).T
    middle, outer = np.quantile(along, [0.5, 0.977], axis=0)
    sds = np.maximum((outer - middle) / 2, 1e-6 * along.std(axis=0) + 1e-12)
    return states[along.argmax(axis=0)], Pull(directions / (_SLACK * sds[:, None]), (middle / sds + _REACH) / _SLACK)
