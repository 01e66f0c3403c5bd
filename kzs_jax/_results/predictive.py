"""Running the model, or another of the same parameters, over posterior or prior draws."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.checks import require_count
from .._base.keys import KeyWords, key_of, key_words
from .._base.trees import named_leaves
from .._base.variables import naming, place_of
from .._problem.data.tree import read_variables
from .._problem.model.posterior import require_problem
from .._problem.noise.base import Noise
from .._problem.priors.parameters import as_model_input, parameter_shapes, prior_draw, with_functions
from .._problem.problem import Problem, predict
from .._problem.user_functions import output_of
from .batches import over_rows

REPLICATES = 200
Forward = Callable[[PyTree], PyTree]


class Predictive(NamedTuple):
    """Each is the data's tree, with one row for each draw.

    For another `forward` they are that model's tree. It has no data, so the last two are None, and so are
    the `observations` unless it is given a `noise`.
    """

    predictions: PyTree
    observations: PyTree
    """The predictions with fresh noise."""
    residuals: PyTree
    """What the noise model takes to be independent; NaN at missing data."""
    log_likelihood: PyTree
    """Each datum's, given all the others, as leave-one-out needs; zero at missing data."""


class Replicates(NamedTuple):
    """The last two are made only for figures."""

    predictive: Predictive
    in_units_of_data: PyTree = None
    sound_residuals: PyTree = None
    """Of the simulated observations: what the residuals would be like if the model were right."""


def require_draws(draws: PyTree) -> None:
    if not all(leaf.size for leaf in jax.tree.leaves(draws)):
        raise ValueError("This result holds no draws yet. Carry it on with kzs.resume.")


def pooled_leaves(problem: Problem, draws: PyTree) -> list[Any]:
    """Each leaf as (chains × draws, ...), in the prior's order, also where `load` has flattened the tree."""
    # A module's functions and plain fields have no axes for chains and draws.
    found = {name: leaf for name, leaf in named_leaves(draws).items() if getattr(leaf, "ndim", 0)}
    wanted = named_leaves(parameter_shapes(problem))
    if {name: leaf.shape[2:] for name, leaf in found.items()} != {name: leaf.shape for name, leaf in wanted.items()}:
        raise ValueError(
            f"The draws' parameters {list(found)} do not match the problem's {list(wanted)} in name or shape. "
            "Pass the problem that made this result, and one run, not a batch."
        )
    require_draws(found)
    return [found[name].reshape(-1, *found[name].shape[2:]) for name in wanted]


def spaced(leaves: list[Any], count: int) -> list[Any]:
    rows = np.unique(np.linspace(0, len(leaves[0]) - 1, require_count(count, "draws", 1)).round().astype(int))
    return [leaf[rows] for leaf in leaves]


def _with_noise(key: PRNGKeyArray, parameters: PyTree, prediction: PyTree, noise: PyTree) -> PyTree:
    parts, structure = jax.tree.flatten(prediction)
    keys = [key] if len(parts) == 1 else list(jax.random.split(key, len(parts)))
    keys = jax.tree.unflatten(structure, keys)
    return jax.tree.map(lambda part, key, model: model.simulate(key, parameters, part), prediction, keys, noise)


def _of_data(for_figures: bool, pointwise: bool, problem: Problem, parameters: PyTree, key: PRNGKeyArray) -> Replicates:
    parameters = as_model_input(problem, parameters)
    prediction = predict(problem, parameters)
    noisy = _with_noise(key, parameters, prediction, problem.noise)

    def left_out(part: Array, data: Array, noise: Noise) -> Array:
        return jnp.where(jnp.isnan(data), 0, noise.left_out(parameters, part, data))

    def residuals(part: Array, values: Array, data: Array, noise: Noise) -> Array:
        return jnp.where(
            jnp.isnan(data), jnp.nan, noise.checked(parameters, part, jnp.where(jnp.isnan(data), jnp.nan, values))
        )

    log_likelihood = jax.tree.map(left_out, prediction, problem.data, problem.noise) if pointwise else None
    own = jax.tree.map(residuals, prediction, problem.data, problem.data, problem.noise)
    predictive = Predictive(prediction, noisy, own, log_likelihood)
    if not for_figures:
        return Replicates(predictive)
    drawn = jax.tree.map(lambda part, noise: noise.in_units_of_data(parameters, part), prediction, problem.noise)
    return Replicates(predictive, drawn, jax.tree.map(residuals, prediction, noisy, problem.data, problem.noise))


def _of_other(forward: Forward, noise: PyTree, problem: Problem, parameters: PyTree, key: PRNGKeyArray) -> Replicates:
    output = output_of(forward, "forward", parameters)
    if not jax.tree.leaves(output):
        raise TypeError(f"forward returns {output!r}. Is its return statement missing?")
    prediction = jax.tree.map_with_path(_as_array, output)
    if noise is None:
        return Replicates(Predictive(prediction, None, None, None))
    # Matched as data would be. They are traced, so only their shapes are checked.
    floats, noise, _ = read_variables(jax.tree.map(lambda part: part + jnp.zeros(()), prediction), noise)
    return Replicates(Predictive(prediction, _with_noise(key, parameters, floats, noise), None, None))


def _as_array(path: tuple[Any, ...], part: Any) -> Array:
    if not isinstance(part, jax.Array | np.ndarray | np.number | np.bool_ | numbers.Number):
        with naming(place_of(path)):
            raise TypeError(
                f"forward returns a {type(part).__name__}. Return arrays, or a dict or another tree of them."
            )
    return jnp.asarray(part)


def replicate(
    problem: Problem,
    leaves: list[Any] | None,
    count: int,
    key: Any,
    forward: Forward | None = None,
    noise: PyTree = None,
    for_figures: bool = False,
    pointwise: bool = True,
) -> Replicates:
    """At the draws in `leaves`, or without them at `count` draws from the prior.

    The log-likelihood can cost more than the model, so figures go without it, as does a call that is not `pointwise`.
    """
    require_problem(problem)
    if forward is None and problem.forward is None:
        raise ValueError("This problem has only a log-likelihood, so there is nothing to predict. Give forward=.")
    if forward is None and noise is not None:
        raise ValueError("noise= is for another model's output. Give forward= too, which may be problem.forward.")
    if forward is not None and not callable(forward):
        raise TypeError(f"forward must be a function from parameters to predictions, not {forward!r:.60}.")
    outputs = (
        partial(_of_data, for_figures, pointwise and not for_figures)
        if forward is None
        else partial(_of_other, forward, noise)
    )

    def one(problem: Problem, values: list[Array] | None, words: KeyWords) -> Replicates:
        if values is not None:
            return outputs(problem, with_functions(problem, values), key_of(words))
        prior_key, noise_key = jax.random.split(key_of(words))
        return outputs(problem, prior_draw(problem, prior_key), noise_key)

    keys = jax.random.split(key_of(key_words(key)), count if leaves is None else len(leaves[0]))
    return over_rows(problem, one, leaves, jax.random.key_data(keys))


def prior_predictive(
    problem: Problem, draws: int = REPLICATES, key: Any = 0, *, forward: Forward | None = None, noise: PyTree = None
) -> Predictive:
    """The model and its noise at `draws` draws from the prior: what the problem expects before it sees the data.

    It needs no sampling, and costs that many model runs. The arguments are those of `predictive`. One key gives the
    same parameters for every `forward`, so `forward=lambda parameters: parameters` shows them.
    """
    return replicate(problem, None, require_count(draws, "draws", 1), key, forward, noise).predictive
