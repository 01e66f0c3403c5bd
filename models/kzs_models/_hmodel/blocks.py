"""Work that is independent from day to day, done a block of days at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

_BLOCK_DAYS = 640

Result = TypeVar("Result")


def in_blocks(function: Callable[..., Result], *daily: Any) -> Result:
    """`function(*daily)`, for an elementwise function of trees whose leaves have one value per day.

    Intermediate values then stay in the cache. The loop also keeps XLA from fusing the transposes that
    `vmap` puts around a daily scan into the arithmetic, which would stop it from being vectorised.
    """
    days = len(jax.tree.leaves(daily)[0])
    count = -(-days // _BLOCK_DAYS)
    length = -(-days // count)

    def split(series: jax.Array) -> jax.Array:
        return jnp.pad(series, (0, count * length - days), mode="edge").reshape(count, length)

    # Reverse differentiation would otherwise compile a kernel for each intermediate value that it stores.
    recomputed = jax.checkpoint(function, prevent_cse=False)
    blocks = jax.lax.map(lambda block: recomputed(*block), jax.tree.map(split, daily))
    return jax.tree.map(lambda series: series.reshape(-1)[:days], blocks)
