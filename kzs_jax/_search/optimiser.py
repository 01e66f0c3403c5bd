"""What the two optimisers share. Each point minimises its negative log likelihood plus half its squared distance
from its own anchor: the prior's centre for a peak, or a prior draw for randomised maximum likelihood."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import numpy_for
from .._base.keys import KeyWords
from .._geometry.derivatives import Lineariser
from .._problem.model.target import Batched, Point, Positions

# In prior sds, in any coordinate. A longer step lands where the prior has no mass.
LONGEST_STEP = 1.5
# A descent that must reach its peak has stalled if a round gains less log density than this for each parameter.
PRECISE_GAIN = 0.002


class Optimiser(NamedTuple):
    evaluate: Batched
    """For as many points as move together."""
    lineariser: Lineariser
    observed: Bool[Array, " n"]
    key: KeyWords
    difference: Float[Array, ""]
    """The step of finite differences, in prior sds."""
    longest: Any = LONGEST_STEP
    """Of a step in any coordinate, in prior sds."""


class Descent(NamedTuple):
    """Of many points."""

    points: Point
    anchors: Positions
    weight: Float[Array, " points"]
    """The least weight of the likelihood in the next round. It rises to 1 as the fit improves."""
    damping: Float[Array, " points"]
    stalls: Int[Array, " points"]
    rounds: Int[Array, " points"]
    settled: Bool[Array, " points"]
    memory: Any = None
    """L-BFGS's."""

    def objective(self, points: Point, weight: Any = 1) -> Float[Array, " points"]:
        return ((points.position - self.anchors) ** 2).sum(axis=-1) / 2 - weight * points.log_likelihood


def shortened(steps: Positions, longest: Any) -> Positions:
    xp = numpy_for(steps)
    with np.errstate(invalid="ignore"):
        return xp.nan_to_num(steps / xp.maximum(1, xp.abs(steps).max(axis=-1, keepdims=True) / longest))
