"""Many short chains, which learn from one another and are judged by whether they forget where they began."""

import math

import numpy as np

from .._base.arrays import take
from .._base.device_memory import free_memory
from .._problem.model.target import Point

# From this many chains on, they go in this many equal groups. More groups would tolerate more memory of the start.
FEWEST_CHAINS, SUPERCHAINS = 128, 16
# The chains' positions and residuals together.
_MOST_VALUES = 2**24
# A move holds many copies of them, and the model needs room too.
_BYTES_PER_VALUE = 256


def superchains(chains: int) -> int | None:
    return SUPERCHAINS if chains >= FEWEST_CHAINS and chains % SUPERCHAINS == 0 else None


def crowd_size(batch: int, values: int, devices: int) -> int | None:
    """As many chains of so many values as a batch and the memory allow, unless that is too few."""
    count = min(batch, devices * int(min(_MOST_VALUES, free_memory() / _BYTES_PER_VALUE)) // values)
    count -= count % math.lcm(SUPERCHAINS, devices)
    return count if superchains(count) else None


def regrouped(chains: Point) -> Point:
    """Each group starts again from the point of its first chain."""
    count = len(chains.position)
    return take(chains, np.arange(count) - np.arange(count) % (count // SUPERCHAINS))
