"""Random keys, kept as plain words so that they can be saved."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, UInt32

KeyWords = UInt32[Array, " 2"]


def key_of(words: KeyWords) -> PRNGKeyArray:
    """Always a threefry key, whose stream is the same on every device."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def key_words(key: Any) -> KeyWords:
    """The words that any integer or JAX key stands for."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        key = jax.random.key(int(key))
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jnp.integer):
        key = jax.random.key(key)
    elif dtype == jnp.uint32 and shape == (2,):
        key = key_of(key)
    elif dtype is None or shape != () or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be an integer or one JAX key, not {key!r:.60}.")
    return jax.random.bits(key, (2,), jnp.uint32)
