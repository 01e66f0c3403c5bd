"""Running the model, or any function of the parameters, over posterior draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.checks import require_count
from .._base.compiling import optimised
from .._base.keys import key_of, key_words
from .._base.tally import current_tally
from .._base.tracing import Traced
from .._base.trees import named_leaves
from .._external import Journal, notice_models, recording
from .._problem.parameters import parameter_shapes, with_functions
from .._problem.posterior import Posterior
from .._problem.problem import Problem, errors_at, pointwise_log_likelihood, predict

_BATCH = 20


class Predictive(NamedTuple):
    """One row for each draw, shaped like the data."""

    predictions: Float[np.ndarray, "draws *data"]
    observations: Float[np.ndarray, "draws *data"]
    """The predictions with fresh noise."""
    residuals: Float[np.ndarray, "draws *data"]
    """What the noise model takes to be independent; NaN at missing data."""
    log_likelihood: Float[np.ndarray, "draws *data"]


def require_draws(draws: PyTree) -> None:
    if not all(leaf.size for leaf in jax.tree.leaves(draws)):
        raise ValueError("This result holds no draws yet. Carry it on with kzs.resume.")


def pooled_leaves(problem: Problem, draws: PyTree) -> list[Any]:
    """Each leaf as (chains × draws, ...), in the prior's order, also where `load` has flattened the tree."""
    found = named_leaves(draws)
    wanted = named_leaves(parameter_shapes(problem))
    if {name: leaf.shape[2:] for name, leaf in found.items()} != {name: leaf.shape for name, leaf in wanted.items()}:
        raise ValueError(
            f"The draws' parameters {list(found)} do not match the problem's {list(wanted)} in name or shape. "
            "Pass the problem that made this result, and one run, not a batch."
        )
    require_draws(draws)
    return [found[name].reshape(-1, *found[name].shape[2:]) for name in wanted]


def spaced(leaves: list[Any], count: int) -> list[Any]:
    rows = np.unique(np.linspace(0, len(leaves[0]) - 1, require_count(count, "draws", 1)).round().astype(int))
    return [leaf[rows] for leaf in leaves]


def map_rows(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """`vmap` in batches of bounded memory. Padding the last batch compiles the function once, not twice."""
    count = len(jax.tree.leaves(rows)[0])
    # An outside model is better served by one batch, with no padding.
    size = count if (tally := current_tally.get()) and tally.is_outside else -(-count // -(-count // _BATCH))
    index = jnp.minimum(jnp.arange(count + -count % size), count - 1).reshape(-1, size)
    batch = jax.checkpoint(lambda index: jax.vmap(function)(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], rows)))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], jax.lax.map(batch, index))


def run_afresh(problem: Problem, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(problem, *arguments)`, compiled, with the user's functions as they are now."""
    with recording(Journal()) as journal:
        traced = Posterior(problem).trace(function, *arguments)
        notice_models(traced.jaxpr)
        if journal.in_use:
            # Only now does `map_rows` know it.
            traced = Posterior(problem).trace(function, *arguments)
        return jax.tree.map(np.asarray, _called(traced, arguments))


@optimised
def _called(function: Traced, arguments: tuple[PyTree, ...]) -> PyTree:
    return function(*arguments)


def _predict_rows(problem: Problem, leaves: list[Array], key: Array) -> tuple[Array, ...]:
    def one(values: list[Array], key: Array) -> tuple[Array, ...]:
        parameters = with_functions(problem, values)
        prediction = predict(problem, parameters)
        errors = errors_at(problem, parameters, prediction)
        residual = jnp.where(jnp.isnan(problem.data), jnp.nan, errors.residual)
        noisy = problem.noise.simulate(key, parameters, prediction)
        return prediction, noisy, residual, pointwise_log_likelihood(problem, errors)

    return map_rows(one, leaves, jax.random.split(key_of(key), len(leaves[0])))


def predict_draws(problem: Problem, leaves: list[Any], key: Any) -> Predictive:
    if problem.forward is None:
        raise ValueError("This problem has only a log-likelihood, so there is nothing to predict.")
    return Predictive(*run_afresh(problem, _predict_rows, leaves, key_words(key)))
