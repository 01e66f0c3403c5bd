"""Adding paths, and lengthening them, until the bridge between their two directions is precise enough."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.special import expit, logsumexp

from ..._base.arrays import joined, take
from ..bridge import balanced, correlation_time
from .draws import Draws
from .learned import Proposal
from .paths import Paths, Schedule, draw, lengthened, travelled, without_moves
from .runs import Asking, Runs

# Paths in each direction: at first without moves, and at first with them. An error needs twice the second.
_FIRST_POINTS, _FIRST_PATHS = 512, 32
# Beyond this variance for each path, longer paths cost less than more of them: without moves, and with them.
_POOR_POINTS, _POOR_PATHS = 60, 3
# The first paths that move have so many steps, and later ones at most this many times those before.
_FIRST_STEPS, _MOST_GROWTH = 8, 6


class Goal(NamedTuple):
    """An error that is sought up to the cap, and finer ones that are each sought until so many runs have been made."""

    error: float
    finer: tuple[tuple[float, int], ...] = ()


@dataclasses.dataclass
class Bridge:
    """Paths of one schedule, and the estimate from them. With none `back` it is importance sampling.

    Attributes:
        origins: The draw that each path back began at.
    """

    schedule: Schedule
    forth: Paths
    back: Paths
    origins: Int[np.ndarray, " paths"]

    def __post_init__(self) -> None:
        # In the order of the draws, in which their correlation shows.
        self.back, self.origins = take((self.back, self.origins), np.argsort(self.origins))
        self.count, forth, back = len(self.forth.log_weights), self.forth.log_weights, self.back.log_weights
        if len(back):
            independent = len(back) / correlation_time(expit(np.median(back) - back))
            value, error = balanced(forth, back, np.log(independent / self.count))
        else:
            value = logsumexp(forth) - np.log(self.count)
            error = np.std(np.exp(forth - value)) / np.sqrt(self.count)
        self.value, self.error = (float(value), float(error)) if np.isfinite(value + error) else (np.nan, np.inf)

    def plus(self, other: "Bridge") -> "Bridge":
        return Bridge(self.schedule, *joined([(one.forth, one.back, one.origins) for one in (self, other)]))

    @property
    def directions(self) -> list[Paths]:
        return [paths for paths in (self.forth, self.back) if len(paths.log_weights)]

    @property
    def lag(self) -> float:
        """Of the log weights behind the estimate. For long paths it is half their variance, and falls as 1 / steps."""
        return self.value - float(np.median(self.forth.log_weights[np.isfinite(self.forth.log_weights)]))


def estimated(
    proposal: Proposal, draws: Draws, goal: Goal, runs: Runs, random: np.random.Generator
) -> Asking[tuple[Bridge, Bridge]]:
    """The best bridge, and the direct one, which makes no moves. The proposal must not have been fitted to `draws`."""
    points, order = proposal.chart.points(draws.positions)[0], random.permutation(len(draws.positions))
    stored = draws.log_density - proposal.log_density(draws.positions)

    def sides(schedule: Schedule) -> int:
        """The directions that take model runs."""
        return 1 + bool(np.isnan(stored).any() if schedule.steps == 1 else len(points))

    def paths(schedule: Schedule, wanted: float, made: int = 0) -> Asking[Bridge]:
        count = min(runs.filled(wanted * sides(schedule)), runs.affordable(schedule.calls)) // sides(schedule)
        origins = order[(made + np.arange(count * (sides(schedule) - 1))) % len(order)] if len(order) else order
        starts = np.concatenate([draw(proposal.mixture, count, random), points[origins]])
        is_back = np.arange(len(starts)) >= count
        found = yield from travelled(proposal, schedule, starts, is_back, runs, random)
        if schedule.steps == sides(schedule) == 1 and not made:
            return Bridge(schedule, found, without_moves(stored), np.arange(len(points)))
        return Bridge(schedule, take(found, ~is_back), take(found, is_back), origins)

    direct = best = bridge = yield from paths(Schedule(), _FIRST_POINTS)
    while np.isfinite(bridge.value):
        schedule = bridge.schedule
        cost = schedule.calls * sides(schedule)
        finer = [min(_lacking(bridge, error), (most - runs.spent) / cost) for error, most in goal.finer]
        wanted = max(_lacking(bridge, goal.error), 2 * _FIRST_PATHS - bridge.count, *finer)
        if bridge.error > goal.error and (longer := _longer(bridge, runs)):
            bridge = yield from paths(longer, _FIRST_PATHS)
        elif wanted >= 1 and runs.affordable(schedule.calls) >= sides(schedule):
            bridge = bridge.plus((yield from paths(schedule, max(wanted, _FIRST_PATHS), bridge.count)))
        else:
            break
        direct = bridge if bridge.schedule.steps == 1 else direct
        # An error of 1 or more says only that the directions have not met, and then longer paths are the nearer.
        best = best if best.schedule is not bridge.schedule and best.error < min(bridge.error, 1) else bridge
    return best, direct


def _lacking(bridge: Bridge, error: float) -> float:
    """The paths to add for this error. A little too many saves a batch, and a rough error earns only so many."""
    return bridge.count * min(1.2 * (bridge.error / error) ** 2 - 1, 3) if bridge.error > error else 0


def _longer(bridge: Bridge, runs: Runs) -> Schedule | None:
    """None if these paths are long enough, or the cap leaves no room for longer ones."""
    steps = bridge.schedule.steps
    if bridge.count * min(bridge.error, 2) ** 2 < (_POOR_POINTS if steps == 1 else _POOR_PATHS):
        return None
    wanted = _FIRST_STEPS if steps == 1 else int(steps * np.clip(bridge.lag, 2, _MOST_GROWTH))
    with_gradients = runs.has_gradient()
    while wanted >= max(1.5 * steps, _FIRST_STEPS):
        schedule = lengthened(bridge.schedule, bridge.directions, wanted, with_gradients)
        # The first moves are not yet tuned, so they are worth making only if there is room for more.
        if runs.affordable(schedule.calls) >= runs.filled(4 * _FIRST_PATHS * (4 if steps == 1 else 1)):
            return schedule
        wanted = int(0.8 * wanted)
    return None
