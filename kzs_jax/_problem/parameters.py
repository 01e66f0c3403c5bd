"""From standard normal coordinates to the tree of parameters that a model expects, and back."""

import math
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.reading import float_type
from .prior_names import NamedPrior, spelt_out
from .prior_tree import is_prior
from .prior_values import values_of
from .priors import Prior


class HasPrior(Protocol):
    @property
    def prior(self) -> PyTree: ...


def size_of(problem: HasPrior) -> int:
    return sum(math.prod(prior.shape) for prior in priors_of(problem))


def from_normal(problem: HasPrior, u: Float[Array, " k"]) -> PyTree:
    return as_parameters(problem, _values_at(problem, u))


def to_normal(problem: HasPrior, parameters: PyTree) -> Float[Array, " k"]:
    pairs = zip(priors_of(problem), values_of(problem.prior, parameters, stacked=True), strict=True)
    return jnp.concatenate([prior.to_normal(value).ravel() for prior, value in pairs])


def priors_of(problem: HasPrior) -> list[Prior]:
    return [node for node in jax.tree.leaves(problem.prior, is_leaf=is_prior) if is_prior(node)]


def _values_at(problem: HasPrior, u: Float[Array, " k"]) -> list[Array]:
    """An array for each prior."""
    priors = priors_of(problem)
    pieces = jnp.split(u, np.cumsum([math.prod(prior.shape) for prior in priors])[:-1].tolist())
    return [prior.from_normal(piece.reshape(prior.shape)) for prior, piece in zip(priors, pieces, strict=True)]


def as_parameters(problem: HasPrior, values: list[Array]) -> PyTree:
    """The tree that the model expects, from an array for each prior."""
    rest = iter(values)

    def parameters(node: Any) -> PyTree:
        if isinstance(node, NamedPrior):
            return node.as_dict(next(rest))
        return next(rest) if is_prior(node) else node

    return jax.tree.map(parameters, problem.prior, is_leaf=is_prior)


def prior_description(problem: HasPrior) -> str:
    """Empty unless a prior was read from a file."""
    return " ".join(prior.description for prior in priors_of(problem) if isinstance(prior, NamedPrior))


def log_prior(problem: HasPrior, parameters: PyTree) -> Float[Array, ""]:
    """The prior's normalised log density at one draw, in the parameters' own units."""
    return _log_density(problem, values_of(problem.prior, parameters))


def arrays_and_log_prior(problem: HasPrior, u: Float[Array, " k"]) -> tuple[PyTree, Float[Array, ""]]:
    """`parameter_arrays` and their `log_prior`, without taking a vector apart only to put it together again."""
    values = _values_at(problem, u)
    return eqx.filter(as_parameters(problem, values), eqx.is_array), _log_density(problem, values)


def _log_density(problem: HasPrior, values: list[Array]) -> Float[Array, ""]:
    pairs = zip(priors_of(problem), values, strict=True)
    return sum((prior.log_density(value) for prior, value in pairs), jnp.zeros(()))


def parameter_arrays(problem: HasPrior, u: Float[Array, "*batch k"]) -> PyTree:
    """`from_normal` over leading axes, without the tree's functions."""
    if u.ndim > 1:
        return jax.vmap(lambda row: parameter_arrays(problem, row))(u)
    return eqx.filter(from_normal(problem, u), eqx.is_array)


def parameter_shapes(problem: HasPrior) -> PyTree:
    return jax.eval_shape(
        lambda u: parameter_arrays(problem, u), jax.ShapeDtypeStruct((size_of(problem),), float_type())
    )


def with_functions(problem: HasPrior, arrays: PyTree) -> PyTree:
    """The tree that the model expects, from one draw's arrays."""
    leaves, tree = iter(jax.tree.leaves(arrays)), spelt_out(problem.prior)
    return jax.tree.map(lambda node: next(leaves) if is_prior(node) else node, tree, is_leaf=is_prior)
