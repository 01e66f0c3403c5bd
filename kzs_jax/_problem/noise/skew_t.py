"""The skewed generalised t distribution (Theodossiou 1998), with zero mean and unit variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from .autoregression import Influence, Series
from .counts import log_gamma_ratio
from .settings import Data

_HALVINGS, _NODES = 16, 12
# Below this, ln ln(1 + eˣ) is x to float64's precision.
_LINEAR = -36
# A datum that moves another's innovation less than this meets it, if at all, beyond its own tails.
_WEAKEST_COUPLING = 1e-3


class SkewT(NamedTuple):
    """The λ, p, q and κ of Vrugt and others (2022). The mode is their −μ."""

    skew: Data
    power: Data
    df: Data
    log_width: Data
    mode: Data
    log_peak: Data

    @staticmethod
    def of(skew: Data, power: Data, df: Data) -> "SkewT":
        """All NaN for settings that give no such distribution."""
        power = jnp.where((jnp.abs(skew) < 1) & (power > 0) & (df > 2), power, jnp.nan)
        # Each is ln B(i / p, (q + 1 − i) / p), less the term in ln q that cancels between them.
        first, second, third = (gammaln(i / power) + log_gamma_ratio((df + 1) / power, -i / power) for i in (1, 2, 3))
        mean = 2 * skew * jnp.exp(second - first)
        log_sd = jnp.log((1 + 3 * skew**2) * jnp.exp(third - first) - mean**2) / 2
        log_width = jnp.log((df + 1) / power) / power - log_sd
        return SkewT(skew, power, df, log_width, -mean * jnp.exp(-log_sd), jnp.log(power / 2) + log_sd - first)

    def _log_odds(self, value: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """The log of what is added to 1 in the density. At the mode it is finite, and to be ignored."""
        shifted = value - self.mode
        size = jnp.where(shifted == 0, 1, jnp.abs(shifted)) / (1 + self.skew * jnp.sign(shifted))
        return self.power * (jnp.log(size) - self.log_width)

    def fall(self, value: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """Of the log density from its peak."""
        return jnp.where(value == self.mode, 0, (self.df + 1) / self.power * jax.nn.softplus(self._log_odds(value)))

    def residual(self, value: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """Half its square is the `fall`. It is found in logs, since a fall that underflowed would have no slope."""
        odds = self._log_odds(value)
        log = jnp.where(odds < _LINEAR, odds, jnp.log(jax.nn.softplus(jnp.maximum(odds, _LINEAR))))
        return jnp.sign(value - self.mode) * jnp.sqrt(2 * (self.df + 1) / self.power) * jnp.exp(log / 2)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Data:
        """The odds of a beta variable, as a ratio of two gamma variables."""
        size_key, side_key = jax.random.split(key)
        orders = jnp.stack([jnp.broadcast_to(order / self.power, shape) for order in (1, self.df)])
        # JAX's rejection loop would never end on NaN.
        above, below = jax.random.loggamma(size_key, jnp.where(orders > 0, orders, 1))
        side = jnp.where(jax.random.bernoulli(side_key, (1 + self.skew) / 2, shape), 1, -1)
        return self.mode + (side + self.skew) * jnp.exp(self.log_width + (above - below) / self.power)


def log_conditional(shape: SkewT, influence: Influence) -> Series:
    """The log density of each datum's innovation, with all the other data held.

    The joint density is a product over the innovations that the datum moves. Beside an outlier it has a peak at
    each factor's mode if the tails are heavy, and one narrow peak between the modes if they are light. So it is
    integrated outwards from all of those places.
    """
    own, later = influence.filtered.innovation, influence
    factors = [(influence, own, jnp.ones_like(own))]
    for _ in range(len(influence.shift)):
        factors.append(later.next())
        later = factors[-1][0]

    def term(changes: Array, at: Influence, value: Series, coupling: Series) -> Array:
        there = jax.tree.map(at.reached, shape)
        return there.fall(value + coupling * changes) - there.fall(value)

    def fall(changes: Array) -> Array:
        return jnp.asarray(sum(term(changes, *factor) for factor in factors))

    slopes = jnp.stack([coupling for _, _, coupling in factors])
    distances = jnp.stack([at.reached(shape.mode) - value for at, value, _ in factors])
    is_tied, width = jnp.abs(slopes) > _WEAKEST_COUPLING, jnp.sum(slopes**2, axis=0) ** -0.5
    modes = jnp.where(is_tied, distances / jnp.where(is_tied, slopes, 1), distances[0])

    def halved(_: Array, bounds: Array) -> Array:
        middle = bounds.mean(axis=0)
        rises = jax.jvp(fall, (middle,), (jnp.ones_like(middle),))[1] > 0
        return jnp.where(rises, bounds.at[1].set(middle), bounds.at[0].set(middle))

    peak = jax.lax.fori_loop(0, _HALVINGS, halved, jnp.stack([modes.min(axis=0), modes.max(axis=0)])).mean(axis=0)
    cuts = jnp.sort(jnp.concatenate([modes, peak[None]]), axis=0)
    scales = width / jnp.sqrt(jnp.maximum(fall(cuts + width) + fall(cuts - width) - 2 * fall(cuts), 1))
    # Each piece runs from a cut halfway to the next, or to infinity, in the variable x / (x + scale).
    halves, whole = jnp.diff(cuts, axis=0) / 2, jnp.ones_like(cuts[:1])
    ends = jnp.concatenate([whole, halves / (halves + scales[1:]), halves / (halves + scales[:-1]), whole])
    nodes, weights = (jnp.asarray(part, own.dtype)[:, None, None] for part in np.polynomial.legendre.leggauss(_NODES))

    def log_area(piece: tuple[Array, Array, Array]) -> Series:
        cut, scale, end = piece
        share = end * (nodes + 1) / 2
        changes = cut + scale * share / (1 - share)
        falls = later.summed(lambda *factor: term(changes, *factor), fall(changes))
        return logsumexp(-falls, axis=0, b=jnp.abs(scale) * end * weights / 2 / (1 - share) ** 2)

    pieces = jnp.concatenate([cuts, cuts]), jnp.concatenate([-scales, scales]), ends
    return -logsumexp(jax.lax.map(log_area, pieces), axis=0)
