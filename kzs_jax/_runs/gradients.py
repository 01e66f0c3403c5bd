"""Posterior expectations and the evidence, with gradients from the score and Fisher identities.

The draws are held fixed and the density moves: d E[f] = E[df] + Cov(f, d log p), and d log Z = E[d log p].
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PyTree

from .._base.arrays import matmul
from .._base.keys import key_of, key_words
from .._base.tracing import Moment
from .._problem.parameters import as_parameters, to_normal
from .._problem.posterior import require_problem
from .._problem.prior_links import in_turn
from .._problem.prior_values import values_of
from .._problem.priors import FixedSupportPrior, Prior
from .._problem.problem import Problem, log_likelihood_at, with_prepared_noise
from .._problem.target import point_at
from .._results.predictive import pooled_leaves
from .._results.result import Result
from .run import guarded_run

_BRIDGE_ITERATIONS = 100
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


def _draws(problem: Problem, key: Any, result: Result | None, settings: dict[str, Any]) -> list[Array]:
    require_problem(problem)
    if result is None and key is None:
        raise TypeError("Give a key to sample with, or result= with draws from this same problem.")
    if result is not None and settings:
        raise TypeError(f"With result= nothing is sampled, so leave out {', '.join(settings)}.")
    result = result or guarded_run(_fixed, problem, key, **_fixed(settings))
    # If a chain never found a point where the model runs, no number here could be right.
    sound = jnp.isfinite(result.log_density[..., -1]).all()
    return [jnp.where(sound, stop_gradient(leaf), jnp.nan) for leaf in pooled_leaves(problem, result.draws)]


def _moving_density(problem: Problem, values: list[Array]) -> tuple[PyTree, Float[Array, ""]]:
    """One draw, and its log joint density up to terms that no setting of the problem changes.

    Where a prior's settings move its bounds, its density has no derivative in them. The draw then holds
    still in standard normal coordinates instead, and the settings act through the model.
    """
    given, log_priors = values_of(problem.prior, values), []

    def moved(number: int, prior: Prior) -> Array:
        value = given[number]
        if isinstance(prior, FixedSupportPrior):
            log_priors.append(prior.log_density(value))
            return prior.typed(value)
        following = prior.from_normal(_finite(stop_gradient(prior.to_normal(value))))
        return prior.typed(value + (following - stop_gradient(following)))

    parameters = as_parameters(problem, in_turn(problem.prior, moved)[1])
    return parameters, sum(log_priors) + log_likelihood_at(problem, parameters)


def _finite(u: Array) -> Array:
    """A draw that was rounded onto a bound has infinite coordinates."""
    return jnp.nan_to_num(u, nan=0.0, posinf=8.0, neginf=-8.0)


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
    leaves = _draws(problem, key, result, settings)
    problem = with_prepared_noise(problem)

    def one(values: list[Array]) -> tuple[PyTree, Array]:
        parameters, log_density = _moving_density(problem, values)
        return function(parameters), log_density

    outputs, log_density = Moment().call(_map_rows, one, leaves)
    # These weights are all equal, but their derivative is the centred score.
    weights = jax.nn.softmax(log_density - stop_gradient(log_density))
    return jax.tree.map(lambda output: jnp.tensordot(weights, output.astype(float), 1, precision="highest"), outputs)


def log_evidence(problem: Problem, key: Any, *, result: Result | None = None, **settings: Any) -> Float[Array, ""]:
    """The log marginal likelihood, with a gradient that is right up to Monte Carlo error.

    The arguments are those of `expectation`. The value comes from bridge sampling to a Gaussian (Meng and
    Wong 1996), which needs many more independent draws than parameters, and is NaN with fewer than 4k draws.
    The gradient needs no such number.
    """
    run_key, bridge_key = jax.random.split(key_of(key_words(key)))
    leaves = _draws(problem, run_key, result, settings)
    problem = with_prepared_noise(problem)
    now = Moment()
    log_density = now.call(_map_rows, lambda values: _moving_density(problem, values)[1], leaves)
    change = logsumexp(log_density - stop_gradient(log_density)) - jnp.log(len(log_density))
    return stop_gradient(now.call(_bridge, _fixed(problem), leaves, bridge_key)) + change


def _bridge(problem: Problem, leaves: list[Array], key: Array) -> Float[Array, ""]:
    k, half = problem.size, len(leaves[0]) // 2
    if half < 2 * k:
        return jnp.full((), jnp.nan)
    # A whole number's coordinate may be anywhere in that value's stretch.
    shares = jax.random.uniform(jax.random.fold_in(key, 1), (len(leaves[0]), k))
    u = _finite(jax.vmap(lambda values, share: to_normal(problem, values, share))(leaves, shares))
    # Fitting the Gaussian and judging it on the same draws would bias the estimate.
    fitting, judged = u[:half], u[half : 2 * half]
    mean = fitting.mean(axis=0)
    factor = jnp.linalg.cholesky(matmul((fitting - mean).T, fitting - mean) / (half - 1))
    points = jnp.concatenate([judged, mean + matmul(jax.random.normal(key, (half, k)), factor.T)])
    white = solve_triangular(factor, (points - mean).T, lower=True)
    log_gaussian = -jnp.sum(white**2, axis=0) / 2 - jnp.log(jnp.diag(factor)).sum()
    log_density = _map_rows(lambda position: point_at(problem, position).log_density, points)
    at_posterior, at_gaussian = jnp.split(log_density - log_gaussian, 2)

    def improve(_: Array, estimate: Array) -> Array:
        towards, back = (
            jax.nn.log_sigmoid(at_gaussian - estimate),
            jax.nn.log_sigmoid(estimate - at_posterior),
        )
        return estimate + logsumexp(towards) - logsumexp(back)

    return jax.lax.fori_loop(0, _BRIDGE_ITERATIONS, improve, jnp.median(at_posterior))
