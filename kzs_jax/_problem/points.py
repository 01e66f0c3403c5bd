"""A user's parameter values, matched to the priors by name and label."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.checks import is_traced
from .._base.labels import Axis, aligned, has_labels
from .._base.reading import Floats, on_device, read, read_axes
from .._base.trees import named_leaves
from .prior_tree import is_prior
from .priors import Prior

if TYPE_CHECKING:
    from .problem import Problem


def _named_priors(problem: "Problem") -> dict[str, Prior]:
    return {name: node for name, node in named_leaves(problem.prior, is_prior).items() if is_prior(node)}


def _is_value(node: Any) -> bool:
    return eqx.is_array_like(node) or has_labels(node)


def _by_name(problem: "Problem", values: PyTree) -> list[Any] | None:
    """A value for each prior, if `values` has the prior's structure or its names."""
    structure: Any
    nodes, structure = jax.tree.flatten(problem.prior, is_leaf=is_prior)
    try:
        return [value for node, value in zip(nodes, structure.flatten_up_to(values), strict=True) if is_prior(node)]
    except (ValueError, TypeError):
        if hasattr(type(values), "iloc"):
            values = dict(values.items())
    # As with a dict for a named tuple, or an OrderedDict in another order.
    given = {name: value for name, value in named_leaves(values).items() if _is_value(value)}
    names = _named_priors(problem)
    return [given[name] for name in names] if given.keys() == names.keys() else None


def _in_order(prior: Prior, value: Any, name: str, chains: int = 0) -> Floats:
    array, axes = read(value, name), prior._axes
    if axes and chains and array.ndim > len(axes):
        axes = (Axis(chains), *axes)
    return aligned(array, read_axes(value), axes, name, "its prior")


def values_of(problem: "Problem", parameters: PyTree) -> list[Array]:
    """One draw's array for each prior. `parameters` is its tree, with or without functions, or a list of its arrays."""
    priors = _named_priors(problem)
    is_flat = type(parameters) in (list, tuple) and len(parameters) == len(priors) and all(map(_is_value, parameters))
    values = parameters if is_flat else _by_name(problem, parameters)
    if values is None:
        raise ValueError(f"The parameters must have the prior's structure, with a value for each of {problem._names}.")
    arrays = []
    for (name, prior), value in zip(priors.items(), values, strict=True):
        array = on_device(_in_order(prior, value, f"The value for {name!r}"))
        if array.shape != prior.shape:
            if array.size != 1 and array.squeeze().shape != tuple(size for size in prior.shape if size != 1):
                raise ValueError(f"The value for {name!r} has shape {array.shape}. Give its prior's, {prior.shape}.")
            array = jnp.resize(array, prior.shape)
        arrays.append(array)
    return arrays


@eqx.filter_jit
def _coordinates(priors: list[Prior], values: list[Array], chains: int) -> tuple[Float[Array, "chains k"], Array]:
    """With whether each prior's coordinates are all finite."""
    columns = [
        jax.vmap(prior.to_normal)(jnp.broadcast_to(value, (chains, *prior.shape))).reshape(chains, -1)
        for prior, value in zip(priors, values, strict=True)
    ]
    return jnp.concatenate(columns, axis=1), jnp.stack([jnp.isfinite(column).all() for column in columns])


def to_positions(problem: "Problem", start: PyTree, chains: int) -> Float[Array, "chains k"]:
    """One point for all chains, or one for each, in standard normal coordinates."""
    priors, given = _named_priors(problem), _by_name(problem, start)
    if given is None:
        raise ValueError(f"start must have the prior's structure, with a value for each of {problem._names}.")
    values = []
    for (name, prior), value in zip(priors.items(), given, strict=True):
        array = _in_order(prior, value, f"start for {name!r}", chains)
        if array.shape not in (prior.shape, (chains, *prior.shape)):
            raise ValueError(
                f"start for {name!r} has shape {array.shape}. Give {prior.shape} for all chains, "
                f"or {(chains, *prior.shape)} for one point each."
            )
        values.append(on_device(array))
    positions, finite = _coordinates(list(priors.values()), values, chains)
    if not is_traced(finite) and not np.asarray(finite).all():
        name = list(priors)[np.asarray(finite).argmin()]
        raise ValueError(f"start for {name!r} is not finite or not strictly inside the prior's bounds. Move it inside.")
    return positions
