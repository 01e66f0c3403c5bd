"""The user's inputs as arrays with a row for each data set, and the data sets' labels."""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.trees import named_leaves

Label = int | str


def _is_written_out(node: Any) -> bool:
    """A list of plain values, or of such lists, is meant as an array and not as a tree."""
    return isinstance(node, range) or (
        isinstance(node, list)
        and all(map(np.isscalar, jax.tree.leaves(node)))
        and not any(type(x) is dict for x in node)
    )


def _arrays(leaf: Any) -> PyTree:
    if hasattr(leaf, "columns") and all(isinstance(name, str) for name in leaf.columns):
        return {name: _arrays(leaf[name]) for name in leaf.columns}
    if isinstance(leaf, np.ma.MaskedArray):
        return np.ma.filled(leaf.astype(float), np.nan)
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        raise TypeError("inputs cannot hold JAX keys. Give jax.random.key_data(keys), or a seed for each data set.")
    try:
        array = np.array(leaf)
    except ValueError:
        raise ValueError("inputs holds records of unequal length. Pad them with NaN to one length.") from None
    return array.astype(str) if array.dtype == object and all(isinstance(x, str) for x in array.flat) else array


def as_inputs(inputs: PyTree) -> PyTree:
    arrays = jax.tree.map(_arrays, inputs, is_leaf=_is_written_out)
    shapes = {name: leaf.shape for name, leaf in named_leaves(arrays).items()}
    if len(lengths := {shape[:1] for shape in shapes.values()}) != 1 or lengths & {(), (0,)}:
        found = f"their shapes are {shapes!r:.200}" if len(shapes) != 1 else f"its shape is {shapes.popitem()[1]}"
        raise ValueError(
            f"Each array in inputs needs a first axis with a row for each data set, but {found}. Stack the data sets, "
            "with NaN after the shorter records, and keep what they all share inside make_problem."
        )
    return arrays


def count_of(inputs: PyTree) -> int:
    return len(jax.tree.leaves(inputs)[0])


def row_of(inputs: PyTree, index: int) -> PyTree:
    """A copy, since `make_problem` may write to it."""
    return jax.tree.map(lambda leaf: row.copy() if isinstance(row := leaf[index], np.ndarray) else row, inputs)


def as_labels(labels: Sequence[Any] | None, inputs: PyTree, count: int) -> tuple[Label, ...]:
    """By default those of pandas' rows, if they tell the data sets apart."""
    indices = [list(leaf.index) for leaf in jax.tree.leaves(inputs) if hasattr(leaf, "iloc")]
    if any(index != indices[0] and set(index) == set(indices[0]) for index in indices):
        raise ValueError("The tables in inputs list the data sets in different orders. Sort them alike.")
    if labels is None:
        labels = indices[0] if indices and len(set(map(str, indices[0]))) == count else range(count)
    found = tuple(int(label) if isinstance(label, int | np.integer) else str(label) for label in labels)
    if isinstance(labels, str) or len(found) != count:
        raise ValueError(f"labels must list a name for each of the {count:,} data sets, not {labels!r:.60}.")
    if (repeated := collections.Counter(map(str, found)).most_common(1)[0])[1] > 1:
        raise ValueError(f"The label {repeated[0]!r} stands {repeated[1]} times. Give each data set its own.")
    return found
