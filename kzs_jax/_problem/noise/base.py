"""The form that every noise model takes, and independent or correlated Gaussian noise."""

import abc
import copy
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from ..._base.checks import covariance_factor
from ..._base.labels import Axes, aligned, aligned_square, flattened, leading_axis
from ..._base.reading import on_device, read, read_axes
from .settings import Data, Setting, as_sd, check_setting, doubt_axis, resolve

SettingAxes = tuple[tuple[str, Axes], ...]
NORMAL, POISSON, LIMITS = "normal", "poisson", "limits"
HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


class Errors(NamedTuple):
    """Any error density in Gaussian form: each datum adds -residual²/2 - log_scale - ln(2π)/2.

    That one form lets every Kalman move serve every noise model. Entries at missing data are ignored.
    """

    residual: Data
    log_scale: Data
    standardised: Data
    """The error in units of its sd. It equals `residual` where the noise is Gaussian."""


def axes_of_settings(**settings: Any) -> SettingAxes:
    return tuple((name, axes) for name, value in settings.items() if (axes := read_axes(value)))


class Noise(eqx.Module):
    """A noise model says how the data may differ from the predictions.

    Every setting but `cov` and the detection limits is a scalar, an array that broadcasts to the data, or a function
    `(parameters, predictions)`. A function infers the setting with the other parameters.
    """

    _axes: eqx.AbstractVar[SettingAxes]
    """The labels of the settings that have any, kept until the noise meets the data."""

    @property
    @abc.abstractmethod
    def _settings(self) -> dict[str, Any]:
        """Those that broadcast to the data, by name."""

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

    def left_out(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        """Each datum's log density given all the others. Correlated noise must override it."""
        residual, log_scale, _ = self.errors(parameters, prediction, data)
        return -(residual**2) / 2 - log_scale - HALF_LOG_TWO_PI

    def checked(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        """The residuals that a user sees, which are independent if the noise model is right."""
        return self.errors(parameters, prediction, data).residual

    @property
    def family(self) -> str:
        """`NORMAL`, `POISSON` or `LIMITS` if that says what a sound model's residuals are like; otherwise empty."""
        return ""

    def in_units_of_data(self, parameters: PyTree, prediction: Data) -> Data:
        """The prediction as it is drawn beside the data."""
        return prediction

    def as_recorded(self, data: Data) -> Data:
        """The data as `simulate` would give them."""
        return data

    def prepared(self, data: Data) -> "Noise":
        """The same noise, with any work that depends on the data alone done in advance."""
        return self

    def check_data(self, data: Data) -> None:
        """Raise if this noise model cannot describe `data`."""
        for name, setting in self._settings.items():
            check_setting(setting, data, name)

    def matched(self, data: Data, source: Any) -> Self:
        """With its settings in the order of the labels of `source`, from which `data` were read.

        The labels are then dropped, so that problems for other dates or stations share one compiled program.
        """
        ordered, target = {}, read_axes(source) if self._axes else ()
        for name, setting in self._settings.items():
            if axes := dict(self._axes).get(name):
                array = aligned(read(setting, name), axes, target, f"the noise's {name}", "the data")
                setting = ordered[name] = on_device(array)
            if not callable(setting):
                doubt_axis(setting.shape, data, name)
        return self._with(**ordered, _axes=()) if self._axes else self

    def _with(self, **fields: Any) -> Self:
        # `eqx.tree_at` cannot reach a static field.
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed


def difference(prediction: Data, data: Data) -> Data:
    return jnp.where(jnp.isnan(data), 0, data - prediction)


def normal_left_out(slope: Data, precision: Data) -> Data:
    """From Q e and the diagonal of Q, for errors e of precision Q (Bürkner, Gabry and Vehtari 2021)."""
    return (jnp.log(precision) - slope**2 / precision) / 2 - HALF_LOG_TWO_PI


class GaussianNoise(Noise):
    """Gaussian errors, given by exactly one of `sd` and `cov`.

    Args:
        sd: A scalar, an array that broadcasts to the data, or a function
            `(parameters, predictions) -> sd` for noise that is inferred with the parameters.
        cov: The covariance matrix of the flattened data. A run then costs n² more.

    Example:
        ```python
        known = kzs.GaussianNoise(0.1)
        inferred = kzs.GaussianNoise(lambda p, predicted: p["a"] + p["b"] * predicted)
        correlated = kzs.GaussianNoise(cov=[[1.0, 0.5], [0.5, 1.0]])
        ```
    """

    sd: Any
    cov: Float[Array, "n n"] | None
    _factor: Float[Array, "n n"] | None
    _axes: SettingAxes = eqx.field(static=True, repr=False)

    def __init__(self, sd: Setting | None = None, *, cov: ArrayLike | None = None):
        if (sd is None) == (cov is None):
            raise ValueError("GaussianNoise takes exactly one of sd and cov.")
        self.sd = self.cov = self._factor = None
        if sd is not None:
            self.sd, self._axes = as_sd(sd, "GaussianNoise's sd"), axes_of_settings(sd=sd)
            return
        name, axes = "GaussianNoise's cov", read_axes(cov)
        matrix, self._axes = read(cov, name), ()
        for rows in leading_axis(axes, matrix.shape):
            matrix = aligned_square(matrix, axes, rows, name, "its rows")
            self._axes = (("cov", (rows, rows)),)
        covariance_factor(matrix, name)
        self.cov = on_device(matrix)

    @property
    def _settings(self) -> dict[str, Any]:
        return {} if self.sd is None else {"sd": self.sd}

    def matched(self, data: Data, source: Any) -> Self:
        noise = super().matched(data, source)
        if (axes := dict(self._axes).get("cov")) and (target := read_axes(source)):
            cov = aligned_square(read(self.cov, "cov"), axes, flattened(target), "the noise's cov", "the data")
            return noise._with(cov=on_device(cov))
        return noise

    @property
    def inferred(self) -> bool:
        return callable(self.sd)

    @property
    def family(self) -> str:
        return NORMAL

    def check_data(self, data: Data) -> None:
        super().check_data(data)
        if self.cov is not None and len(self.cov) != data.size:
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

    def left_out(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        if self.cov is None:
            return super().left_out(parameters, prediction, data)
        factor, residual = self._observed_factor(data), self.errors(parameters, prediction, data).residual
        # In units of each datum's sd given the earlier ones, where the precision cannot overflow.
        sd = jnp.diag(factor)
        whitening = solve_triangular(factor, jnp.diag(sd), lower=True)
        slope = jnp.matmul(residual.ravel(), whitening, precision="highest")
        return (normal_left_out(slope, jnp.sum(whitening**2, axis=0)) - jnp.log(sd)).reshape(data.shape)

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        white = jax.random.normal(key, prediction.shape, prediction.dtype)
        if self.cov is None:
            return prediction + resolve(self.sd, "sd", parameters, prediction, prediction, idle=1) * white
        coloured = jnp.matmul(jnp.linalg.cholesky(self.cov), white.ravel(), precision="highest")
        return prediction + coloured.reshape(prediction.shape)
