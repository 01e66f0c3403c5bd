"""The one derivative routine: Jacobians, gradients and local Gaussians at many points, by the cheapest open route."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import (
    MOST_VALUES,
    equal_batch,
    host_zeros,
    in_groups,
    largest_divisor,
    numpy_for,
    product,
    select,
    take,
)
from .._base.compiling import quick
from .._base.devices import on_accelerator
from .._base.keys import KeyWords
from .._base.random import SKETCH, normal
from .._problem.model.posterior import Posterior, floats
from .._problem.model.target import Batched, Cost, Point, Positions, first_rows, run_first
from .._problem.priors.slots import whole_coordinates
from ..moves._geometry import Metric, UniformTransform
from .jacobians import BATCH, NO_FORWARD_MODE, Jacobian, View, finite, lanes, outputs, scores, seen_through

# The most directions in which a metric is found from gradients, since that takes an SVD of as many columns.
CURVATURE_RANK = 256


def local_step() -> float:
    """A finite-difference step, in prior sds, that stands clear of a solver's rounding."""
    return 3e-4 if jnp.result_type(float) == jnp.float64 else 5e-3


class Units(NamedTuple):
    """Of a finite difference: posterior sds in a transform's coordinates, or by default prior sds."""

    transform: UniformTransform = UniformTransform(host_zeros(0, bool))
    metric: Metric | None = None

    def power(self, exponent: float, vectors: Array) -> Array:
        return vectors if self.metric is None else self.metric.power(exponent, vectors)


class Gaussians(NamedTuple):
    """The Gaussian that the posterior resembles near each point: its `sds` along its `directions`, and 1 across."""

    points: Point
    gradients: Positions
    directions: Float[Array, "points rank k"]
    sds: Float[Array, "points rank"]

    @staticmethod
    def of(points: Point, matrices: Float[Array, "points rank k"], view: View) -> "Gaussians":
        _, strengths, directions = numpy_for(matrices).linalg.svd(matrices, full_matrices=False)
        gradients = product(seen_through(view, scores(points))[:, None], matrices)[:, 0] - points.position
        return Gaussians(points, gradients, directions, (1 + strengths**2) ** -0.5)

    @property
    def roots(self) -> Float[Array, "points rank k"]:
        """Of the data's part of the precision."""
        return (self.sds**-2 - 1)[..., None] ** 0.5 * self.directions

    @property
    def log_masses(self) -> Float[np.ndarray, " points"]:
        """Laplace's estimate, from a point that may be a posterior draw's distance away from the peak."""
        along = np.einsum("prk,pk->pr", self.directions, self.gradients)
        climb = np.sum(self.gradients**2, axis=1) - np.sum(along**2, axis=1) + np.sum((along * self.sds) ** 2, axis=1)
        return self.points.log_density + np.clip(climb / 2, 0, self.gradients.shape[1]) + np.log(self.sds).sum(axis=1)


