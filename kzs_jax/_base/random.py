"""Random numbers as a pure function of a key, a stream and a position in the stream.

This is Threefry-2x32 (Salmon and others 2011), which `jax.random` uses too. JAX runs its rounds on a CPU as a loop
of small kernels, once for every split and draw. Written out, they are one kernel: five times as fast, and quicker
to compile.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .compiling import quick
from .keys import PARITY, ROTATIONS, KeyWords

Bits = UInt32[Array, "*shape"]
# Generation g draws from stream g. These lie beyond any generation, and take a count on top.
START, ARCHIVE, ROUGHNESS, SCATTER, SKETCH, CHOICES = (np.uint32(2**31 + 2**24 * number) for number in range(6))


def random_bits(key: KeyWords, stream: Any, shape: tuple[int, ...]) -> Bits:
    words = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(PARITY))
    size = math.prod(shape)
    first = jnp.full(size, jnp.asarray(stream, jnp.uint32) + words[0])
    second = jax.lax.iota(jnp.uint32, size) + words[1]
    for block in range(1, 6):
        for rotation in ROTATIONS[(block - 1) % 2]:
            first = jax.lax.add(first, second)
            left, right = np.uint32(rotation), np.uint32(32 - rotation)
            rotated = jax.lax.bitwise_or(jax.lax.shift_left(second, left), jax.lax.shift_right_logical(second, right))
            second = jax.lax.bitwise_xor(rotated, first)
        first = jax.lax.add(first, words[block % 3])
        second = jax.lax.add(second, words[(block + 1) % 3] + np.uint32(block))
    # XLA copies all of this into each kernel that reads some of the bits, even past an optimisation barrier. It never
    # copies a division, so they are divided by a 1 that it cannot see through.
    one = jax.lax.min(words[0] | np.uint32(1), np.uint32(1))
    return jax.lax.div(first ^ second, one).reshape(shape)


def unit_interval(bits: Bits) -> Float[Array, "*shape"]:
    """Uniform numbers strictly between 0 and 1, in float32 too."""
    kept = 32 if jnp.result_type(float) == jnp.float64 else 23
    return ((bits >> (32 - kept)).astype(float) + 0.5) * 2.0**-kept


def as_normal(bits: Bits, kept: int = 23, dtype: Any = jnp.float32) -> Float[Array, "*shape"]:
    """Standard normal numbers from the highest bits. Single precision is much the quicker, and reaches 5.3 sds."""
    signed = ((bits >> (32 - kept)).astype(dtype) + 0.5) * 2.0 ** (1 - kept) - 1
    return (2**0.5 * jax.lax.erf_inv(signed)).astype(float)


def pick(uniform: Float[Array, "*shape"], weights: Float[Array, " options"]) -> Int[Array, "*shape"]:
    """For each uniform number, an option in proportion to its weight."""
    edges = jnp.cumsum(weights)
    return jnp.sum(uniform[..., None] * edges[-1] >= edges[:-1], axis=-1, dtype=jnp.int32)


def normal(key: KeyWords, stream: Any, count: Any, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """The `count`th set of normal numbers of one of the named streams."""
    # `sample` and a jitted `run` compile this with different options, and float32's last bit would part their draws.
    return as_normal(random_bits(key, stream + jnp.asarray(count, jnp.uint32), shape), dtype=float)


@quick
def prior_draws(
    key: KeyWords, count: Any = 0, stream: Any = ARCHIVE, *, shape: tuple[int, ...]
) -> Float[Array, "*shape"]:
    return normal(key, stream, count, shape)
