"""The model as the planner uses it from the host: at any number of points, with every run counted."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import host_array, in_groups, int32, joined, on_host, padded, take
from .._base.keys import KeyWords
from .._base.tally import Tally
from .._problem.model.posterior import Posterior
from .._problem.model.target import Batched, Cost, Point
from .._problem.priors.slots import Slots, whole_coordinates
from .._warmup.jacobians import scores
from .._warmup.linearise import Lineariser, Ruler, local_step
from .._warmup.roughness import PROBE_RUNS, Roughness, measure_roughness
from .._warmup.search import prior_scale
from .frugal import Line, line_at, side_by_side
from .wide import MOST_VALUES, WideRunner

Rows = Float[np.ndarray, "points k"]
MAX_RANK = 512
# The most directions in which a plain log-likelihood's curvature is taken.
CURVATURE_RANK = 256
# A derivative that differs from a finite difference by this share is not the model's.
_WRONG_SLOPE = 0.5
# A probe that shows more roughness than this, in noise sds, is tried this many times as close.
_SMOOTH, _CLOSER = 1e-3, 8
# One that shows more than this is confirmed a little way off.
_ROUGH = 0.1
# The methods that spare runs hold k × k matrices.
_MOST_FRUGAL_PARAMETERS = 2048


class Limits(Protocol):
    """The caps on runs and on time, and Ctrl-C."""

    def require(self, runs: int) -> None:
        """Raise unless this many more runs may be made."""

    def is_pressing(self, runs: int) -> bool:
        """Whether, after this many more runs, what is left should be kept for the draws."""


class Shapes(NamedTuple):
    """The Gaussian that the posterior resembles near each point: its `sds` along its `directions`, and 1 across."""

    points: Point
    gradients: Rows
    directions: Float[np.ndarray, "points rank k"]
    sds: Float[np.ndarray, "points rank"]

    @staticmethod
    def of(line: Line) -> "Shapes":
        """At one point."""
        gradient = line.strengths * (scores(line.point) @ line.left) @ line.directions - line.point.position
        return take(Shapes(line.point, gradient, line.directions, (1 + line.strengths**2) ** -0.5), np.newaxis)

    @property
    def log_masses(self) -> Float[np.ndarray, " points"]:
        """Laplace's estimate, from a point that may be a posterior draw's distance away from the peak."""
        along = np.einsum("prk,pk->pr", self.directions, self.gradients)
        climb = np.sum(self.gradients**2, axis=1) - np.sum(along**2, axis=1) + np.sum((along * self.sds) ** 2, axis=1)
        return self.points.log_density + np.clip(climb / 2, 0, self.gradients.shape[1]) + np.log(self.sds).sum(axis=1)


def log_likelihood(points: Point) -> Float[np.ndarray, " points"]:
    return np.asarray(points.log_density + np.sum(np.asarray(points.position, float) ** 2, axis=-1) / 2)


class Model:
    """Attributes:
    width: The points that are worked on together. Where there are more `chains`, many points go as many at a time.
    is_frugal: Whether it has no derivatives, and is small enough for the methods that spare its runs.
    smooth: Which coordinates are not of whole numbers, and so may be nudged to find a slope.
    """

    def __init__(
        self,
        posterior: Posterior,
        key: KeyWords,
        chains: int,
        batch: int,
        derivatives: bool,
        limits: Limits,
        tally: Tally,
    ):
        self.posterior, self.key, self.limits, self.tally = posterior, key, limits, tally
        self.width = width = batch if derivatives else chains
        self.chains, posterior.batch = chains, max(batch, chains)
        self._wide = None if derivatives else WideRunner(posterior, tally, chains, batch)
        self.is_frugal = not derivatives and 0 < posterior.rows * posterior.size <= MOST_VALUES
        self.slots, self.smooth = Slots.of(posterior.problem), ~whole_coordinates(posterior.problem)
        self.is_frugal &= posterior.size <= _MOST_FRUGAL_PARAMETERS and self.slots is None
        self.settled: list[Line] = []
        self.k, self.dtype = posterior.size, jnp.result_type(float)
        self.has_residuals = posterior.rows > 0
        self.target = posterior.target(width)
        self.may_differentiate = derivatives
        self.difference = local_step()
        self.spent = Cost.of()

    def collect(self) -> Cost:
        """What was spent since this was last called."""
        spent, self.spent = self.spent, Cost.of()
        return spent

    @property
    def cost(self) -> int:
        return int(self.spent.evaluations) + int(self.spent.derivatives)

    @property
    def is_pressed(self) -> bool:
        return self.limits.is_pressing(int(self.spent.evaluations))

    def paid(self, most_runs: int, work: Callable[[], Any]) -> Any:
        """The outputs of `work` but for the last, which is its cost."""
        self.limits.require(int(self.spent.evaluations) + most_runs)
        *outputs, cost = work()
        self.spent = self.spent.plus(cost).less(*self.tally.take_spared())
        return outputs if len(outputs) > 1 else outputs[0]

    def random(self, *purpose: Any) -> np.random.Generator:
        return np.random.default_rng([*np.asarray(self.key).tolist(), *map(int, purpose)])

    @functools.cached_property
    def _gradient(self) -> Batched | None:
        try:
            return self.posterior.gradients(self.width, "", "")
        except TypeError:
            return None

    @property
    def has_gradient(self) -> bool:
        return self.may_differentiate and self._gradient is not None

    @property
    def lineariser(self) -> Lineariser:
        by_columns = self.k <= min(self.posterior.rows, MAX_RANK)
        if self.may_differentiate and (by_columns or self.has_gradient):
            return self.posterior.remembered(Lineariser.by_derivatives, self.width, MAX_RANK)
        return self.posterior.remembered(Lineariser.by_differences, self.width)

    @property
    def uses_derivatives(self) -> bool:
        return self.lineariser.derivative is not None if self.has_residuals else self.has_gradient

    def run(self, positions: Any) -> Point:
        if self._wide is not None:
            work = functools.partial(self._wide, np.asarray(positions, self.dtype))
            return self.paid(len(positions) + -len(positions) % self.posterior.devices, work)

        def one(batch: Any) -> tuple[Point, Cost]:
            points = self.posterior.evaluator(len(batch))(batch)
            return points, Cost.of_running(points)

        return self._in_batches(one, positions)

    def uncounted(self, positions: Any) -> Point:
        """For a stage that counts its own runs."""
        parts = [self.posterior.evaluator(len(batch))(batch) for batch in self._batches(positions)]
        return take(joined(parts), slice(len(positions)))

    def _batches(self, positions: Any) -> Any:
        width = self.chains if len(positions) > max(self.width, self.chains // 4) < self.chains else self.width
        return in_groups(padded(positions, width), width)

    def _in_batches(self, one: Callable[[Any], Any], positions: Any) -> Any:
        batches = self._batches(host_array(positions, self.dtype))
        parts = [self.paid(len(batch), functools.partial(one, batch)) for batch in batches]
        return take(joined(parts), slice(len(positions)))

    def slopes(self, positions: Rows) -> tuple[Point, Rows]:
        """With the gradient of the log density; zero where it is not finite."""
        if not self.has_gradient:
            return central_slopes(self.run, positions, self.difference, self.smooth)
        points, gradients = self._in_batches(self._differentiated, positions)
        return points, np.where(np.isfinite(gradients), gradients, 0).astype(float)

    def _differentiated(self, batch: Any) -> tuple[Point, Any, Cost]:
        differentiate = self.posterior.gradients(len(batch), "", "")
        points, gradients = differentiate(batch)
        return points, gradients, Cost.of(len(batch), len(batch) * differentiate.passes, points.failed.sum())

    def shapes(self, positions: Rows) -> Shapes:
        if not self.has_residuals:
            return self._shapes_from_curvature(positions)
        if self.is_frugal:
            return joined([Shapes.of(line) for line in self.lines(positions)])
        view, groups = self._jacobians(positions)

        def some(points: Point, matrices: np.ndarray) -> Shapes:
            own = np.asarray(scores(points), float)
            _, strengths, directions = np.linalg.svd(matrices, full_matrices=False)
            gradients = np.einsum("pr,prk->pk", own if view is None else own @ view, matrices) - points.position
            return Shapes(points, gradients, directions, (1 + strengths**2) ** -0.5)

        return take(joined([some(*group) for group in groups]), slice(len(positions)))

    def tangent(self, position: Float[np.ndarray, " k"]) -> Line:
        if self.is_frugal:
            return self.lines(position[None])[0]
        view, groups = self._jacobians(position[None])
        point, matrix = take(next(groups), 0)
        left, strengths, directions = np.linalg.svd(matrix, full_matrices=False)
        return Line(point, left if view is None else view @ left, strengths, directions)

    def _jacobians(self, positions: Rows) -> tuple[Any, Iterator[tuple[Point, np.ndarray]]]:
        """The view that they are seen through, and a group of them at a time. The last is padded."""
        lineariser, places = self.lineariser, host_array(positions, self.dtype)
        view = self.paid(lineariser.most_runs(0), lambda: lineariser.view(self.key, places[0]))

        def some(rows: Any) -> tuple[Point, np.ndarray]:
            steps = host_array([self.difference] * len(rows), self.dtype)
            points, matrices = self.paid(lineariser.most_runs(len(rows)), lambda: lineariser.at(rows, steps, view))
            return points, np.asarray(matrices, float)

        return view, map(some, in_groups(padded(places, self.jacobian_group), self.jacobian_group))

    def lines(self, positions: Rows) -> list[Line]:
        """By finite differences, unless a descent has settled there."""
        known = {line.point.position.tobytes(): line for line in self.settled}
        rows = {row.tobytes(): row for row in np.asarray(positions, self.dtype)}
        if fresh := [row for name, row in rows.items() if name not in known]:
            points = self.run(np.stack(fresh))
            for some in np.array_split(np.arange(len(fresh)), -(-len(fresh) // self.lines_at_once)):
                tasks = [line_at(take(points, row), self.difference) for row in some]
                known |= {line.point.position.tobytes(): line for line in side_by_side(self.run, tasks).values()}
        return [known[row.tobytes()] for row in np.asarray(positions, self.dtype)]

    @property
    def lines_at_once(self) -> int:
        return max(1, MOST_VALUES // (self.k * self.posterior.rows))

    @property
    def jacobian_group(self) -> int:
        """How many Jacobians cost no more than their share of a batch."""
        lineariser = self.lineariser
        return lineariser.derivative.width if lineariser.derivative else -(-lineariser.evaluate.width // (self.k + 1))

    def _shapes_from_curvature(self, positions: Rows) -> Shapes:
        points, gradients = self.slopes(positions)
        offsets = np.eye(self.k)
        if self.k > CURVATURE_RANK:
            offsets = self.random(0).normal(size=(2 * CURVATURE_RANK, self.k)) / self.k**0.5
        offsets = offsets * self.difference

        def one(position: Any, gradient: Any) -> tuple[Any, Any]:
            near, slopes = self.slopes(position + offsets * self.smooth)
            slopes = slopes - offsets * ~self.smooth
            return metric_from(offsets, np.where(np.asarray(near.failed)[:, None], -offsets, slopes - gradient))

        return Shapes(points, gradients, *map(np.stack, zip(*map(one, positions, gradients), strict=True)))

    def check_derivatives(self, positions: Rows) -> None:
        """Go without them if they are not the model's slopes, as when it rounds, or stops or loses a gradient."""
        if not (self.uses_derivatives and self.smooth.any()):
            return
        if self.has_residuals:
            positions = positions[: self.jacobian_group]
        gradients = self.shapes(positions).gradients if self.has_residuals else self.slopes(positions)[1]
        steps = self.random(1).normal(size=positions.shape) * self.smooth
        steps *= 10 * local_step() / np.linalg.norm(steps, axis=1, keepdims=True)
        after, before = np.split(log_likelihood(self.run(np.concatenate([positions + steps, positions - steps]))), 2)
        with np.errstate(invalid="ignore"):
            measured, predicted = (after - before) / 2, np.sum((gradients + positions) * steps, axis=1)
            rounding = 100 * np.finfo(self.dtype).eps * np.abs(after)
            wrong = np.abs(measured - predicted) > _WRONG_SLOPE * np.abs(measured) + rounding
        self.may_differentiate = not wrong.mean() > 0.5
        if not self.may_differentiate and self.posterior.insists_on_derivatives:
            raise ValueError(
                "derivatives=True needs derivatives that are the model's slopes, and these do not match its finite "
                "differences. Look for rounding, stop_gradient or a wrong custom rule, or leave derivatives out."
            )

    def measure_roughness(self, position: Any) -> float:
        """Also sizes the finite differences to it."""
        if not self.has_residuals:
            return 0.0
        lineariser, position = self.lineariser, np.asarray(position, self.dtype)
        shortest = float(np.finfo(self.dtype).eps ** 0.4) if self.is_frugal else local_step()
        scale = prior_scale()._replace(step=shortest)

        def measured(spacing: float, place: Any = position) -> Roughness:
            arguments = (lineariser, self.key, int32(0), place, Ruler(), scale._replace(spacing=spacing))
            return on_host(self.paid(PROBE_RUNS + lineariser.evaluate.width, lambda: measure_roughness(*arguments)))

        spacing, roughness = scale.spacing, measured(scale.spacing)
        # A probe far longer than the posterior takes a smooth model's bends for roughness.
        while roughness.size > _SMOOTH and roughness.span > _CLOSER and spacing > _CLOSER * shortest:
            closer = measured(spacing / _CLOSER)
            if not (closer.span > 1 and closer.size < roughness.size / _CLOSER):
                break
            spacing, roughness = spacing / _CLOSER, closer
        # A thin valley needs short differences. They are safe once the roughness is known to allow them.
        self.difference = float(on_host(roughness.step)) if roughness.size else local_step()
        if roughness.size > _ROUGH:
            # Roughness is everywhere. One jump or kink is not, though a peak often lies on it.
            aside = self.random(11).choice([-1, 1], self.k) * self.smooth * _CLOSER * spacing
            if (beside := measured(spacing, (position + aside).astype(self.dtype))).size < _SMOOTH and beside.span >= 0:
                return float(beside.size)
        return float(roughness.size)


