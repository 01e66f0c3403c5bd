"""What the search and the fits have found, which every method may use and add to."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._geometry.model import Model, Rows
from .._problem.model.target import Point
from .._search.choices.search import modes_of
from .._search.modes import Modes
from ..moves._archive import Archive
from ..moves._geometry import Geometry
from ..moves._mixture import Mixture
from ..moves._subspace import Subspace
from ..moves._whole_numbers import ChoiceTable

# Trials stop growing longer after this many.
MOST_DOUBLINGS = 5


class Knowledge(NamedTuple):
    modes: Modes
    history: Archive
    """The chains' recent states. At first, the points that the search ended at."""
    roughness: Float[np.ndarray, ""]
    is_whole: Bool[np.ndarray, ""]
    """Whether the mixture reaches the end of every valley, and has stopped growing."""
    fits: Int[np.ndarray, ""]
    """Of the geometry to Jacobians."""
    mixture: Mixture | None = None
    geometry: Geometry | None = None
    """With several modes it has a first axis of them."""
    table: ChoiceTable | None = None
    """Only where there are whole numbers. It takes the mixture's place."""
    scales: Int[np.ndarray, " scales"] | None = None
    """The coordinates that set the others' widths, if any do."""
    subspace: Subspace | None = None
    """The few directions that bend, if there are many parameters and the rest are normal."""
    subspace_mixture: Mixture | None = None
    """Over its coordinates."""

    @property
    def is_variational(self) -> bool:
        """Whether variational fits took the search's place, and found one mode. Its "peak" is then a fit's mean."""
        return not self.modes.starts and self.scales is not None and self.mode_count == 1

    @property
    def mode_count(self) -> int:
        return len(self.modes.peaks)

    def modes_of(self, positions: Any) -> Int[np.ndarray, " points"]:
        if self.mode_count == 1:
            return np.zeros(len(positions), int)
        if self.table is not None:
            return modes_of(self.table, np.asarray(positions, self.history.states.dtype))
        if self.subspace is not None and self.subspace_mixture is not None and self.is_whole:
            return np.asarray(self.subspace_mixture.mode_of(self.subspace.coordinates(np.asarray(positions, float))))
        assert self.mixture is not None
        return np.asarray(self.mixture.mode_of(np.asarray(positions, float)))


class Context(NamedTuple):
    """What a method's `cost` and `fit` are given.

    Args:
        model: Has `k`, `has_residuals` and `has_gradient`. `run(positions)` and `gradients(positions)` run it at any
            number of points in standard normal coordinates, within the caps. `random(number)` is a NumPy generator.
        knowledge: Its `modes.peaks` and `modes.shares` are the search's.
        chains: Where they are now.
        states: Recent states of the chains, oldest first.
        kernel: The method's own from its last trial, or None.
        trial: Counted from 1 for each method.
        spent: Model runs plus derivative passes so far.
        generation: A number that no other fit has, for `model.random`.
        superchains: The groups of many short chains, or None where the chains are few and long.
        midway: Whether this fit is one of the `refits` during tuning.
        earlier: The runs of any ensemble that came before the search.
    """

    model: Model
    knowledge: Knowledge
    chains: Point
    states: Rows
    kernel: Any
    trial: int
    spent: float
    generation: int
    superchains: int | None
    midway: bool = False
    earlier: Point | None = None

    def lengths(self, few: tuple[int, int], many: tuple[int, int]) -> tuple[int, int]:
        """Generations of tuning and of draws, from a first trial's with few chains and with many. Both double."""
        tuning, draws = many if self.superchains else few
        return tuning << (doublings := min(self.trial - 1, MOST_DOUBLINGS)), draws << doublings
