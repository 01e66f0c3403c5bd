"""The posterior along a few directions through one point, where a descent costs a few runs however large k is."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arrays import joined, take
from .._problem.model.target import Point
from . import frugal
from .descent import descend
from .model import Model, Rows, central_slopes

_ROUNDS = 12
# A descent takes about this many steps, and each step this many runs besides its Jacobian.
_USUAL_STEPS, _RUNS_PER_STEP = 5, 4
# In prior sds.
_TRIAL_LENGTHS = (0.5, 0.4, 0.3, 0.3, 0.2, 0.1)


def descent_cost(directions: int) -> int:
    return _USUAL_STEPS * (directions + _RUNS_PER_STEP)


class Slice:
    """The model as a descent uses it, over coordinates along the orthonormal rows of `basis`."""

    is_frugal = False

    def __init__(self, model: Model, origin: Float[np.ndarray, " k"], basis: Float[np.ndarray, "m k"]):
        self.model, self.basis, self.k = model, basis, len(basis)
        self.rest = origin - basis @ origin @ basis
        self.dtype, self.has_residuals, self._most_cost = model.dtype, model.has_residuals, np.inf

    @property
    def is_pressed(self) -> bool:
        return self.model.cost > self._most_cost

    def coordinates(self, positions: Rows) -> Float[np.ndarray, "points m"]:
        return np.asarray(positions, float) @ self.basis.T

    def positions(self, coordinates: Any) -> Rows:
        return self.rest + np.asarray(coordinates, float) @ self.basis

    def inside(self, points: Point) -> Point:
        coordinates: Any = self.coordinates(np.asarray(points.position))
        return points._replace(position=coordinates)

    def run(self, coordinates: Any) -> Point:
        return self.inside(self.model.run(self.positions(coordinates)))

    def slopes(self, coordinates: Any) -> tuple[Point, Float[np.ndarray, "points m"]]:
        if not self.model.has_gradient:
            return central_slopes(self.run, coordinates, self.model.difference, np.ones(self.k, bool))
        points, gradients = self.model.slopes(self.positions(coordinates))
        return self.inside(points), self.coordinates(gradients)

    def uphill_from(self, starts: Point, random: np.random.Generator) -> Point:
        """By trial steps that shorten, where slopes lead nowhere. It costs about as much as a descent."""
        for length in _TRIAL_LENGTHS:
            steps = length * random.normal(size=(self.k + _RUNS_PER_STEP, *starts.position.shape)) * (2 / self.k) ** 0.5
            points = joined([starts, self.run((starts.position + steps).reshape(-1, self.k))])
            best = points.log_density.reshape(-1, count := len(starts.position)).argmax(axis=0)
            starts = take(points, best * count + np.arange(count))
        return starts

    def peaks_from(self, starts: Point, allowance: float) -> Point:
        """Where descents end, or have got to once they have cost the allowance."""
        self._most_cost = self.model.cost + allowance
        anchors = np.zeros(starts.position.shape)
        if not self.has_residuals:
            view: Any = self
            return descend(view, starts, anchors, _ROUNDS)
        settings = (1.0, False, np.asarray(self.model.target.observed), self.model.difference)
        descents = [frugal.Descent(take(starts, row), anchor, *settings) for row, anchor in enumerate(anchors)]
        tasks = [descent.steps(_ROUNDS) for descent in descents]
        frugal.side_by_side(self.run, tasks, lambda _: set(range(len(tasks) * self.is_pressed)))
        return joined([take(descent.point, np.newaxis) for descent in descents])
