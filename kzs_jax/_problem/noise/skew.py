"""The skew exponential power distribution of Schoups and Vrugt (2010), with zero mean and unit variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from .settings import Data

# A product of two densities is integrated until it has fallen by this much in the log.
_FALL = 16
_ZOOMS, _ZOOM_POINTS, _NODES = 2, 16, 20


class SkewPower(NamedTuple):
    """With that paper's c, μ and σ."""

    kurtosis: Data
    skew: Data
    c: Data
    mean: Data
    spread: Data
    log_peak: Data

    @staticmethod
    def of(kurtosis: Data, skew: Data) -> "SkewPower":
        half = (1 + kurtosis) / 2
        first, second, third = (gammaln(multiple * half) for multiple in (1, 2, 3))
        mean_size = jnp.exp(second - (first + third) / 2)
        mean = mean_size * (skew - 1 / skew)
        sd = jnp.sqrt((1 - mean_size**2) * (skew**2 + skew**-2) + 2 * mean_size**2 - 1)
        log_peak = jnp.log(sd / (half * (skew + 1 / skew))) + third / 2 - 1.5 * first
        return SkewPower(kurtosis, skew, jnp.exp((third - first) / (2 * half)), mean, sd, log_peak)

    def _side_and_size(self, value: Float[Array, "*points"]) -> tuple[Array, Array]:
        shifted = self.mean + self.spread * value
        return jnp.sign(shifted), jnp.abs(shifted) * jnp.where(shifted > 0, 1 / self.skew, self.skew)

    def fall(self, value: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """Of the log density from its peak. On a CPU, a power would take several times as long."""
        return self.c * jnp.exp(2 / (1 + self.kurtosis) * jnp.log(self._side_and_size(value)[1]))

    def residual(self, value: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """Half its square is the `fall`."""
        side, size = self._side_and_size(value)
        return side * jnp.sqrt(2 * self.c) * jnp.where(size > 0, size, 1) ** (1 / (1 + self.kurtosis))

    def ends(self, fall: Data) -> Float[Array, "2 *data"]:
        """Where the log density is this far below its peak."""
        size = (fall / self.c) ** ((1 + self.kurtosis) / 2)
        return (jnp.stack([-size / self.skew, size * self.skew]) - self.mean) / self.spread

    def draw(self, key: PRNGKeyArray) -> Data:
        size_key, side_key = jax.random.split(key)
        size = (jax.random.gamma(size_key, (1 + self.kurtosis) / 2) / self.c) ** ((1 + self.kurtosis) / 2)
        right = jax.random.bernoulli(side_key, self.skew**2 / (1 + self.skew**2))
        return (jnp.where(right, size * self.skew, -size / self.skew) - self.mean) / self.spread


def log_conditional(own: SkewPower, value: Data, other: SkewPower, following: Data, coupling: Data) -> Data:
    """The log density of `value`, where `following` falls by `coupling` for each unit that `value` rises.

    The two densities' product has no known integral. It is log-concave, and smooth but at their two modes.
    """

    def fall(values: Array) -> Array:
        return own.fall(values) + other.fall(following - coupling * (values - value))

    def giving(others: Array) -> Array:
        return value + (following - others) / coupling

    def along(shares: np.ndarray, low: Array, high: Array) -> Array:
        return low + (high - low) * jnp.asarray(shares, value.dtype).reshape(-1, *(1,) * low.ndim)

    modes = jnp.stack([-own.mean / own.spread, giving(-other.mean / other.spread)])
    limit = jnp.minimum(fall(modes).min(axis=0), fall(value)) + _FALL
    (low, high), others = own.ends(limit), giving(other.ends(limit))
    low, high = jnp.maximum(low, others.min(axis=0)), jnp.minimum(high, others.max(axis=0))
    # Beside an outlier, that range is far wider than the product.
    for _ in range(_ZOOMS):
        grid, step = along(np.linspace(0, 1, _ZOOM_POINTS), low, high), (high - low) / (_ZOOM_POINTS - 1)
        falls = fall(grid)
        near = falls <= falls.min(axis=0) + _FALL
        low = jnp.maximum(low, jnp.where(near, grid, jnp.inf).min(axis=0) - step)
        high = jnp.minimum(high, jnp.where(near, grid, -jnp.inf).max(axis=0) + step)
    cuts = jnp.stack([low, *(jnp.clip(mode, low, high) for mode in (modes.min(axis=0), modes.max(axis=0))), high])
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    widths = along(weights / 2, jnp.zeros_like(cuts[1:]), cuts[1:] - cuts[:-1])
    log_area = logsumexp(jnp.log(widths) - fall(along((nodes + 1) / 2, cuts[:-1], cuts[1:])), axis=(0, 1))
    return -fall(value) - jnp.where(jnp.isinf(fall(value)), 0, log_area)
