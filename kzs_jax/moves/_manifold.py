"""A Hamiltonian move along the surface that the residuals trace (Au, Graham and Thiery, arXiv 2003.03950).

Taken together, position and residuals (u, r(u)) are standard normal but for being tied to a surface. However
thin the posterior is in u, it is as wide as the prior on that surface, and steps are limited by its bend alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import matmul, select
from .._base.control import when
from .._base.orthonormal import orthonormal
from .._problem.model.target import Cost, Point

Lifted = Float[Array, "*chains k_plus_n"]
Flags = Bool[Array, " chains"]
MOST_ITERATIONS = 16
# A way back counts as having returned if it ends within this many tolerances.
_RETURN_SLACK = 30
# Where the model is steep a tiny gap is a large residual, which may be off by this many tolerances.
_RESIDUAL_SLACK = 100


class Frame(NamedTuple):
    """The surface near one point, where the residuals' Jacobian is D."""

    left: Float[Array, "*chains n rank"]
    """A basis for the residuals that a change of position can reach."""
    normals: Float[Array, "*chains k_plus_rank rank"]
    """An orthonormal basis of the normal directions that move the position. Its residual part is in `left`."""
    log_area: Float[Array, "*chains"]
    """The surface's area over a unit volume of u: ln det(I + DᵀD) / 2. It is NaN where D is not known."""
    noise_slope: Float[Array, "*chains k"]
    """The gradient of the summed log noise levels."""

    @staticmethod
    def of(slopes: Float[Array, "n k"], noise_slope: Float[Array, " k"]) -> "Frame":
        n, k = slopes.shape
        left = orthonormal(slopes)[0] if n > k else jnp.eye(n)
        reduced = matmul(left.T, slopes) if n > k else slopes
        return Frame(left, *orthonormal(jnp.concatenate([-reduced.T, jnp.eye(len(reduced))])), noise_slope)

    def along(self, vector: Lifted) -> Lifted:
        """The part of a vector that is tangent to the surface."""
        k = len(self.noise_slope)
        reduced = jnp.concatenate([vector[:k], matmul(vector[k:], self.left)])
        kept = reduced - matmul(self.normals, matmul(reduced, self.normals))
        return jnp.concatenate([kept[:k], matmul(self.left, kept[k:])])

    def across(self, aim: Lifted, height: Float[Array, " rank"]) -> Float[Array, " k"]:
        """The position at `height` from `aim`, along the normals."""
        k = len(self.noise_slope)
        return aim[:k] + matmul(self.normals[:k], height)

    def gap(self, aim: Lifted, height: Float[Array, " rank"], residual: Float[Array, " n"]) -> tuple[Array, Array]:
        """How much higher the surface is, to first order, and by how much the residual is off.

        `residual` is the model's at `across(aim, height)`.
        """
        k = len(self.noise_slope)
        off = matmul(residual - aim[k:], self.left) - matmul(self.normals[k:], height)
        return matmul(off, self.normals[k:]), off


class Paths(NamedTuple):
    end: Point
    frames: Frame
    momenta: Lifted
    broken: Flags
    """Whether a step missed the surface, met an unknown frame or could not be retraced. It must then be rejected."""
    cost: Cost


def _lifted(points: Point) -> Lifted:
    return jnp.concatenate([points.position, points.residual], axis=-1)


def _tolerance() -> float:
    """In prior sds, and clear of a solver's rounding."""
    return 1e-5 if jnp.result_type(float) == jnp.float64 else 5e-4


def _within(vectors: Array, tolerance: float) -> Flags:
    return jnp.mean(vectors**2, axis=-1) < tolerance**2


class _Broyden(NamedTuple):
    """Broyden's method for one chain. Its inverse Jacobian is I + columnsᵀ rows."""

    height: Float[Array, " rank"]
    step: Float[Array, " rank"]
    gap: Float[Array, " rank"]
    columns: Float[Array, "iterations rank"]
    rows: Float[Array, "iterations rank"]

    def stepped(self, gap: Float[Array, " rank"], iteration: Int[Array, ""]) -> "_Broyden":
        change = self.gap - gap
        change += matmul(matmul(self.rows, change), self.columns)
        column = jnp.where(iteration > 0, (self.step - change) / matmul(self.step, change), 0)
        row = self.step + matmul(matmul(self.columns, self.step), self.rows)
        columns, rows = self.columns.at[iteration].set(column), self.rows.at[iteration].set(row)
        step = gap + matmul(matmul(rows, gap), columns)
        return _Broyden(self.height + step, step, gap, columns, rows)


