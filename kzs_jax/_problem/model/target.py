"""The posterior as samplers see it: a density over standard normal coordinates, run a batch at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._base.arrays import int32, merged, numpy_for, on_host, padded, put_row, take
from ..._base.checks import is_traced
from ..._base.compiling import Compiled, Effort, optimised
from ..._base.control import times
from ..._base.devices import on_every_device, over_devices
from ..._base.tally import current_tally
from ..._base.tracing import Traced
from ..priors.parameters import angle_coordinates, at_position
from ..priors.periodic import ring_log_factor, ring_residuals
from ..problem import (
    Problem,
    Summed,
    errors_at,
    flat_data,
    infers_noise,
    log_likelihood_at,
    pointwise_log_likelihood,
    predict,
)

Positions = Float[Array, "chains k"]
# Beyond this a prediction is a sentinel such as 1e30, and its square would overflow float32.
_LARGEST_MISFIT = 1e15
# One call holds up to this many batches, in buffers of about this many numbers, which it clears each time.
_MOST_BATCHES, _CALL_VALUES = 64, 2**18


class Point(NamedTuple):
    """A position, with what the model gave there."""

    position: Float[Array, "*chains k"]
    log_density: Float[Array, "*chains"]
    """The log likelihood less half the squared position; minus infinity where the run failed."""
    residual: Float[Array, "*chains n"]
    """The data's, and then one for the ring of each `Periodic` value."""
    log_scale: Float[Array, "*chains n_or_0"]
    """Empty unless the noise is inferred."""
    misfit: Float[Array, "*chains"]

    @property
    def failed(self) -> Bool[Array, "*chains"]:
        return self.log_density == -np.inf

    @property
    def log_likelihood(self) -> Float[Array, "*chains"]:
        return self.log_density + (self.position**2).sum(axis=-1) / 2


def point_at(problem: Problem, position: Float[Array, " k"]) -> Point:
    """One model run."""
    return at_position(functools.partial(_point, problem, position), problem, position)


def _point(problem: Problem, position: Float[Array, " k"], parameters: PyTree) -> Point:
    empty = jnp.zeros(0)
    if problem.forward is None:
        log_likelihood = log_likelihood_at(problem, parameters)
        residual, log_scale, misfit = empty, empty, jnp.full((), jnp.nan, float)
    else:
        errors = errors_at(problem, parameters, predict(problem, parameters))
        log_likelihood = pointwise_log_likelihood(problem, errors).sum()
        residual = errors.residual
        log_scale = errors.log_scale if infers_noise(problem) else empty
        misfit = jnp.sqrt(jnp.sum(errors.standardised**2) / jnp.sum(~jnp.isnan(flat_data(problem))))
    if (angles := angle_coordinates(problem)).size:
        rings = ring_residuals(position[angles])
        log_likelihood += ring_log_factor(rings)
        residual = jnp.concatenate([residual, rings]) if residual.size else empty
        log_scale = jnp.pad(log_scale, (0, len(rings))) if log_scale.size else empty
    if isinstance(problem, Summed):
        residual = log_scale = empty
    log_density = log_likelihood - jnp.sum(position**2) / 2
    sound = jnp.isfinite(log_density) & ~(misfit > _LARGEST_MISFIT)
    return Point(
        position,
        jnp.where(sound, log_density, -jnp.inf),
        jnp.where(sound, residual, 0),
        jnp.where(sound, log_scale, 0),
        misfit,
    )


def with_gradient(problem: Problem, position: Float[Array, " k"]) -> tuple[Point, Float[Array, " k"]]:
    """One model run and one VJP: the point, and the gradient of its log density."""

    def log_density(position: Array) -> tuple[Array, Point]:
        point = point_at(problem, position)
        return point.log_density, point

    gradient, point = jax.grad(log_density, has_aux=True)(position)
    return point, gradient


def residual_in_units_of(points: Point, log_scale: Float[Array, "*chains n_or_0"]) -> Float[Array, "*chains n"]:
    """Residuals over one common noise sd, where each point has inferred its own."""
    xp = numpy_for(points, log_scale)
    return points.residual * xp.exp(points.log_scale - log_scale) if log_scale.size else points.residual


