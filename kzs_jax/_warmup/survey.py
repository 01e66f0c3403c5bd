"""The first stage for a problem with whole numbers: it makes the atlas, and puts the chains on it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import int32, matmul, numpy_for, on_host, select
from .._base.compiling import quick
from .._base.control import repeat, times
from .._base.keys import KeyWords
from .._problem.model.target import Batched, Cost, Point, Positions, Target
from .._problem.priors.slots import Slots
from ..moves._whole_numbers import Atlas
from . import charting, own_search
from .jacobians import View, scores, seen_through
from .linearise import Ruler
from .own_search import Descent
from .roughness import measure_roughness
from .search import Searcher, prior_scale

_PASSES, _MOST_ROUNDS, _SWEEPS = 3, 12, 6
# In prior sds: the first probe along an axis, and the longest step.
_FIRST_PROBE, _LONGEST_STEP = 0.5, 1.5


class Peaks(NamedTuple):
    points: Point
    gradients: Positions
    roots: Float[Array, "points rows k"]


class ByJacobians(NamedTuple):
    """Descents by the search's own rounds."""

    searcher: Searcher

    @property
    def evaluate(self) -> Batched:
        return self.searcher.evaluate

    def rows(self, slots: Slots) -> int:
        return self.searcher.lineariser.rank

    def most_runs(self, slots: Slots) -> int:
        return (_MOST_ROUNDS + 1) * self.searcher.most_runs(self.evaluate.width)

    def difference(self, key: KeyWords, chains: Point) -> tuple[Array, Cost]:
        best = chains.position[chains.log_density.argmax()]
        roughness, cost = measure_roughness(self.searcher.lineariser, key, int32(0), best, Ruler(), prior_scale())
        return roughness.step, cost

    def _view(self, key: KeyWords, points: Point) -> tuple[View, Cost]:
        return self.searcher.lineariser.view(key, points.position[points.log_density.argmax()])

    def descend(self, target: Target, key: KeyWords, slots: Slots, step: Array, points: Point) -> tuple[Point, Cost]:
        def one_round(carry: tuple[Array, Point, Descent, Cost]) -> tuple[Array, Point, Descent, Cost]:
            number, points, descent, cost = carry
            (view, viewing), anchors = self._view(key, points), charting.anchors(slots, points.position)
            points, descent, spent = own_search.own_round(
                self.evaluate, self.searcher.lineariser, target.observed, view, step, points, anchors, descent
            )
            return number + 1, points, descent, cost.plus(spent, viewing)

        first = (int32(0), points, Descent.starting_at(points), Cost.of())
        _, points, _, cost = repeat(lambda c: (c[0] < _MOST_ROUNDS) & ~c[2].settled.all(), one_round, first)
        return points, cost

    def peaks(self, key: KeyWords, slots: Slots, step: Array, points: Point) -> tuple[Peaks, Cost]:
        view, viewing = self._view(key, points)
        lines = self.searcher.lineariser.at(points.position, step + numpy_for(points).zeros_like(points.misfit), view)
        return Peaks(points, _gradients(points, lines.matrices, view), lines.matrices), viewing.plus(lines.cost)


@quick
def _gradients(points: Point, matrices: Array, view: View) -> Positions:
    return matmul(seen_through(view, scores(points))[:, None], matrices)[:, 0] - points.position


