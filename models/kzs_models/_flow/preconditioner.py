"""The smooth part of the flow solve, taken from the same grid with uniform conductivity."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .checkerboard import Checkerboard, Vector

# Eigenvalues above this share of the operator's diagonal are left to the diagonal scaling.
SMOOTH_SHARE = 0.25
# Below 1 because the diagonal scaling already does part of each mode's work.
MODE_WEIGHT = 0.7

_matmul = functools.partial(jnp.matmul, precision="highest")


class SmoothModes(eqx.Module):
    """An approximate inverse of the black cells' equations, once these are scaled to have `diagonal`.

    With uniform conductivity the operator separates, so its eigenvectors are products of 1-D ones. The
    smooth ones are what slows conjugate gradients down, and four small matrix products solve for them. The
    scaling carries that solution over to a varying conductivity.

    Float32 would be faster here, but conjugate gradients magnify its rounding up to the size of their own
    error, and that noise spoils finite differences of the heads.
    """

    # The diagonal for uniform conductivity, with zeros in fixed cells and padding.
    diagonal: Vector
    inverse_diagonal: Vector
    # Modes along the longest axis at its even cells, then at its odd cells.
    to_long: Float[Array, "2*long_mode pair"]
    from_long: Float[Array, "pair 2*long_mode"]
    # Modes of the cross-section. Transposes are stored because XLA's CPU product is slow on them.
    to_section: Float[Array, "section section_mode"]
    from_section: Float[Array, "section_mode section"]
    gain: Float[Array, "long_mode section_mode"]

    def __init__(
        self,
        board: Checkerboard,
        widths: tuple[Any, Any, Any],
        kh_over_kv: Any,
        fixed_mask: Bool[np.ndarray, "layer row col"],
    ):
        traced = any(isinstance(value, jax.core.Tracer) for value in (*widths, kh_over_kv))
        # NumPy where possible, as each of these small steps would be compiled on its own in JAX.
        xp: Any = jnp if traced else np
        if traced:
            widths, kh_over_kv = lax.stop_gradient((widths, kh_over_kv))
        lengths = (widths[0] * kh_over_kv, widths[1], widths[2])

        diagonals, values, vectors = [], [], []
        for axis, padded_size in zip(board.axes, board.padded_shape, strict=True):
            operator = _axis_operator(xp, widths[axis], lengths[axis])
            # A wholly fixed plane separates too. Other fixed cells only cost iterations.
            free = np.array([not plane.all() for plane in np.moveaxis(fixed_mask, axis, 0)])
            free |= not free.any()
            embedding = np.eye(padded_size, len(free))
            axis_values, axis_vectors = xp.linalg.eigh(operator[free][:, free])
            diagonals.append(embedding @ xp.diag(operator))
            values.append(axis_values)
            vectors.append(embedding[:, free] @ axis_vectors)
        if not traced:
            limit = SMOOTH_SHARE * sum(diagonal.max() for diagonal in diagonals)
            values = [v[: max(1, np.count_nonzero(v <= limit))] for v in values]
            vectors = [vector[:, : len(v)] for vector, v in zip(vectors, values, strict=True)]

        # With no fixed plane the constant mode has eigenvalue zero: treat it like the slowest other mode.
        floor = 1 / xp.stack([w.sum() * length.sum() for w, length in zip(widths, lengths, strict=True)]).max()
        gain = MODE_WEIGHT / xp.maximum(_outer_sum(values), floor)
        long = xp.concatenate([vectors[0][::2], vectors[0][1::2]], axis=1)
        section = xp.kron(vectors[1], vectors[2])
        section = xp.concatenate([section[::2], section[1::2]])
        ordered = fixed_mask.transpose(board.axes)
        unknown = np.zeros(board.padded_shape)
        unknown[tuple(map(slice, ordered.shape))] = ~ordered
        diagonal = _outer_sum(diagonals) + floor
        # Scaling the largest diagonal to 1 makes the solve independent of the unit of length.
        gain, diagonal = gain * diagonal.max(), (diagonal / diagonal.max()).ravel()[::2]

        self.diagonal = jnp.asarray(unknown.ravel()[::2] * diagonal)
        self.inverse_diagonal = jnp.asarray(1 / diagonal)
        self.to_long, self.from_long = jnp.asarray(long.T), jnp.asarray(long)
        self.to_section, self.from_section = jnp.asarray(section), jnp.asarray(section.T)
        self.gain = jnp.asarray(gain.reshape(len(gain), -1))

    def __call__(self, residual: Vector, weights: Vector | None = None) -> Vector:
        """`weights` change the scaling for the smooth modes alone."""
        smooth = self._smooth(residual) if weights is None else weights * self._smooth(weights * residual)
        return self.inverse_diagonal * residual + smooth

    def _smooth(self, residual: Vector) -> Vector:
        modes, section = len(self.gain), len(self.to_section)
        # The black cells of two successive cross-sections fill one: first its even places, then its odd.
        even = jnp.arange(section) <= section // 2
        u = _matmul(self.to_long, residual.reshape(-1, section))
        u = _matmul(jnp.where(even, u[:modes], u[modes:]), self.to_section)
        u = _matmul(self.gain * u, self.from_section)
        u = _matmul(self.from_long, jnp.where(jnp.stack([even, ~even])[:, None], u, 0).reshape(-1, section))
        return u.ravel()


def _axis_operator(xp: Any, width: Any, length: Any) -> Any:
    """The 1-D operator per unit volume, made symmetric. `length` is the width times the resistivity."""
    difference = np.diff(np.eye(len(width)), axis=0) / xp.sqrt(width)
    return difference.T * (2 / (length[1:] + length[:-1])) @ difference


def _outer_sum(vectors: list[Any]) -> Any:
    return vectors[0][:, None, None] + vectors[1][:, None] + vectors[2]
