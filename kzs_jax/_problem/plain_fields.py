"""The leaves of a prior's tree that are not inferred, such as a network's activations and its dropout rate."""

import dataclasses
from typing import Any

import jax
from jaxtyping import PyTree

from .._base.trees import named_leaves, path_name
from .priors.base import is_prior
from .problem import Problem


@dataclasses.dataclass(frozen=True)
class PlainFields:
    """They are kept apart from the draws, which must be arrays alone to pass through `jit` and to be saved."""

    by_name: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)

    def restored(self, arrays: PyTree) -> PyTree:
        """The whole tree, from one that has None in their places."""
        if not self.by_name:
            return arrays

        def leaf_at(path: tuple[Any, ...], leaf: Any) -> Any:
            return self.by_name.get(path_name(path)) if leaf is None else leaf

        return jax.tree.map_with_path(leaf_at, arrays, is_leaf=lambda node: node is None)


def plain_fields(problem: Problem) -> PlainFields:
    """`jax.jit` makes an array of each number in its arguments, and those cannot be kept."""
    leaves = named_leaves(problem.prior, is_prior).items()
    return PlainFields({name: leaf for name, leaf in leaves if not (is_prior(leaf) or isinstance(leaf, jax.Array))})
