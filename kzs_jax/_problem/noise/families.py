"""Errors that are not independent Gaussians. Any setting may be a function `(parameters, predictions)`."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray, PyTree

from ..._base.checks import is_traced, require
from ..._base.reading import read_axes
from ..data.observations import doubt_time_axis
from .base import HALF_LOG_TWO_PI, NORMAL, Errors, Noise, SettingAxes, axes_of_settings, difference, normal_left_out
from .series import correlated, innovations, successors
from .settings import Data, Setting, as_sd, as_setting, resolve
from .skew import SkewPower, log_conditional

# What each setting is taken to be at a missing datum.
_IDLE = {"sd": 1, "scale": 1, "df": 5, "phi": 0, "power": 1, "shift": 0, "kurtosis": 0, "skew": 1}
_IDLE |= {"dispersion": 1, "trials": 1, "below": 1, "above": 1}
# Below this the next datum says nothing of this one, and the quadrature would divide by almost zero.
_WEAKEST_COUPLING = 1e-8


class WithSettings(Noise):
    """A noise model whose fields are all settings."""

    _axes: SettingAxes = eqx.field(static=True, repr=False)

    @property
    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _IDLE if hasattr(self, name)}

    @property
    def inferred(self) -> bool:
        return any(map(callable, self._settings.values()))

    def matched(self, data: Data, source: Any) -> Self:
        phi = self._settings.get("phi", 0)
        if callable(phi) or is_traced(phi) or np.asarray(phi).any():
            doubt_time_axis(data.shape, read_axes(source), type(self).__name__)
        return super().matched(data, source)

    def _values(self, parameters: PyTree, prediction: Data, data: Data, *names: str) -> list[Data]:
        return [resolve(getattr(self, name), name, parameters, prediction, data, _IDLE[name]) for name in names]


def _as_phi(phi: Setting, owner: str) -> Any:
    return as_setting(phi, f"{owner}'s phi", lambda x: np.abs(x) < 1, "lie strictly between -1 and 1")


class AR1Noise(WithSettings):
    """Stationary Gaussian errors with sd `sd` and lag-one correlation `phi` along the data's first axis."""

    sd: Any
    phi: Any

    def __init__(self, sd: Setting, phi: Setting):
        self.sd, self.phi = as_sd(sd, "AR1Noise's sd"), _as_phi(phi, "AR1Noise")
        self._axes = axes_of_settings(sd=sd, phi=phi)

    @property
    def family(self) -> str:
        return NORMAL

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        sd, phi = self._values(parameters, prediction, data, "sd", "phi")
        standardised = difference(prediction, data) / sd
        residual, log_sd = innovations(standardised, phi, data)
        return Errors(residual, jnp.log(sd) + log_sd, standardised)

    def left_out(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        residual, log_scale, _ = self.errors(parameters, prediction, data)
        after = successors(self._values(parameters, prediction, data, "phi")[0], data)
        slope = residual - after.coupling * after.take(residual)
        return normal_left_out(slope, 1 + after.coupling**2) - log_scale

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        sd, phi = self._values(parameters, prediction, prediction, "sd", "phi")
        return prediction + sd * correlated(jax.random.normal(key, prediction.shape), phi)


def _box_cox(value: Data, power: Data) -> Data:
    log = jnp.log(value)
    small = jnp.abs(power) < 1e-5
    return jnp.where(small, log * (1 + power * log / 2), jnp.expm1(power * log) / jnp.where(small, 1, power))


class BoxCoxNoise(WithSettings):
    """Gaussian errors of sd `sd` after data and predictions y become ((y + shift)^power − 1) / power.

    `power=0` is the logarithm. The density includes the transform's Jacobian, so `power` can be inferred.
    """

    sd: Any
    power: Any
    shift: Any

    def __init__(self, sd: Setting, power: Setting, shift: Setting = 0.0):
        self.sd = as_sd(sd, "BoxCoxNoise's sd")
        self.power = as_setting(power, "BoxCoxNoise's power", np.isfinite, "be finite")
        self.shift = as_setting(shift, "BoxCoxNoise's shift", np.isfinite, "be finite")
        self._axes = axes_of_settings(sd=sd, power=power, shift=shift)

    @property
    def family(self) -> str:
        return NORMAL

    def check_data(self, data: Data) -> None:
        super().check_data(data)
        if not callable(self.shift):
            message = "BoxCoxNoise needs data + shift > 0, but a datum is {} and shift is {}. Raise shift"
            require(lambda datum, shift: ~(datum + shift <= 0), message, data, self.shift)

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        sd, power, shift = self._values(parameters, prediction, data, "sd", "power", "shift")
        observed, predicted = (jnp.where(jnp.isnan(data), 1, value + shift) for value in (data, prediction))
        residual = (_box_cox(observed, power) - _box_cox(predicted, power)) / sd
        return Errors(residual, jnp.log(sd) + (1 - power) * jnp.log(observed), residual)

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        sd, power, shift = self._values(parameters, prediction, prediction, "sd", "power", "shift")
        noisy = _box_cox(prediction + shift, power) + sd * jax.random.normal(key, prediction.shape)
        # Noise can carry a value past the transform's range; it is held at the end of the range.
        log = jnp.log1p(jnp.maximum(power * noisy, -1)) / jnp.where(power == 0, 1, power)
        return jnp.exp(jnp.where(power == 0, noisy, log)) - shift


def log_peak_of_t(df: Data) -> Data:
    return gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(df * math.pi) / 2


class StudentTNoise(WithSettings):
    """Independent errors that are `scale` times a Student-t variable with `df` degrees of freedom."""

    scale: Any
    df: Any

    def __init__(self, scale: Setting, df: Setting):
        self.scale, self.df = as_sd(scale, "StudentTNoise's scale"), as_sd(df, "StudentTNoise's df")
        self._axes = axes_of_settings(scale=scale, df=df)

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        scale, df = self._values(parameters, prediction, data, "scale", "df")
        t = difference(prediction, data) / scale
        ratio = t**2 / df
        small = ratio < 1e-6
        safe = jnp.where(small, 1, ratio)
        residual = t * jnp.sqrt((df + 1) / df * jnp.where(small, 1 - ratio / 2, jnp.log1p(safe) / safe))
        # With two degrees of freedom or fewer there is no sd, and the scale stands in for it.
        standardised = t * jnp.sqrt(1 - 2 / jnp.where(df > 2, df, jnp.inf))
        return Errors(residual, jnp.log(scale) - log_peak_of_t(df) - HALF_LOG_TWO_PI, standardised)

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        scale, df = self._values(parameters, prediction, prediction, "scale", "df")
        return prediction + scale * jax.random.t(key, df, prediction.shape)


class GeneralisedNoise(WithSettings):
    """The generalised likelihood of Schoups and Vrugt (2010): skewed, heavy-tailed and autocorrelated errors.

    Errors over `sd` follow a unit-variance AR(1) process with skew exponential power innovations. Taking
    the correlation after the scaling, and not before as that paper does, keeps a growing sd stable
    (Evin and others 2013): a flood's large error does not spill into the recession. A bias term belongs in the model.

    Args:
        sd: The errors' sd, usually a function such as a + b × the prediction.
        kurtosis: β, above -1 (uniform) and up to 1 (Laplace); 0 is Gaussian.
        skew: ξ. 1 is symmetric, and more than 1 has a long right tail.
        phi: The lag-one correlation along the data's first axis.
    """

    sd: Any
    kurtosis: Any
    skew: Any
    phi: Any

    def __init__(self, sd: Setting, kurtosis: Setting = 0.0, skew: Setting = 1.0, phi: Setting = 0.0):
        name = "GeneralisedNoise"
        self.sd, self.skew, self.phi = (
            as_sd(sd, f"{name}'s sd"),
            as_sd(skew, f"{name}'s skew"),
            _as_phi(phi, name),
        )
        self.kurtosis = as_setting(
            kurtosis, f"{name}'s kurtosis", lambda x: (x > -1) & (x <= 1), "lie above -1 and up to 1"
        )
        self._axes = axes_of_settings(sd=sd, kurtosis=kurtosis, skew=skew, phi=phi)

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        sd, kurtosis, skew, phi = self._values(parameters, prediction, data, "sd", "kurtosis", "skew", "phi")
        standardised = difference(prediction, data) / sd
        innovation, log_sd = innovations(standardised, phi, data)
        shape = SkewPower.of(kurtosis, skew)
        return Errors(shape.residual(innovation), jnp.log(sd) + log_sd - shape.log_peak - HALF_LOG_TWO_PI, standardised)

    def left_out(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        sd, kurtosis, skew, phi = self._values(parameters, prediction, data, "sd", "kurtosis", "skew", "phi")
        innovation, log_sd = innovations(difference(prediction, data) / sd, phi, data)
        shape, after = SkewPower.of(kurtosis, skew), successors(phi, data)
        alone = shape.log_peak - shape.fall(innovation)
        is_tied = jnp.abs(after.coupling) > _WEAKEST_COUPLING

        def tied() -> Data:
            other, coupling = jax.tree.map(after.take, shape), jnp.where(is_tied, after.coupling, 1)
            return jnp.where(
                is_tied, log_conditional(shape, innovation, other, after.take(innovation), coupling), alone
            )

        return jax.lax.cond(is_tied.any(), tied, lambda: alone) - jnp.log(sd) - log_sd

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        sd, kurtosis, skew, phi = self._values(parameters, prediction, prediction, "sd", "kurtosis", "skew", "phi")
        return prediction + sd * correlated(SkewPower.of(kurtosis, skew).draw(key), phi)
