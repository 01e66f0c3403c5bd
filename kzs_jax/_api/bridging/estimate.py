"""Adding paths, and lengthening them, until the bridge between their two directions is precise enough."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.special import expit, logsumexp

from ..._base.arrays import joined, take
from ..._geometry.mixture_em import Values, log_density
from ..bridge import balanced, correlation_time, variance_of_log_mean
from .draws import Draws
from .learned import Proposal
from .paths import Paths, Schedule, draw, lengthened, travelled, without_moves
from .runs import Asking, Runs

# Paths in each direction: at first without moves, and at first with them. An error needs twice the second.
_FIRST_POINTS, FEWEST_PATHS = 512, 32
# Beyond this variance for each path, longer paths cost less than more of them: without moves, and with them.
_POOR_POINTS, _POOR_PATHS = 60, 3
_FIRST_STEPS, _MOST_GROWTH = 8, 6
# The two estimates that are compared lean this far, in logs, towards one direction each.
_LEAN = 2.0


class Goal(NamedTuple):
    """An error that is sought at any cost, and a finer one that is sought up to so many runs."""

    error: float
    finer: float
    runs: int


@dataclasses.dataclass
class Bridge:
    """Paths of one schedule. There are none `back` unless the draws can be relied on.

    Attributes:
        origins: The draw that each path back began at.
    """

    schedule: Schedule
    forth: Paths
    back: Paths
    origins: Int[np.ndarray, " paths"]

    def __post_init__(self) -> None:
        order = np.argsort(self.origins, kind="stable")
        self.back, self.origins = take(self.back, order), self.origins[order]
        self.count, forth, back = len(self.forth.log_weights), self.forth.log_weights, self.back.log_weights
        if not np.isfinite(forth).any():
            self.value, self.error = np.nan, np.inf
        elif len(back):
            # Correlated draws count as fewer.
            self.log_odds = np.log(len(back) / correlation_time(expit(np.median(back) - back)) / len(forth))
            self.value, self.error = map(float, balanced(forth, back, self.log_odds))
        else:
            self.value = float(logsumexp(forth) - np.log(len(forth)))
            self.error = float(np.std(np.exp(forth - self.value)) / np.sqrt(len(forth)))
        self.error = self.error if np.isfinite(self.error) else np.inf

    def plus(self, other: "Bridge") -> "Bridge":
        parts = [(bridge.forth, bridge.back, bridge.origins) for bridge in (self, other)]
        return Bridge(self.schedule, *joined(parts))

    @property
    def directions(self) -> list[Paths]:
        return [paths for paths in (self.forth, self.back) if len(paths.log_weights)]

    def disagreement(self) -> tuple[float, float]:
        """Of an estimate that leans on the fresh points, from one that leans on the draws, with its standard error.

        Any weighting of the two directions gives the evidence, but only if the draws are of this very posterior.
        """
        terms = [
            [
                expit(sign * (paths.log_weights - self.value - lean)) * np.exp(sign * lean / 2)
                for lean in (_LEAN, -_LEAN)
            ]
            for sign, paths in ((1, self.forth), (-1, self.back))
        ]
        (first, second), (third, fourth) = ([np.log(part.mean()) for part in pair] for pair in terms)
        changes = [1 + one / one.mean() - other / other.mean() for one, other in terms]
        variance = np.var(changes[0]) / self.count + variance_of_log_mean(changes[1])
        return float(first - third - second + fourth), float(np.sqrt(variance))


def estimated(
    proposal: Proposal, draws: Draws, goal: Goal, runs: Runs, random: np.random.Generator
) -> Asking[tuple[Bridge, Bridge]]:
    """The best bridge, and the first, which makes no moves. The proposal must not have been fitted to `draws`."""
    points, log_volumes = proposal.chart.points(draws.positions) if len(draws.positions) else (draws.positions, 0)
    stored = draws.log_density + log_volumes - log_density(proposal.mixture, points)
    are_stored, order = not np.isnan(draws.log_density).any(), random.permutation(len(points))

    def sides(schedule: Schedule) -> int:
        """The directions that take model runs."""
        return 1 + (len(points) > 0 and not (are_stored and schedule.steps == 1))

    def affordable(schedule: Schedule) -> int:
        return runs.affordable(schedule.calls) // sides(schedule)

    def paths(schedule: Schedule, count: int, made: int = 0) -> Asking[Bridge]:
        origins = order[(made + np.arange(count * (sides(schedule) - 1))) % max(len(order), 1)]
        starts = np.concatenate([draw(proposal.mixture, count, random), points[origins]])
        is_back = np.arange(len(starts)) >= count
        found = yield from travelled(proposal, schedule, starts, is_back, runs, random)
        if sides(schedule) == 1 and not made and len(points):
            return Bridge(schedule, found, without_moves(stored), np.arange(len(points)))
        return Bridge(schedule, take(found, ~is_back), take(found, is_back), origins)

    first = best = bridge = yield from paths(Schedule(), min(_FIRST_POINTS, affordable(Schedule())))
    while True:
        schedule, cost = bridge.schedule, bridge.schedule.calls * sides(bridge.schedule)
        wanted = [
            bridge.count * (1.1 * min(bridge.error / error, 1e3) ** 2 - 1) * (bridge.error > error)
            for error in goal[:2]
        ]
        count = max(wanted[0], min(wanted[1], (goal.runs - runs.spent) / cost), 2 * FEWEST_PATHS - bridge.count)
        longer = _longer(bridge, runs) if bridge.error > goal.error else None
        if longer is not None:
            bridge = yield from paths(longer, FEWEST_PATHS)
        elif (
            count := min(int(np.ceil(count / FEWEST_PATHS)) * FEWEST_PATHS, 3 * bridge.count, affordable(schedule))
        ) > 0:
            bridge = bridge.plus((yield from paths(schedule, count, bridge.count)))
        else:
            return best, first
        first = bridge if bridge.schedule.steps == 1 else first
        best = bridge if bridge.schedule is best.schedule or not bridge.error > min(best.error, 1) < 1 else best


def _longer(bridge: Bridge, runs: Runs) -> Schedule | None:
    """None if these paths are long enough, or the cap leaves no room for longer ones."""
    steps, variance = bridge.schedule.steps, bridge.count * bridge.error**2
    if variance < (_POOR_POINTS if steps == 1 else _POOR_PATHS) or not np.isfinite(bridge.value):
        return None
    wanted = _FIRST_STEPS if steps == 1 else int(steps * np.clip(_lag(bridge) / 2, 2, _MOST_GROWTH))
    with_gradients = runs.has_gradient()
    while wanted >= max(1.5 * steps, _FIRST_STEPS):
        schedule = lengthened(bridge.schedule, bridge.directions, wanted, with_gradients)
        if runs.affordable(schedule.calls) >= 4 * FEWEST_PATHS * (4 if steps == 1 else 1):
            return schedule
        wanted = int(0.8 * wanted)
    return None


def _lag(bridge: Bridge) -> float:
    """Of the log weights forth behind those back. For long paths it is their variance, and falls as 1 / steps."""
    forth: Values = bridge.forth.log_weights
    ahead = (
        np.median(bridge.back.log_weights)
        if len(bridge.origins)
        else 2 * bridge.value - np.median(forth[np.isfinite(forth)])
    )
    return float(np.nan_to_num(ahead - np.median(forth[np.isfinite(forth)])))
