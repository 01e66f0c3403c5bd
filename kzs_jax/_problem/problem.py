"""A Bayesian inverse problem: model, prior, data and noise."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._base.arrays import numpy_for
from .._base.caution import caution
from .._base.checks import as_pytree
from .._base.reading import float_type
from .._base.trees import names_as_written
from .._base.variables import Place, naming, parts_at, place_of
from .data.layout import Labels, Layout, Variable
from .data.tree import is_noise, read_variables
from .noise.base import HALF_LOG_TWO_PI, Errors, Noise
from .noise.settings import Data
from .priors.field_tree import with_settings_apart
from .priors.joint import joint_of
from .priors.names import spelt_out
from .priors.parameters import angle_coordinates, as_model_input, from_normal, priors_of, size_of, to_normal
from .priors.tree import as_prior_tree, is_distribution
from .user_functions import as_output, call, doubt_dict_order, output_of

# In all, and for each parameter. With fewer, steps that use the residuals save more than those cost.
_MANY_DATA, _MANY_EACH = 100_000, 4000


class Problem(eqx.Module):
    """What to infer, and from what.

    Args:
        forward: Parameters to predictions shaped like `data`: a JAX function, an Equinox module or an
            `ExternalModel`. A run that gives NaN or infinity counts as failed and is rejected.
        prior: A prior, or any pytree of them. The model gets the same tree, with arrays for leaves.
        data: The observations: an array, or a tree of them such as `{"head": h, "flow": q}`, which `forward`
            then returns too. NaN marks a missing value.
        noise: The error model, such as `GaussianNoise(sd=0.1)`: one for all variables, or a tree of them.
        log_likelihood: Parameters to a scalar, in place of `forward`, `data` and `noise`.

    Example:
        ```python
        days = np.arange(4.0)
        problem = kzs.Problem(
            lambda p: p["peak"] * jnp.exp(-days / p["delay"]),
            prior={"peak": kzs.Uniform(0, 10), "delay": kzs.LogUniform(0.1, 100)},
            data=[5.1, 3.4, np.nan, 1.9],
            noise=kzs.GaussianNoise(0.2),
        )
        assert problem.size == 2
        ```
    """

    forward: Any
    prior: PyTree
    data: Any
    noise: Any
    log_likelihood: Any
    _names: tuple[str, ...] = eqx.field(static=True)
    _labels: Labels = eqx.field(static=True, repr=False)

    def __init__(
        self,
        forward: Callable[[PyTree], PyTree] | None = None,
        prior: PyTree = None,
        data: PyTree = None,
        noise: PyTree = None,
        *,
        log_likelihood: Callable[[PyTree], ArrayLike] | None = None,
    ):
        prior = with_settings_apart(prior)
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
            self._labels = Labels()
            return
        if not callable(forward):
            raise TypeError(f"forward must be a function from parameters to predictions, not {forward!r:.60}.")
        doubt_dict_order(forward, "The model", prior)
        self.forward, self.log_likelihood = as_pytree(forward), None
        self.data, self.noise, self._labels = read_variables(data, noise)

    @property
    def size(self) -> int:
        """k, the number of standard normal coordinates: one for each scalar parameter.

        A `Fixed` has none, a `Periodic` two, a `Dirichlet` one fewer than its shares, and a `GaussianField` more than
        its cells.
        """
        return size_of(self)

    def from_normal(self, u: Float[Array, " k"]) -> PyTree:
        """The parameters at standard normal coordinates `u`. A normal draw of `u` gives a prior draw."""
        return from_normal(self, u)

    def to_normal(self, parameters: PyTree) -> Float[Array, " k"]:
        """The inverse of `from_normal`."""
        return to_normal(self, parameters)


class Summed(Problem):
    """One whose model runs keep the likelihood and the misfit, but no residuals."""

    def __init__(self, problem: Problem):
        for name, value in vars(problem).items():
            setattr(self, name, value)


def has_many_data(problem: Problem) -> bool:
    """So many that to store their residuals and Jacobians would cost far more than the model does."""
    return sum(data.size for data in jax.tree.leaves(problem.data)) >= max(_MANY_DATA, _MANY_EACH * problem.size)


def residual_count(problem: Problem) -> int:
    """Of a model run. Where the data have theirs, each `Periodic` value has one too."""
    data = 0 if isinstance(problem, Summed) else sum(leaf.size for leaf in jax.tree.leaves(problem.data))
    return data and data + len(angle_coordinates(problem))


def parameter_names(problem: Problem) -> tuple[str, ...]:
    """In the order of the prior as it was written."""
    return problem._names


def require_current_precision(problem: Problem) -> None:
    """Warn of a problem whose numbers were rounded to float32 before float64 was switched on."""
    # The arrays inside a user's function or distribution are theirs to choose.
    own_arrays = {
        "prior": [value for prior in priors_of(problem) for value in vars(prior).values()],
        "data": jax.tree.leaves(problem.data),
        "noise": [value for _, _, noise in variables_of(problem) for value in vars(noise).values()],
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


def variables_of(problem: Problem) -> list[tuple[Place, Data, Noise]]:
    """In JAX's order."""
    pairs = zip(jax.tree.leaves_with_path(problem.data), jax.tree.leaves(problem.noise, is_noise), strict=True)
    return [(place_of(path), data, noise) for (path, data), noise in pairs]


