"""Whether the draws have yet seen as much of the tails as their candidates have."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

POWERS = 5


class Spread(NamedTuple):
    """Sums for the sd of each coordinate, and of its prior's quantile: over the draws, and by waste recycling.

    That counts each candidate by its chance of acceptance (Frenkel 2004). The mixture proposes a faint, far tail a
    hundred times as often as the chains go there, so it knows that tail's share of the variance before the draws do.
    """

    origin: Float[Array, " features"]
    sums: Float[Array, "estimates powers features"]

    @staticmethod
    def features(positions: Array) -> Array:
        return jnp.concatenate([positions, jax.scipy.special.ndtr(positions)], axis=-1)

    def added(self, before: Array, candidates: Array, chances: Array, after: Array) -> "Spread":
        offsets = (
            self.features(jnp.stack([before, jnp.where(chances[:, None] > 0, candidates, before), after])) - self.origin
        )
        before, candidates, after = jnp.stack([offsets**power for power in range(POWERS)], axis=1)
        return self._replace(
            sums=self.sums + jnp.stack([after, before + chances[:, None] * (candidates - before)]).sum(axis=2)
        )

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """On the host: each estimate's variances and fourth moments."""
        _, mean, second, third, fourth = np.moveaxis(np.asarray(self.sums, float) / self.sums[:, :1], 1, 0)
        return np.maximum(second - mean**2, 1e-18), fourth - mean * (4 * third - mean * (6 * second - 3 * mean**2))

    @property
    def disagreement(self) -> float:
        """The largest ratio of the two sds."""
        variances, _ = self._moments()
        return float((variances.max(axis=0) / variances.min(axis=0)).max() ** 0.5)

    @property
    def kurtosis(self) -> float:
        """The draws' largest. Where a few of them hold most of the variance, it is about one over their share."""
        variances, fourth = self._moments()
        return float((fourth[0] / variances[0] ** 2).max())
