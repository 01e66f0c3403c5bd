"""Argument checks that stand aside when a value is traced, since it cannot be read then."""

import functools
import numbers
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .reading import Floats, float_type, in_float32, on_device, read, rounded


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(value: Any, name: str) -> Float[Array, "..."]:
    """A copy of `value` in JAX's current float type. Missing entries become NaN."""
    array = read(value, name)
    require_no_overflow(array, name)
    return on_device(array)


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


def require_no_overflow(value: Any, name: str) -> None:
    message = f"{name} holds {{}}, which overflows {in_float32('choose other units')}"
    require(lambda x: np.isinf(x) | ~np.isinf(rounded(x)), message, value)


def require_no_underflow(value: Any, name: str) -> None:
    """For a value that must stay above zero. XLA reads anything below the least normal number as zero."""
    message = f"{name} holds {{}}, which rounds to zero {in_float32('choose other units')}"
    require(lambda x: ~((x > 0) & (x < np.finfo(float_type()).tiny)), message, value)


def require_count(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_share(value: float, name: str) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")


def covariance_factor(cov: Floats, name: str) -> Floats:
    """The lower Cholesky factor in JAX's current float type, or an error that says why there is none."""
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(
            f"{name} must be a square matrix, but has shape {cov.shape}. "
            "For independent entries, give their standard deviations instead of a covariance."
        )
    if is_traced(cov):
        return jnp.linalg.cholesky(cov)
    import scipy.linalg  # Slow to import, and most problems have no covariance.

    require_finite(cov, name)
    require_no_overflow(cov, name)
    matrix = np.asarray(cov)
    require_no_underflow(np.diag(matrix), name)
    sd = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-5 * np.outer(sd, sd)):
        raise ValueError(f"{name} must be symmetric and positive definite. Pass (cov + cov.T) / 2.")
    try:
        # NumPy would factor in float64, and so pass a matrix that JAX then turns into NaN.
        return scipy.linalg.cholesky(rounded(matrix / 2 + matrix.T / 2), lower=True)
    except np.linalg.LinAlgError:
        smallest, remedy = np.linalg.eigvalsh(matrix)[0], "add a small variance to its diagonal"
        ending = f" {in_float32(remedy)}" if smallest > 0 else f". Correct it, or {remedy}"
        raise ValueError(
            f"{name} is not positive definite: its smallest eigenvalue is {smallest:.3g}"
            f"{', too small' if smallest > 0 else ''}{ending}."
        ) from None


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """A plain function as a pytree without leaves, so that whatever holds it can pass through `jax.jit`."""
    if not jax.tree_util.all_leaves([function]):
        return function
    # JAX must hash it, and a dataclass instance, for one, has no hash of its own.
    return jax.tree_util.Partial(function if isinstance(function, Hashable) else functools.partial(function))
