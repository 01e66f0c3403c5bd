"""The steady advection-dispersion operator, as an 11-point stencil on the flattened grid.

Arrays here are (col, row), so that a cell's neighbours lie close to it in memory.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

# (col, row) steps along the links between cells. Plumes are narrow across the flow, which runs along x,
# so only y has the long link that raises the order.
LINKS = ((1, 0), (0, 1), (1, 1), (1, -1), (0, 2))

# Any values of these give a conservative scheme of at least second order. They were chosen for the least
# worst-case error against a threefold refinement, over random fields.
# The share of dispersion on each diagonal link when the flow follows the grid. It rises to 1/4 at 45 degrees,
# where that keeps longitudinal dispersion from leaking across the flow. More than 1/4 would be unstable.
ALIGNED_SHARE = 0.07
# At 1, flow along y has third-order upwinding. It falls with the squared sine of the flow's angle to x.
UPWINDING = 2.4
# At 1, transverse dispersion is of fourth order in flow along x.
TRANSVERSE_CORRECTION = 0.55

# Each cell's coefficients for its neighbours, in the order of `offsets`.
Stencil = tuple[Float[Array, " cell"], ...]


def offsets(rows: int) -> tuple[int, ...]:
    """Where each stencil entry's neighbour lies in the flattened grid: itself, the links, their reverses."""
    ahead = [col * rows + row for col, row in LINKS]
    return (0, *ahead, *(-step for step in ahead))


def shifted(values: Float[Array, " cell"], offset: int) -> Float[Array, " cell"]:
    """Entry i is `values[i + offset]`, or 0 beyond the ends."""
    return jnp.pad(values, (max(-offset, 0), max(offset, 0)))[max(offset, 0) :][: len(values)]


def transposed(stencil: Stencil, rows: int) -> Stencil:
    reverse = (0, *range(len(LINKS) + 1, 2 * len(LINKS) + 1), *range(1, len(LINKS) + 1))
    return tuple(shifted(stencil[i], step) for i, step in zip(reverse, offsets(rows), strict=True))


def cropped(stencil: Stencil, rows: int, cols: int) -> Stencil:
    """For the first `cols` columns alone, taking the next column to have the concentrations of the last."""
    entries = [entry[: cols * rows] for entry in stencil]
    last = jnp.arange(cols * rows) >= (cols - 1) * rows
    steps = offsets(rows)
    for row in (-1, 0, 1):
        beyond, beside = steps.index(rows + row), steps.index(row)
        entries[beside] += jnp.where(last, entries[beyond], 0)
        entries[beyond] = jnp.where(last, 0, entries[beyond])
    return tuple(entries)


def _sum_x(a: Array) -> Array:
    return a[1:] + a[:-1]


def _sum_y(a: Array) -> Array:
    return a[:, 1:] + a[:, :-1]


def _spread_x(a: Array, mode: str = "constant") -> Array:
    return _sum_x(jnp.pad(a, ((1, 1), (0, 0)), mode))


def _spread_y(a: Array, mode: str = "constant") -> Array:
    return _sum_y(jnp.pad(a, ((0, 0), (1, 1)), mode))


def _hypot(a: Array, b: Array) -> Array:
    """With a finite derivative in still water."""
    return jnp.sqrt(a * a + b * b + jnp.finfo(a.dtype).tiny ** 0.9)


def exchange_stencil(
    conductivity: Float[Array, "col row"],
    head: Float[Array, "col row"],
    dx: Float[Array, " col"],
    dy: Float[Array, " row"],
    alpha_l: Float[Array, ""],
    alpha_t: Float[Array, ""],
) -> Stencil:
    """Mass gained by each cell per unit time and unit concentration of each neighbour.

    Every link carries a flow of water, at the mean concentration of its ends, and has a dispersive
    conductance. What leaves one end enters the other, so mass is conserved. The flows balance in each
    cell, so advection cannot make a solution grow.
    """
    cols, rows = head.shape
    flow_x = -2 * dy * jnp.diff(head, axis=0) / _sum_x(dx[:, None] / conductivity)
    flow_y = -2 * dx[:, None] * jnp.diff(head, axis=1) / _sum_y(dy / conductivity)

    # The dispersion tensor, times porosity, lives at the corners where four cells meet.
    gap_x, gap_y = _sum_x(dx)[:, None] / 2, _sum_x(dy) / 2
    corner_flow_y = _sum_x(flow_y) / 2
    darcy_x, darcy_y = _sum_y(flow_x) / (2 * gap_y), corner_flow_y / gap_x
    speed = _hypot(darcy_x, darcy_y)
    excess = (alpha_l - alpha_t) / speed
    xx = (alpha_t * speed + excess * darcy_x**2) * gap_y / gap_x
    yy = (alpha_t * speed + excess * darcy_y**2) * gap_x / gap_y
    xy = excess * darcy_x * darcy_y
    diagonal = _hypot(ALIGNED_SHARE * (xx + yy), (1 / 4 - 4 * ALIGNED_SHARE**2) ** 0.5 * xy)

    # Water is rerouted from the short links to the long and diagonal ones, in the shares that cancel
    # the second-order error of advection across a plume at any angle.
    long_flow, diagonal_flow = -_sum_y(flow_y) / 12, corner_flow_y / 6
    # A fourth difference along y damps the ripples that central differences leave beside a narrow plume.
    full_flow = _sum_y(_spread_x(speed * gap_x, "edge")) / 4
    transverse = TRANSVERSE_CORRECTION * alpha_t * full_flow / dy[1:-1]
    damping = (transverse + UPWINDING * (_sum_y(flow_y) / 2) ** 2 / full_flow) / 12

    links = (
        (flow_x, _spread_y(xx / 2, "edge") - _spread_y(diagonal)),
        (
            flow_y - _spread_x(diagonal_flow) - _spread_y(long_flow),
            _spread_x(yy / 2, "edge") - _spread_x(diagonal) + 2 * _spread_y(damping),
        ),
        (diagonal_flow, diagonal + xy / 2),
        (-diagonal_flow, diagonal - xy / 2),
        (long_flow, -damping),
    )
    ahead, behind, leaving = [], [], []
    for (col, row), step, (flow, conductance) in zip(LINKS, offsets(rows)[1:], links, strict=False):
        widths = ((0, col), (max(-row, 0), max(row, 0)))
        forward = jnp.pad(conductance + flow / 2, widths).ravel()
        backward = jnp.pad(conductance - flow / 2, widths).ravel()
        ahead.append(backward)
        behind.append(shifted(forward, -step))
        leaving.append(forward + shifted(backward, -step))

    # Water that leaves through a fixed-head cell takes that cell's concentration with it.
    drained = jnp.maximum(jnp.stack([-flow_x[0], flow_x[-1]]), 0)
    drain = jnp.concatenate([drained[0], jnp.zeros((cols - 2) * rows, head.dtype), drained[1]])
    return (-sum(leaving, drain), *ahead, *behind)
