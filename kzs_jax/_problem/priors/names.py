"""A prior over a vector whose entries the model and the user see as a dict of scalars.

A dict of scalar priors is traced one entry at a time, and cannot correlate them. This is traced once.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..._base.arrays import numpy_for
from .base import Normal, Prior
from .quantiles import Values


class NamedPrior(Prior):
    """Its vector is in the sorted order of the names, which is the order of a dict's leaves in JAX."""

    names: eqx.AbstractVar[tuple[str, ...]]
    """In the order that the user wrote them."""
    description: eqx.AbstractVar[str]
    """For the summary, since the user did not write this prior out."""

    def as_dict(self, vector: Values) -> dict[str, Values]:
        return dict(zip(sorted(self.names), entries_of(vector), strict=True))


def entries_of(vector: Values) -> tuple[Values, ...]:
    # XLA would compile all that made the vector again for each entry. It fuses nothing across a scatter,
    # whereas on a CPU it drops an optimization_barrier first.
    return jnp.unstack(jnp.zeros_like(vector).at[np.arange(len(vector))].set(vector, unique_indices=True))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A `NamedPrior`'s dict as one array. A program with thousands of outputs takes minutes to compile."""

    vector: Float[Any, "*batch k"]
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stacked:
    """A tree with some of its scalar leaves as vectors, for the same reason. `groups` has those leaves' numbers."""

    vectors: list[Float[Any, "*batch members"]]
    others: list[Any]
    groups: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(tree: PyTree, vectors: list[Values], groups: list[list[int]]) -> "Stacked":
        (leaves, structure), grouped = jax.tree.flatten(tree), {number for group in groups for number in group}
        others = [None if number in grouped else leaf for number, leaf in enumerate(leaves)]
        return Stacked(vectors, others, tuple(map(tuple, groups)), structure)

    def tree(self) -> PyTree:
        leaves = list(self.others)
        for vector, group in zip(self.vectors, self.groups, strict=True):
            for number, leaf in zip(group, numpy_for(vector).moveaxis(vector, -1, 0), strict=True):
                leaves[number] = leaf
        return jax.tree.unflatten(self.structure, leaves)


def unpacked(tree: PyTree) -> PyTree:
    """With a dict in the place of each `Packed`, and no longer `Stacked`."""

    def entries(node: Any) -> Any:
        if isinstance(node, Stacked):
            return unpacked(node.tree())
        if not isinstance(node, Packed):
            return node
        return dict(zip(sorted(node.names), numpy_for(node.vector).moveaxis(node.vector, -1, 0), strict=True))

    return jax.tree.map(entries, tree, is_leaf=lambda node: isinstance(node, Packed | Stacked))


def is_named(node: Any) -> bool:
    return isinstance(node, NamedPrior)


def spelt_out(tree: PyTree) -> PyTree:
    """The tree in the shape of the parameters: each `NamedPrior` is a dict of scalars, which only hold a place."""
    if not any(map(is_named, jax.tree.leaves(tree, is_leaf=is_named))):
        return tree
    if is_named(tree):
        # The first call may come inside a trace, and the placeholder must hold no tracer.
        with jax.ensure_compile_time_eval():
            return dict.fromkeys(tree.names, Normal(0, 1))
    if type(tree) is dict:
        # JAX would sort the keys.
        return {key: spelt_out(branch) for key, branch in tree.items()}
    return jax.tree.map(spelt_out, tree, is_leaf=is_named)


def gathered(priors: list[Prior], leaves: list[Any]) -> list[Any]:
    """A value for each prior, from one for each leaf of the parameters."""
    values, rest = [], iter(leaves)
    for prior in priors:
        if isinstance(prior, NamedPrior):
            entries = [next(rest) for _ in prior.names]
            xp = numpy_for(entries)
            values.append(xp.stack(xp.broadcast_arrays(*map(xp.asarray, entries)), axis=-1))
        else:
            values.append(next(rest))
    return values
