"""Noise for counts.

The residual is the signed root of the deviance. Half its square is all of the log likelihood that depends on the
prediction, and its slope at a perfect fit is the root of the Fisher information.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray, PyTree

from ..._base.checks import require
from .base import HALF_LOG_TWO_PI, POISSON, Errors, axes_of_settings
from .families import WithSettings
from .settings import Data, Setting, as_sd, as_setting

# Of 2 (x − ln(1 + x)) / x², which is exact to float64 within `_NEAR` of zero.
_NEAR, _SERIES = 0.1, tuple(2 * (-1) ** power / (power + 2) for power in reversed(range(16)))
_STIRLING_FROM, _STIRLING = 15, (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
# JAX draws counts in float32, which distorts those above this.
_LARGE_MEAN = 1e4


def _polynomial(coefficients: tuple[float, ...], x: Data) -> Data:
    value = jnp.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def _deviance(count: Data, expected: Data, excess: Data) -> tuple[Data, Data, Data]:
    """Of one cell of a table; whether `excess`, the count less its mean, is small; and if so, deviance / excess²."""
    some = jnp.where(count > 0, count, 1)
    near = (count > 0) & (jnp.abs(excess) < _NEAR * some)
    small = jnp.where(near, excess, 0)
    weight = _polynomial(_SERIES, -small / some) / some
    far = -2 * (excess + count * jnp.log(jnp.where((count > 0) & ~near, expected, 1) / some))
    return jnp.where(near, weight * small**2, far), near, weight


def _residual(excess: Data, *cells: tuple[Data, Data, Data]) -> Data:
    deviances, nears, weights = zip(*cells, strict=True)
    near = jnp.stack(nears).all(axis=0)
    # The floor keeps the slope finite where a count and its mean are both zero.
    root = jnp.sqrt(jnp.where(near, 1, sum(deviances)) + jnp.finfo(excess.dtype).eps ** 2)
    return jnp.where(near, excess * jnp.sqrt(sum(weights)), jnp.where(excess > 0, root, -root))


def _surprise(count: Data) -> Data:
    """ln n! − n ln n + n: minus the log chance of a Poisson count at its own mean, with no loss of digits."""
    is_large = count >= _STIRLING_FROM
    large, small = jnp.where(is_large, count, _STIRLING_FROM), jnp.where(is_large | (count == 0), 1, count)
    series = HALF_LOG_TWO_PI + jnp.log(large) / 2 + _polynomial(_STIRLING, large**-2) / large
    return jnp.where(is_large, series, jnp.where(count == 0, 0, gammaln(small + 1) - small * jnp.log(small) + small))


def log_gamma_ratio(x: Data, step: Data) -> Data:
    """ln Γ(x + step) − ln Γ(x) − step ln x, with no loss of digits where x is large."""
    return _surprise(x + step) - _surprise(x) + (x + step - 1) * jnp.log1p(step / x) - step


def _errors(residual: Data, surprise: Data, is_possible: Data, mean_deviance: Any = 1) -> Errors:
    """A sound fit's `mean_deviance` can exceed 1, which must not pass for a misfit."""
    residual = jnp.where(is_possible, residual, jnp.nan)
    return Errors(residual, surprise - HALF_LOG_TWO_PI, residual / jnp.sqrt(mean_deviance))


def _observed(prediction: Data, data: Data) -> tuple[Data, Data]:
    return jnp.where(jnp.isnan(data), 0.5, prediction), jnp.where(jnp.isnan(data), 0, data)


def _poisson(key: PRNGKeyArray, mean: Data) -> Data:
    exact_key, normal_key = jax.random.split(key)
    exact = jax.random.poisson(exact_key, jnp.where((mean > 0) & (mean < _LARGE_MEAN), mean, 0))
    z = jax.random.normal(normal_key, mean.shape, mean.dtype)
    skewed = jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6)
    return jnp.where((mean >= 0) & (mean < _LARGE_MEAN), exact, skewed)


