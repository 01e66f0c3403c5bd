"""Scalar priors of one family go through a trace together, so a dict of hundreds compiles as one array does."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import numpy_for
from .base import Prior
from .conditional import Linked, size
from .names import NamedPrior

Group = list[int]
# Fewer compile as soon one by one.
_FEWEST = 4


def groups_of(priors: list[Prior]) -> list[Group]:
    """The numbers of those that differ only in the values of their settings."""
    groups: list[tuple[Any, Group]] = []
    for number, prior in enumerate(priors):
        if prior.shape or prior.normal_shape or isinstance(prior, Linked | NamedPrior):
            continue
        leaves, structure = jax.tree.flatten(prior)
        if leaves and all(map(eqx.is_array, leaves)):
            kind = structure, [(leaf.shape, leaf.dtype) for leaf in leaves]
            group = next((members for other, members in groups if other == kind), [])
            groups += [(kind, group)] * (not group)
            group.append(number)
    return [group for _, group in groups if len(group) >= _FEWEST]


def over_group(
    function: Callable[[Prior, Array], Array], priors: list[Prior], group: Group, u: Float[Array, " k"]
) -> Float[Array, " members"]:
    """`function(prior, its coordinate)` for each member."""
    places = np.cumsum([size(prior) for prior in priors])[group] - 1
    together = jax.tree.map(
        lambda *settings: numpy_for(settings).stack(settings), *(priors[number] for number in group)
    )
    return jax.vmap(function)(together, u[places])


def group_values(priors: list[Prior], group: Group, u: Float[Array, " k"]) -> Float[Array, " members"]:
    return over_group(lambda prior, own: prior.from_normal(own), priors, group, u)


def grouped(priors: list[Prior]) -> list[Prior]:
    """If a trace leaves their settings concrete, each group's become one argument of the program, and not hundreds."""
    return [priors[number] for group in groups_of(priors) for number in group]