def central_slopes(run: Callable[[Any], Point], positions: Rows, step: float, smooth: Any) -> tuple[Point, Rows]:
    """The log density's gradient by differences in the `smooth` coordinates; zero where it is not finite."""
    points, k = run(positions), len(smooth)
    steps = step * np.stack([np.eye(k), -np.eye(k)]) * smooth
    groups = np.array_split(positions, min(len(positions), 1 + steps.size * len(positions) // MOST_VALUES))
    parts = [run((rows[:, None, None] + steps).reshape(-1, k)).log_density for rows in groups]
    sides = np.concatenate(parts).reshape(len(positions), -1)
    with np.errstate(invalid="ignore"):
        gradients = np.subtract(*np.split(sides.astype(float), 2, axis=1)) / (2 * step)
    gradients = np.where(smooth, gradients, -positions)
    return points, np.where(np.isfinite(gradients), gradients, 0)


def metric_from(offsets: Rows, changes: Rows) -> tuple[Float[np.ndarray, "rank k"], Float[np.ndarray, " rank"]]:
    """Directions and sds that make the spread of some points and of their gradients alike.

    That is the geometric mean of the points' covariance and the inverse of the gradients'. For a Gaussian it is the
    true covariance, however the points lie.
    """
    k = offsets.shape[1]
    basis = (
        np.eye(k) if k <= CURVATURE_RANK else np.linalg.svd(changes + offsets, full_matrices=False)[2][:CURVATURE_RANK]
    )
    _, spreads, axes = np.linalg.svd(offsets @ basis.T, full_matrices=False)
    spreads = np.maximum(spreads, 1e-9 * spreads[0] + 1e-300)
    _, values, rotation = np.linalg.svd(changes @ basis.T @ axes.T * spreads, full_matrices=False)
    _, roots, directions = np.linalg.svd(np.sqrt(values)[:, None] * rotation / spreads @ axes)
    return directions @ basis, 1 / np.maximum(roots, 1)
