"""The stage before the search, for a problem with whole numbers: it makes the atlas, and puts the chains on it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._base.arrays import int32, matmul, numpy_for, on_host, select
from .._base.compiling import quick
from .._base.control import repeat, times
from .._base.keys import KeyWords
from .._problem.slots import Slots
from .._problem.target import Cost, Point, Positions, Target
from ..moves._whole_numbers import Atlas
from . import charting, own_search
from .jacobians import View, scores, seen_through
from .linearise import Ruler
from .own_search import Descent
from .roughness import measure_roughness
from .search import Searcher, prior_scale

_PASSES, _MOST_ROUNDS = 3, 12


class Surveyor(NamedTuple):
    searcher: Searcher
    slots: Slots

    def start(self, chains: Point) -> Atlas:
        return charting.blank_atlas(self.slots, self.searcher.lineariser.rank, chains.position.dtype)

    @property
    def _waves(self) -> Array:
        """The first begins at the chains' own points, which a user may have chosen."""
        return 1 - (-_PASSES * charting.pass_length(self.slots) // self.searcher.evaluate.width)

    def most_runs(self, chains: int) -> int:
        width, descents = self.searcher.evaluate.width, charting.most_descents(self.slots)
        each = (_MOST_ROUNDS + 1) * self.searcher.most_runs(width) + width * (1 + charting.climbing_steps(self.slots))
        return int(self._waves) * descents * each + 2 * chains

    def survey(self, target: Target, key: KeyWords, atlas: Atlas, chains: Point) -> tuple[Atlas, Point, Point, Cost]:
        """With the chains at their entries, and their own starts with those entries' whole numbers."""
        (lineariser, evaluate), xp = self.searcher, numpy_for(self, atlas, chains)
        best = chains.position[chains.log_density.argmax()]
        roughness, cost = measure_roughness(lineariser, key, int32(0), best, Ruler(), prior_scale())

        def view_at(points: Point) -> tuple[View, Cost]:
            return lineariser.view(key, points.position[points.log_density.argmax()])

        def one_round(carry: tuple[Array, Point, Descent, Cost]) -> tuple[Array, Point, Descent, Cost]:
            number, points, descent, cost = carry
            (view, viewing), anchors = view_at(points), charting.anchors(self.slots, points.position)
            points, descent, spent = own_search.own_round(
                evaluate, lineariser, target.observed, view, roughness.step, points, anchors, descent
            )
            return number + 1, points, descent, cost.plus(spent, viewing)

        def descend(points: Point) -> tuple[Point, Cost]:
            first = (int32(0), points, Descent.starting_at(points), Cost.of())
            _, points, _, cost = repeat(lambda c: (c[0] < _MOST_ROUNDS) & ~c[2].settled.all(), one_round, first)
            return points, cost

        def wave(number: Array, carry: tuple[Atlas, Cost]) -> tuple[Atlas, Cost]:
            fresh = charting.starts(carry[0], key, (number - 1) * evaluate.width, count=evaluate.width)
            begun = evaluate(xp.where(number == 0, chains.position[: evaluate.width], fresh))
            points, spent = charting.climbed(self.slots, key, number, begun, evaluate, descend)
            view, viewing = view_at(points)
            lines = lineariser.at(points.position, xp.full_like(points.log_density, roughness.step), view)
            atlas = charting.enlarged(carry[0], points, _gradients(points, lines.matrices, view), lines.matrices)
            return atlas, carry[1].plus(Cost.of_running(begun), spent, viewing, lines.cost)

        atlas, cost = times(self._waves, wave, (atlas, cost))
        places = charting.places(atlas, count=target.chains)
        is_whole = xp.isin(np.arange(places.shape[1]), self.slots.whole)
        placed, own = target.evaluate(places), target.evaluate(xp.where(is_whole, places, chains.position))
        cost = cost.plus(Cost.of_running(placed), Cost.of_running(own))
        placed = select(placed.failed, on_host(chains), placed)
        return atlas, placed, select(own.failed, placed, own), cost


@quick
def _gradients(points: Point, matrices: Array, view: View) -> Positions:
    return matmul(seen_through(view, scores(points))[:, None], matrices)[:, 0] - points.position
