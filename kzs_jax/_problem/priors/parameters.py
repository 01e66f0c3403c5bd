"""From standard normal coordinates to the tree of parameters that a model expects, and back."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._base.reading import float_type
from ..._base.restacking import with_entries
from .alike import group_values, groups_of, over_group
from .base import Prior
from .conditional import Fixed, kind_of, size
from .discrete import Discrete
from .joint import ByName, Draw, joint_of
from .links import at_normal, filled, in_turn, lone_pieces, pieces_of, priors_in
from .names import NamedPrior, Stacked, spelt_out
from .periodic import Periodic
from .tree import is_prior
from .values import named_priors, values_of

# With fewer, stacking them takes no time to compile.
_MANY_SCALARS = 16


class HasPrior(Protocol):
    @property
    def prior(self) -> PyTree: ...


def size_of(problem: HasPrior) -> int:
    return sum(map(size, priors_of(problem)))


def prior_numbers(problem: HasPrior) -> Int[np.ndarray, " k"]:
    """Which prior each coordinate belongs to."""
    counts = list(map(size, priors_of(problem)))
    return np.repeat(np.arange(len(counts)), counts)


def angle_coordinates(problem: HasPrior) -> Int[np.ndarray, "angles 2"]:
    """Where the two coordinates of each `Periodic` value are."""
    is_periodic = np.array([kind_of(prior) is Periodic for prior in priors_of(problem)])
    return np.flatnonzero(is_periodic[prior_numbers(problem)]).reshape(-1, 2)


def from_normal(problem: HasPrior, u: Float[Array, " k"]) -> PyTree:
    return as_parameters(problem, _values_at(problem, u))


def _values_at(problem: HasPrior, u: Float[Array, " k"]) -> list[Array]:
    if joint_of(problem.prior):
        return jax.tree.leaves(dict(model_input(problem, u)))
    return at_normal(problem.prior, u)[1]


def model_input(problem: HasPrior, u: Float[Array, " k"]) -> PyTree:
    """`from_normal`, but a joint prior gives its whole `Draw`."""
    if joint := joint_of(problem.prior):
        return joint.from_normal(_by_name(problem.prior, pieces_of(priors_of(problem), u)))
    return from_normal(problem, u)


def at_position(function: Callable[[PyTree], PyTree], problem: HasPrior, u: Float[Array, " k"]) -> PyTree:
    """`function` of the `model_input`. Many scalars that it stacks compile as if they had been one array."""
    priors = [] if joint_of(problem.prior) else priors_of(problem)
    groups = [group for group in groups_of(priors) if not isinstance(priors[group[0]], Discrete)]
    if len(numbers := [number for group in groups for number in group]) < _MANY_SCALARS:
        return function(model_input(problem, u))
    values = dict(enumerate(_values_at(problem, u)))

    def of_entries(entries: Sequence[Array]) -> PyTree:
        return function(as_parameters(problem, list((values | dict(zip(numbers, entries, strict=True))).values())))

    vector = jnp.concatenate([group_values(priors, group, u) for group in groups])
    return with_entries(of_entries, [values[number] for number in numbers], vector)


def as_model_input(problem: HasPrior, parameters: PyTree) -> PyTree:
    joint = joint_of(problem.prior)
    return joint.at(parameters) if joint and not isinstance(parameters, Draw) else parameters


def prior_draw(problem: HasPrior, key: PRNGKeyArray) -> PyTree:
    if (joint := joint_of(problem.prior)) and joint.has_factor:
        return dict(joint.simulate(key))
    return from_normal(problem, jax.random.normal(key, (size_of(problem),)))


def _by_name(tree: PyTree, arrays: list[Array]) -> ByName:
    """For a joint prior, whose tree is a flat dict."""
    return dict(zip(sorted(tree), arrays, strict=True))


def to_normal(problem: HasPrior, parameters: PyTree, shares: Float[Array, " k"] | None = None) -> Float[Array, " k"]:
    """Many coordinates give one whole number, or one field. `shares` chooses among them; by default the middle."""
    pieces = coordinates(problem.prior, values_of(problem.prior, parameters, stacked=True), shares)
    return jnp.concatenate(pieces)


def finite_coordinates(u: Array) -> Array:
    """A draw that was rounded onto a bound has infinite coordinates."""
    return jnp.nan_to_num(u, nan=0.0, posinf=8.0, neginf=-8.0)


def coordinates(tree: PyTree, values: list[Array], shares: Float[Array, " k"] | None = None) -> list[Array]:
    """A flat array for each prior."""
    if joint := joint_of(tree):
        parts = None if shares is None else _by_name(tree, pieces_of(priors_in(tree), shares))
        return jax.tree.leaves(joint.to_normal(_by_name(tree, values), parts))
    pieces, start = [], 0
    for prior, value in zip(*_given(tree, values), strict=True):
        if shares is not None:
            pieces.append(prior._across(value, shares[start : start + size(prior)].reshape(prior.normal_shape)).ravel())
        else:
            pieces.append(prior.to_normal(value).ravel())
        start += size(prior)
    return pieces


def _given(tree: PyTree, values: list[Array]) -> tuple[list[Prior], list[Array]]:
    def value_of(number: int, prior: Prior) -> Array:
        return prior.from_normal(jnp.zeros(0)) if isinstance(prior, Fixed) else prior.typed(values[number])

    return in_turn(tree, value_of)[0], values


def priors_of(problem: HasPrior) -> list[Prior]:
    return priors_in(problem.prior)


def as_parameters(problem: HasPrior, values: list[Array]) -> PyTree:
    """The tree that the model expects, from an array for each prior."""
    return filled(problem.prior, values)


def fixed_names(problem: HasPrior) -> list[str]:
    """Of the parameters that may have constant entries: those with no coordinates, or a model's Cholesky factors."""
    priors = named_priors(problem.prior).items()
    if joint_of(problem.prior):
        return [name for name, prior in priors if size(prior) < math.prod(prior.shape)]
    return [name for name, prior in priors if kind_of(prior) is Fixed]


