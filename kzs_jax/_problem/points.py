"""A user's starting points, in standard normal coordinates."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.checks import is_traced
from .._base.reading import on_device
from .priors.conditional import kind_of
from .priors.discrete import Discrete
from .priors.links import priors_in
from .priors.parameters import coordinates
from .priors.values import by_name, in_order, named_priors
from .problem import Problem, parameter_names


@eqx.filter_jit
def _coordinates(tree: PyTree, values: list[Array], chains: int) -> tuple[Float[Array, "chains k"], Array]:
    pairs = zip(priors_in(tree), values, strict=True)
    rows = [jnp.broadcast_to(value, (chains, *prior.shape)) for prior, value in pairs]
    columns = jax.vmap(lambda row: coordinates(tree, row))(rows)
    return jnp.concatenate(columns, axis=1), jnp.stack([jnp.isfinite(column).all() for column in columns])


def point_count(problem: Problem, start: PyTree) -> int:
    """How many points there are along a first axis; 1 if there is none, or if `start` is malformed."""
    pairs = zip(named_priors(problem.prior).values(), by_name(problem.prior, start) or (), strict=False)
    return max((len(value) for prior, value in pairs if np.ndim(value) > len(prior.shape)), default=1)


def coordinates_of(problem: Problem, start: PyTree, chains: int) -> tuple[Float[Array, "chains k"], Array]:
    """With whether each prior's coordinates are all finite."""
    priors, given = named_priors(problem.prior), by_name(problem.prior, start)
    if given is None:
        raise ValueError(f"start must have the prior's structure, with a value for each of {parameter_names(problem)}.")
    values = []
    for (name, prior), value in zip(priors.items(), given, strict=True):
        array = in_order(prior, value, f"start for {name!r}", chains)
        if array.shape not in (prior.shape, (chains, *prior.shape)):
            raise ValueError(
                f"start for {name!r} has shape {array.shape}. Give {prior.shape} for all chains, "
                f"or {(chains, *prior.shape)} for one point each."
            )
        values.append(on_device(array))
    return _coordinates(problem.prior, values, chains)


def to_positions(problem: Problem, start: PyTree, chains: int) -> Float[Array, "chains k"]:
    """One point for all chains, or one for each, in standard normal coordinates."""
    priors, (positions, finite) = named_priors(problem.prior), coordinates_of(problem, start, chains)
    if not is_traced(finite) and not np.asarray(finite).all():
        name = list(priors)[np.asarray(finite).argmin()]
        if issubclass(kind_of(priors[name]), Discrete):
            raise ValueError(f"start for {name!r} is not a whole number that its prior allows. Give one that it does.")
        raise ValueError(f"start for {name!r} is not finite or not strictly inside the prior's bounds. Move it inside.")
    return positions
