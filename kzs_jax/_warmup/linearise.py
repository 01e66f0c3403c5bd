"""Jacobians at many points, by the cheapest route that is open."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import equal_batch, host_zeros, in_groups, largest_divisor, merged, numpy_for, padded, take
from .._base.compiling import quick
from .._base.control import stacked
from .._base.devices import on_accelerator
from .._base.keys import KeyWords
from .._base.random import SKETCH, normal
from .._problem.model.posterior import Posterior, floats
from .._problem.model.target import Batched, Cost, Point, Positions
from .._problem.priors.slots import whole_coordinates
from ..moves._geometry import Chart, Metric
from .jacobians import BATCH, NO_FORWARD_MODE, Jacobian, View, finite, lanes, outputs

_OUTSIDE_VALUES = 2**25


def local_step() -> float:
    """A finite-difference step, in prior sds, that stands clear of a solver's rounding."""
    return 3e-4 if jnp.result_type(float) == jnp.float64 else 5e-3


class Ruler(NamedTuple):
    """The units of a finite difference: posterior sds in a chart, or by default prior sds."""

    chart: Chart = Chart(host_zeros(0, bool))
    metric: Metric | None = None

    def power(self, exponent: float, vectors: Array) -> Array:
        return vectors if self.metric is None else self.metric.power(exponent, vectors)