class ByAxes(NamedTuple):
    """For a plain log-likelihood: descents by a parabola along each axis in turn. They see no correlation."""

    evaluate: Batched

    def rows(self, slots: Slots) -> int:
        return len(slots.whole) + len(slots.smooth)

    def most_runs(self, slots: Slots) -> int:
        return 3 * (_SWEEPS + 2) * len(slots.smooth) * self.evaluate.width

    def difference(self, key: KeyWords, chains: Point) -> tuple[Array, Cost]:
        return numpy_for(chains).asarray(_FIRST_PROBE, chains.position.dtype), Cost.of()

    def _swept(self, slots: Slots, step: Array, points: Point, sweeps: int) -> tuple[Point, Positions, Cost]:
        """With the sd along each axis."""

        def along(turn: Array, carry: tuple[Point, Positions, Cost]) -> tuple[Point, Positions, Cost]:
            middle, sds, cost = carry
            axis = numpy_for(turn, slots).asarray(slots.smooth)[turn % len(slots.smooth)]
            sides = [self.evaluate(positions) for positions in _probes(middle.position, sds, axis)]
            vertices, sds = _parabolas(middle, sides, sds, axis)
            for tried in (*sides, self.evaluate(vertices)):
                middle = select(tried.log_density > middle.log_density, tried, middle)
                cost = cost.plus(Cost.of_running(tried))
            return middle, sds, cost

        first = (points, step + numpy_for(points).zeros_like(points.position), Cost.of())
        return times(sweeps * len(slots.smooth), along, first) if len(slots.smooth) else first

    def descend(self, target: Target, key: KeyWords, slots: Slots, step: Array, points: Point) -> tuple[Point, Cost]:
        points, _, cost = self._swept(slots, step, points, _SWEEPS)
        return points, cost

    def peaks(self, key: KeyWords, slots: Slots, step: Array, points: Point) -> tuple[Peaks, Cost]:
        points, sds, cost = self._swept(slots, step, points, 2)
        xp = numpy_for(sds)
        return Peaks(points, 0 * sds, xp.sqrt(sds**-2 - 1)[:, None] * xp.eye(sds.shape[1], dtype=sds.dtype)), cost


@quick
def _probes(positions: Positions, sds: Positions, axis: Int[Array, ""]) -> list[Positions]:
    return [positions.at[:, axis].add(side * sds[:, axis]) for side in (-1, 1)]


@quick
def _parabolas(middle: Point, sides: list[Point], sds: Positions, axis: Int[Array, ""]) -> tuple[Positions, Positions]:
    (low, high), probe = (side.log_density - middle.log_density for side in sides), sds[:, axis]
    precision = jnp.maximum(-(low + high) / probe**2, 1)
    step = jnp.clip(jnp.nan_to_num((high - low) / (2 * probe * precision)), -_LONGEST_STEP, _LONGEST_STEP)
    sd = jnp.where(jnp.isfinite(precision), jnp.maximum(precision**-0.5, probe / 30), probe / 4)
    return middle.position.at[:, axis].add(step), sds.at[:, axis].set(sd)


class Surveyor(NamedTuple):
    descents: ByJacobians | ByAxes
    slots: Slots

    def start(self, chains: Point) -> Atlas:
        return charting.blank_atlas(self.slots, self.descents.rows(self.slots), chains.position.dtype)

    @property
    def _waves(self) -> Array:
        """The first begins at the chains' own points, which a user may have chosen."""
        return 1 - (-_PASSES * charting.pass_length(self.slots) // self.descents.evaluate.width)

    def most_runs(self, chains: int) -> int:
        descents, width = charting.most_descents(self.slots), self.descents.evaluate.width
        steps = (descents - 1) * charting.climbing_steps(self.slots)
        each = descents * self.descents.most_runs(self.slots) + width * (1 + steps)
        return int(self._waves) * each + 2 * chains

    def survey(self, target: Target, key: KeyWords, atlas: Atlas, chains: Point) -> tuple[Atlas, Point, Point, Cost]:
        """With the chains at their entries, and their own starts with those entries' whole numbers."""
        (descents, slots), xp, evaluate = self, numpy_for(self, atlas, chains), self.descents.evaluate
        step, cost = descents.difference(key, chains)

        def wave(number: Array, carry: tuple[Atlas, Cost]) -> tuple[Atlas, Cost]:
            fresh = charting.starts(carry[0], key, (number - 1) * evaluate.width, count=evaluate.width)
            begun = evaluate(xp.where(number == 0, chains.position[: evaluate.width], fresh))
            points, climbing = charting.climbed(
                slots, key, number, begun, evaluate, lambda points: descents.descend(target, key, slots, step, points)
            )
            peaks, shaping = descents.peaks(key, slots, step, points)
            return charting.enlarged(carry[0], *peaks), carry[1].plus(Cost.of_running(begun), climbing, shaping)

        atlas, cost = times(self._waves, wave, (atlas, cost))
        places = charting.places(atlas, count=target.chains)
        is_whole = xp.isin(np.arange(places.shape[1]), slots.whole)
        placed, own = target.evaluate(places), target.evaluate(xp.where(is_whole, places, chains.position))
        cost = cost.plus(Cost.of_running(placed), Cost.of_running(own))
        placed = select(placed.failed, on_host(chains), placed)
        return atlas, placed, select(own.failed, placed, own), cost