def _static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lineariser:
    """Each method works on the first `count` of its points, and what it gives for the others is of no use.

    Attributes:
        evaluate: The model, for finite differences.
        derivative: The point with its Jacobian, or for a plain log-likelihood its gradient. None for differences.
        held: Which coordinates are of whole numbers, and so have no slope to find. Empty if none is.
        rows, rank: The rows of a whole Jacobian, and those that are kept.
        passes: The columns or rows that one Jacobian computes, and `padded_passes` with those that fill a batch.
        wide: Where there is room for more Jacobians at once, the same function for `together` of them. It is never
            padded, so a lone Jacobian costs what it does elsewhere.
    """

    evaluate: Batched
    derivative: Batched | None
    held: Bool[Array, " k_or_0"]
    rows: int = _static()
    rank: int = _static()
    passes: int = _static()
    padded_passes: int = _static()
    wide: Batched | None = None
    together: int = _static(default=0)

    @staticmethod
    def by_differences(posterior: Posterior, chains: int) -> "Lineariser":
        k, rows, devices = posterior.size, posterior.rows, posterior.devices
        if posterior.evaluator(chains).local.calls_host and (k + 1) * (k + rows) < MOST_VALUES:
            # An outside model's pool may be wide. It is spared its padding, and not bound by a device's memory.
            room = min(max(posterior.batch, BATCH**2 * (k < BATCH)), MOST_VALUES // (k + rows)) // (k + 1)
            width = (k + 1) * max(1, min(chains, room))
            return Lineariser(posterior.evaluator(width + -width % devices), None, _held(posterior), rows, rows, k, k)
        if k >= BATCH:
            width = _spread(k + 1, posterior)
        else:
            # A CPU gains nothing from a batch that is wider than the chains'.
            width = (k + 1) * devices * equal_batch(-(-chains // devices), BATCH) if on_accelerator() else chains
        narrow = Lineariser(posterior.evaluator(width), None, _held(posterior), rows, rows, k, k)
        together = _together(posterior, chains, k + 1, least=max(width // (k + 1), 1))
        if lanes(posterior) == BATCH or not width < together * (k + 1) <= devices * lanes(posterior):
            return narrow
        return dataclasses.replace(narrow, wide=posterior.evaluator(together * (k + 1)), together=together)

    @staticmethod
    def by_derivatives(posterior: Posterior, chains: int, max_rank: int) -> "Lineariser":
        """With at most `max_rank` passes for a Jacobian, unless the model has only forward mode."""
        k, rows = posterior.size, posterior.rows
        rank = min(rows, max_rank)
        if not rows:
            gradients = posterior.gradients(chains)
            passes = gradients.passes
            return Lineariser(posterior.evaluator(chains), gradients, _held(posterior), 0, 0, passes, passes)
        if k > rank and posterior.has_reverse_mode:
            return Lineariser.by(Jacobian(False, rank, lanes(posterior)), posterior, chains, rank)
        try:
            return Lineariser.by(Jacobian(True, k, lanes(posterior)), posterior, chains, rows if k <= rank else rank)
        except NO_FORWARD_MODE:
            if posterior.insists_on_derivatives:
                return Lineariser.by(Jacobian(False, rank, lanes(posterior)), posterior, chains, rank)
            return Lineariser.by_differences(posterior, chains)

    @staticmethod
    def by(jacobian: Jacobian, posterior: Posterior, chains: int, rank: int) -> "Lineariser":
        rows, devices = posterior.rows, posterior.devices
        jacobian = dataclasses.replace(jacobian, at_once=posterior.narrowed(min(jacobian.at_once, jacobian.passes)))
        # One Jacobian of few columns would leave most of a device idle.
        least = devices if jacobian.passes >= BATCH else devices * largest_divisor(chains // devices, BATCH)
        view = None if rank == rows else floats(rows, rank)
        together = _together(posterior, chains, jacobian.passes, least)
        passes, padded = jacobian.passes, jacobian.padded_passes
        derivative = dataclasses.replace(posterior.batched(jacobian, least, view), passes=padded)
        wide = None
        if together > least:
            wide = dataclasses.replace(posterior.batched(jacobian, together, view), passes=padded)
        evaluate = posterior.evaluator(chains if rank == rows else _spread(rank + 1, posterior))
        return Lineariser(evaluate, derivative, _held(posterior), rows, rank, passes, padded, wide, together)

    def values(self, points: int, k: int) -> int:
        """About how many numbers `jacobians` holds, besides the model's own."""
        passing = max(self.together, self.derivative.width if self.derivative else 1) * self.passes * (k + self.rows)
        return points * self.rank * k * (2 if self.derivative else 4) + passing

    def at_once(self, wanted: int, k: int) -> int:
        """The most points, of a number that divides those wanted, whose Jacobians fit in memory together."""
        devices = 1 if self.evaluate.mesh is None else self.evaluate.mesh.size
        return largest_divisor(wanted, devices * (MOST_VALUES // 2 // max(self.rank * k, 1)))

    def most_runs(self, points: Any) -> Any:
        """A bound on the model runs of one `view`, and of the Jacobians or gradients at so many points."""
        sketch = (self.rank < self.rows) * (self.rank + self.evaluate.width)
        if self.derivative is not None:
            return sketch + points + self.derivative.width
        padding = 0 if self.evaluate.spares_padding else self.evaluate.width
        return points * (self.passes * (1 if self.rows else 2) + 1) + padding

    def view(self, key: KeyWords, position: Float[Array, " k"]) -> tuple[View, Cost]:
        """A basis for the data directions that matter most, where both k and n exceed the rank."""
        if self.rank == self.rows:
            return None, Cost.of()
        runs, cost = self.near(position[None], self.rank + 1, lambda _, j: _sketched(key, position, j, rank=self.rank))
        return numpy_for(runs).linalg.qr(_changes(runs)[0].T)[0], cost

    def near(
        self, origins: Positions, each: int, moved: Callable[[Array, Array], Positions], count: Any = None
    ) -> tuple[Point, Cost]:
        """The model at `each` places near each origin. `moved(i, j)` gives the jth near the ith, a batch at a time."""
        xp = numpy_for(self, origins)

        def rows_of(rows: Int[Array, " width"]) -> Positions:
            positions = moved(rows // each, rows % each)
            return xp.where(self.held, xp.asarray(origins)[rows // each], positions) if self.held.size else positions

        def kept(points: Point) -> Point:
            # Together the positions might be k × k.
            return points._replace(position=points.position[:, :0])

        rows = each * (len(origins) if count is None else count)
        runs, cost = first_rows(self.evaluate, rows_of, each * len(origins), rows, origins, kept=kept)
        return in_groups(runs, each), cost

    def jacobians(
        self, positions: Positions, steps: Any, count: Any, view: View = None, units: Units | None = None
    ) -> tuple[Point, Float[Array, "points rank k"], Cost]:
        """G, or viewᵀ G. Finite differences go `steps` along each axis of the units, which the positions are in."""
        xp, (size, k) = numpy_for(self, positions, count), positions.shape
        positions, steps = xp.asarray(positions), xp.broadcast_to(xp.asarray(steps, positions.dtype), size)
        if self.wide is not None and size >= self.together:
            narrow, whole = dataclasses.replace(self, wide=None), count - count % self.together
            widened: dict[str, Any] = {"evaluate" if self.derivative is None else "derivative": self.wide}
            *first, cost = dataclasses.replace(narrow, **widened).jacobians(positions, steps, whole, view, units)
            rest = xp.minimum(whole + np.arange(self.together - 1), size - 1)
            *last, more = narrow.jacobians(positions[rest], steps[rest], count - whole, view, units)
            last = take(last, xp.clip(np.arange(size) - whole, 0, len(rest) - 1))
            both: Any = select(xp.arange(size) < whole, first, last)
            return both[0], both[1], cost.plus(more)
        if self.derivative is not None:
            (points, matrices), cost = run_first(self.derivative, positions, count, view)
            return points, matrices, cost._replace(derivatives=cost.evaluations * self.padded_passes)

        def moved(owners: Array, axes: Array) -> Positions:
            offsets = steps[owners, None] * (axes[:, None] == np.arange(k))
            return positions[owners] + offsets if units is None else _displaced(units, positions[owners], offsets)

        runs, cost = self.near(positions, k + 1, moved, count)
        matrices = (_changes(runs) / steps[:, None, None]).mT
        points = take(runs, np.s_[:, k])._replace(position=positions)
        return points, matrices if units is None else _in_prior_sds(units, matrices), cost

    def gradients(self, positions: Positions, step: Any, count: Any) -> tuple[Point, Positions, Cost]:
        """Of a plain log-likelihood's log density, by central differences if need be. Zero where not finite."""
        xp, k = numpy_for(self, positions, count), positions.shape[1]
        if self.derivative is not None:
            (points, gradients), cost = run_first(self.derivative, positions, count)
            return points, finite(gradients), cost._replace(derivatives=cost.evaluations * self.passes)
        positions = xp.asarray(positions)

        def moved(owners: Array, sides: Array) -> Positions:
            signs = (sides[:, None] == np.arange(k)).astype(positions.dtype) - (sides[:, None] == k + np.arange(k))
            return positions[owners] + step * signs

        runs, cost = self.near(positions, 2 * k + 1, moved, count)
        with np.errstate(invalid="ignore"):
            gradients = finite((runs.log_density[:, :k] - runs.log_density[:, k:-1]) / (2 * step))
        gradients = xp.where(self.held, -positions, gradients) if self.held.size else gradients
        return take(runs, np.s_[:, -1])._replace(position=positions), gradients, cost

    def probes(self, k: int) -> int:
        """The gradients, or the Jacobians, that one local Gaussian takes."""
        return 1 if self.rows else 1 + (k if k <= CURVATURE_RANK else 2 * CURVATURE_RANK)

    def curvatures(self, key: KeyWords, positions: Positions, step: Any, count: Any) -> tuple[Gaussians, Cost]:
        """Of a plain log-likelihood, from how its gradient changes nearby."""
        xp, (size, k), each = numpy_for(self, positions), positions.shape, self.probes(positions.shape[1])
        offsets = xp.eye(k) if k <= CURVATURE_RANK else xp.asarray(normal(key, SKETCH, 0, (each - 1, k))) / k**0.5
        offsets, smooth = (step * offsets).astype(positions.dtype), ~self.held if self.held.size else True
        places = positions[:, None] + xp.concatenate([0 * offsets[:1], offsets * smooth])
        runs, slopes, cost = self.gradients(places.reshape(-1, k), step, each * count)
        runs, slopes = in_groups((runs, slopes), each)
        changes = xp.where(runs.failed[:, 1:, None] | ~xp.asarray(smooth), -offsets, slopes[:, 1:] - slopes[:, :1])
        metric = metric_from(xp.broadcast_to(offsets, (size, *offsets.shape)), changes)
        return Gaussians(take(runs, np.s_[:, 0]), slopes[:, 0], *metric), cost


def metric_from(offsets: Float[Array, "*sets points k"], changes: Float[Array, "*sets points k"]) -> tuple[Any, Any]:
    """Directions and sds that make the spread of some points and of their gradients alike.

    That is the geometric mean of the points' covariance and the inverse of the gradients'. For a Gaussian it is the
    true covariance, however the points lie.
    """
    xp, k = numpy_for(offsets, changes), offsets.shape[-1]

    def svd(matrix: Array) -> Any:
        return xp.linalg.svd(matrix, full_matrices=False)[1:]

    basis = (
        xp.eye(k, dtype=offsets.dtype) if k <= CURVATURE_RANK else svd(changes + offsets)[1][..., :CURVATURE_RANK, :]
    )
    spreads, axes = svd(product(offsets, basis.mT))
    spreads = xp.maximum(spreads, 1e-9 * spreads[..., :1] + np.finfo(spreads.dtype).tiny)[..., None, :]
    values, rotation = svd(product(product(changes, basis.mT), axes.mT) * spreads)
    roots, directions = svd(product(xp.sqrt(values)[..., None] * rotation / spreads, axes))
    return product(directions, basis), 1 / xp.maximum(roots, 1)


def _held(posterior: Posterior) -> Any:
    whole = whole_coordinates(posterior.problem)
    return whole if whole.any() else whole[:0]


def _spread(count: int, posterior: Posterior) -> int:
    return posterior.devices * equal_batch(-(-count // posterior.devices), lanes(posterior))


def _together(posterior: Posterior, chains: int, passes: int, least: int) -> int:
    """As many Jacobians as there is room for: a multiple of `least` and of the devices, which divides the chains."""
    least += -least % posterior.devices
    room = posterior.devices * lanes(posterior) if lanes(posterior) > BATCH else 0
    return least * largest_divisor(chains // least, room // (passes * least))


@quick
def _displaced(units: Units, positions: Positions, offsets: Positions) -> Positions:
    return units.transform.leave(positions + units.power(0.5, offsets))


@quick
def _in_prior_sds(units: Units, matrices: Array) -> Array:
    return units.power(-0.5, matrices)


def _changes(runs: Point) -> Float[Array, "points others rows"]:
    """Of the outputs, from each point's last run to its others. A failed run tells nothing."""
    with np.errstate(all="ignore"):
        values, failed = outputs(runs, runs.log_scale[:, -1:]), runs.failed | runs.failed[:, -1:]
        return finite(numpy_for(runs).where(failed[:, :-1, None], 0, values[:, :-1] - values[:, -1:]))


@quick
def _sketched(key: KeyWords, position: Array, indices: Int[Array, " width"], *, rank: int) -> Positions:
    """Any random directions will do for finding a range (Halko and others 2011)."""
    directions = jax.vmap(lambda index: normal(key, SKETCH, index, position.shape))(indices) / len(position) ** 0.5
    return position + local_step() * (indices < rank)[:, None] * directions
