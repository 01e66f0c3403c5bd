"""Going through a tree of priors in an order that gives each `Conditional` the parameters that it reads."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._base.checks import is_traced
from ..._base.trees import named_leaves
from .alike import Group, group_values, groups_of
from .base import Prior, is_prior
from .conditional import Conditional, Fixed, Linked, size
from .discrete import Categorical, Integer
from .names import NamedPrior, Packed, entries_of
from .sources import as_prior, is_distribution

# A tree's settings are checked at this many prior draws, or as many as hold this many values.
_CHECKED_DRAWS, _CHECKED_VALUES = 1000, 2**20


def priors_in(tree: PyTree) -> list[Prior]:
    return [node for node in jax.tree.leaves(tree, is_leaf=is_prior) if is_prior(node)]


def filled(tree: PyTree, values: list[Any], packed: bool = False) -> PyTree:
    """The tree that the model expects, from a value for each prior."""
    rest = iter(values)

    def parameters(node: Any) -> PyTree:
        if isinstance(node, NamedPrior):
            return Packed(next(rest), node.names) if packed else node.as_dict(next(rest))
        return next(rest) if is_prior(node) else node

    return jax.tree.map(parameters, tree, is_leaf=is_prior)


class _TooEarly(Exception):
    """A parameter was read before its turn."""


class _Pending:
    """Holds the place of a parameter whose turn has not come."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise _TooEarly

    __array__ = __getitem__ = __neg__ = __abs__ = __float__ = __lt__ = __gt__ = __le__ = __ge__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = __rpow__ = _refuse
    __truediv__ = __rtruediv__ = __matmul__ = __rmatmul__ = _refuse


def _given(function: Callable[[PyTree], Any], tree: PyTree, values: list[Any]) -> Prior:
    prior = function(filled(tree, values))
    if not is_distribution(prior) or isinstance(prior, Conditional | Linked):
        raise TypeError(
            f"it returns {type(prior).__name__}, which is not a prior. Return one such as kzs.Normal(...), or "
            "kzs.Fixed(value) for a value that the others determine"
        )
    return as_prior(prior)


def in_turn(tree: PyTree, value_of: Callable[[int, Prior], Array]) -> tuple[list[Prior], list[Array]]:
    """Each prior as the others' values make it, and its own value, which is `value_of(its number, it)`."""
    priors = priors_in(tree)
    values: list[Any] = [_Pending()] * len(priors)
    for number in np.argsort([getattr(prior, "turn", -1) for prior in priors], stable=True).tolist():
        if isinstance(link := priors[number], Linked):
            priors[number] = _given(link.function, tree, values)._padded_to(link.normal_shape)
        values[number] = value_of(number, priors[number])
    return priors, values


def pieces_of(priors: list[Prior], u: Float[Array, " k"]) -> list[Array]:
    """Each prior's coordinates, in their shape."""
    pieces = jnp.split(u, np.cumsum([size(prior) for prior in priors])[:-1].tolist())
    return [piece.reshape(prior.normal_shape) for prior, piece in zip(priors, pieces, strict=True)]


def lone_pieces(priors: list[Prior], groups: list[Group], u: Float[Array, " k"]) -> dict[int, Array]:
    """By number, those of the priors that are in no group. The others would only take time to trace."""
    grouped, sizes = {number for group in groups for number in group}, [size(prior) for prior in priors]
    numbers = [number for number in range(len(priors)) if number not in grouped]
    own = u[np.flatnonzero(np.repeat(np.isin(np.arange(len(priors)), numbers), sizes))] if groups else u
    return dict(zip(numbers, pieces_of([priors[number] for number in numbers], own), strict=True)) if numbers else {}


def at_normal(tree: PyTree, u: Float[Array, " k"]) -> tuple[list[Prior], list[Array]]:
    groups = groups_of(priors := priors_in(tree))
    pieces = lone_pieces(priors, groups, u)
    known: dict[int, Array] = {}
    for group in groups:
        known.update(zip(group, entries_of(group_values(priors, group, u)), strict=True))

    def value_of(number: int, prior: Prior) -> Array:
        if number in known:
            return known[number]
        value = prior.from_normal(pieces[number])
        if number not in links or not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        # No check can see settings that are traced. Where they are impossible, the model's run should fail.
        return jnp.where(jnp.isnan(jax.lax.stop_gradient(prior._log_density_at(pieces[number], value))), jnp.nan, value)

    links = {number for number, prior in enumerate(priors) if isinstance(prior, Linked)}
    return in_turn(tree, value_of)


