"""QR by shifted Cholesky factorisations (after Fukaya and others 2020), for a matrix that each chain has its own of.

A GPU does a whole batch of products, Cholesky factors and triangular solves at once. It takes SVDs and Householder
QRs one matrix after another, except small ones, and returns a thin matrix's singular vectors as a square.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import matmul

Tall = Float[Array, "rows columns"]


def whitened(matrix: Tall) -> tuple[Tall, Float[Array, " columns"]]:
    """One pass: matrix R⁻¹, and the logs of R's diagonal.

    Singular values become nearly 1, but for those below about √ε of the largest, which only grow.
    """
    info = jnp.finfo(matrix.dtype)
    scale = jnp.maximum(jnp.abs(matrix).max(), info.tiny)
    matrix = matrix / scale
    gram = matmul(matrix.T, matrix)
    # More than the Gram matrix's rounding, which could otherwise make it indefinite.
    shift = max(8, len(matrix) ** 0.5) * info.eps * jnp.maximum(jnp.abs(gram).sum(axis=0).max(), 1)
    factor = jax.lax.linalg.cholesky(gram + shift * jnp.eye(len(gram), dtype=gram.dtype), symmetrize_input=False)
    solved = jax.lax.linalg.triangular_solve(factor, matrix, lower=True, transpose_a=True)
    return solved, jnp.log(jnp.diagonal(factor)) + jnp.log(scale)


def orthonormal(matrix: Tall) -> tuple[Tall, Float[Array, ""]]:
    """A basis of the columns' span, and the log of their volume. Dependent columns leave some of it short or zero."""
    # Enough for a condition number of 1e11, or in float32 1e6.
    passes = 2 if matrix.dtype == jnp.float64 else 3
    basis, logs = jax.lax.scan(lambda basis, _: whitened(basis), matrix, length=passes)
    return basis, logs.sum()
