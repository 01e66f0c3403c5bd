"""Small array and control-flow tools that the moves and samplers share."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

Tree = TypeVar("Tree")

# GPUs and TPUs round float32 products by default, which a Hastings correction cannot afford.
matmul = partial(jnp.matmul, precision="highest")


def select(condition: Bool[Array, "*leading"], chosen: Tree, otherwise: Tree) -> Tree:
    """`where` over two trees whose leaves all start with the condition's axes."""

    def pick(first: Array, second: Array) -> Array:
        return jnp.where(condition.reshape(condition.shape + (1,) * (first.ndim - condition.ndim)), first, second)

    return jax.tree.map(pick, chosen, otherwise)


def take(tree: Tree, rows: Int[Array, "..."] | int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: Tree, rows: Int[Array, " count"], values: PyTree) -> Tree:
    """Write rows, dropping those past the end. Skipping a write this way spares the copy that `cond` makes."""
    return jax.tree.map(lambda leaf, new: leaf.at[rows].set(new, mode="drop"), tree, values)


def when(condition: Bool[Array, ""], update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` if the condition holds.

    As a loop of at most one pass, this updates buffers in place, and under `vmap` it is skipped when no
    member needs it. `lax.cond` does neither.
    """
    return jax.lax.while_loop(lambda c: c[0], lambda c: (jnp.zeros((), bool), update(c[1])), (condition, value))[1]
