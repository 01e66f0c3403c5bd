"""Argument checks that stand aside when a value is traced, since it cannot be read then."""

import functools
import numbers
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(value: Any, name: str) -> Float[Array, "..."]:
    """`value` in JAX's current float type. Masked entries become NaN."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        if value is None or (not is_traced(value) and np.iscomplexobj(value)):
            raise TypeError
        # Constants stay readable inside a caller's jit, so that they are still checked.
        with jax.ensure_compile_time_eval():
            return jnp.asarray(value if is_traced(value) else np.asarray(value, dtype=float), dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r:.80}.") from error


def require(holds: Callable[..., Any], message: str, *values: Any) -> None:
    """Raise `ValueError` unless `holds` is true of every entry. `message` is formatted with the offenders."""
    if is_traced(values):
        return
    arrays = np.broadcast_arrays(*(np.asarray(value) for value in values))
    broken = np.flatnonzero(~np.asarray(holds(*arrays)))
    if broken.size:
        where = f" (entry {broken[0]})" if arrays[0].size > 1 else ""
        raise ValueError(message.format(*(f"{array.flat[broken[0]]:g}" for array in arrays)) + where + ".")


def require_positive(value: Any, name: str) -> None:
    require(lambda x: (x > 0) & np.isfinite(x), f"{name} must be positive and finite, but is {{}}", value)


def require_finite(value: Any, name: str) -> None:
    require(np.isfinite, f"{name} must be finite, but is {{}}", value)


def require_count(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_share(value: float, name: str) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")


def require_covariance(cov: Float[Array, "n n"], name: str) -> None:
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {cov.shape}.")
    require_finite(cov, name)
    if is_traced(cov):
        return
    matrix = np.asarray(cov)
    sd = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-5 * np.outer(sd, sd)):
        raise ValueError(f"{name} must be symmetric and positive definite. Pass (cov + cov.T) / 2.")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} is not positive definite: its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Correct it, or add a small variance to its diagonal."
        ) from None


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """A plain function as a pytree without leaves, so that whatever holds it can pass through `jax.jit`."""
    if not jax.tree_util.all_leaves([function]):
        return function
    # JAX must hash it, and a dataclass instance, for one, has no hash of its own.
    return jax.tree_util.Partial(function if isinstance(function, Hashable) else functools.partial(function))
