"""A user's parameter values, matched to a tree of priors by name and label."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._base.labels import Axis, aligned, has_labels
from ..._base.reading import Floats, on_device, read, read_axes
from ..._base.trees import named_leaves
from .base import Prior
from .conditional import Fixed, kind_of
from .names import gathered, spelt_out
from .tree import is_prior


def named_priors(tree: PyTree) -> dict[str, Prior]:
    return {name: node for name, node in named_leaves(tree, is_prior).items() if is_prior(node)}


def _is_value(node: Any) -> bool:
    return eqx.is_array_like(node) or has_labels(node)


def by_name(tree: PyTree, values: PyTree) -> list[Any] | None:
    """A value for each prior, if `values` has the prior's structure or its names."""
    leaves = _leaves_by_name(spelt_out(tree), values)
    return None if leaves is None else gathered(list(named_priors(tree).values()), leaves)


def _leaves_by_name(tree: PyTree, values: PyTree) -> list[Any] | None:
    names = named_priors(tree)
    # Values that follow from the others are never read, and so may be left out.
    spare = {name: np.zeros(prior.shape) for name, prior in names.items() if kind_of(prior) is Fixed}
    if type(tree) is type(values) is dict:
        values = {name: spare[name] for name in tree if name in spare} | values
    structure: Any
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_prior)
    try:
        return [value for node, value in zip(nodes, structure.flatten_up_to(values), strict=True) if is_prior(node)]
    except (ValueError, TypeError):
        if hasattr(type(values), "iloc"):
            values = dict(values.items())
    # As with a dict for a named tuple, or an OrderedDict in another order.
    given = spare | {name: value for name, value in named_leaves(values).items() if _is_value(value)}
    return [given[name] for name in names] if given.keys() == names.keys() else None


def in_order(prior: Prior, value: Any, name: str, chains: int = 0) -> Floats:
    array, axes = read(value, name), prior._axes
    if axes and chains and array.ndim > len(axes):
        axes = (Axis(chains), *axes)
    return aligned(array, read_axes(value), axes, name, "its prior")


def values_of(tree: PyTree, parameters: PyTree, *, stacked: bool = False) -> list[Array]:
    """One draw's array for each prior. `parameters` is its tree, with or without functions, or a list of its arrays.

    With `stacked`, a lone prior may have several draws along leading axes.
    """
    priors, names = named_priors(tree), tuple(named_priors(spelt_out(tree)))
    is_flat = type(parameters) in (list, tuple) and len(parameters) == len(names) and all(map(_is_value, parameters))
    values = gathered(list(priors.values()), parameters) if is_flat else by_name(tree, parameters)
    if values is None:
        raise ValueError(f"The parameters must have the prior's structure, with a value for each of {names}.")
    arrays = []
    for (name, prior), value in zip(priors.items(), values, strict=True):
        array = on_device(in_order(prior, value, f"The value for {name!r}"))
        own_axes = array.shape[array.ndim - len(prior.shape) :] if stacked and len(priors) == 1 else array.shape
        if own_axes != prior.shape:
            if array.size != 1 and array.squeeze().shape != tuple(size for size in prior.shape if size != 1):
                raise ValueError(f"The value for {name!r} has shape {array.shape}. Give its prior's, {prior.shape}.")
            array = jnp.resize(array, prior.shape)
        arrays.append(array)
    return arrays
