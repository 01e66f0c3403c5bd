"""Small array tools that the moves and samplers share."""

from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .checks import is_traced

Tree = TypeVar("Tree")

# GPUs and TPUs round float32 products by default, which a Hastings correction cannot afford.
matmul = partial(jnp.matmul, precision="highest")
# The most numbers that a stage holds in one array.
MOST_VALUES = 2**25


def product(first: Any, second: Any) -> Any:
    """`matmul`, which on the host is NumPy's."""
    return matmul(first, second) if is_traced((first, second)) else np.matmul(first, second)


def numpy_for(*trees: PyTree) -> Any:
    """`jax.numpy` for traced values, and otherwise NumPy, where a small operation compiles nothing."""
    return jnp if is_traced(trees) else np


def on_host(tree: Tree) -> Tree:
    """As NumPy arrays, unless traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def floats_like(reference: Array, *values: Any) -> list[Any]:
    """Constants of the reference's type, which are NumPy's unless it is traced."""
    return [numpy_for(reference).asarray(value, reference.dtype) for value in values]


# The next four make arrays on the host, where they compile nothing. They stand wherever a JAX array may.
def int32(value: int) -> Any:
    return np.int32(value)


def host_array(values: Any, dtype: Any = None) -> Any:
    return np.asarray(values, dtype)


def flag(value: bool) -> Any:
    return np.bool_(value)


def host_zeros(shape: int | tuple[int, ...], dtype: Any) -> Any:
    return np.zeros(shape, dtype)


def select(condition: Bool[Array, "*leading"], chosen: Tree, otherwise: Tree) -> Tree:
    """`where` over two trees whose leaves all start with the condition's axes."""
    xp = numpy_for(condition, chosen, otherwise)

    def pick(first: Array, second: Array) -> Array:
        return xp.where(condition.reshape(condition.shape + (1,) * (first.ndim - condition.ndim)), first, second)

    return jax.tree.map(pick, chosen, otherwise)


def take(tree: Tree, rows: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: Tree, rows: Int[Array, " count"], values: PyTree) -> Tree:
    """Write rows, dropping those past the end. Skipping a write this way spares the copy that `cond` makes."""
    if is_traced((tree, rows, values)):
        return jax.tree.map(lambda leaf, new: jnp.asarray(leaf).at[rows].set(new, mode="drop"), tree, values)

    def written(leaf: Any, new: Any) -> np.ndarray:
        leaf, inside = np.array(leaf), np.asarray(rows) < len(leaf)
        leaf[np.asarray(rows)[inside]] = np.asarray(new)[inside]
        return leaf

    return jax.tree.map(written, tree, values)


def put_row(tree: Tree, row: Int[Array, ""], values: PyTree) -> Tree:
    """On the host it writes in place, so the tree must be the caller's own."""
    if is_traced((tree, row, values)):
        return jax.tree.map(lambda leaf, new: jax.lax.dynamic_update_index_in_dim(leaf, new, row, 0), tree, values)
    jax.tree.map(lambda leaf, new: leaf.__setitem__(row, new), tree, values)
    return tree


def joined(parts: list[Any]) -> Any:
    """Trees of one structure, end to end along each leaf's first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def stacked(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


def merged(tree: Tree) -> Tree:
    """The first two axes of each leaf as one."""
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), tree)


def in_groups(tree: Tree, size: int) -> Tree:
    """The inverse of `merged`."""
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // size, size, *leaf.shape[1:]), tree)


def padded(rows: Any, multiple: int) -> Any:
    """With the last row repeated up to a multiple."""
    missing = -len(rows) % multiple
    return rows[np.minimum(np.arange(len(rows) + missing), len(rows) - 1)] if missing else rows


def equal_batch(count: int, most: int) -> int:
    """A size for equal batches with as little padding as may be, since padding is run and counted."""
    least = -(-count // most)
    return -(-count // min(range(least, 2 * least + 1), key=lambda batches: -count % batches))


def largest_divisor(count: int, most: int) -> int:
    """A size for equal groups. A remainder would compile their function twice."""
    return max(size for size in range(1, max(1, min(most, count)) + 1) if count % size == 0)
