"""A second estimate, by tempering from the prior. It owes nothing to the run's search, fits or draws."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import host_array, host_zeros, int32
from ..._base.reading import float_type
from ..._methods.smc import Particles, candidates_for, moved, resampled
from ..._problem.model.target import Point
from .runs import Asking, Runs

_FEWEST_PARTICLES, _MOST_DOUBLINGS = 32, 4


class Tempered(NamedTuple):
    value: float
    error: float
    """Twice what it would be if the moves mixed perfectly."""
    points: Point


def _sweeps(k: int) -> int:
    """A random walk needs a number of moves that grows as the parameters do."""
    return k + 2


def _powers(k: int, information: float) -> int:
    """About as many as it takes to gain so many nats, if that is shared evenly among all the directions."""
    return int(2 + min(1.3 * information / k**0.5 + k**0.5, 2 * information))


def _fewest(k: int, width: int) -> int:
    """Particles. They come in powers of two, so that few programs serve all."""
    return 1 << math.ceil(math.log2(max(_FEWEST_PARTICLES, 4 * k, width)))


def least_runs(k: int, information: float, width: int) -> int:
    return _fewest(k, width) * _sweeps(k) * _powers(k, information)


def tempered(
    k: int, information: float, allowed: int, runs: Runs, random: np.random.Generator
) -> Asking[Tempered | None]:
    """None if about so many runs do not reach the posterior. `information` is its divergence from the prior."""
    if (room := allowed / least_runs(k, information, runs.width)) < 1:
        return None
    count = _fewest(k, runs.width) << min(int(math.log2(room)), _MOST_DOUBLINGS)
    key, dtype, powers = host_array(random.integers(2**32, size=2), np.uint32), float_type(), 0

    def run(positions: Any) -> Asking[Point]:
        values = (yield from runs.at(np.asarray(positions)))[0].astype(dtype)
        return Point._make((positions, values, *host_zeros((2, count, 0), dtype), np.zeros_like(values)))

    points = yield from run(random.normal(size=(count, k)).astype(dtype))
    particles, last = Particles._make((points, *np.zeros(3, dtype), int32(0))), runs.spent + 2 * allowed
    while not points.failed.all():
        particles, powers = resampled(key, particles), powers + 1
        if particles.power == 1:
            return Tempered(float(particles.log_evidence), 2 * (powers / count) ** 0.5, particles.points)
        if runs.affordable(_sweeps(k)) < count or runs.spent > last:
            break
        for _ in range(_sweeps(k)):
            particles = moved(key, particles, (yield from run(candidates_for(key, particles))))
    return None
