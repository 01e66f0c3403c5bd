"""The posterior along a few directions through one point, where a descent costs a few runs however large k is."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._base.arrays import host_array, host_zeros, int32, joined, take
from ..._geometry.derivatives import Gaussians, Lineariser
from ..._geometry.model import Model, Rows
from ..._problem.model.target import Batched, Point
from ..descent import descend, optimiser_of
from ..optimiser import LONGEST_STEP

_ROUNDS = 12
# A descent takes about this many steps, and each step this many runs besides its Jacobian.
_USUAL_STEPS, _RUNS_PER_STEP = 5, 4
# The longest step, in prior sds. A scan puts a start near its peak, and a whole step may leap from a flat one.
_ALONG_A_LINE = 0.4
# In prior sds.
_TRIAL_LENGTHS = (0.5, 0.4, 0.3, 0.3, 0.2, 0.1)


def descent_cost(directions: int) -> int:
    return _USUAL_STEPS * (directions + _RUNS_PER_STEP)


class Slice:
    """The model over coordinates along the orthonormal rows of `basis`. In all else it stands for the model."""

    def __init__(self, model: Model, origin: Float[np.ndarray, " k"], basis: Float[np.ndarray, "m k"]):
        self.model, self.basis, self.k = model, basis, len(basis)
        self.rest = origin - basis @ origin @ basis

    def __getattr__(self, name: str) -> Any:
        return getattr(self.model, name)

    def coordinates(self, positions: Rows) -> Float[np.ndarray, "points m"]:
        return np.asarray(positions, float) @ self.basis.T

    def positions(self, coordinates: Any) -> Rows:
        return self.rest + np.asarray(coordinates, float) @ self.basis

    def inside(self, points: Point) -> Point:
        return points._replace(position=host_array(self.coordinates(np.asarray(points.position)), self.model.dtype))

    def run(self, coordinates: Any) -> Point:
        return self.inside(self.model.run(self.positions(coordinates)))

    @functools.cached_property
    def lineariser(self) -> Lineariser:
        """By finite differences, which take a run for each direction; or by a plain log-likelihood's gradient."""
        optimiser, rows = optimiser_of(self.model), self.model.posterior.rows
        evaluate: Any = _Sliced(self, optimiser.evaluate)
        known = optimiser.lineariser.derivative
        gradient: Any = None if rows or known is None else _Sliced(self, known)
        passes = known.passes if known and gradient else self.k
        return Lineariser(evaluate, gradient, host_zeros(0, bool), rows, rows, passes, passes)

    def gaussians(self, coordinates: Any) -> Gaussians:
        model, lineariser, count = self.model, self.lineariser, len(coordinates)
        most = lineariser.most_runs(count * lineariser.probes(self.k))
        arguments = host_array(coordinates, model.dtype), host_array(model.difference, model.dtype), int32(count)
        if model.has_residuals:
            points, matrices = model.paid(most, lineariser.jacobians, *arguments)
            found = Gaussians.of(points, host_array(matrices, float), None)
        else:
            found = model.paid(most, lineariser.curvatures, model.key, *arguments)
        return Gaussians(found.points, *(host_array(leaf, float) for leaf in found[1:]))

    def uphill_from(self, starts: Point, random: np.random.Generator) -> Point:
        """By trial steps that shorten, where slopes lead nowhere. It costs about as much as a descent."""
        for length in _TRIAL_LENGTHS:
            steps = length * random.normal(size=(self.k + _RUNS_PER_STEP, *starts.position.shape)) * (2 / self.k) ** 0.5
            points = joined([starts, self.run((starts.position + steps).reshape(-1, self.k))])
            best = points.log_density.reshape(-1, count := len(starts.position)).argmax(axis=0)
            starts = take(points, best * count + np.arange(count))
        return starts

    def peaks_from(self, starts: Point, runs: float) -> Point:
        """Where descents end, or have got to once they have made so many runs."""
        model, longest = self.model, _ALONG_A_LINE if self.k == 1 else LONGEST_STEP
        if self.k == model.k:
            points = starts._replace(position=host_array(self.positions(starts.position), model.dtype))
            return self.inside(
                descend(model, points, np.zeros(points.position.shape), _ROUNDS, runs=runs, longest=longest)
            )
        optimiser = optimiser_of(model, longest)._replace(evaluate=self.lineariser.evaluate, lineariser=self.lineariser)
        return descend(model, starts, np.zeros(starts.position.shape), _ROUNDS, optimiser=optimiser, runs=runs)


@dataclasses.dataclass(frozen=True)
class _Sliced:
    """A batch of the model's runs or gradients, in a slice's coordinates. The host calls it, so nothing is compiled."""

    view: Slice
    batched: Batched

    def __getattr__(self, name: str) -> Any:
        return getattr(self.batched, name)

    def __call__(self, coordinates: Any) -> Any:
        outputs = self.batched(host_array(self.view.positions(coordinates), self.view.model.dtype))
        if isinstance(outputs, Point):
            return outputs._replace(position=coordinates)
        return outputs[0]._replace(position=coordinates), self.view.coordinates(outputs[1]).astype(coordinates.dtype)

    @property
    def outputs(self) -> Any:
        shapes = self.batched.outputs
        own: Any = jax.ShapeDtypeStruct((self.batched.width, self.view.k), self.view.model.dtype)
        return shapes._replace(position=own) if isinstance(shapes, Point) else (shapes[0]._replace(position=own), own)
