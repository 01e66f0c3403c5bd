"""Replacing a table's Gaussians by grown mixtures, for the choices of the whole numbers that matter most.

One Gaussian slights the ends of a curved valley. Jumps then mix well within it, and so hide what it lacks, and the
probability of that choice comes out too low.
"""

from typing import Any

import numpy as np
from jaxtyping import Int
from scipy.special import logsumexp, softmax

from ..._base.arrays import host_array, joined, take
from ..._base.compiling import quick
from ..._geometry import mixture_growth
from ..._geometry.derivatives import Gaussians
from ..._geometry.mixture_em import of_full_rank, with_room
from ..._geometry.model import Model, Rows
from ..._problem.model.target import Point
from ..._problem.priors.slots import Choice, Slots
from ...moves._mixture import Mixture
from ...moves._whole_numbers import ChoiceTable
from .table import HEAVY

# Of the heavy choices, so many get a mixture if they have no order, and so many if any mixture had to grow.
_UNORDERED, _MOST = 8, 16
# A mixture has grown if it has more components, or if its log mass is this far from Laplace's estimate.
_CHANGED = 0.3
# A few sizes serve all tables, so that they share compiled code.
_SIZES = (128, 512, 2048)


class _AtChoice:
    """The model over the other parameters alone. Its masses include the choice's prior mass."""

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

    def gaussians(self, positions: Rows) -> Gaussians:
        found, smooth = self._model.gaussians(self._whole(positions)), self._slots.smooth
        _, strengths, directions = np.linalg.svd(found.roots[..., smooth], full_matrices=False)
        shape = host_array(directions), (1 + strengths**2) ** -0.5
        return Gaussians(self._own(found.points), found.gradients[:, smooth], *shape)


@quick
def _middle(slots: Slots, choice: Choice) -> tuple[Any, Any]:
    coordinates = slots.coordinates(choice)
    return coordinates, slots.log_widths(choice, coordinates).sum()


def with_mixtures(model: Model, table: ChoiceTable) -> tuple[ChoiceTable, bool]:
    """Also says whether every mixture reached the ends of its valleys."""
    if not 0 < len(table.slots.smooth) <= mixture_growth.MOST_PARAMETERS:
        return table, True
    mixture, shares = table.mixture, softmax(table.mixture.log_weights)
    owners = (table.homes[:, None] == table.homes).all(axis=2).argmax(axis=0)
    leaders = owners[np.unique(mixture.modes, return_index=True)[1]]
    queue = list(dict.fromkeys([*leaders, *owners[shares > HEAVY]]))[:_MOST]
    wanted = max(len(set(leaders)), _UNORDERED * (not table.slots.ordered.any()))
    kept, parts, followed = table.hits > 0, [], True
    for number, owner in enumerate(queue):
        if number >= wanted or model.is_pressed:
            break
        rows = np.flatnonzero((owners == owner) & (shares >= HEAVY / 10 * shares[owner]) & kept)
        grown, whole = _grown(model, table, rows)
        change = abs(logsumexp(grown.log_weights) - logsumexp(mixture.log_weights[rows]))
        wanted = _MOST if len(grown.modes) > len(rows) or change > _CHANGED else wanted
        parts.append(
            (np.tile(table.homes[owner], (len(grown.modes), 1)), grown._replace(modes=mixture.modes[rows][grown.modes]))
        )
        kept[rows], followed = False, followed and whole
    homes, mixture = joined([*parts, take((table.homes, of_full_rank(mixture)), kept)])
    order = np.argsort(-mixture.log_weights)[: _SIZES[-1]]
    mixture = with_room(take(mixture, order), _SIZES, model.dtype)
    rows = np.arange(len(mixture.modes))
    homes = homes[order[np.minimum(rows, len(order) - 1)]]
    return ChoiceTable(table.slots, homes, mixture, host_array(rows < len(order), np.int32)), followed


def _grown(model: Model, table: ChoiceTable, rows: Int[np.ndarray, " peaks"]) -> tuple[Mixture, bool]:
    view: Any = _AtChoice(model, table.slots, table.homes[rows[0]])
    peaks = np.asarray(table.mixture.centres[rows], float)
    mixture, followed = mixture_growth.along_valleys(view, peaks)
    if not followed:
        return mixture, False
    return mixture_growth.improved(view, mixture, peaks, mixture_growth.ROUNDS, model.random(9, rows[0]))[:2]
