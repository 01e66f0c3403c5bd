"""Steady confined groundwater flow on a block-centred grid."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._model import Model
from .blur import Blur
from .checkerboard import Checkerboard, Shape
from .preconditioner import SmoothModes
from .solver import FlowSolver
from .stencil import Grid, conductances, outflow


class SteadyFlow(Model):
    """Heads from ln K, by MODFLOW's equations for confined layers. Arrays are (layer, row, col).

    Args:
        dx: Column widths, one or one per column.
        dy: Row widths, one or one per row.
        thickness: Layer thicknesses, one or one per layer.
        fixed_mask: True in the cells whose head is given, in any pattern. Its shape is the grid's, and it cannot
            be traced.
        fixed_head: The heads in those cells, broadcast to the grid and ignored elsewhere.
        well_rate: Volume per time into each cell, broadcast to the grid and ignored in fixed-head cells.
            A negative rate extracts.
        kh_over_kv: Horizontal over vertical conductivity, one or one per layer.
        tolerance: A cautious estimate of the error to stop at, as a share of the range of the heads.
        max_iterations: A solve that needs more gives NaN in every cell.
    """

    dx: Float[Array, " col"]
    dy: Float[Array, " row"]
    thickness: Float[Array, " layer"]
    fixed_head: Grid
    well_rate: Grid
    kh_over_kv: Float[Array, " layer"]
    solver: FlowSolver

    def __init__(
        self,
        dx: ArrayLike,
        dy: ArrayLike,
        thickness: ArrayLike,
        fixed_mask: ArrayLike,
        fixed_head: ArrayLike,
        well_rate: ArrayLike,
        kh_over_kv: ArrayLike = 1.0,
        *,
        tolerance: float = 1e-5,
        max_iterations: int = 10_000,
    ):
        mask = _checked_mask(fixed_mask)
        if not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, got {tolerance}.")
        if not isinstance(max_iterations, Integral) or not 0 < max_iterations < 2**31:
            raise ValueError(f"max_iterations must be a positive 32-bit integer, got {max_iterations!r}.")
        layers, rows, columns = mask.shape
        widths = (
            _positive("thickness", thickness, layers, "layer"),
            _positive("dy", dy, rows, "row"),
            _positive("dx", dx, columns, "column"),
        )
        anisotropy = _positive("kh_over_kv", kh_over_kv, layers, "layer")

        self.thickness, self.dy, self.dx = map(jnp.asarray, widths)
        self.kh_over_kv = jnp.asarray(anisotropy)
        self.fixed_head = _on_grid("fixed_head", fixed_head, used=mask)
        self.well_rate = _on_grid("well_rate", well_rate, used=~mask)
        board = Checkerboard(mask.shape)
        smooth_modes = SmoothModes(board, widths, anisotropy, mask)
        self.solver = FlowSolver(board, smooth_modes, jnp.asarray(~mask), tolerance, jnp.int32(max_iterations))

    @property
    def shape(self) -> Shape:
        """The grid's layers, rows and columns."""
        return self.solver.board.shape

    @property
    def fixed_mask(self) -> Bool[Array, "layer row col"]:
        """True in the cells whose head is given."""
        return ~self.solver.free

    def __call__(self, log_k: Float[ArrayLike, "layer row col"]) -> Grid:
        """The heads for the natural log of the horizontal conductivity."""
        log_k = jnp.asarray(log_k, dtype=float)
        if log_k.shape != self.shape:
            raise ValueError(
                f"log_k must have the grid's shape {self.shape}, got {log_k.shape}. Use jax.vmap for a batch."
            )
        return _heads(self, log_k)


def for_rough_fields(flow: SteadyFlow) -> SteadyFlow:
    """The same equations, solved in fewer iterations if ln K varies from cell to cell about a smooth trend."""
    return eqx.tree_at(lambda flow: flow.solver.blur, flow, Blur(flow.shape), is_leaf=lambda node: node is None)


@jax.jit
def _heads(flow: SteadyFlow, log_k: Grid) -> Grid:
    solver, free = flow.solver, flow.solver.free
    dx, dy, thickness, kh_over_kv, fixed_head, well_rate = (
        jnp.asarray(value, log_k.dtype)
        for value in (flow.dx, flow.dy, flow.thickness, flow.kh_over_kv, flow.fixed_head, flow.well_rate)
    )
    conductance = conductances(log_k, (thickness, dy, dx), kh_over_kv)
    # Heads are solved for about a datum, so that their elevation costs no precision.
    datum = lax.stop_gradient(jnp.mean(fixed_head, where=~free))
    inflow = jnp.where(free, well_rate, 0)
    boundary = jnp.where(free, 0, fixed_head - datum)

    def imbalance(head: Array) -> Array:
        return jnp.where(free, outflow(conductance, jnp.where(free, head, boundary)) - inflow, 0)

    def solve(_: Callable, start: Array) -> Array:
        return solver(conductance, inflow, start)

    def solve_linearised(operator: Callable, rhs: Array) -> Array:
        return lax.custom_linear_solve(
            operator, rhs, lambda _, rhs: solver(conductance, rhs, jnp.zeros_like(rhs)), symmetric=True
        )

    head = lax.custom_root(imbalance, boundary, solve, solve_linearised)
    # The root has no derivative in the fixed cells. This zero gives them theirs.
    return datum + head + (boundary - lax.stop_gradient(boundary))


def _checked_mask(fixed_mask: ArrayLike) -> Bool[np.ndarray, "layer row col"]:
    if isinstance(fixed_mask, jax.core.Tracer):
        raise TypeError("fixed_mask cannot be traced: make it with NumPy, or build SteadyFlow outside jit.")
    mask = np.asarray(fixed_mask)
    if mask.ndim != 3:
        raise ValueError(
            f"fixed_mask must have shape (layer, row, col), got {mask.shape}. For one layer, use mask[None]."
        )
    if not np.isin(mask, (0, 1)).all():
        raise ValueError("fixed_mask must hold only True and False.")
    if not mask.any():
        raise ValueError("fixed_mask marks no cell. Steady flow needs at least one fixed head.")
    return mask.astype(bool)


def _broadcast(name: str, value: ArrayLike, shape: Shape, expected: str) -> Any:
    """A NumPy array, whose values can be checked, unless `value` is traced."""
    xp: Any = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)) else np
    array = xp.asarray(value, dtype=float)
    try:
        return xp.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} must {expected}, got shape {array.shape}.") from None


def _positive(name: str, value: ArrayLike, count: int, each: str) -> Any:
    array = _broadcast(name, value, (count,), f"be a scalar or have one value per {each} ({count})")
    if isinstance(array, np.ndarray) and not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(f"{name} must be positive and finite, got {value}.")
    return array


def _on_grid(name: str, value: ArrayLike, used: Bool[np.ndarray, "layer row col"]) -> Grid:
    array = _broadcast(name, value, used.shape, f"broadcast to the shape of fixed_mask, {used.shape}")
    if isinstance(array, np.ndarray) and not np.isfinite(array[used]).all():
        raise ValueError(f"{name} must be finite.")
    return jnp.asarray(array)
