"""`infer`'s search for a problem with whole numbers: a table of choices takes the place of the modes' mixture."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import softmax

from ..._base.arrays import host_array, in_groups, int32, joined, padded, select, take
from ..._base.compiling import quick
from ..._geometry.derivatives import Gaussians
from ..._geometry.mixture_em import typed
from ..._geometry.model import Model, Rows
from ..._problem.model.target import Cost, Point, Positions
from ...moves._whole_numbers import ChoiceTable
from ..descent import descend
from ..modes import HITS_WHILE_COST, MATTERS, ROUNDS, Modes
from . import table as tables
from .mixtures import with_mixtures

# The starts that one program holds.
_WAVE = 128
# After two passes, they go on while they are cheap, up to the first number, or while a mode has had too few hits.
_CHEAP, _CHEAP_PASSES, _MOST_PASSES = 8_000, 5, 24
# Entries are grouped into at most this many modes. Two are of one mode if the other parameters are within this squared
# distance, and more for each of them.
_MOST_MODES, _CLOSE = 8, 16


def find_choices(model: Model, starts: Point, known: Rows, groups: int) -> tuple[ChoiceTable, Modes, Point, bool]:
    """From `known` places first. Also gives `groups` points for the chains, and whether every valley was followed."""
    slots = model.slots
    assert slots is not None
    table, length, count = None, int(tables.pass_length(slots)), 0
    least_hits, dear = HITS_WHILE_COST[-1]
    for start in range(0, len(known), wave := min(length, _WAVE)):
        table = _enlarged(model, table, known[start : start + wave], -1, tempered=False)
    for passes in range(1, _MOST_PASSES + 1):
        for size in np.diff(np.append(np.arange(0, length, _WAVE), length)):
            so_far = table or tables.blank_table(slots, 1, model.dtype)
            positions = tables.starts(so_far, model.key, int32(count), count=wave)[:size]
            table, count = _enlarged(model, table, positions, count, tempered=passes != 2), count + size
        assert table is not None
        table = _grouped(table if table.hits.any() else _enlarged(model, table, starts.position[:1], -1, False))
        shares, cost = np.bincount(table.mixture.modes, softmax(table.mixture.log_weights)), model.spent.total
        complete = np.bincount(table.mixture.modes, table.hits)[shares > MATTERS].min() >= least_hits
        is_cheap = passes < 2 or (passes < _CHEAP_PASSES and cost * (1 + 1 / passes) < _CHEAP)
        if model.is_pressed or not (is_cheap or (not complete and cost < dear)):
            break
    assert table is not None
    peaks = _positions(table)[np.unique(table.mixture.modes, return_index=True)[1]]
    table, followed = with_mixtures(model, table)
    shares = np.bincount(table.mixture.modes, softmax(table.mixture.log_weights), len(peaks))
    points = model.run(tables.places(table, count=groups))
    points = select(points.failed, take(starts, slice(groups)), points)
    if len(slots.smooth):
        # Each keeps a prior draw where the data say nothing.
        anchors = np.array(points.position, float)
        anchors[:, slots.smooth] = model.random(8).normal(size=(groups, len(slots.smooth)))
        points = descend(model, points, anchors, ROUNDS)
    found = (peaks, shares, points.position, modes_of(table, points.position), count, complete)
    return table, Modes(*map(np.asarray, found)), points, followed


def _enlarged(model: Model, table: ChoiceTable | None, positions: Any, number: int, tempered: bool) -> ChoiceTable:
    slots = model.slots
    assert slots is not None

    def downhill(points: Point) -> tuple[Point, Cost]:
        anchors = np.asarray(tables.anchors(slots, points.position), float)
        return descend(model, points, anchors, ROUNDS, tempered), Cost.of()

    points, _ = tables.climbed(slots, model.key, int32(number), model.run(positions), model.run, downhill)
    found = Gaussians(points, 0 * points.position, 0 * points.position[:, None], 1 + 0 * points.position[:, :1])
    found = model.gaussians(points.position)._replace(points=points) if len(slots.smooth) else found
    # A short wave is padded with failed runs, so that it compiles nothing new.
    rows = np.arange(max(len(positions), min(int(tables.pass_length(slots)), _WAVE)))
    found = take(found, np.minimum(rows, len(positions) - 1))
    densities = host_array(np.where(rows < len(positions), found.points.log_density, -np.inf))
    found = typed(found._replace(points=found.points._replace(log_density=densities)), model.dtype)
    return tables.enlarged(table or tables.blank_table(slots, found.sds.shape[1], model.dtype), found)


def _grouped(table: ChoiceTable) -> ChoiceTable:
    """With each entry's mode: a set that steps of one whole number can cross without the other parameters jumping."""
    from scipy.sparse.csgraph import connected_components  # Slow to import, and most problems do without.

    squares, slots, shares = _squares(table), table.slots, softmax(table.mixture.log_weights)
    gaps = np.abs(table.homes[:, None] - table.homes)
    steps = np.where(slots.ordered, gaps / np.maximum(2, 0.03 * slots.counts), gaps > 0).sum(axis=2)
    # Unless every choice was tried, a gap between two entries says nothing about what lies in it.
    steps, apart = steps * tables.is_listed(slots), np.minimum(squares, squares.T) / (_CLOSE + len(slots.smooth))
    heavy = np.flatnonzero(shares >= min(tables.HEAVY / 10, shares[0]))
    groups = connected_components((np.maximum(steps, apart) <= 1)[np.ix_(heavy, heavy)])[1]
    masses = np.bincount(groups, shares[heavy])
    ranks = np.argsort(np.argsort(-masses))[groups]
    kept = (ranks < _MOST_MODES) & ((masses[groups] > MATTERS / 5) | (ranks == 0))
    distances = (steps + apart)[:, heavy[kept]] - (np.arange(len(shares))[:, None] == heavy[kept])
    return table._replace(mixture=table.mixture._replace(modes=host_array(ranks[kept][distances.argmin(1)], np.int32)))


def modes_of(table: ChoiceTable, positions: Any) -> Int[np.ndarray, " points"]:
    groups = in_groups(padded(positions, _WAVE), _WAVE)
    return joined([_claimants(table, group) for group in groups])[: len(positions)]


@quick
def _claimants(table: ChoiceTable, positions: Positions) -> Int[Array, " points"]:
    claims = jax.vmap(lambda point: table.log_claims(table.slots.choice_at(point), point[table.slots.smooth]))
    return table.mixture.modes[claims(positions).argmax(axis=1)]


@quick
def _squares(table: ChoiceTable) -> Float[Array, "entries entries"]:
    return tables.squares_between(table.mixture)


@quick
def _positions(table: ChoiceTable) -> Positions:
    return jax.vmap(table.position)(jax.numpy.arange(len(table.hits)))
