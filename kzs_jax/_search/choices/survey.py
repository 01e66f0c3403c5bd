"""The named samplers' table of choices, as a pure function. It also puts the chains on it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ..._base.arrays import flag, int32, numpy_for, on_host, select
from ..._base.control import stage, times
from ..._geometry.derivatives import Gaussians, Units
from ..._geometry.roughness import measure_roughness, prior_scale
from ..._problem.model.target import Cost, Point, run_first
from ..._problem.priors.slots import Slots
from ...moves._whole_numbers import ChoiceTable
from .. import descent
from ..optimiser import Optimiser
from . import table as tables

# Over all the choices, and of each descent.
_PASSES, _MOST_ROUNDS = 3, 12


class Surveyor(NamedTuple):
    optimiser: Optimiser
    slots: Slots

    def start(self, chains: Point) -> ChoiceTable:
        rank = self.optimiser.lineariser.rank or chains.position.shape[1]
        return tables.blank_table(self.slots, rank, chains.position.dtype)

    @property
    def waves(self) -> Array:
        """The first begins at the chains' own points, which a user may have chosen."""
        return 1 - (-_PASSES * tables.pass_length(self.slots) // self.optimiser.evaluate.width)

    def most_runs(self, chains: int, k: int) -> int:
        descents, width = tables.most_descents(self.slots), self.optimiser.evaluate.width
        each = descents * (
            _MOST_ROUNDS * descent.most_runs(self.optimiser, width) + width * tables.climbing_steps(self.slots)
        )
        lineariser = self.optimiser.lineariser
        return int(self.waves) * (each + lineariser.most_runs(width * lineariser.probes(k))) + 4 * chains


@stage
def surveyed(surveyor: Surveyor, table: ChoiceTable, chains: Point) -> tuple[ChoiceTable, Point, Point, Cost]:
    """With the chains at their entries, and their own starts with those entries' whole numbers."""
    (optimiser, slots), xp = surveyor, numpy_for(surveyor, table, chains)
    evaluate, lineariser, key, count = optimiser.evaluate, optimiser.lineariser, optimiser.key, len(chains.position)
    step, cost = optimiser.difference, Cost.of()
    if lineariser.rows:
        best = chains.position[chains.log_density.argmax()]
        (_, step, _), cost = measure_roughness(lineariser, key, int32(0), best, Units(), prior_scale())
    optimiser = optimiser._replace(difference=step)

    def downhill(points: Point) -> tuple[Point, Cost]:
        first = descent.descent_from(optimiser, points, tables.anchors(slots, points.position), True)
        goal = descent.Goal(int32(_MOST_ROUNDS), flag(False), int32(_MOST_ROUNDS))
        last, _, cost = descent.descended(optimiser, first, goal, int32(2**30))
        return last.points, cost

    def wave(number: Array, carry: tuple[ChoiceTable, Cost]) -> tuple[ChoiceTable, Cost]:
        fresh = tables.starts(carry[0], key, (number - 1) * evaluate.width, count=evaluate.width)
        begun = evaluate(xp.where(number == 0, chains.position[: evaluate.width], fresh))
        points, climbing = tables.climbed(slots, key, number, begun, evaluate, downhill)
        if lineariser.rows:
            view, viewing = lineariser.view(key, points.position[points.log_density.argmax()])
            _, matrices, shaping = lineariser.jacobians(points.position, step, evaluate.width, view)
            found, shaping = Gaussians.of(points, matrices, view), shaping.plus(viewing)
        else:
            found, shaping = lineariser.curvatures(key, points.position, step, evaluate.width)
        return tables.enlarged(carry[0], found), carry[1].plus(Cost.of_running(begun), climbing, shaping)

    table, cost = times(surveyor.waves, wave, (table, cost))
    places = tables.places(table, count=count)
    own_places = xp.where(xp.isin(np.arange(places.shape[1]), slots.whole), places, chains.position)
    both, spent = run_first(evaluate, xp.concatenate([places, own_places]), 2 * count)
    placed, own = (Point._make(leaf[half] for leaf in both) for half in (slice(count), slice(count, None)))
    placed = select(placed.failed, on_host(chains), placed)
    return table, placed, select(own.failed, placed, own), cost.plus(spent)
