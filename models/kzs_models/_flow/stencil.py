"""The block-centred finite-difference equations of confined flow."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Grid = Float[Array, "layer row col"]
# For each axis, the conductances between successive cells: the grid's shape, one shorter along that axis.
Conductances = tuple[Float[Array, "_ _ _"], ...]


def conductances(
    log_k: Grid,
    widths: tuple[Float[Array, " layer"], Float[Array, " row"], Float[Array, " col"]],
    kh_over_kv: Float[Array, " layer"],
) -> Conductances:
    """Two half cells in series across each face."""
    dz, dy, dx = widths[0][:, None, None], widths[1][:, None], widths[2]
    length_over_area = (dz * kh_over_kv[:, None, None] / (dx * dy), dy / (dx * dz), dx / (dy * dz))
    resistivity = jnp.exp(-log_k)
    sides = (_either_side(factor * resistivity, axis) for axis, factor in enumerate(length_over_area))
    return tuple(2 / (before + after) for before, after in sides)


def outflow(conductance: Conductances, head: Grid) -> Grid:
    """The net flow from each cell to its neighbours."""
    total = jnp.zeros_like(head)
    for axis, face in enumerate(conductance):
        before, after = _either_side(head, axis)
        flow = jnp.pad(face * (before - after), [(int(a == axis),) * 2 for a in range(3)])
        entering, leaving = _either_side(flow, axis)
        total += leaving - entering
    return total


def _either_side(values: Float[Array, "_ _ _"], axis: int) -> tuple[Float[Array, "_ _ _"], ...]:
    return lax.slice_in_dim(values, 0, -1, axis=axis), lax.slice_in_dim(values, 1, None, axis=axis)