def layout_of(problem: Problem) -> Layout:
    variables = tuple(Variable(place, data.shape, noise.family) for place, data, noise in variables_of(problem))
    return Layout(jax.tree.structure(problem.data), variables, problem._labels)


def flat_data(problem: Problem) -> Float[Array, " n"]:
    """The variables end to end. They are NumPy's unless they are traced."""
    xp = numpy_for(problem.data)
    return xp.concatenate([xp.ravel(xp.asarray(data)) for data in jax.tree.leaves(problem.data)] or [np.zeros(0)])


def _shares_factor(problem: Problem) -> bool:
    """Methods take the errors for the whole likelihood, so the data share a slight factor among their log scales."""
    joint = joint_of(problem.prior)
    return joint is not None and joint.has_slight_factor and problem.forward is not None


def _adds_factor(problem: Problem) -> bool:
    joint = joint_of(problem.prior)
    return joint is not None and joint.has_factor and not _shares_factor(problem)


def as_sampled(problem: Problem) -> Problem:
    """A plain log-likelihood if it has a factor that is not slight, since residuals alone would mislead the moves."""
    if problem.forward is None or not _adds_factor(problem):
        return problem
    of_data = jax.tree_util.Partial(_log_likelihood_of_data, with_prepared_noise(problem))
    return Problem(prior=problem.prior, log_likelihood=of_data)


def infers_noise(problem: Problem) -> bool:
    """Whether the errors' `log_scale` depends on the parameters."""
    return _shares_factor(problem) or any(noise.inferred for _, _, noise in variables_of(problem))


def check_noise(problem: Problem) -> None:
    for place, data, noise in variables_of(problem):
        with naming(place):
            noise.check_data(data)


def with_prepared_noise(problem: Problem) -> Problem:
    """With the work done once that every evaluation of the noise would repeat."""
    if problem.noise is None:
        return problem
    prepared = jax.tree.map(lambda data, noise: noise.prepared(data), problem.data, problem.noise)
    return eqx.tree_at(lambda p: p.noise, problem, prepared)


def predict(problem: Problem, parameters: PyTree) -> PyTree:
    """In the data's tree."""
    variables, predictions = variables_of(problem), []
    output = output_of(problem.forward, "The model", parameters)
    parts = parts_at(output, [place for place, _, _ in variables], "The model", "the data")
    for (place, data, _), part in zip(variables, parts, strict=True):
        with naming(place):
            prediction = as_output(part, "The model")
            if prediction.shape != data.shape and not prediction.size == data.size == 1:
                raise ValueError(
                    f"The model returns shape {prediction.shape}, but the data have shape {data.shape}. "
                    "Make the two match: one prediction for each datum, missing ones included."
                )
        predictions.append(prediction.reshape(data.shape))
    return jax.tree.unflatten(jax.tree.structure(problem.data), predictions)


def errors_at(problem: Problem, parameters: PyTree, prediction: PyTree) -> Errors:
    """The errors of a prediction, with the variables end to end, and zero at missing data."""
    each = []
    for (place, data, noise), predicted in zip(variables_of(problem), jax.tree.leaves(prediction), strict=True):
        with naming(place):
            errors = noise.errors(parameters, predicted, data)
        each.append([jnp.where(jnp.isnan(data), 0, part).ravel() for part in errors])
    errors = Errors(*map(jnp.concatenate, zip(*each, strict=True)))
    if not _shares_factor(problem):
        return errors
    observed = ~jnp.isnan(flat_data(problem))
    share = as_model_input(problem, parameters).log_factor / observed.sum()
    return errors._replace(log_scale=errors.log_scale - jnp.where(observed, share, 0))


def pointwise_log_likelihood(problem: Problem, errors: Errors) -> Float[Array, " n"]:
    return jnp.where(jnp.isnan(flat_data(problem)), 0, -(errors.residual**2) / 2 - errors.log_scale - HALF_LOG_TWO_PI)


def log_likelihood_at(problem: Problem, parameters: PyTree) -> Float[Array, ""]:
    value = _log_likelihood_of_data(problem, parameters)
    return value + as_model_input(problem, parameters).log_factor if _adds_factor(problem) else value


def _log_likelihood_of_data(problem: Problem, parameters: PyTree) -> Float[Array, ""]:
    if problem.forward is not None:
        errors = errors_at(problem, parameters, predict(problem, parameters))
        return pointwise_log_likelihood(problem, errors).sum()
    value = call(problem.log_likelihood, "log_likelihood", parameters)
    if value.size != 1:
        raise ValueError(f"log_likelihood must return one number, not shape {value.shape}. Sum over the data.")
    return value.reshape(())
