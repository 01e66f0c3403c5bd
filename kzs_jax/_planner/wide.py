"""Running a slow model at any number of points, in as few batches as it allows and with no run wasted."""

import numpy as np
from jaxtyping import Float

from .._base.arrays import host_array, joined, padded, take
from .._base.devices import on_accelerator
from .._base.tally import Tally
from .._problem.model.posterior import Posterior
from .._problem.model.target import Cost, Point

# The most residuals in one batch.
MOST_VALUES = 2**25
# Each width that is used compiles once.
_WIDTH_FACTOR = 8


class WideRunner:
    def __init__(self, posterior: Posterior, tally: Tally, chains: int, batch: int):
        self.posterior, self.tally, self.chains, self.batch = posterior, tally, chains, batch
        self.widest = max(chains, min(batch, MOST_VALUES // max(posterior.rows, 1) // chains * chains))

    def __call__(self, positions: Float[np.ndarray, "points k"]) -> tuple[Point, Cost]:
        distinct, rows = np.unique(positions, axis=0, return_inverse=True)
        parts, start, cost, batches = [], 0, Cost.of(), self.tally.batches
        while start < len(distinct):
            width = self._width(len(distinct) - start)
            some = distinct[start : start + width]
            runs = self.posterior.evaluator(width)(padded(host_array(some), width))
            parts.append(take(runs, slice(len(some))))
            start, cost = start + width, cost.plus(Cost.of_running(runs))
        points = joined(parts)
        if not self.tally.is_outside:
            # None of these waited for another.
            self.tally.batches = batches + -(-start // min(self.batch, self.tally.widest or self.batch))
        return take(points, rows.ravel()), cost

    def _width(self, count: int) -> int:
        """An outside model is spared its padding. A JAX model pays for it, except on a device that it leaves idle."""
        if self.tally.is_outside and self.posterior.mesh is None:
            width = self.chains
            while width < count:
                width *= _WIDTH_FACTOR
            return min(width, self.widest)
        if not on_accelerator():
            return self.chains if count >= self.chains else self.posterior.devices
        return self.widest if count >= self.widest else self.chains
