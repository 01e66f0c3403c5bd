"""Data that are known only to lie beyond a detection limit."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from ..._base.arrays import numpy_for
from ..._base.checks import require
from ..._base.reading import on_device, read
from .base import HALF_LOG_TWO_PI, Errors, GaussianNoise, Noise, SettingAxes, axes_of_settings
from .families import BoxCoxNoise, StudentTNoise, log_peak_of_t
from .settings import Data, resolve

# From here on the normal tail's asymptotic series is exact to 1e-11, and float32 is about to underflow.
_FAR, _TERMS = 10, 9
_NODES = 32
# The t density is integrated until it has fallen by this much in the log.
_FALL = 36


def _log_normal_tail(size: Data) -> Data:
    near, far = jnp.where(size < _FAR, size, 0), jnp.where(size < _FAR, _FAR, size)
    series = jnp.ones_like(size)
    for term in range(_TERMS, 0, -1):
        series = 1 - (2 * term - 1) * series * far**-2
    asymptote = jnp.log(series) - jnp.log(far) - far**2 / 2 - HALF_LOG_TWO_PI
    return jnp.where(size < _FAR, jnp.log(erfc(near / math.sqrt(2)) / 2), asymptote)


def _log_t_tail(size: Data, df: Data) -> Data:
    """By quadrature over the residual, where the tail is nearly Gaussian. JAX's `betainc` has no slope in `df`."""
    nodes, weights = (jnp.asarray(part, size.dtype) for part in np.polynomial.legendre.leggauss(_NODES))
    rate = df / (df + 1)
    length = 2 * _FALL / rate / (size + jnp.sqrt(size**2 + 2 * _FALL / rate))
    steps = length[..., None] * (nodes + 1) / 2
    squares = (size[..., None] + steps) ** 2 / (df[..., None] + 1)
    heights = jnp.exp(-rate[..., None] * steps * (size[..., None] + steps / 2)) * jnp.sqrt(
        -squares / jnp.expm1(-squares)
    )
    area = jnp.sum(weights * heights, axis=-1) * length / 2
    return log_peak_of_t(df) + jnp.log(area * jnp.sqrt(rate)) - rate * size**2 / 2


def _as_limit(value: ArrayLike | None, name: str, absent: float) -> Any:
    if callable(value):
        raise TypeError(
            f"CensoredNoise's {name} is a function. A limit is known: give a number, or one for each datum."
        )
    limit = read(absent if value is None else value, f"CensoredNoise's {name}")
    xp = numpy_for(limit)
    return on_device(xp.where(xp.isnan(limit), absent, limit))


class CensoredNoise(Noise):
    """Another noise model, for data with detection limits.

    A datum at or below `lower` says only that the measurement fell there, so a non-detect may be written as the
    limit, as half of it or as zero. The same holds at or above `upper`.

    Args:
        noise: `GaussianNoise(sd)`, `BoxCoxNoise` or `StudentTNoise`. Its settings may be inferred.
        lower: A scalar, or an array that broadcasts to the data, with NaN for a datum that has no limit.
        upper: The same.

    Example:
        ```python
        noise = kzs.CensoredNoise(kzs.BoxCoxNoise(0.2, power=0), lower=0.5)  # log errors, and non-detects below 0.5
        ```
    """

    noise: Noise
    lower: Any
    upper: Any
    _axes: SettingAxes = eqx.field(static=True, repr=False)

    def __init__(self, noise: Noise, lower: ArrayLike | None = None, upper: ArrayLike | None = None):
        is_correlated = isinstance(noise, GaussianNoise) and noise.cov is not None
        if is_correlated or not isinstance(noise, GaussianNoise | BoxCoxNoise | StudentTNoise):
            raise TypeError(
                "CensoredNoise needs independent, continuous errors. Give it GaussianNoise(sd), BoxCoxNoise or "
                f"StudentTNoise, not {type(noise).__name__}{'(cov=...)' * is_correlated}."
            )
        if lower is None and upper is None:
            raise ValueError("CensoredNoise needs a limit. Give lower=, upper= or both.")
        self.noise, self._axes = noise, axes_of_settings(lower=lower, upper=upper)
        self.lower, self.upper = _as_limit(lower, "lower", -np.inf), _as_limit(upper, "upper", np.inf)

    @property
    def _settings(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper}

    @property
    def inferred(self) -> bool:
        return self.noise.inferred

    def matched(self, data: Data, source: Any) -> Self:
        return super().matched(data, source)._with(noise=self.noise.matched(data, source))

    def check_data(self, data: Data) -> None:
        super().check_data(data)
        message = "CensoredNoise has a lower limit of {} and an upper one of {}. Put the lower below the upper"
        require(np.less, message, self.lower, self.upper)
        self.noise.check_data(self.as_recorded(data))

    def as_recorded(self, data: Data) -> Data:
        xp = numpy_for(data, self.lower, self.upper)
        return xp.clip(xp.asarray(data), xp.asarray(self.lower), xp.asarray(self.upper))

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        below, above, recorded = data <= self.lower, data >= self.upper, jnp.asarray(self.as_recorded(data))
        censored, floor = below | above, jnp.finfo(prediction.dtype).eps ** 2
        # A plume that has not arrived predicts exactly zero, where a logarithm has no slope.
        prediction = prediction + jnp.where(below, floor * jnp.abs(recorded), 0)
        plain = self.noise.errors(parameters, prediction, recorded)
        # How far the prediction lies beyond the limit.
        depth = jnp.where(censored, jnp.where(below, plain.residual, -plain.residual), 0)
        size = jnp.where(depth < 0, -depth, depth)
        if isinstance(self.noise, StudentTNoise):
            log_tail = _log_t_tail(size, resolve(self.noise.df, "df", parameters, prediction, data, idle=5))
        else:
            log_tail = _log_normal_tail(size)
        root = jnp.sqrt(floor - 2 * jnp.where(depth < 0, log_tail, jnp.log1p(-jnp.exp(log_tail))))
        residual = jnp.where(below, -root, root)
        beyond = Errors(residual, jnp.full_like(residual, -HALF_LOG_TWO_PI), residual)
        return Errors(*(jnp.where(censored, part, other) for part, other in zip(beyond, plain, strict=True)))

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        return jnp.clip(self.noise.simulate(key, parameters, prediction), self.lower, self.upper)
