"""Names for the leaves of a parameter tree."""

import typing
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

UNNAMED = "theta"


def path_name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or UNNAMED


def named_leaves(tree: PyTree, is_leaf: Callable[[Any], bool] | None = None) -> dict[str, Any]:
    return {path_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree, is_leaf)}


def names_as_written(tree: PyTree, is_leaf: Callable[[Any], bool], path: tuple = ()) -> Iterator[str]:
    """Leaf names in the order the user wrote them; JAX itself sorts the keys of a dict."""
    if isinstance(tree, dict):
        for key, branch in tree.items():
            yield from names_as_written(branch, is_leaf, (*path, jax.tree_util.DictKey(key)))
    else:
        leaves = jax.tree.leaves_with_path(tree, is_leaf)
        yield from (path_name(path + rest) for rest, leaf in leaves if is_leaf(leaf))


def scalar_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """`beta[0, 1]` and so on, one for each entry of a leaf."""
    return [f"{name}[{', '.join(map(str, index))}]" if shape else name for index in np.ndindex(shape)]


def with_named_leaves(template: PyTree, leaves: dict[str, Any]) -> PyTree:
    """A tree of the template's structure, filled by name."""
    return jax.tree.map_with_path(lambda path, _: leaves[path_name(path)], template)


def rebuilt(kind: Any, leaves: dict[str, Any], name: str = "", **kinds: Any) -> Any:
    """The inverse of `named_leaves`, for dicts, and by their annotations for named tuples and modules.

    What has no leaves is None. `kinds` take the place of the outermost annotations.
    """
    if name in leaves:
        return leaves[name]
    prefix = f"{name}." if name else ""
    if not (fields := [leaf.removeprefix(prefix).partition(".")[0] for leaf in leaves if leaf.startswith(prefix)]):
        return None
    kind = next(iter(typing.get_args(kind)), kind)
    if kind in (dict, Any):
        return {field: rebuilt(dict, leaves, prefix + field) for field in fields}
    kinds = kind.__annotations__ | kinds
    return kind(*(kinds[field] and rebuilt(kinds[field], leaves, prefix + field) for field in kind.__annotations__))
