"""Replacing an atlas's Gaussians by whole covers, for the choices of the whole numbers that matter most.

One Gaussian slights the ends of a curved valley. Jumps then mix well within it, and so hide what it lacks, and the
probability of that choice comes out too low.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax

from .._base.arrays import host_array, joined, take
from .._base.compiling import quick
from .._problem.model.target import Point
from .._problem.priors.slots import Choice, Slots
from ..moves._patches import Patches
from ..moves._whole_numbers import Atlas
from . import covering
from .cover import Cover
from .model import Model, Rows, Shapes
from .modes import Modes

# Of the choices above this share, so many are covered if they have no order, and so many if any cover had to grow.
_MATTERS, _UNORDERED, _MOST = 1e-3, 8, 16
# A cover has grown if it has more patches, or if its log mass is this far from Laplace's estimate.
_CHANGED = 0.3
_ROUNDS, _MOST_ENTRIES = 4, 2048


class _AtChoice:
    """The model as `covering` uses it, over the other parameters alone. Its masses include the choice's prior mass."""

    def __init__(self, model: Model, slots: Slots, choice: Choice):
        self._model, self._slots, self.k = model, slots, len(slots.smooth)
        self._coordinates, self._log_width = _middle(slots, choice)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def _whole(self, positions: Rows) -> Rows:
        whole = np.empty((len(positions), self._model.k))
        whole[:, self._slots.whole], whole[:, self._slots.smooth] = self._coordinates, positions
        return whole

    def _own(self, points: Point) -> Point:
        position = points.position[:, self._slots.smooth]
        return points._replace(position=position, log_density=points.log_density + self._log_width)

    def run(self, positions: Rows) -> Point:
        return self._own(self._model.run(self._whole(positions)))

    def shapes(self, positions: Rows) -> Shapes:
        points, gradients, directions, sds = self._model.shapes(self._whole(positions))
        roots = np.sqrt(sds**-2 - 1)[..., None] * directions[..., self._slots.smooth]
        _, strengths, directions = np.linalg.svd(roots, full_matrices=False)
        return Shapes(self._own(points), gradients[:, self._slots.smooth], directions, (1 + strengths**2) ** -0.5)


@quick
def _middle(slots: Slots, choice: Choice) -> tuple[Any, Any]:
    coordinates = slots.coordinates(choice)
    return coordinates, slots.log_widths(choice, coordinates).sum()


def covered(model: Model, atlas: Atlas) -> tuple[Atlas, bool]:
    """Also says whether every cover reached the ends of its valleys."""
    if not 0 < len(atlas.slots.smooth) <= covering.MOST_PARAMETERS:
        return atlas, True
    patches, shares = atlas.patches, softmax(atlas.patches.log_weights)
    owners = (atlas.homes[:, None] == atlas.homes).all(axis=2).argmax(axis=0)
    leaders = owners[np.unique(patches.modes, return_index=True)[1]]
    queue = list(dict.fromkeys([*leaders, *owners[shares > _MATTERS]]))[:_MOST]
    wanted = max(len(set(leaders)), _UNORDERED * (not atlas.slots.ordered.any()))
    kept, parts, followed = atlas.hits > 0, [], True
    for number, owner in enumerate(queue):
        if number >= wanted or model.is_pressed:
            break
        rows = np.flatnonzero((owners == owner) & (shares >= _MATTERS / 10 * shares[owner]) & kept)
        cover, whole = _cover(model, atlas, rows)
        if (
            len(cover.modes) > len(rows)
            or abs(logsumexp(cover.log_masses) - logsumexp(patches.log_weights[rows])) > _CHANGED
        ):
            wanted = _MOST
        fresh = Patches._make((*cover[:4], patches.modes[rows][cover.modes]))
        parts.append((np.tile(atlas.homes[owner], (len(cover.modes), 1)), fresh))
        kept[rows], followed = False, followed and whole
    homes, patches = joined([*parts, take((atlas.homes, _of_full_rank(patches)), kept)])
    # A few sizes serve all atlases, so that they share compiled code.
    order = np.argsort(-patches.log_weights)[:_MOST_ENTRIES]
    size = next(size for size in (_MOST_ENTRIES // 16, _MOST_ENTRIES // 4, _MOST_ENTRIES) if size >= len(order))
    homes, patches = take((homes, patches), order[np.minimum(np.arange(size), len(order) - 1)])
    is_real = np.arange(size) < len(order)
    patches = patches._replace(log_weights=np.where(is_real, patches.log_weights, -np.inf))
    patches = jax.tree.map(lambda new, old: host_array(new, old.dtype), patches, atlas.patches)
    return Atlas(atlas.slots, homes, patches, host_array(is_real, np.int32)), followed


def _cover(model: Model, atlas: Atlas, rows: Int[np.ndarray, " peaks"]) -> tuple[Cover, bool]:
    view: Any = _AtChoice(model, atlas.slots, atlas.homes[rows[0]])
    peaks: Float[np.ndarray, "peaks others"] = np.asarray(atlas.patches.centres[rows], float)
    cover, followed = covering.first_cover(view, Modes._make((peaks, *[None] * (len(Modes._fields) - 1))))
    if not followed:
        return cover, False
    return covering.improved(view, cover, peaks, _ROUNDS, model.random(9, rows[0]))[:2]


def _of_full_rank(patches: Patches) -> Patches:
    """With the prior's sd along the directions that fewer data than parameters leave out."""
    rank, k = patches.directions.shape[1:]
    directions = np.concatenate([patches.directions, np.linalg.svd(patches.directions)[2][:, rank:]], axis=1)
    sds = np.pad(patches.sds, ((0, 0), (0, k - rank)), constant_values=1)
    return patches._replace(directions=host_array(directions), sds=host_array(sds))