def linked(tree: PyTree) -> PyTree:
    """With each `Conditional` given its turn and its shape."""

    def is_link(node: Any) -> bool:
        return isinstance(node, Conditional | Linked)

    def unplaced(node: Any) -> Any:
        return Linked(node.function, Fixed(0), turn=0) if is_link(node) else node

    if not any(map(is_link, jax.tree.leaves(tree, is_leaf=is_distribution))):
        return tree
    tree = jax.tree.map(unplaced, tree, is_leaf=is_distribution)
    names = [name for name, node in named_leaves(tree, is_prior).items() if is_prior(node)]
    priors = priors_in(tree)
    jax.eval_shape(lambda: _place(tree, priors, names))
    return _with_priors(tree, _checked(_with_priors(tree, priors), names))


def _with_priors(tree: PyTree, priors: list[Prior]) -> PyTree:
    rest = iter(priors)
    return jax.tree.map(lambda node: next(rest) if is_prior(node) else node, tree, is_leaf=is_prior)


def _place(tree: PyTree, priors: list[Prior], names: list[str]) -> None:
    """Replaces each link in `priors`. One that cannot be called yet is tried again when another has had its turn."""

    def example(prior: Prior) -> Array:
        return jax.jit(lambda u: prior.from_normal(u))(jnp.zeros(prior.normal_shape))

    waiting = {number: prior for number, prior in enumerate(priors) if isinstance(prior, Linked)}
    values = [_Pending() if number in waiting else example(prior) for number, prior in enumerate(priors)]
    for turn in range(len(waiting)):
        errors: dict[str, Exception] = {}
        for number, link in waiting.items():
            try:
                given = _given(link.function, tree, values)
                break
            except Exception as error:  # JAX reports a value that is not an array through many exception types.
                errors[names[number]] = error
        else:
            _explain(errors)
        del waiting[number]
        priors[number] = Linked(link.function, given, turn)
        values[number] = example(given)


def _explain(errors: dict[str, Exception]) -> NoReturn:
    for name, error in errors.items():
        causes = (error, error.__cause__)
        if not any(isinstance(cause, _TooEarly) or _Pending.__name__ in str(cause) for cause in causes):
            reason = (str(error).strip().splitlines() or [""])[0].rstrip(".")
            raise TypeError(
                f"The Conditional prior for {name!r} failed with {type(error).__name__}: {reason}. Its function gets "
                "the parameters as the model does, and must use jax.numpy and kzs's or NumPyro's priors."
            ) from error
    raise ValueError(
        f"The Conditional priors for {list(errors)} depend on themselves or on one another in a circle. "
        "Give one of them a prior that does not."
    )


def _checked(tree: PyTree, names: list[str]) -> list[Prior]:
    """The priors, once their settings have been tried at prior draws, and with their choices counted."""
    priors = priors_in(tree)
    links = {number: prior for number, prior in enumerate(priors) if isinstance(prior, Linked)}
    k = sum(map(size, priors))

    def look(u: Array) -> dict[int, tuple[Array, Array]]:
        (given, values), pieces = at_normal(tree, u), pieces_of(priors, u)
        return {
            number: (
                jnp.isfinite(given[number]._log_density_at(pieces[number], values[number]))
                & jnp.isfinite(values[number]).all(),
                choices_of(given[number]),
            )
            for number in links
        }

    draws = np.random.default_rng(0).normal(size=(int(np.clip(_CHECKED_VALUES // max(k, 1), 2, _CHECKED_DRAWS)), k))
    if is_traced(seen := jax.jit(jax.vmap(look))(draws)):
        return priors
    for number, link in sorted(links.items(), key=lambda item: item[1].turn):
        sound, choices = map(np.asarray, seen[number])
        if not sound.all():
            raise ValueError(
                f"The Conditional prior for {names[number]!r} has impossible settings, such as a negative scale or "
                f"low above high, in {1 - sound.mean():.1%} of the prior's draws. Narrow the priors that it reads."
            )
        priors[number] = Linked(link.function, link, link.turn, int(choices.max()))
    return priors


def choices_of(prior: Prior) -> Array:
    if isinstance(prior, Integer):
        return prior.count.max()
    return jnp.asarray(prior.probabilities.shape[-1] if isinstance(prior, Categorical) else 0)
