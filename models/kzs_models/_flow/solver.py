"""The linear solve of steady flow: conjugate gradients on the black cells, with iterative refinement."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .blur import Blur
from .checkerboard import Checkerboard, Faces, Vector
from .preconditioner import SmoothModes
from .stencil import Conductances, Grid

MAX_ROUNDS = 20
# About the condition number of the scaled equations when the conductivity is uniform.
ROUNDING_GROWTH = 1e4

Scalar = Float[Array, ""]


class FlowSolver(eqx.Module):
    """Everything about a grid's solve that does not depend on the conductivity."""

    board: Checkerboard
    smooth_modes: SmoothModes
    free: Bool[Array, "layer row col"]
    tolerance: float = eqx.field(static=True)
    max_iterations: Int[Array, ""]
    blur: Blur | None = None
    """Scales the smooth modes by a local mean of the conductivity, lest they take on each cell's roughness."""

    def __call__(self, conductance: Conductances, inflow: Grid, start: Grid) -> Grid:
        """Heads whose outflow is `inflow` in the free cells and that equal `start` in the others, or NaN."""
        split = self.board.split
        return _solve_any_batch(self, conductance, split(self.free), split(inflow), split(start))


class _Refinement(NamedTuple):
    black: Vector
    red: Vector
    first_residual: Scalar
    rounds: Int[Array, ""]
    iterations_left: Int[Array, ""]
    converged: Bool[Array, ""]
    exhausted: Bool[Array, ""]


@jax.jit
def _solve(
    solver: FlowSolver,
    conductance: Conductances,
    free: Bool[Array, "2 half"],
    inflow: Float[Array, "2 half"],
    start: Float[Array, "2 half"],
) -> Grid:
    black_faces, red_faces = solver.board.faces(conductance)
    black_scale, red_scale, contrast = _unit_diagonal_scales(black_faces, red_faces, free)
    smooth_modes = jax.tree.map(lambda leaf: leaf.astype(start.dtype), solver.smooth_modes)
    black_scale *= jnp.sqrt(smooth_modes.diagonal)
    weights = None
    if solver.blur is not None:
        blurred = solver.board.split(solver.blur(solver.board.join(black_faces.total(), red_faces.total())))[0]
        weights = jnp.where(free[0], lax.rsqrt(blurred) / black_scale, 0)
    precision = np.finfo(start.dtype)
    tolerance = max(solver.tolerance, 10 * float(precision.eps))
    # The share of a correction that may be rounding error. In float64 one round is nearly always enough.
    rounding = jnp.minimum(ROUNDING_GROWTH * precision.eps * contrast, 1 + precision.eps * contrast)

    def to_black(red: Vector) -> Vector:
        return black_scale * black_faces.weighted_sum(red_scale * red)

    def to_red(black: Vector) -> Vector:
        return red_scale * red_faces.weighted_sum(black_scale * black)

    def reduced_operator(black: Vector) -> Vector:
        """The black cells' outflow when the red cells, which touch only black ones, are in balance."""
        if start.dtype == jnp.float64:
            return smooth_modes.diagonal * black - to_black(to_red(black))
        # In float32 that difference would cancel to noise inside a conductive lens. Add up flows instead,
        # and hand on to the black cells the imbalance that rounding leaves in the red ones.
        black_head, red_head = black_scale * black, red_scale * to_red(black)
        imbalance = red_scale * red_faces.outflow(red_head, black_head)
        return black_scale * black_faces.outflow(black_head, red_head) + to_black(imbalance)

    def refine(state: _Refinement) -> _Refinement:
        black_residual = black_scale * (inflow[0] - black_faces.outflow(state.black, state.red))
        red_residual = red_scale * (inflow[1] - red_faces.outflow(state.red, state.black))
        # Dividing by the size keeps the squares in range, whatever the units.
        size = jnp.maximum(jnp.maximum(*_largest(black_residual, red_residual)), precision.tiny)
        first_residual = jnp.where(state.rounds == 0, size, state.first_residual)
        black, iterations_left, solved = _conjugate_gradients(
            reduced_operator,
            lambda residual: smooth_modes(residual, weights),
            (black_residual + to_black(red_residual)) / size,
            # A lens of gravel in clay can be far off while its residual is smaller by the contrast.
            tolerance / contrast * (first_residual / size),
            state.iterations_left,
        )
        black_step, red_step = black_scale * size * black, red_scale * (red_residual + size * to_red(black))
        black, red = state.black + black_step, state.red + red_step
        step, head = _largest(*(jnp.maximum(abs(b), abs(r)) for b, r in ((black_step, red_step), (black, red))))
        converged = solved & (rounding * step <= tolerance * head)
        exhausted = ~solved | (state.rounds + 1 >= MAX_ROUNDS)
        return _Refinement(black, red, first_residual, state.rounds + 1, iterations_left, converged, exhausted)

    state = _Refinement(
        black=start[0],
        red=start[1],
        first_residual=jnp.zeros((), start.dtype),
        rounds=jnp.int32(0),
        iterations_left=solver.max_iterations,
        converged=jnp.array(False),
        exhausted=jnp.array(False),
    )
    state = lax.while_loop(lambda state: ~(state.converged | state.exhausted), refine, state)
    return jnp.where(state.converged, solver.board.join(state.black, state.red), jnp.nan)


