"""What a sampler hands back, and how many draws it may keep."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..catalogue import MAX_DRAWS_PER_CHAIN, MAX_VALUES


class Run(NamedTuple):
    draws: Float[np.ndarray, "chains draws k"]
    """As `Posterior.natural` gives them, without warm-up."""
    model_runs: int
    derivative_passes: int = 0
    child_peak: float = 0
    """The `ru_maxrss` of the largest other process that the sampler used."""
    weighted_ess: float | None = None
    """If the draws were resampled from weighted points, which have no R-hat."""


def draw_limit(chains: int, k: int) -> int:
    return max(1, min(MAX_DRAWS_PER_CHAIN, MAX_VALUES // (chains * k)))
