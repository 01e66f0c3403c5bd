"""A 3-D grid stored as two flat vectors, its black cells and its red cells.

Number the cells along an array whose strides are all odd. Even numbers are then black and odd numbers red,
every face joins the two colours, and a cell's neighbours sit at fixed offsets in the other colour's vector.
A stencil becomes a sum of shifted slices, which vectorises on any device.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from .stencil import Conductances, Grid

Shape = tuple[int, ...]
Vector = Float[Array, " half"]


class Faces(eqx.Module):
    """For the cells of one colour, the conductance to each neighbour and the offset to its place."""

    conductances: tuple[Vector, ...]
    offsets: tuple[int, ...] = eqx.field(static=True)

    def total(self) -> Vector:
        return _add(self.conductances)

    def weighted_sum(self, other: Vector) -> Vector:
        """The sum over each cell's neighbours of conductance times the other colour's value."""
        return _add([c * value for c, value in zip(self.conductances, self._neighbours(other), strict=True)])

    def outflow(self, own: Vector, other: Vector) -> Vector:
        # Heads are subtracted first, so that rounding is relative to the flows, not to the heads.
        pairs = zip(self.conductances, self._neighbours(other), strict=True)
        return _add([c * (own - value) for c, value in pairs])

    def _neighbours(self, other: Vector) -> list[Vector]:
        # On CPU, slices of one padded copy are several times faster than a pad for each offset.
        halo = _halo(self.offsets)
        padded = jnp.pad(other, halo)
        return [padded[halo + offset : halo + offset + len(other)] for offset in self.offsets]


class Checkerboard(eqx.Module):
    """The places of a grid's cells and faces. Its `axes` go longest first, padded to `padded_shape`."""

    cell_at_place: Int[Array, "2 half"]
    place_of_cell: Int[Array, "layer row col"]
    # For each direction from a black cell, indices into its axis's conductances, with a halo at each end.
    face_at_place: tuple[Int[Array, " half_and_halo"], ...]
    shape: Shape = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)
    padded_shape: Shape = eqx.field(static=True)
    offsets: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: Shape):
        self.shape = shape
        self.axes = tuple(sorted(range(3), key=lambda axis: -shape[axis]))
        outer, middle, inner = (shape[axis] for axis in self.axes)
        self.padded_shape = (outer + outer % 2, middle | 1, inner | 1)
        cells, half = math.prod(shape), math.prod(self.padded_shape) // 2

        position = np.indices(shape).reshape(3, cells)
        strides = (self.padded_shape[1] * self.padded_shape[2], self.padded_shape[2], 1)
        number = np.dot(strides, position[list(self.axes)])
        place = number % 2 * half + number // 2
        cell_at_place = np.full(2 * half, cells, np.int32)
        cell_at_place[place] = np.arange(cells)

        offsets = []
        faces: list[tuple[np.ndarray, int]] = []
        for axis, stride in zip(self.axes, strides, strict=True):
            if shape[axis] == 1 and faces:
                continue
            missing = cells - cells // shape[axis]
            for step in (-1, 1):
                inside = (position[axis] + step >= 0) & (position[axis] + step < shape[axis])
                face = np.full(2 * half, missing, np.int32)
                face[place[inside]] = np.arange(missing)
                faces.append((face[:half], missing))
                offsets.append(step * stride // 2)

        self.offsets = tuple(offsets)
        self.cell_at_place = jnp.asarray(cell_at_place.reshape(2, half))
        self.place_of_cell = jnp.asarray(place.reshape(shape).astype(np.int32))
        self.face_at_place = tuple(
            jnp.asarray(np.pad(face, _halo(self.offsets), constant_values=missing)) for face, missing in faces
        )

    def split(self, cells: Shaped[Array, "layer row col"]) -> Shaped[Array, "2 half"]:
        """The black cells' values and the red cells', with zeros in the padding."""
        return _take(cells, self.cell_at_place)

    def join(self, black: Vector, red: Vector) -> Grid:
        return _take(jnp.concatenate([black, red]), self.place_of_cell)

    def faces(self, conductance: Conductances) -> tuple[Faces, Faces]:
        """The faces of the black cells and of the red cells: two views of one table."""
        table = [_take(conductance[self.axes[n // 2]], index) for n, index in enumerate(self.face_at_place)]
        halo, half = _halo(self.offsets), self.cell_at_place.shape[1]
        back = tuple(-offset for offset in self.offsets)
        black = tuple(row[halo : halo + half] for row in table)
        red = tuple(row[halo + offset : halo + offset + half] for row, offset in zip(table, back, strict=True))
        return Faces(black, self.offsets), Faces(red, back)


def _halo(offsets: tuple[int, ...]) -> int:
    return max(map(abs, offsets))


def _add(terms: Sequence[Vector]) -> Vector:
    return sum(terms[1:], terms[0])


def _take(values: Shaped[Array, "..."], index: Int[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """`values.ravel()[index]`, with zero for the index one past the end."""
    return jnp.pad(values.ravel(), (0, 1)).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