def _unit_diagonal_scales(black: Faces, red: Faces, free: Bool[Array, "2 half"]) -> tuple[Vector, Vector, Scalar]:
    """Each colour's 1 / sqrt(diagonal), zero off the free cells, and the largest ratio of two diagonals."""
    diagonals = [jnp.where(use, faces.total(), 0) for faces, use in zip((black, red), free, strict=True)]
    scales = [jnp.where(use, lax.rsqrt(d), 0) for d, use in zip(diagonals, free, strict=True)]
    diagonal, scale = _largest(jnp.maximum(*diagonals), jnp.maximum(*scales))
    return scales[0], scales[1], jnp.maximum(diagonal * scale * scale, 1)


class _Search(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    energy: Scalar
    iterations_left: Int[Array, ""]


def _conjugate_gradients(
    operator: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    rhs: Vector,
    goal: Scalar,
    iterations: Int[Array, ""],
) -> tuple[Vector, Int[Array, ""], Bool[Array, ""]]:
    """The solution, the iterations left, and whether the error's estimated energy norm fell to `goal`."""

    def unfinished(state: _Search) -> Bool[Array, ""]:
        return (state.energy > goal**2) & (state.iterations_left > 0)

    def step(state: _Search) -> _Search:
        preconditioned = precondition(state.residual)
        energy = _dot(state.residual, preconditioned)
        direction = preconditioned + energy / state.energy * state.direction
        image = operator(direction)
        curvature = _dot(image, direction)
        length = jnp.where(curvature == 0, 0, energy / curvature)
        solution, residual = state.solution + length * direction, state.residual - length * image
        return _Search(solution, residual, direction, energy, state.iterations_left - 1)

    zero = jnp.zeros_like(rhs)
    state = lax.while_loop(unfinished, step, _Search(zero, rhs, zero, jnp.array(jnp.inf, rhs.dtype), iterations))
    return state.solution, state.iterations_left, state.energy <= goal**2


def _dot(a: Vector, b: Vector) -> Scalar:
    # XLA's CPU backend makes one kernel of a matrix-vector product, and four of a vector-vector one.
    return jnp.matmul(jnp.stack([a, b]), b, precision="highest")[0]


def _largest(a: Vector, b: Vector) -> tuple[Scalar, Scalar]:
    """The largest magnitude in each, in one kernel."""
    zero = np.zeros((), a.dtype)
    return lax.reduce((abs(a), abs(b)), (zero, zero), lambda x, y: tuple(map(lax.max, x, y)), (0,))


@jax.custom_batching.custom_vmap
def _solve_any_batch(*arguments: Any) -> Grid:
    return _solve(*arguments)


@_solve_any_batch.def_vmap
def _solve_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Float[Array, "batch layer row col"], bool]:
    """A CPU takes the members in turn: each stays in cache, and none waits for the slowest."""

    def in_turn(*arguments: Any) -> Float[Array, "batch layer row col"]:
        mapped, shared = eqx.partition(arguments, tuple(batched))
        return lax.map(lambda member: _solve_any_batch(*eqx.combine(member, shared)), mapped)

    together = jax.vmap(_solve, jax.tree.map(lambda flag: 0 if flag else None, tuple(batched)))
    return lax.platform_dependent(*arguments, cpu=in_turn, default=together), True
