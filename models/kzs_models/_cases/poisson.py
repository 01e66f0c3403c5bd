"""−div(a grad u) = 10 on the unit square, by bilinear elements, where a is constant on each of 8 × 8 cells.

The solver is nested dissection. It eliminates the nodes inside each cell, then those inside each square of 2 × 2
cells, and so on. All the squares of a level are done at once, and no matrix has more than 61 rows.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

CELLS, ELEMENTS = 8, 32
_SOURCE = 10.0
_CELL_SIDE = ELEMENTS // CELLS
# Of the squares at each level, in elements.
_SIDES = (_CELL_SIDE, 2 * _CELL_SIDE, 4 * _CELL_SIDE, ELEMENTS)
# Every node on the edge, where u = 0, goes by this one number, which also pads the lists of nodes.
_EDGE = 0

Nodal = Float[Array, " nodes"]
_einsum = functools.partial(jnp.einsum, precision="highest")


class _Level(NamedTuple):
    """Squares of one size."""

    inner: Int[np.ndarray, "squares inner"]
    """The nodes that are eliminated at this level."""
    outer: Int[np.ndarray, "squares outer"]


class _Factor(NamedTuple):
    """With L the Cholesky factor of the inner block and B its coupling to the outer nodes: L⁻¹ and L⁻¹B."""

    inverse: Float[Array, "squares inner inner"]
    coupling: Float[Array, "squares inner outer"]


def _node_numbers() -> Int[np.ndarray, "33 33"]:
    free = np.arange(1, (ELEMENTS - 1) ** 2 + 1, dtype=np.int32)
    return np.pad(free.reshape(ELEMENTS - 1, -1), 1, constant_values=_EDGE)


def _inside(side: int) -> np.ndarray:
    return np.pad(np.ones((side - 1, side - 1), bool), 1)


@functools.cache
def _level(side: int) -> _Level:
    squares = np.lib.stride_tricks.sliding_window_view(_node_numbers(), (side + 1, side + 1))[::side, ::side]
    squares, inside = squares.reshape(-1, side + 1, side + 1), _inside(side)
    if side == _CELL_SIDE:
        return _Level(squares[:, inside], squares[:, ~inside])
    middle = np.arange(side + 1) == side // 2
    outer = np.sort(squares[:, ~inside])
    return _Level(squares[:, inside & (middle | middle[:, None])], outer[:, (outer != _EDGE).any(axis=0)])


@functools.cache
def _places(side: int) -> Int[np.ndarray, "quarters outer outer"]:
    """Where each entry of the quarters' matrices goes among the squares' flattened ones; past the end for the edge."""
    fronts, quarters, across = np.hstack(_level(side)), _level(side // 2).outer, ELEMENTS // side
    row, column = np.divmod(np.arange(len(quarters)), 2 * across)
    parent, size = row // 2 * across + column // 2, fronts.shape[1]
    index = (quarters[:, :, None] == fronts[parent][:, None, :]).argmax(axis=2)
    places = (parent[:, None, None] * size + index[:, :, None]) * size + index[:, None, :]
    free = quarters != _EDGE
    return np.where(free[:, :, None] & free[:, None, :], places, len(fronts) * size**2).astype(np.int32)


@functools.cache
def _cell_stiffness() -> Float[np.ndarray, "25 25"]:
    """For a = 1, with the inner nodes first. In two dimensions it does not depend on the mesh's spacing."""
    stiffness, mass = np.zeros((2, _CELL_SIDE + 1, _CELL_SIDE + 1))
    for i in range(_CELL_SIDE):
        stiffness[i : i + 2, i : i + 2] += np.array([[1, -1], [-1, 1]])
        mass[i : i + 2, i : i + 2] += np.array([[2, 1], [1, 2]]) / 6
    order = np.argsort(~_inside(_CELL_SIDE).ravel(), kind="stable")
    return (np.kron(stiffness, mass) + np.kron(mass, stiffness))[np.ix_(order, order)]


