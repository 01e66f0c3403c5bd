"""Random keys, kept as plain words so that they can be saved."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Integer, PRNGKeyArray, UInt32

from .jax_versions import enable_x64

KeyWords = UInt32[Array, " 2"]
_WORD = 2**32
# Threefry-2x32's constants.
ROTATIONS, PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA


def key_of(words: KeyWords) -> PRNGKeyArray:
    """Always a threefry key, whose stream is the same on every device."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def key_words(key: Any) -> KeyWords:
    """The words that any integer or JAX key stands for. An integer's are the same in both precisions."""
    if isinstance(key, int) and not isinstance(key, bool):
        return _words_of_seed(key)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jnp.integer):
        if not isinstance(key, jax.core.Tracer):
            return _words_of_seed(int(key))
        key = _key_of_traced_seed(key)
    elif dtype == jnp.uint32 and shape == (2,):
        key = key_of(key)
    elif dtype is None or shape != () or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be an integer or one JAX key, not {key!r:.60}.")
    return jax.random.bits(key, (2,), jnp.uint32)


def _jax_has_default_streams() -> bool:
    settings = jax.config.values
    return (
        settings["jax_default_prng_impl"] == "threefry2x32"
        and settings.get("jax_threefry_partitionable", True)
        and not settings.get("jax_random_seed_offset")
    )


def _key_of_traced_seed(seed: Integer[Array, ""]) -> PRNGKeyArray:
    if seed.dtype.itemsize == 8 or not _jax_has_default_streams():
        return jax.random.key(seed)
    # JAX drops the sign of a narrow integer, which would make -1 and 2**32 - 1 one seed.
    high = jnp.where(seed < 0, np.uint32(_WORD - 1), np.uint32(0))
    return key_of(jnp.stack([high, seed.astype(jnp.uint32)]))


def _words_of_seed(seed: int) -> KeyWords:
    """What `jax.random.bits` draws from `jax.random.key(seed)` with 64-bit integers, without compiling either."""
    if not -(2**63) <= seed < 2**63:
        seed = int.from_bytes(hashlib.sha256(hex(seed).encode()).digest()[:8], "big", signed=True)
    if not _jax_has_default_streams():
        with enable_x64(True):
            return jax.random.bits(jax.random.key(seed), (2,), jnp.uint32)
    high, low = divmod(seed % _WORD**2, _WORD)
    return jax.device_put(np.array([_threefry(high, low, counter) for counter in range(2)], np.uint32))


def _threefry(high: int, low: int, counter: int) -> int:
    """Threefry-2x32 with 20 rounds (Salmon and others 2011), its two outputs folded into one as JAX does."""
    schedule = (high, low, high ^ low ^ PARITY)
    left, right = high, (counter + low) % _WORD
    for block in range(1, 6):
        for bits in ROTATIONS[(block - 1) % 2]:
            left = (left + right) % _WORD
            right = left ^ ((right << bits | right >> (32 - bits)) % _WORD)
        left = (left + schedule[block % 3]) % _WORD
        right = (right + schedule[(block + 1) % 3] + block) % _WORD
    return left ^ right
