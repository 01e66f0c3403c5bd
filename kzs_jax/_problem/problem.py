"""A Bayesian inverse problem: model, prior, data and noise."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._base.caution import caution
from .._base.checks import as_pytree
from .._base.reading import float_type
from .._base.trees import names_as_written
from .noise import HALF_LOG_TWO_PI, Errors, Noise
from .noise_settings import Data
from .observations import as_data
from .parameters import from_normal, priors_of, size_of, to_normal
from .prior_names import spelt_out
from .prior_tree import as_prior_tree, is_distribution
from .user_functions import call, doubt_dict_order


class Problem(eqx.Module):
    """What to infer, and from what.

    Args:
        forward: Parameters to predictions shaped like `data`: a JAX function, an Equinox module or an
            `ExternalModel`. A run that gives NaN or infinity counts as failed and is rejected.
        prior: A prior, or any pytree of them. The model gets the same tree, with arrays for leaves.
        data: The observations. NaN marks a missing value.
        noise: The error model, such as `GaussianNoise(sd=0.1)`.
        log_likelihood: Parameters to a scalar, in place of `forward`, `data` and `noise`.
    """

    forward: Any
    prior: PyTree
    data: Any
    noise: Any
    log_likelihood: Any
    _names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        forward: Callable[[PyTree], ArrayLike] | None = None,
        prior: PyTree = None,
        data: ArrayLike | None = None,
        noise: Noise | None = None,
        *,
        log_likelihood: Callable[[PyTree], ArrayLike] | None = None,
    ):
        self.prior = as_prior_tree(prior)
        self._names = tuple(names_as_written(spelt_out(prior), is_distribution))
        if not self.size:
            raise ValueError("prior holds no parameters. Give a prior, or a dict of them.")
        if len(set(self._names)) < len(self._names):
            raise ValueError(f"Two parameters share a name among {self._names}. Rename one.")
        if log_likelihood is not None:
            if not callable(log_likelihood) or any(part is not None for part in (forward, data, noise)):
                raise ValueError("Give either a log_likelihood function, or forward, data and noise.")
            doubt_dict_order(log_likelihood, "log_likelihood", prior)
            self.log_likelihood = as_pytree(log_likelihood)
            self.forward = self.data = self.noise = None
            return
        if not callable(forward):
            raise TypeError(f"forward must be a function from parameters to predictions, not {forward!r:.60}.")
        if not isinstance(noise, Noise):
            raise TypeError(f"noise must be a noise model such as GaussianNoise(sd=0.1), not {noise!r:.60}.")
        doubt_dict_order(forward, "The model", prior)
        self.forward, self.log_likelihood = as_pytree(forward), None
        self.data = as_data(data)
        self.noise = noise.matched(self.data, data)
        self.noise.check_data(self.data)

    @property
    def size(self) -> int:
        """k, the number of scalar parameters."""
        return size_of(self)

    def from_normal(self, u: Float[Array, " k"]) -> PyTree:
        """The parameters at standard normal coordinates `u`. A normal draw of `u` gives a prior draw."""
        return from_normal(self, u)

    def to_normal(self, parameters: PyTree) -> Float[Array, " k"]:
        """The inverse of `from_normal`."""
        return to_normal(self, parameters)


def parameter_names(problem: Problem) -> tuple[str, ...]:
    """In the order of the prior as it was written."""
    return problem._names


def require_current_precision(problem: Problem) -> None:
    """Warn of a problem whose numbers were rounded to float32 before float64 was switched on."""
    # The arrays inside a user's function or distribution are theirs to choose.
    own_arrays = {
        "prior": [value for prior in priors_of(problem) for value in vars(prior).values()],
        "data": [problem.data],
        "noise": [] if problem.noise is None else list(vars(problem.noise).values()),
    }
    stale = [
        part
        for part, values in own_arrays.items()
        if any(isinstance(value, jax.Array) and value.dtype == np.float32 for value in values)
    ]
    if stale and float_type() == np.float64:
        caution(
            f"JAX is set to float64, but this problem holds numbers rounded to float32 in its {' and '.join(stale)}. "
            'Rebuild the priors, the noise and the Problem after jax.config.update("jax_enable_x64", True).'
        )


def with_prepared_noise(problem: Problem) -> Problem:
    """With the work done once that every evaluation of the noise would repeat."""
    if problem.noise is None:
        return problem
    return eqx.tree_at(lambda p: p.noise, problem, problem.noise.prepared(problem.data))


def predict(problem: Problem, parameters: PyTree) -> Data:
    prediction = call(problem.forward, "The model", parameters)
    if prediction.shape != problem.data.shape and not prediction.size == problem.data.size == 1:
        raise ValueError(
            f"The model returns shape {prediction.shape}, but the data have shape {problem.data.shape}. "
            "Make the two match: one prediction for each datum, missing ones included."
        )
    return prediction.reshape(problem.data.shape)


def errors_at(problem: Problem, parameters: PyTree, prediction: Data) -> Errors:
    """The errors of a prediction, zero at missing data."""
    errors = problem.noise.errors(parameters, prediction, problem.data)
    return Errors(*(jnp.where(jnp.isnan(problem.data), 0, part) for part in errors))


def pointwise_log_likelihood(problem: Problem, errors: Errors) -> Data:
    return jnp.where(jnp.isnan(problem.data), 0, -(errors.residual**2) / 2 - errors.log_scale - HALF_LOG_TWO_PI)


def log_likelihood_at(problem: Problem, parameters: PyTree) -> Float[Array, ""]:
    if problem.forward is not None:
        errors = errors_at(problem, parameters, predict(problem, parameters))
        return pointwise_log_likelihood(problem, errors).sum()
    value = call(problem.log_likelihood, "log_likelihood", parameters)
    if value.size != 1:
        raise ValueError(f"log_likelihood must return one number, not shape {value.shape}. Sum over the data.")
    return value.reshape(())
