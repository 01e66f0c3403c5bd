"""The stages of `infer` for a problem with whole numbers. An atlas takes the place of the search and the patches."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import softmax

from .._base.arrays import host_array, in_groups, int32, joined, on_host, padded, select, take
from .._base.compiling import quick
from .._problem.model.target import Cost, Point, Positions
from .._samplers.alternating import Alternating, Kernel
from .._warmup import charting
from ..moves._archive import Archive
from ..moves._whole_numbers import Atlas
from .choice_covers import covered
from .descent import descend
from .fitting import Work
from .modes import MATTERS, Modes
from .stages import Stages, history_capacity
from .state import Method, Planned

_ROUNDS, _WAVE = 60, 128
# Passes go on while a mode that matters has been reached less often than this, or while they are this cheap.
_LEAST_HITS, _CHEAP, _DEAR = 3, 8_000, 750_000
_FEWEST_PASSES, _CHEAP_PASSES, _MOST_PASSES = 2, 5, 24
# Entries above this share of the mass are grouped into at most this many modes. The others join the nearest.
_SLIGHT, _MOST_MODES = 1e-4, 8
# Two entries are of one mode if the other parameters are within this squared distance, and more for each of them.
_CLOSE = 16


class WholeNumberStages(Stages):
    def search(self, state: Planned) -> Planned:
        model, slots, starts = self.model, self.model.slots, on_host(state.chains)
        assert slots is not None
        model.check_derivatives(np.asarray(starts.position[: model.width], float))
        model.measure_roughness(starts.position[starts.log_density.argmax()])
        atlas, length, count = None, int(charting.pass_length(slots)), 0
        if state.modes is not None:
            for start in range(0, state.mode_count, wave := min(length, _WAVE)):
                atlas = self._enlarged(atlas, state.modes.peaks[start : start + wave], -1, tempered=False)
        elif state.ledger.given:
            atlas = self._enlarged(None, np.unique(starts.position, axis=0), -1, tempered=False)
        for passes in range(1, _MOST_PASSES + 1):
            for size in np.diff(np.append(np.arange(0, length, _WAVE), length)):
                known = atlas or charting.blank_atlas(slots, 1, model.dtype)
                positions = charting.starts(known, model.key, int32(count), count=min(length, _WAVE))[:size]
                atlas, count = self._enlarged(atlas, positions, count, tempered=passes != 2), count + size
            assert atlas is not None
            if not atlas.hits.any():
                atlas = self._enlarged(atlas, starts.position[:1], -1, tempered=False)
            atlas = _grouped(atlas)
            shares = np.bincount(atlas.patches.modes, softmax(atlas.patches.log_weights))
            complete = np.bincount(atlas.patches.modes, atlas.hits)[shares > MATTERS].min() >= _LEAST_HITS
            is_cheap = passes < _FEWEST_PASSES or (passes < _CHEAP_PASSES and model.cost * (1 + 1 / passes) < _CHEAP)
            if model.is_pressed or not (is_cheap or (not complete and model.cost < _DEAR)):
                break
        assert atlas is not None
        peaks = _positions(atlas)[np.unique(atlas.patches.modes, return_index=True)[1]]
        roughness = np.asarray(model.measure_roughness(peaks[0]))
        atlas, followed = covered(model, atlas)
        shares = np.bincount(atlas.patches.modes, softmax(atlas.patches.log_weights), len(peaks))
        chains = self._chains(atlas, starts)
        labels = _modes_of(atlas, chains.position)
        modes = Modes(*map(np.asarray, (peaks, shares, chains.position, labels, count, complete)))
        history = Archive.starting_with(host_array(chains.position), history_capacity(model.k, self.chains))
        state = state._replace(modes=modes, atlas=atlas, chains=chains, roughness=roughness, history=history)
        return state.noting(
            derivatives=model.uses_derivatives or model.has_gradient, difference=model.difference, followed=followed
        )

    def _enlarged(self, atlas: Atlas | None, positions: Any, number: int, tempered: bool) -> Atlas:
        model, slots = self.model, self.model.slots
        assert slots is not None

        def downhill(points: Point) -> tuple[Point, Cost]:
            anchors = np.asarray(charting.anchors(slots, points.position), float)
            return descend(model, points, anchors, _ROUNDS, tempered), Cost.of()

        points, _ = charting.climbed(slots, model.key, int32(number), model.run(positions), model.run, downhill)
        gradients, roots = np.zeros(points.position.shape), np.zeros((len(positions), 1, model.k))
        if len(slots.smooth):
            _, gradients, directions, sds = model.shapes(np.asarray(points.position, float))
            roots = np.sqrt(sds**-2 - 1)[..., None] * directions
        found = (points, host_array(gradients, model.dtype), host_array(roots, model.dtype))
        # A short wave is padded with failed runs, so that it compiles nothing new.
        rows = np.arange(max(len(positions), min(int(charting.pass_length(slots)), _WAVE)))
        points, *shapes = take(found, np.minimum(rows, len(positions) - 1))
        points = points._replace(log_density=host_array(np.where(rows < len(positions), points.log_density, -np.inf)))
        return charting.enlarged(atlas or charting.blank_atlas(slots, roots.shape[1], model.dtype), points, *shapes)

    def _chains(self, atlas: Atlas, starts: Point) -> Point:
        """Each keeps a prior draw where the data say nothing."""
        model, groups = self.model, self.superchains or self.chains
        points = model.run(charting.places(atlas, count=groups))
        points = select(points.failed, take(starts, slice(groups)), points)
        if len(atlas.slots.smooth):
            anchors = np.array(points.position, float)
            anchors[:, atlas.slots.smooth] = model.random(8).normal(size=(groups, len(atlas.slots.smooth)))
            points = descend(model, points, anchors, _ROUNDS)
        return take(points, np.arange(self.chains) // (self.chains // groups))

    def covering_cost(self, state: Planned) -> int:
        return 0

    def _recovered(self, state: Planned) -> Planned:
        return state

    def _refitted(self, state: Planned, work: Work, latest: int = 0) -> Planned:
        """One geometry serves all the modes, since the jumps have their own."""
        assert state.modes is not None
        as_one = state._replace(modes=state.modes._replace(peaks=state.modes.peaks[:1]))
        return super()._refitted(as_one, work, latest)._replace(modes=state.modes)

    def _modes_of(self, state: Planned, positions: Any) -> Int[np.ndarray, " points"]:
        assert state.atlas is not None
        return _modes_of(state.atlas, host_array(positions, self.model.dtype))

    def _kernel(self, state: Planned) -> tuple[Any, Any]:
        assert state.atlas is not None
        inner, kernel = (None, None) if state.method == Method.PATCH else super()._kernel(state)
        return Alternating(inner), Kernel(state.atlas, kernel)


def _grouped(atlas: Atlas) -> Atlas:
    """With each entry's mode: a set that steps of one whole number can cross without the other parameters jumping."""
    from scipy.sparse.csgraph import connected_components  # Slow to import, and most problems do without.

    squares, slots, shares = _squares(atlas), atlas.slots, softmax(atlas.patches.log_weights)
    gaps = np.abs(atlas.homes[:, None] - atlas.homes)
    steps = np.where(slots.ordered, gaps / np.maximum(2, 0.03 * slots.counts), gaps > 0).sum(axis=2)
    # Unless every choice was tried, a gap between two entries says nothing about what lies in it.
    steps, apart = steps * charting.is_listed(slots), np.minimum(squares, squares.T) / (_CLOSE + len(slots.smooth))
    heavy = np.flatnonzero(shares >= min(_SLIGHT, shares[0]))
    groups = connected_components((np.maximum(steps, apart) <= 1)[np.ix_(heavy, heavy)])[1]
    masses = np.bincount(groups, shares[heavy])
    ranks = np.argsort(np.argsort(-masses))[groups]
    kept = (ranks < _MOST_MODES) & ((masses[groups] > MATTERS / 5) | (ranks == 0))
    distances = (steps + apart)[:, heavy[kept]] - (np.arange(len(shares))[:, None] == heavy[kept])
    return atlas._replace(patches=atlas.patches._replace(modes=host_array(ranks[kept][distances.argmin(1)], np.int32)))


def _modes_of(atlas: Atlas, positions: Any) -> Int[np.ndarray, " points"]:
    groups = in_groups(padded(positions, _WAVE), _WAVE)
    return joined([_claimants(atlas, group) for group in groups])[: len(positions)]


@quick
def _claimants(atlas: Atlas, positions: Positions) -> Int[Array, " points"]:
    claims = jax.vmap(lambda point: atlas.log_claims(atlas.slots.choice_at(point), point[atlas.slots.smooth]))
    return atlas.patches.modes[claims(positions).argmax(axis=1)]


@quick
def _squares(atlas: Atlas) -> Float[Array, "entries entries"]:
    return charting.squares_between(atlas.patches)


@quick
def _positions(atlas: Atlas) -> Positions:
    return jax.vmap(atlas.position)(jax.numpy.arange(len(atlas.hits)))
