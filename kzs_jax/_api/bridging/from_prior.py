"""A second estimate, by tempering from the prior. It owes nothing to the run's search, fits or draws."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import host_array, host_zeros, int32
from ..._base.reading import float_type
from ..._methods.smc import Particles, _candidates, _moved, _resampled
from ..._problem.model.target import Point
from .runs import Asking, Runs

_FEWEST_PARTICLES, _MOST_PARTICLES = 32, 1024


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


def least_runs(k: int, information: float) -> int:
    return max(_FEWEST_PARTICLES, 1 << int(np.ceil(np.log2(4 * k)))) * _sweeps(k) * _powers(k, information)


def tempered(
    k: int, information: float, allowed: int, runs: Runs, random: np.random.Generator
) -> Asking[Tempered | None]:
    """None if so many runs do not reach the posterior. `information` is its divergence from the prior."""
    if allowed < least_runs(k, information):
        return None
    count = min(1 << int(np.log2(allowed / _sweeps(k) / _powers(k, information))), _MOST_PARTICLES)
    key, dtype, powers = host_array(random.integers(2**32, size=2), np.uint32), float_type(), 0

    def run(positions: Any) -> Asking[Point]:
        values = (yield from runs.at(np.asarray(positions)))[0].astype(dtype)
        return Point._make((positions, values, *host_zeros((2, count, 0), dtype), np.zeros_like(values)))

    if runs.affordable() < count:
        return None
    points = yield from run(random.normal(size=(count, k)).astype(dtype))
    particles, last = Particles._make((points, *np.zeros(3, dtype), int32(0))), runs.spent + 2 * allowed
    while not points.failed.all():
        particles, powers = _resampled(key, particles), powers + 1
        if particles.power == 1:
            return Tempered(float(particles.log_evidence), 2 * (powers / count) ** 0.5, particles.points)
        if runs.affordable(_sweeps(k)) < count or runs.spent > last:
            break
        for _ in range(_sweeps(k)):
            particles = _moved(key, particles, (yield from run(_candidates(key, particles))))
    return None