def _inverse_cholesky(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """By Gaussian elimination, whose row operations are gathered in the columns that it clears.

    LAPACK is ten times slower on matrices this small when its threads have to share their cores.
    """
    index = jnp.arange(len(matrix))

    def eliminate(pivot: Array, matrix: Array) -> Array:
        multiples = jnp.where(index > pivot, matrix[:, pivot] / matrix[pivot, pivot], 0)
        kept = jnp.where((index[:, None] > pivot) & (index == pivot), 0, matrix)
        return kept - multiples[:, None] * jnp.where(index == pivot, 1, matrix[pivot])

    matrix = jax.lax.fori_loop(0, len(matrix) - 1, eliminate, matrix)
    return (jnp.tril(matrix, -1) + jnp.eye(len(matrix), dtype=matrix.dtype)) * jax.lax.rsqrt(jnp.diag(matrix))[:, None]


def _factorise(a: Float[Array, " 64"]) -> list[_Factor]:
    # Each cell's matrix is a multiple of one matrix, so the first level is factorised once, here on the host.
    cell, count, a = _cell_stiffness(), (_CELL_SIDE - 1) ** 2, a[:, None, None]
    unit_inverse = np.linalg.inv(np.linalg.cholesky(cell[:count, :count]))
    unit_coupling = unit_inverse @ cell[:count, count:]
    factors = [_Factor(jax.lax.rsqrt(a) * unit_inverse, jnp.sqrt(a) * unit_coupling)]
    remainder = a * (cell[count:, count:] - unit_coupling.T @ unit_coupling)
    for side in _SIDES[1:]:
        (squares, count), size = _level(side).inner.shape, np.hstack(_level(side)).shape[1]
        flat = jnp.zeros(squares * size**2, remainder.dtype).at[_places(side)].add(remainder, mode="drop")
        front = flat.reshape(squares, size, size)
        inverse = jax.vmap(_inverse_cholesky)(front[:, :count, :count])
        coupling = _einsum("sij,sjo->sio", inverse, front[:, :count, count:])
        remainder = front[:, count:, count:] - _einsum("sio,sip->sop", coupling, coupling)
        factors.append(_Factor(inverse, coupling))
    return factors


def _substitute(factors: list[_Factor], load: Nodal) -> Nodal:
    halfway = []
    for side, (inverse, coupling) in zip(_SIDES, factors, strict=True):
        halfway.append(_einsum("sij,sj->si", inverse, load[_level(side).inner]))
        load = load.at[_level(side).outer].add(-_einsum("sio,si->so", coupling, halfway[-1]))
    u = jnp.zeros_like(load)
    for side, (inverse, coupling), part in reversed(list(zip(_SIDES, factors, halfway, strict=True))):
        part = part - _einsum("sio,so->si", coupling, u[_level(side).outer])
        u = u.at[_level(side).inner].set(_einsum("sij,si->sj", inverse, part), unique_indices=True)
    return u


def solve(a: Float[Array, " 64"]) -> Float[Array, "31 31"]:
    """u at the nodes off the edge. `a` is flattened by rows, on the axes of u."""
    nodes, factors = np.hstack(_level(_CELL_SIDE)), _factorise(jax.lax.stop_gradient(a))

    def operator(u: Nodal) -> Nodal:
        return jnp.zeros_like(u).at[nodes].add(a[:, None] * _einsum("si,ij->sj", u[nodes], _cell_stiffness()))

    load = jnp.full((ELEMENTS - 1) ** 2 + 1, _SOURCE / ELEMENTS**2, factors[0].inverse.dtype)
    # A derivative then costs one more substitution, with the same factors.
    u = jax.lax.custom_linear_solve(operator, load, lambda _, load: _substitute(factors, load), symmetric=True)
    return u[1:].reshape(ELEMENTS - 1, -1)
