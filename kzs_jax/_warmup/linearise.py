"""The whitened model's Jacobian at a point, from finite differences or from JVPs and VJPs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._base.arrays import matmul
from .._problem.target import Cost, Point, Target, residual_in_units_of
from ..moves._geometry import Chart, Metric

BATCH = 32
View = Float[Array, "rows rank"] | None


def scores(point: Point) -> Float[Array, "*chains rows"]:
    """The residuals r for which the log likelihood's gradient is Gᵀr, and its Fisher information GᵀG.

    Inferred noise adds a row for each datum, √2 ∂ln sd/∂u, with the residual (r² − 1)/√2.
    """
    if not point.log_scale.size:
        return point.residual
    return jnp.concatenate([point.residual, (point.residual**2 - 1) / 2**0.5], axis=-1)


def _outputs(point: Point, log_scale: Float[Array, " n_or_0"]) -> Float[Array, " rows"]:
    """What G is the Jacobian of, in units of the noise level where it is taken."""
    return jnp.concatenate([-residual_in_units_of(point, log_scale), 2**0.5 * point.log_scale])


def residual_slopes(point: Point, matrix: Float[Array, "rows k"]) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
    """From G: the Jacobian of the residuals themselves, and the gradient of the summed log noise levels."""
    if not point.log_scale.size:
        return -matrix, jnp.zeros_like(point.position)
    model, noise = jnp.split(matrix, 2)
    return -model - point.residual[:, None] * noise / 2**0.5, noise.sum(axis=0) / 2**0.5


def seen_through(view: View, rows: Float[Array, "*batch rows"]) -> Float[Array, "*batch rank"]:
    return rows if view is None else matmul(rows, view)


class Linearisation(NamedTuple):
    point: Point
    matrix: Float[Array, "rank k"]
    """G, or viewᵀ G where G is kept in low-rank form."""
    cost: Cost


class Lineariser(eqx.Module):
    """Takes Jacobians by the cheapest route that is open.

    Attributes:
        max_rank: None for finite differences alone. Otherwise the most JVPs or VJPs that one Jacobian takes.
        spread: Whether to share finite differences over the mesh; not inside a function that is already mapped.
        chart: The coordinates of finite differences, if they are not the standard normal ones.
        by_rows: Whether to take VJPs even where columns would be fewer.
    """

    target: Target
    max_rank: int | None = eqx.field(static=True)
    spread: bool = eqx.field(static=True, default=True)
    chart: Chart | None = None
    by_rows: bool = eqx.field(static=True, default=False)

    @staticmethod
    def exact(target: Target) -> "Lineariser":
        """For whole Jacobians, never from finite differences."""
        whole = Lineariser(target, max_rank=2 * target.problem.data.size)
        return dataclasses.replace(whole, by_rows=not whole._has_forward_mode())

    @property
    def rows(self) -> int:
        problem = self.target.problem
        return problem.data.size * (2 if problem.noise.inferred else 1)

    @property
    def _by_columns(self) -> bool:
        return self.max_rank is None or (not self.by_rows and self.target.size <= min(self.rows, self.max_rank))

    @property
    def rank(self) -> int:
        """The rows of `Linearisation.matrix`."""
        return self.rows if self._by_columns else min(self.rows, self.max_rank or 0)

    @property
    def passes(self) -> int:
        """The columns or rows that one Jacobian computes."""
        return self.target.size if self._by_columns else self.rank

    @property
    def most_runs(self) -> int:
        """A bound on the model runs of one `view` and one `at`."""
        if self._by_columns or self.rank < self.rows:
            batches, size = self._batches(self.passes + 1)
            return batches * size + 1
        return 1

    def view(self, position: Float[Array, " k"]) -> tuple[View, Cost]:
        """A basis for the data directions that matter most, where both k and n exceed `max_rank`."""
        if self.rank == self.rows:
            return None, Cost.of()
        # Any fixed random directions will do for finding a range (Halko and others 2011).
        probes = jax.random.normal(jax.random.key(0), (self.rank, self.target.size)) / self.target.size**0.5
        _, images, cost = self._push(position, lambda index: probes[index], self.rank, local_step())
        return jnp.linalg.qr(images.T)[0], cost

    def at(
        self, position: Float[Array, " k"], step: ArrayLike, view: View, metric: Metric | None = None
    ) -> Linearisation:
        """Finite differences take `step` along each axis: in prior sds, or with `metric` in posterior sds."""
        k = self.target.size
        if not self._by_columns:
            return self._pull(position, view)

        def axis(index: Array) -> Array:
            unit = (jnp.arange(k) == index).astype(float)
            return unit if metric is None else metric.power(0.5, unit)

        point, columns, cost = self._push(position, axis, k, step)
        return Linearisation(point, columns.T if metric is None else metric.power(-0.5, columns.T), cost)

    def _outputs_near(self, position: Array) -> tuple[Array, Point]:
        point = self.target.at(position)
        return _outputs(point, jax.lax.stop_gradient(point.log_scale)), point

    def _push(
        self, position: Array, direction: Callable[[Array], Array], count: int, step: ArrayLike
    ) -> tuple[Point, Float[Array, "count rows"], Cost]:
        if self.max_rank is not None and self._has_forward_mode():
            _, push, point = jax.linearize(self._outputs_near, position, has_aux=True)
            images = self._map(jax.vmap(lambda index: push(direction(index))), count)
            return point, _finite(images[:count]), Cost.of(1, len(images), point.failed)

        def displaced(index: Array) -> Array:
            # Index `count` is the point itself.
            moved = position + jnp.where(index < count, step * direction(jnp.minimum(index, count - 1)), 0)
            return moved if self.chart is None else self.chart.leave(moved)

        def run(indices: Array) -> Point:
            evaluate = self.target.evaluate if self.spread else jax.vmap(self.target.at)
            # Positions are dropped: together they would be k × k.
            return evaluate(jax.vmap(displaced)(indices))._replace(position=jnp.zeros((len(indices), 0)))

        points = self._map(run, count + 1)
        point = jax.tree.map(lambda leaf: leaf[count], points)._replace(position=position)
        outputs = jax.vmap(_outputs, (0, None))(points, point.log_scale)
        images = jnp.where((points.failed | point.failed)[:count, None], 0, (outputs[:count] - outputs[count]) / step)
        return point, _finite(images), Cost.of_running(points)

    def _pull(self, position: Array, view: View) -> Linearisation:
        _, pull, point = jax.vjp(self._outputs_near, position, has_aux=True)

        def row(index: Array) -> Array:
            return pull((jnp.arange(self.rows) == index).astype(float) if view is None else view[:, index])[0]

        rows = self._map(jax.vmap(row), self.rank)
        return Linearisation(point, _finite(rows[: self.rank]), Cost.of(1, len(rows), point.failed))

    def _has_forward_mode(self) -> bool:
        """A `custom_vjp`, which ODE solvers often use, has none."""
        try:
            _some_jvp.lower(Lineariser(self.target, max_rank=1))  # type: ignore[attr-defined]
        except (TypeError, NotImplementedError):
            return False
        return True

    def _batches(self, count: int) -> tuple[int, int]:
        """Equal batches with as little padding as may be, since padding is run and counted."""
        devices = self.target.devices if self.spread else 1
        per_device = -(-count // devices)
        least = -(-per_device // BATCH)
        batches = min(range(least, 2 * least + 1), key=lambda batches: -per_device % batches)
        return batches, devices * -(-per_device // batches)

    def _map(self, batch: Callable[[Array], PyTree], count: int) -> Any:
        batches, size = self._batches(count)
        indices = jnp.minimum(jnp.arange(batches * size), count - 1).reshape(batches, size)
        return jax.tree.map(lambda leaf: leaf.reshape(batches * size, *leaf.shape[2:]), jax.lax.map(batch, indices))


@eqx.filter_jit
def _some_jvp(lineariser: Lineariser) -> Float[Array, " rows"]:
    """Jitted so that a model already tried is not traced again."""
    zeros = jnp.zeros(lineariser.target.size)
    return jax.jvp(lineariser._outputs_near, (zeros,), (zeros,), has_aux=True)[1]


def local_step() -> float:
    """A finite-difference step, in prior sds, that stands clear of a solver's rounding."""
    return 3e-4 if jnp.result_type(float) == jnp.float64 else 5e-3


def _finite(matrix: Array) -> Array:
    return jnp.where(jnp.isfinite(matrix), matrix, 0)
