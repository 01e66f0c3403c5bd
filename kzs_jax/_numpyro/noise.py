"""Noise models that NumPyro's observations need, beside the public ones."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._base.checks import as_pytree
from .._problem.noise.base import HALF_LOG_TWO_PI, NORMAL, Errors, Noise, SettingAxes, difference, normal_left_out
from .._problem.noise.counts import BinomialNoise
from .._problem.noise.settings import Data, Setting, as_sd, resolve
from .maps import coloured, log_diagonal, whitened

# A chance of exp(-40) is still a number in float32, and its log is the logit to within float64's rounding.
_FAR_LOGIT = 40


class LogitNoise(Noise):
    """Binomial counts, of which the model predicts the logit. In float32 a logit of 17 is already a chance of 1."""

    counts: BinomialNoise
    _axes: SettingAxes = eqx.field(static=True, repr=False)

    def __init__(self, trials: Setting):
        self.counts, self._axes = BinomialNoise(trials), ()

    @property
    def _settings(self) -> dict[str, Any]:
        return self.counts._settings

    @property
    def inferred(self) -> bool:
        return self.counts.inferred

    def check_data(self, data: Data) -> None:
        self.counts.check_data(data)

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        # Whichever outcome is the less likely is counted, since its chance keeps its digits.
        trials = resolve(self.counts.trials, "trials", parameters, prediction, data, idle=1)
        sign, rare = jnp.where(prediction > 0, -1, 1), jnp.where(prediction > 0, trials - data, data)
        logit = sign * prediction
        near = jnp.maximum(logit, -_FAR_LOGIT)
        errors = self.counts.errors(parameters, jax.nn.sigmoid(near), rare)
        is_far = (logit < near) & (rare > 0)
        added = 2 * jnp.where(is_far, rare, 0) * (near - logit)
        stretch = sign * jnp.sqrt(1 + added / jnp.where(is_far, errors.residual, 1) ** 2)
        return Errors(stretch * errors.residual, errors.log_scale, stretch * errors.standardised)

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        return self.counts.simulate(key, parameters, jax.nn.sigmoid(prediction))

    def in_units_of_data(self, parameters: PyTree, prediction: Data) -> Data:
        return self.counts.in_units_of_data(parameters, jax.nn.sigmoid(prediction))


class CholeskyNoise(Noise):
    """Gaussian errors that are correlated along the last axis. A row is either whole or wholly missing."""

    factor: Any
    _axes: SettingAxes = eqx.field(static=True, repr=False)

    def __init__(self, factor: Setting):
        self.factor, self._axes = as_pytree(factor) if callable(factor) else factor, ()

    @property
    def _settings(self) -> dict[str, Any]:
        return {}

    @property
    def inferred(self) -> bool:
        return callable(self.factor)

    @property
    def family(self) -> str:
        return NORMAL

    def _factor(self, parameters: PyTree, prediction: Data) -> Float[Array, "*batch n n"]:
        return self.factor(parameters, prediction) if self.inferred else self.factor

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        factor = self._factor(parameters, prediction)
        residual = whitened(factor, difference(prediction, data))
        return Errors(residual, log_diagonal(factor, data.shape), residual)

    def left_out(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        factor = self._factor(parameters, prediction)
        columns = whitened(factor[..., None, :, :], jnp.eye(data.shape[-1]))
        slope = coloured(columns, self.errors(parameters, prediction, data).residual)
        return normal_left_out(slope, jnp.sum(columns**2, axis=-1))

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        white = jax.random.normal(key, prediction.shape, prediction.dtype)
        return prediction + coloured(self._factor(parameters, prediction), white)


class WeightedNoise(Noise):
    """Each datum's log density is multiplied by its `weight`. Simulated data have the noise as it was."""

    noise: Noise
    weight: Any
    _axes: SettingAxes = eqx.field(static=True, repr=False)

    def __init__(self, noise: Noise, weight: Setting):
        self.noise, self.weight, self._axes = noise, as_sd(weight, "handlers.scale's scale"), ()

    @property
    def _settings(self) -> dict[str, Any]:
        return {"scale": self.weight}

    @property
    def inferred(self) -> bool:
        return self.noise.inferred or callable(self.weight)

    def check_data(self, data: Data) -> None:
        self.noise.check_data(data)

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        weight = resolve(self.weight, "scale", parameters, prediction, data, idle=1)
        residual, log_scale, standardised = self.noise.errors(parameters, prediction, data)
        return Errors(jnp.sqrt(weight) * residual, weight * log_scale + (weight - 1) * HALF_LOG_TWO_PI, standardised)

    def left_out(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        weight = resolve(self.weight, "scale", parameters, prediction, data, idle=1)
        return weight * self.noise.left_out(parameters, prediction, data)

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        return self.noise.simulate(key, parameters, prediction)

    def in_units_of_data(self, parameters: PyTree, prediction: Data) -> Data:
        return self.noise.in_units_of_data(parameters, prediction)