def prior_description(problem: HasPrior) -> str:
    """Empty unless a prior was read from a file."""
    return " ".join(prior.description for prior in priors_of(problem) if isinstance(prior, NamedPrior))


def log_prior(problem: HasPrior, parameters: PyTree) -> Float[Array, ""]:
    """The prior's normalised log density at one draw, in the parameters' own units."""
    values = values_of(problem.prior, parameters)
    if joint := joint_of(problem.prior):
        return joint.at(_by_name(problem.prior, values)).log_prior
    pairs = zip(*_given(problem.prior, values), strict=True)
    return sum((prior.log_density(value) for prior, value in pairs), jnp.zeros(()))


def arrays_and_log_prior(problem: HasPrior, u: Float[Array, " k"]) -> tuple[PyTree, Float[Array, ""]]:
    """`parameter_arrays`, with each named prior's entries `Packed` and like priors `Stacked`, and their `log_prior`."""
    if joint_of(problem.prior):
        draw = model_input(problem, u)
        return dict(draw), draw.log_prior
    (priors, values), groups = at_normal(problem.prior, u), groups_of(own := priors_of(problem))
    densities = [priors[i]._log_density_at(piece, values[i]) for i, piece in lone_pieces(own, groups, u).items()]
    densities += [over_group(lambda p, at: p._log_density_at(at, p.from_normal(at)), own, g, u).sum() for g in groups]
    arrays, vectors = _arrays(problem, values, packed=True), [group_values(own, group, u) for group in groups]
    return Stacked.of(arrays, vectors, groups) if groups else arrays, sum(densities, jnp.zeros(()))


def parameter_arrays(problem: HasPrior, u: Float[Array, "*batch k"], packed: bool = False) -> PyTree:
    """`from_normal` over leading axes, without the tree's functions and plain fields."""
    if u.ndim > 1:
        return jax.vmap(lambda row: parameter_arrays(problem, row, packed))(u)
    return _arrays(problem, _values_at(problem, u), packed)


def _arrays(problem: HasPrior, values: list[Array], packed: bool = False) -> PyTree:
    """`as_parameters`, with None for each leaf that is not inferred."""
    priors = jax.tree.map(lambda node: node if is_prior(node) else None, problem.prior, is_leaf=is_prior)
    return filled(priors, values, packed)


def parameter_shapes(problem: HasPrior) -> PyTree:
    return jax.eval_shape(
        lambda u: parameter_arrays(problem, u), jax.ShapeDtypeStruct((size_of(problem),), float_type())
    )


def with_functions(problem: HasPrior, arrays: PyTree) -> PyTree:
    """The tree that the model expects, from one draw's arrays."""
    leaves, tree = iter(jax.tree.leaves(arrays)), spelt_out(problem.prior)
    return jax.tree.map(lambda node: next(leaves) if is_prior(node) else node, tree, is_leaf=is_prior)
