"""Control flow that runs in Python on concrete values, and is compiled on traced ones.

A stage is written once with these. Called from the host, it is a series of small programs around one compiled
model. Called under `jit`, it is a single program.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .arrays import Tree, put_row
from .checks import is_traced


def repeat(goes_on: Callable[[Tree], Any], update: Callable[[Tree], Tree], value: Tree) -> Tree:
    if is_traced(value):
        return jax.lax.while_loop(goes_on, update, value)
    while goes_on(value):
        value = update(value)
    return value


def times(count: Any, update: Callable[[Any, Tree], Tree], value: Tree) -> Tree:
    """`update(index, value)` for each index below `count`."""
    if is_traced((count, value)):
        return jax.lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), update, value)
    for index in np.arange(int(count), dtype=np.int32):
        value = update(index, value)
    return value


def when(condition: Any, update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` if the condition holds.

    As a loop of at most one pass, this updates buffers in place, and under `vmap` it is skipped when no
    member needs it. `lax.cond` does neither.
    """
    if not is_traced(condition):
        return update(value) if condition else value
    return jax.lax.while_loop(lambda c: c[0], lambda c: (jnp.zeros((), bool), update(c[1])), (condition, value))[1]


def stacked(function: Callable[[Any, Tree], PyTree], given: Tree, rows: int, filled: Any = None) -> PyTree:
    """`function(index, given)` for each index below `rows`, along a new first axis. Rows from `filled` on are zero."""
    if is_traced(given):
        if filled is None:
            return jax.lax.map(lambda index: function(index, given), jnp.arange(rows, dtype=jnp.int32))
        shapes = jax.eval_shape(function, jnp.int32(0), given)
        empty = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(
            jnp.int32(0), filled, lambda index, tree: put_row(tree, index, function(index, given)), empty
        )
    outputs = [function(index, given) for index in np.arange(rows if filled is None else int(filled), dtype=np.int32)]

    def stack(*leaves: Any) -> np.ndarray:
        whole = np.zeros((rows, *leaves[0].shape), leaves[0].dtype)
        np.stack(leaves, out=whole[: len(leaves)])
        return whole

    return jax.tree.map(stack, *outputs)
