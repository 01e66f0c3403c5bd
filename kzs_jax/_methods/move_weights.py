"""Learning how often to use each move, from how far each carries the slowest parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import floats_like, matmul, numpy_for

Positions = Float[Array, "chains k"]
# A move must prove itself: its record counts as if it began with this many tries that went nowhere.
_DOUBT = 50


class MoveWeights(NamedTuple):
    weights: Float[Array, " moves"]
    tries: Float[Array, " moves"]
    jumps: Float[Array, "moves k"]
    """Each move's summed squared jumps in each coordinate."""
    mean: Float[Array, " k"]
    variance: Float[Array, " k"]

    @staticmethod
    def starting_with(weights: Sequence[float], positions: Positions) -> "MoveWeights":
        moves, k = len(weights), positions.shape[1]
        return MoveWeights(
            *floats_like(positions, weights, np.zeros(moves), np.zeros((moves, k)), np.zeros(k), np.ones(k))
        )

    def probabilities(self, least: Float[Array, " moves"]) -> Float[Array, " moves"]:
        return least + (1 - least.sum()) * self.weights

    def forgetting(self, move: int) -> "MoveWeights":
        """After a move has changed, its record no longer holds."""
        kept = numpy_for(self).arange(len(self.tries)) != move
        return self._replace(tries=self.tries * kept, jumps=self.jumps * kept[:, None])

    def learn(self, used: Int[Array, " chains"], before: Positions, after: Positions) -> "MoveWeights":
        """One step towards the weights that minimise the sum of squared autocorrelation times.

        A coordinate's time is taken to be its variance over its mean squared jump.
        """
        uses = (jnp.arange(len(self.tries))[:, None] == used).astype(float)
        tries, jumps = self.tries + uses.sum(axis=1), self.jumps + matmul(uses, (after - before) ** 2)
        rate = jnp.maximum(len(used) / tries.sum(), 0.01)
        mean = self.mean + rate * (after.mean(axis=0) - self.mean)
        variance = self.variance + rate * (jnp.mean((after - mean) ** 2, axis=0) - self.variance)

        speeds = jumps / (tries + _DOUBT)[:, None] / variance
        speed = jnp.sum(self.weights[:, None] * speeds, axis=0)
        slowness = (speed.min() / speed) ** 2
        merit = jnp.sum(slowness * speeds / speed, axis=1) / slowness.sum()
        # The floor lets a move win its share back once it improves.
        weights = jnp.maximum(self.weights * jnp.clip(merit, 0.1, 10) ** 0.2, 1e-4)
        informed = (tries.min() > 0) & jnp.isfinite(weights).all()
        return MoveWeights(jnp.where(informed, weights / weights.sum(), self.weights), tries, jumps, mean, variance)
