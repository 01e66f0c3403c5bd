"""The named samplers' search: getting every chain from the prior to the posterior, as a pure function.

Each chain is anchored at its own starting point (randomised maximum likelihood). It so keeps its prior draw wherever
the data say nothing, and ends in the mode whose basin it began in.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from .._base.arrays import flag, int32
from .._base.control import when
from .._geometry.derivatives import Units
from .._geometry.roughness import PROBE_RUNS, measure_roughness, prior_scale
from .._problem.model.target import Cost, Point
from . import descent, shared_jacobian
from .descent import PATIENCE, Descent, Goal, descended, descent_from, moving
from .optimiser import Optimiser
from .shared_jacobian import Shared, shared_rounds

MOST_ROUNDS = 40


class Search(NamedTuple):
    starts: Point
    shared: Shared
    descent: Descent
    goal: Goal
    difference: Float[Array, ""]
    """The step of finite differences in prior sds, or zero until the model's roughness has been measured."""

    @staticmethod
    def of(optimiser: Optimiser, starts: Point, chains: Point, tempered: bool = True) -> "Search":
        own = descent_from(optimiser, chains, starts.position, tempered)
        goal = Goal(int32(MOST_ROUNDS), flag(False), int32(PATIENCE))
        return Search(starts, Shared.at(chains, optimiser), own, goal, 0 * optimiser.difference)

    @property
    def goes_on(self) -> Bool[Array, ""]:
        return ~self.shared.arrived & moving(self.descent, self.goal).any()


def most_rounds(optimiser: Optimiser, chains: int) -> int:
    shares = optimiser.lineariser.passes >= shared_jacobian.SHARED_FROM
    return MOST_ROUNDS * -(-chains // optimiser.evaluate.width) + shares * shared_jacobian.MOST_ROUNDS


def most_runs(optimiser: Optimiser, chains: int) -> int:
    """Of a round."""
    own = descent.most_runs(optimiser, chains) + PROBE_RUNS + optimiser.lineariser.most_runs(0)
    return max(shared_jacobian.most_runs(optimiser, chains), own)


def search_round(optimiser: Optimiser, search: Search) -> tuple[Search, Cost]:
    """With one Jacobian for all while that promises more, and then with one for each chain that moves."""

    def together(carry: tuple[Search, Cost]) -> tuple[Search, Cost]:
        shared, cost = shared_rounds(optimiser, search.starts, search.shared, int32(1))
        return search._replace(shared=shared, descent=search.descent._replace(points=shared.points)), cost

    def with_difference(carry: tuple[Any, Cost]) -> tuple[Any, Cost]:
        best = search.descent.points.position[search.descent.points.log_density.argmax()]
        roughness, cost = measure_roughness(optimiser.lineariser, optimiser.key, int32(0), best, Units(), prior_scale())
        return roughness.step, cost

    def apart(carry: tuple[Search, Cost]) -> tuple[Search, Cost]:
        step, cost = when(search.difference == 0, with_difference, (search.difference, Cost.of()))
        own, goal, spent = descended(optimiser._replace(difference=step), search.descent, search.goal, int32(1))
        return search._replace(descent=own, goal=goal, difference=step), cost.plus(spent)

    carry = search, Cost.of()
    if optimiser.lineariser.passes >= shared_jacobian.SHARED_FROM:
        carry = when(search.shared.promising, together, carry)
    return when(~search.shared.promising, apart, carry)
