"""The form that every noise model takes, and independent or correlated Gaussian noise."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._base.checks import as_floats, as_pytree, require, require_covariance

Data = Float[Array, "*data"]
Setting = ArrayLike | Callable[[PyTree, Array], ArrayLike]
HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


class Errors(NamedTuple):
    """Any error density in Gaussian form: each datum adds -residual²/2 - log_scale - ln(2π)/2.

    That one form lets every Kalman move serve every noise model. Entries at missing data are ignored.
    """

    residual: Data
    log_scale: Data
    standardised: Data
    """The error in units of its sd. It equals `residual` where the noise is Gaussian."""


class Noise(eqx.Module):
    @property
    @abc.abstractmethod
    def inferred(self) -> bool:
        """Whether `log_scale` depends on the parameters."""

    @abc.abstractmethod
    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        """`data` holds NaN where a value is missing."""

    @abc.abstractmethod
    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        """A new set of observations around `prediction`."""

    def prepared(self, data: Data) -> "Noise":
        """The same noise, with any work that depends on the data alone done in advance."""
        return self

    def check_data(self, data: Data) -> None:
        """Raise if this noise model cannot describe `data`."""


def as_setting(value: Setting, name: str, allowed: Callable[[np.ndarray], Any], rule: str) -> Any:
    """A noise setting: a checked array, or a function of the parameters and the predictions."""
    if callable(value):
        return as_pytree(value)
    array = as_floats(value, name)
    # NaN passes here, because a setting computed from the data is NaN where they are missing.
    require(lambda x: np.isnan(x) | (np.isfinite(x) & allowed(x)), f"{name} must {rule}, but is {{}}", array)
    return array


def as_sd(value: Setting, name: str) -> Any:
    return as_setting(value, name, lambda x: x > 0, "be positive and finite")


def _require_fit(shape: tuple[int, ...], data: Data, name: str) -> None:
    try:
        np.broadcast_to(np.empty(shape, bool), data.shape)
    except ValueError:
        raise ValueError(
            f"The noise's {name} has shape {shape}, which does not broadcast to the data's shape {data.shape}."
        ) from None


def check_setting(setting: Any, data: Data, name: str) -> None:
    if not callable(setting):
        _require_fit(setting.shape, data, name)
        message = f"The noise's {name} is {{}} where the data have a value ({{}}). Give a number there"
        require(lambda value, datum: ~np.isnan(value) | np.isnan(datum), message, setting, data)


def resolve(setting: Any, name: str, parameters: PyTree, prediction: Data, data: Data, idle: float) -> Data:
    """A setting's value at each datum. It is `idle` at missing data, which keeps derivatives finite."""
    value = jnp.asarray(setting(parameters, prediction) if callable(setting) else setting, prediction.dtype)
    _require_fit(value.shape, data, name)
    return jnp.where(jnp.isnan(data), idle, value)


def difference(prediction: Data, data: Data) -> Data:
    return jnp.where(jnp.isnan(data), 0, data - prediction)


class GaussianNoise(Noise):
    """Gaussian errors, given by exactly one of `sd` and `cov`.

    Args:
        sd: A scalar, an array that broadcasts to the data, or a function
            `(parameters, predictions) -> sd` for noise that is inferred with the parameters.
        cov: The covariance matrix of the flattened data.
    """

    sd: Any
    cov: Float[Array, "n n"] | None
    _factor: Float[Array, "n n"] | None

    def __init__(self, sd: Setting | None = None, *, cov: ArrayLike | None = None):
        if (sd is None) == (cov is None):
            raise ValueError("GaussianNoise takes exactly one of sd and cov.")
        self.sd = None if sd is None else as_sd(sd, "GaussianNoise's sd")
        self.cov = None if cov is None else as_floats(cov, "GaussianNoise's cov")
        self._factor = None
        if self.cov is not None:
            require_covariance(self.cov, "GaussianNoise's cov")

    @property
    def inferred(self) -> bool:
        return callable(self.sd)

    def check_data(self, data: Data) -> None:
        if self.cov is None:
            check_setting(self.sd, data, "sd")
        elif len(self.cov) != data.size:
            raise ValueError(
                f"The noise's cov has shape {self.cov.shape}, but there are {data.size} data. "
                "Give one row and one column for each datum, missing ones included."
            )

    def _observed_factor(self, data: Data) -> Float[Array, "n n"]:
        if self._factor is not None:
            return self._factor
        assert self.cov is not None
        # Cutting a missing datum's ties to the others is the same as deleting it.
        observed = ~jnp.isnan(data.ravel())
        return jnp.linalg.cholesky(jnp.where(jnp.outer(observed, observed), self.cov, jnp.eye(data.size)))

    def prepared(self, data: Data) -> Noise:
        if self.cov is None:
            return self
        return eqx.tree_at(lambda n: n._factor, self, self._observed_factor(data), is_leaf=lambda x: x is None)

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        error = difference(prediction, data)
        if self.cov is None:
            sd = resolve(self.sd, "sd", parameters, prediction, data, idle=1)
            residual = error / sd
        else:
            factor = self._observed_factor(data)
            sd = jnp.diag(factor).reshape(data.shape)
            residual = solve_triangular(factor, error.ravel(), lower=True).reshape(data.shape)
        return Errors(residual, jnp.log(sd), residual)

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        white = jax.random.normal(key, prediction.shape, prediction.dtype)
        if self.cov is None:
            return prediction + resolve(self.sd, "sd", parameters, prediction, prediction, idle=1) * white
        coloured = jnp.matmul(jnp.linalg.cholesky(self.cov), white.ravel(), precision="highest")
        return prediction + coloured.reshape(prediction.shape)
