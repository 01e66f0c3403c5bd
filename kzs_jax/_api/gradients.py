"""Posterior expectations and the evidence, with gradients from the score and Fisher identities.

The draws are held fixed and the density moves: d E[f] = E[df] + Cov(f, d log p), and d log Z = E[d log p].
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.arrays import take
from .._base.caution import caution
from .._base.checks import is_traced
from .._base.keys import key_of, key_words
from .._base.tracing import Moment, Traced
from .._problem.model.posterior import floats, require_problem
from .._problem.model.target import point_at
from .._problem.priors.base import FixedSupportPrior, Prior
from .._problem.priors.joint import joint_of
from .._problem.priors.links import in_turn
from .._problem.priors.parameters import as_parameters, finite_coordinates, model_input, to_normal
from .._problem.priors.values import values_of
from .._problem.problem import Problem, as_sampled, log_likelihood_at, with_prepared_noise
from .._results.predictive import pooled_leaves
from .._results.verdict import ConvergenceWarning
from .bridge import Estimate, bridge
from .result import Result
from .run import guarded_run

# A derivative keeps every step of the model, for each row of a batch.
_BATCH = 20


def _map_rows(function: Callable[..., PyTree], rows: PyTree) -> PyTree:
    """`vmap` in batches of bounded memory. Padding the last batch compiles the function once, not twice."""
    count = len(jax.tree.leaves(rows)[0])
    size = -(-count // -(-count // _BATCH))
    index = jnp.minimum(jnp.arange(count + -count % size), count - 1).reshape(-1, size)
    batch = jax.checkpoint(lambda index: jax.vmap(function)(jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], rows)))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], jax.lax.map(batch, index))


def _fixed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def _sampled(problem: Problem, key: Any, result: Result | None, settings: dict[str, Any]) -> Result:
    require_problem(problem)
    if result is None and key is None:
        raise TypeError("Give a key to sample with, or result= with draws from this same problem.")
    if result is not None and settings:
        raise TypeError(f"With result= nothing is sampled, so leave out {', '.join(settings)}.")
    return result or guarded_run(_fixed, problem, key, **_fixed(settings))


def _draws(problem: Problem, result: Result) -> list[Array]:
    # If a chain never found a point where the model runs, no number here could be right.
    sound = jnp.isfinite(result.log_density[..., -1]).all()
    return [jnp.where(sound, stop_gradient(leaf), jnp.nan) for leaf in pooled_leaves(problem, result.draws)]


def _moving_density(problem: Problem, values: list[Array]) -> tuple[PyTree, Float[Array, ""]]:
    """One draw, and its log joint density up to terms that no setting of the problem changes.

    Where a prior's settings move its bounds, its density has no derivative in them. The draw then holds
    still in standard normal coordinates instead, and the settings act through the model. So does a joint prior's.
    """
    if joint_of(problem.prior):
        draw = model_input(problem, finite_coordinates(stop_gradient(to_normal(problem, values))))
        return dict(draw), log_likelihood_at(problem, draw)
    given, log_priors = values_of(problem.prior, values), []

    def moved(number: int, prior: Prior) -> Array:
        value = given[number]
        if isinstance(prior, FixedSupportPrior):
            log_priors.append(prior.log_density(value))
            return prior.typed(value)
        following = prior.from_normal(finite_coordinates(stop_gradient(prior.to_normal(value))))
        return prior.typed(value + (following - stop_gradient(following)))

    parameters = as_parameters(problem, in_turn(problem.prior, moved)[1])
    return parameters, sum(log_priors) + log_likelihood_at(problem, parameters)


def expectation(
    function: Callable[[PyTree], PyTree],
    problem: Problem,
    key: Any = None,
    *,
    result: Result | None = None,
    **settings: Any,
) -> PyTree:
    """The posterior mean of `function(parameters)`, with a gradient that is right up to Monte Carlo error.

    It can be differentiated with respect to the data, the noise, the prior's settings, the model's arrays
    and whatever `function` closes over. It samples with `kzs.run(problem, key, **settings)`, or reuses
    `result`, which must come from this problem at these very values.
    """
    leaves = _draws(problem, _sampled(problem, key, result, settings))
    problem, now = with_prepared_noise(problem), Moment()

    def one(problem: Problem, values: list[Array]) -> tuple[PyTree, Array]:
        parameters, log_density = _moving_density(problem, values)
        return function(parameters), log_density

    # Equal traces share a compiled program, but their derivative rules may differ. So none is ever differentiated.
    if not is_traced(leaves) and not is_traced(traced := now.trace(one, problem, take(leaves, 0))):
        return _compiled_mean(traced, leaves)
    return now.call(_mean, functools.partial(one, problem), leaves)


def _mean(one: Callable[[list[Array]], tuple[PyTree, Array]], leaves: list[Array]) -> PyTree:
    outputs, log_density = _map_rows(one, leaves)
    # These weights are all equal, but their derivative is the centred score.
    weights = jax.nn.softmax(log_density - stop_gradient(log_density))
    return jax.tree.map(lambda output: jnp.tensordot(weights, output.astype(float), 1, precision="highest"), outputs)


_compiled_mean = jax.jit(_mean)


def log_evidence(problem: Problem, key: Any, *, result: Result | None = None, **settings: Any) -> Float[Array, ""]:
    """The log marginal likelihood, with a gradient that is right up to Monte Carlo error.

    The arguments are those of `expectation`. The value comes from bridge sampling to a Student-t mixture (Meng and
    Wong 1996), which needs many more independent draws than parameters. It is NaN if the chains disagree, if its
    standard error is above 0.5, or with fewer than 4k draws. Outside `jit` and `vmap` a warning says which, and also
    tells of an error above 0.1 or a run that has not converged. The gradient is given in any case.
    """
    run_key, bridge_key = jax.random.split(key_of(key_words(key)))
    result = _sampled(problem, run_key, result, settings)
    leaves, problem, now = _draws(problem, result), with_prepared_noise(as_sampled(problem)), Moment()
    coordinates = now.trace(to_normal, problem, take(leaves, 0), floats(problem.size))
    density = now.trace(
        lambda problem, position: point_at(problem, position).log_density, problem, floats(problem.size)
    )
    estimate = _bridged(*_fixed((coordinates, density)), leaves, bridge_key, chains=len(result.log_density))
    if not is_traced(estimate):
        _warn_if_doubtful(estimate, result)
    if not is_traced((coordinates, density)):
        return estimate.value
    log_density = now.call(_map_rows, lambda values: _moving_density(problem, values)[1], leaves)
    return estimate.value + (logsumexp(log_density - stop_gradient(log_density)) - jnp.log(len(log_density)))


@functools.partial(jax.jit, static_argnames="chains")
def _bridged(coordinates: Traced, density: Traced, leaves: list[Array], key: PRNGKeyArray, chains: int) -> Estimate:
    (k,) = coordinates.outputs.shape
    share_key, key = jax.random.split(key)
    # The draws do not say where a whole number's coordinate is in its stretch, or what a field's padding holds.
    u = finite_coordinates(jax.vmap(coordinates)(leaves, jax.random.uniform(share_key, (len(leaves[0]), k))))
    return bridge(functools.partial(_map_rows, density), u.reshape(chains, -1, k), key)


def _warn_if_doubtful(estimate: Estimate, result: Result) -> None:
    doubt = estimate.doubt()
    if not jnp.isnan(estimate.value) and not result.converged:
        doubt = "log_evidence rests on a run that has not converged. Draw more, or pass result=kzs.infer(problem)."
    if doubt is not None:
        caution(doubt, ConvergenceWarning)