def _land(evaluate: Callable[[Array], Point], paths: Paths, aims: Lifted) -> tuple[Point, Flags, Cost]:
    """From each aim, go at right angles to the path's frame until on the surface. Also says who got there."""
    start, frames = paths.end, paths.frames
    count, rank = frames.left.shape[::2]

    def iterate(carry: tuple[Array, _Broyden, Point, Flags, Flags, Cost]) -> tuple:
        iteration, solver, found, landed, lost, cost = carry
        positions = jax.vmap(Frame.across)(frames, aims, solver.height)
        lost |= ~landed & ~jnp.isfinite(positions).all(axis=1)
        # Chains run as one batch, so those that are through still need a harmless input.
        points = evaluate(select(landed | lost, start.position, positions))
        gaps, offs = jax.vmap(Frame.gap)(frames, aims, solver.height, points.residual)
        lost |= ~landed & points.failed
        lands = ~landed & ~lost & _within(jnp.hypot(gaps, offs / _RESIDUAL_SLACK), _tolerance())
        solver = jax.vmap(_Broyden.stepped, (0, 0, None))(solver, gaps, iteration)
        found = select(lands, points, found)
        return iteration + 1, solver, found, landed | lands, lost, cost.plus(Cost.of_running(points))

    zeros, updates = jnp.zeros((count, rank)), jnp.zeros((count, MOST_ITERATIONS, rank))
    solver = _Broyden(zeros, zeros, zeros, updates, updates)
    _, _, found, landed, _, cost = jax.lax.while_loop(
        lambda carry: (carry[0] < MOST_ITERATIONS) & ~(carry[3] | carry[4]).all(),
        iterate,
        (jnp.int32(0), solver, start, jnp.zeros(count, bool), paths.broken, paths.cost),
    )
    return found, landed, cost


def follow_surface(
    evaluate: Callable[[Float[Array, "chains k"]], Point],
    frames_at: Callable[[Point], tuple[Frame, Cost]],
    start: Point,
    frames: Frame,
    momenta: Lifted,
    step_size: Float[Array, ""],
    steps: Int[Array, ""],
) -> Paths:
    """RATTLE steps from tangent `momenta`, each retraced to check that it is reversible (Lelièvre and others 2019).

    The force leaves out the gradient of `Frame.log_area`, which would take second derivatives. Any force keeps
    the steps reversible and volume-preserving, so the Metropolis rule makes up for it.

    `step_size` is an angle. The kicks and the drift are those that turn a standard normal by just that much, so a
    flat surface loses no energy, however long the step and however many the parameters.
    """
    kick, drift = jnp.tan(step_size / 2), jnp.sin(step_size)

    def half_kick(points: Point, frames: Frame, momenta: Lifted) -> Lifted:
        force = _lifted(points._replace(position=points.position + frames.noise_slope))
        return jax.vmap(Frame.along)(frames, momenta - kick * force)

    # The way out and the way back take turns in one loop, so that the model is compiled once for both.
    def half(carry: tuple[Array, Paths, Lifted]) -> tuple[Array, Paths, Lifted]:
        number, paths, previous = carry
        back, here = number % 2 == 1, _lifted(paths.end)
        moving = half_kick(paths.end, paths.frames, jnp.where(back, -paths.momenta, paths.momenta))
        points, landed, cost = _land(evaluate, paths, here + drift * moving)
        retraced = _within(points.position - previous[:, : points.position.shape[1]], _RETURN_SLACK * _tolerance())
        paths = paths._replace(broken=~landed | (back & ~retraced), cost=cost)

        def arrive(paths: Paths) -> Paths:
            frames, spent = frames_at(points)
            velocities = (_lifted(points) - here) / jnp.where(drift > 0, drift, 1)
            broken = paths.broken | jnp.isnan(frames.log_area)
            return Paths(points, frames, half_kick(points, frames, velocities), broken, paths.cost.plus(spent))

        return number + 1, when(~back & ~paths.broken.all(), arrive, paths), here

    paths = Paths(start, frames, momenta, jnp.isnan(frames.log_area), Cost.of())
    return jax.lax.while_loop(
        lambda carry: (carry[0] < 2 * steps) & ~carry[1].broken.all(), half, (jnp.int32(0), paths, _lifted(start))
    )[1]