class Cost(NamedTuple):
    evaluations: Int[Array, "*generations"]
    derivatives: Int[Array, "*generations"]
    failures: Int[Array, "*generations"]
    batches: Int[Array, "*generations"]
    """Calls of the model that had to wait for one another."""

    @staticmethod
    def of(evaluations: Any = 0, derivatives: Any = 0, failures: Any = 0, batches: Any = 0) -> "Cost":
        # Plain numbers stay on the host, where they compile nothing.
        counts = (evaluations, derivatives, failures, batches)
        return Cost(*(x.astype(jnp.int32) if isinstance(x, jax.Array) else int32(x) for x in counts))

    @staticmethod
    def of_running(points: Point) -> "Cost":
        return Cost.of(points.log_density.size, failures=points.failed.sum(), batches=1)

    @property
    def total(self) -> int:
        """Model runs plus derivative passes, on the host."""
        return int(np.sum(self.evaluations)) + int(np.sum(self.derivatives))

    def less(self, runs: int, failures: int, passes: int = 0) -> "Cost":
        return self.plus(Cost.of(-runs, -passes, -failures))

    def plus(self, *others: "Cost") -> "Cost":
        """The sum, with each of `others` added up over any axes that it has."""
        return Cost.of(*(sum((x.sum() for x in theirs), mine) for mine, *theirs in zip(self, *others, strict=True)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batched:
    """A function of one position, for `width` positions at a time. Each device of the mesh takes its own.

    Attributes:
        passes: The derivative passes that one gradient or Jacobian takes, if that is what the function gives.
    """

    local: Traced
    width: int = dataclasses.field(metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(metadata={"static": True})
    passes: int = dataclasses.field(default=1, metadata={"static": True})

    def __call__(self, positions: Positions, *shared: PyTree) -> Any:
        """On the host it gives NumPy arrays."""
        if not (is_traced((self, positions, shared)) or self.spares_padding or shared):
            return self.many(positions)[0]
        arguments = (positions, shared) if self.mesh is None else on_every_device((positions, shared), self.mesh)
        run = _run_jacobians if shared else _run_batch
        if is_traced((self, arguments)) or (tally := current_tally.get()) is None:
            return on_host(run(self, *arguments))
        with tally.batch(positions, self.mesh is None, self.passes) as count:
            outputs = on_host(run(self, *arguments))
        points = outputs if isinstance(outputs, Point) else outputs[0]
        if isinstance(points, Point):
            tally.spared_failures += int(points.failed[count:].sum())
        return outputs

    @property
    def capacity(self) -> int:
        """The most positions for `many`."""
        values = sum(leaf.size for leaf in jax.tree.leaves(self.outputs))
        return self.width * (1 if self.spares_padding else int(np.clip(_CALL_VALUES // values, 1, _MOST_BATCHES)))

    def many(self, positions: Positions, optimise: bool = False) -> tuple[Any, Cost]:
        """From the host, in one call. One program serves any number of positions, so the model is compiled once.

        A light model, or a gradient, gets little effort until the caller has made enough runs to ask for more.
        """
        rows, count = padded(np.asarray(positions), self.capacity), int32(len(positions))
        if self.spares_padding:
            outputs, cost = run_first(self, rows, count)
        else:
            is_brief = self.local.is_light or not isinstance(self.local.outputs, Point)
            run = _run_first_briefly if is_brief and not optimise else _run_first
            outputs, cost = on_host(
                run(self, *((rows, count) if self.mesh is None else on_every_device((rows, count), self.mesh)))
            )
        passes = 0 if isinstance(outputs, Point) else self.passes
        return take(outputs, slice(count)), cost._replace(derivatives=passes * cost.evaluations)

    @property
    def spares_padding(self) -> bool:
        """Whether the host runs only the rows that are wanted, as it does for an outside model."""
        return self.local.calls_host and self.mesh is None

    @property
    def outputs(self) -> PyTree:
        """Their shapes and types."""
        return jax.tree.map(lambda leaf: leaf.update(shape=(self.width, *leaf.shape[1:])), self.local.outputs)


def _batch(batched: Batched, positions: Positions, shared: tuple[PyTree, ...]) -> PyTree:
    return over_devices(lambda held, rows: held[0](rows, *held[1]), (batched.local, shared), positions, batched.mesh)


# Jacobians serve the warm-up's stages, and get no more effort than those do.
_run_batch, _run_jacobians = optimised(_batch), Compiled(_batch, Effort.STAGE)


def first_rows(
    batched: Batched,
    rows_of: Callable[[Int[Array, " width"]], Positions],
    capacity: int,
    count: Any,
    given: PyTree,
    *shared: PyTree,
    kept: Callable[[Any], Any] | None = None,
) -> tuple[Any, Cost]:
    """The outputs at the first `count` of `capacity` rows, in as few batches as hold them. `rows_of` reads `given`.

    The shapes do not depend on `count`, so one program serves any number. The last row is repeated to fill its batch,
    and later batches are zero.
    """
    xp, width = numpy_for(batched, count, given), batched.width
    batches = xp.asarray(-(-count // width), "int32")

    def one(number: Array, outputs: Any) -> Any:
        rows = xp.minimum(number * width + np.arange(width, dtype=np.int32), count - 1)
        found = batched(rows_of(rows), *shared)
        return put_row(outputs, number, kept(found) if kept else found)

    shapes = jax.eval_shape(kept, batched.outputs) if kept else batched.outputs
    empty = jax.tree.map(lambda leaf: xp.zeros((-(-capacity // width), *leaf.shape), leaf.dtype), shapes)
    outputs = merged(times(batches, one, empty))
    points = outputs if isinstance(outputs, Point) else outputs[0]
    return take(outputs, slice(capacity)), Cost.of(batches * width, 0, points.failed.sum(), batches)


def run_first(batched: Batched, positions: Positions, count: Any, *shared: PyTree) -> tuple[Any, Cost]:
    """`first_rows` of these positions."""
    xp = numpy_for(batched, positions, count)
    return first_rows(batched, lambda rows: xp.asarray(positions)[rows], len(positions), count, positions, *shared)


_run_first, _run_first_briefly = optimised(run_first), Compiled(run_first, Effort.STAGE)


class Target(NamedTuple):
    """What a sampler's moves need of the problem."""

    evaluate: Batched
    """Gives the `Point` of each chain."""
    observed: Bool[Array, " n"]
    uniform: Bool[Array, " k_or_0"]
    """Which parameters have a prior that is flat, in them or in their log. Empty if none has."""
    derivatives: Batched | None = None
    """Gives each chain's `Point` with the derivatives that the sampler asked for."""

    @property
    def chains(self) -> int:
        return self.evaluate.width

    @property
    def mesh(self) -> Mesh | None:
        return self.evaluate.mesh