class Linearisations(NamedTuple):
    points: Point
    matrices: Float[Array, "points rank k"]
    """G, or viewᵀ G where G is kept in low-rank form."""
    cost: Cost

    def joined(self, more: "Linearisations") -> "Linearisations":
        points, matrices = jax.tree.map(lambda *parts: numpy_for(parts).concatenate(parts), self[:2], more[:2])
        return Linearisations(points, matrices, self.cost.plus(more.cost))


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lineariser:
    """Attributes:
    evaluate: The model, for finite differences.
    derivative: The point and its Jacobian, or None where finite differences serve.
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
    together: int = dataclasses.field(default=0, metadata={"static": True})

    @staticmethod
    def by_differences(posterior: Posterior, chains: int) -> "Lineariser":
        k, rows = posterior.size, posterior.rows
        if k >= BATCH:
            # An outside model's pool may be wide, and is not bound by a device's memory.
            is_outside = posterior.evaluator(chains).local.calls_host and (k + 1) * (k + rows) < _OUTSIDE_VALUES
            width = k + 1 + -(k + 1) % posterior.devices if is_outside else _spread(k + 1, posterior)
        elif on_accelerator() or posterior.evaluator(chains).local.calls_host:
            width = (k + 1) * posterior.devices * equal_batch(-(-chains // posterior.devices), BATCH)
        else:
            # A CPU gains nothing from a wider batch, and this one is compiled already.
            width = chains
        narrow = Lineariser(posterior.evaluator(width), None, _held(posterior), rows, rows, k, k)
        together = _together(posterior, chains, k + 1, least=max(width // (k + 1), 1))
        if lanes(posterior) == BATCH or not width < together * (k + 1) <= posterior.devices * lanes(posterior):
            return narrow
        return dataclasses.replace(narrow, wide=posterior.evaluator(together * (k + 1)), together=together)

    @staticmethod
    def by_derivatives(posterior: Posterior, chains: int, max_rank: int) -> "Lineariser":
        """With at most `max_rank` passes for a Jacobian, unless the model has only forward mode."""
        k, rows = posterior.size, posterior.rows
        rank = min(rows, max_rank)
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
        view, together = (
            None if rank == rows else floats(rows, rank),
            _together(posterior, chains, jacobian.passes, least),
        )
        derivative = posterior.batched(jacobian, least, view)
        wide = posterior.batched(jacobian, together, view) if together > least else None
        evaluate = posterior.evaluator(chains if rank == rows else _spread(rank + 1, posterior))
        passes, padded = jacobian.passes, jacobian.padded_passes
        return Lineariser(evaluate, derivative, _held(posterior), rows, rank, passes, padded, wide, together)

    def values(self, points: int, k: int) -> int:
        """About how many numbers `at` holds, besides the model's own."""
        passing = max(self.together, self.derivative.width if self.derivative else 1) * self.passes * (k + self.rows)
        return points * self.rank * k * (2 if self.derivative else 4) + passing

    def most_runs(self, points: int) -> int:
        """A bound on the model runs of one `view` and one `at`."""
        sketch = (self.rank < self.rows) * (self.rank + self.evaluate.width)
        if self.derivative is not None:
            return sketch + points + self.derivative.width
        return points * (self.passes + 1) + self.evaluate.width

    def view(self, key: KeyWords, position: Float[Array, " k"]) -> tuple[View, Cost]:
        """A basis for the data directions that matter most, where both k and n exceed the rank."""
        if self.rank == self.rows:
            return None, Cost.of()
        points = self.run(self.rank + 1, lambda indices: _sketched(key, position, indices, rank=self.rank), position)
        return _range(points, rank=self.rank), Cost.of_running(points)

    def at(
        self, positions: Positions, steps: Float[Array, " points"], view: View = None, ruler: Ruler | None = None
    ) -> Linearisations:
        """Finite differences go `steps` along each axis of the ruler, in whose chart the positions are."""
        count, k = positions.shape
        if self.wide is not None and (whole := count - count % self.together):
            narrow = dataclasses.replace(self, wide=None)
            widened: dict[str, Any] = {"evaluate" if self.derivative is None else "derivative": self.wide}
            lines = dataclasses.replace(narrow, **widened).at(positions[:whole], steps[:whole], view, ruler)
            return lines if whole == count else lines.joined(narrow.at(positions[whole:], steps[whole:], view, ruler))
        if (derivative := self.derivative) is None:
            ruler = ruler or Ruler()
            runs = self.run(count * (k + 1), lambda indices: _displaced(positions, steps, ruler, indices), positions)
            return Linearisations(*_differences(runs, positions, steps, ruler), Cost.of_running(runs))
        groups = in_groups(padded(positions, derivative.width), derivative.width)
        points, matrices = merged(stacked(lambda number, groups: derivative(groups[number], view), groups, len(groups)))
        cost = Cost.of(len(matrices), len(matrices) * self.padded_passes, points.failed.sum())
        return Linearisations(*take((points, matrices), slice(count)), cost)

    def run(self, count: int, positions_of: Callable[[Int[Array, " width"]], Positions], given: Array) -> Point:
        """The model at `count` positions that are made a batch at a time, from `given`. Padding comes last."""
        width, xp = self.evaluate.width, numpy_for(given)

        def batch(number: Array, _: Array) -> Point:
            indices = xp.minimum(number * width + xp.arange(width, dtype="int32"), count - 1)
            positions = positions_of(indices)
            if self.held.size:
                origins = given if given.ndim == 1 else given[indices // (count // len(given))]
                positions = xp.where(self.held, origins, positions)
            points = self.evaluate(positions)
            # Together the positions might be k × k.
            return points._replace(position=points.position[:, :0])

        return merged(stacked(batch, given, -(-count // width)))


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
def _displaced(positions: Positions, steps: Array, ruler: Ruler, indices: Int[Array, " width"]) -> Positions:
    """Each point has k + 1 indices: a step along each axis, and last the point itself."""
    k = positions.shape[1]
    owners, axes = jnp.divmod(indices, k + 1)
    directions = ruler.power(0.5, (axes[:, None] == jnp.arange(k)).astype(float))
    return ruler.chart.leave(positions[owners] + steps[owners, None] * directions)


@quick
def _differences(runs: Point, positions: Positions, steps: Array, ruler: Ruler) -> tuple[Point, Array]:
    count, k = positions.shape
    runs = in_groups(take(runs, slice(count * (k + 1))), k + 1)
    columns = jax.vmap(_changes)(runs) / steps[:, None, None]
    return take(runs, np.s_[:, k])._replace(position=positions), ruler.power(-0.5, columns.mT)


def _changes(runs: Point) -> Float[Array, "others rows"]:
    """Of the outputs, from the last run to each other. A failed run tells nothing."""
    values = outputs(runs, runs.log_scale[-1])
    return finite(jnp.where((runs.failed | runs.failed[-1])[:-1, None], 0, values[:-1] - values[-1]))


@quick
def _sketched(key: KeyWords, position: Array, indices: Int[Array, " width"], *, rank: int) -> Positions:
    """Any random directions will do for finding a range (Halko and others 2011)."""
    directions = jax.vmap(lambda index: normal(key, SKETCH, index, position.shape))(indices) / len(position) ** 0.5
    return position + local_step() * (indices < rank)[:, None] * directions


@quick
def _range(runs: Point, *, rank: int) -> Float[Array, "rows rank"]:
    return jnp.linalg.qr(_changes(take(runs, slice(rank + 1))).T)[0]