class Counts(WithSettings):
    def check_data(self, data: Data) -> None:
        super().check_data(data)
        message = (
            f"{type(self).__name__} needs counts, which are whole numbers from 0 up, but a datum is {{}}. "
            "Give the counts themselves, not rates or shares, with NaN for a missing one"
        )
        require(lambda datum: np.isnan(datum) | ((datum >= 0) & (datum == np.round(datum))), message, data)


class PoissonNoise(Counts):
    """Independent Poisson counts. The model predicts each count's mean, and a run with a negative one fails."""

    def __init__(self) -> None:
        self._axes = ()

    @property
    def family(self) -> str:
        return POISSON

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        mean, count = _observed(prediction, data)
        return _errors(_residual(count - mean, _deviance(count, mean, count - mean)), _surprise(count), mean >= 0)

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        return _poisson(key, prediction)


class NegativeBinomialNoise(Counts):
    """Counts that scatter more than Poisson's. The model predicts each count's mean μ.

    Args:
        dispersion: The variance is μ + μ² / dispersion, so a large value is nearly Poisson. A function
            `(parameters, predictions)` infers it.
    """

    dispersion: Any

    def __init__(self, dispersion: Setting):
        self.dispersion = as_sd(dispersion, "NegativeBinomialNoise's dispersion")
        self._axes = axes_of_settings(dispersion=dispersion)

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        (size,), (mean, count) = self._values(parameters, prediction, data, "dispersion"), _observed(prediction, data)
        # As a function of the mean, this is the binomial of `count` successes and `size` failures.
        ratio, excess = (count + size) / (mean + size), (count - mean) * (size / (mean + size))
        residual = _residual(excess, _deviance(count, mean * ratio, excess), _deviance(size, size * ratio, -excess))
        surprise = _surprise(count) + _surprise(size) - _surprise(count + size) + jnp.log1p(count / size)
        # The last is within 2% of the mean deviance at large means, which is a gamma variable's.
        return _errors(residual, surprise, (mean >= 0) & (size > 0), 1 + 1 / (6 * size + 1))

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        (size,) = self._values(parameters, prediction, prediction, "dispersion")
        rate_key, count_key = jax.random.split(key)
        return _poisson(count_key, prediction * jax.random.gamma(rate_key, size) / size)


class BinomialNoise(Counts):
    """Counts of successes in `trials` tries. The model predicts the probability of a success, from 0 to 1."""

    trials: Any

    def __init__(self, trials: Setting):
        self.trials = as_setting(
            trials, "BinomialNoise's trials", lambda n: (n >= 0) & (n == np.round(n)), "be a whole number from 0 up"
        )
        self._axes = axes_of_settings(trials=trials)

    def check_data(self, data: Data) -> None:
        super().check_data(data)
        if not callable(self.trials):
            message = "BinomialNoise has a datum of {} successes in {} trials. Correct the datum or the trials"
            require(lambda datum, trials: ~(datum > trials), message, data, self.trials)

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        (trials,), (chance, count) = self._values(parameters, prediction, data, "trials"), _observed(prediction, data)
        rest, mean, mean_rest = trials - count, trials * chance, trials * (1 - chance)
        # The smaller of the two cells has the more digits.
        excess = jnp.where(chance < 0.5, count - mean, mean_rest - rest)
        residual = _residual(excess, _deviance(count, mean, excess), _deviance(rest, mean_rest, -excess))
        surprise = _surprise(count) + _surprise(rest) - _surprise(trials)
        # The last is the mean deviance at even odds, to first order.
        return _errors(
            residual, surprise, (chance >= 0) & (chance <= 1) & (rest >= 0), 1 + 0.5 / jnp.maximum(trials, 1)
        )

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        (trials,) = self._values(parameters, prediction, prediction, "trials")
        return jax.random.binomial(key, trials, prediction, dtype=prediction.dtype)

    def in_units_of_data(self, parameters: PyTree, prediction: Data) -> Data:
        return prediction * self._values(parameters, prediction, prediction, "trials")[0]
