"""Annealed importance sampling (Neal 2001) from a proposal to the posterior, and back from the posterior's draws.

Along a path the density is the proposal's times the ratio of the two, to a power that goes between 0 and 1. A path of
one step makes no move, and its log weight is the log ratio where it began.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp, ndtri, softmax

from ..._base.arrays import select
from ..._geometry.mixture_em import Rows, Values, log_density
from ...moves._mixture import Mixture, freedom
from .learned import Proposal
from .proposals import scaled
from .runs import Asking, Runs

_MOST_LEAPFROGS = 8
# For Hamiltonian moves, and for those without gradients.
_ACCEPTANCE = {True: 0.75, False: 0.3}


class Schedule(NamedTuple):
    """Both directions make the same moves, which are fixed before either sets out."""

    powers: Float[np.ndarray, " steps+1"] = np.array([0.0, 1.0])
    angles: Float[np.ndarray, " steps+1"] = np.full(2, 0.3)
    """Of a leapfrog, at each power."""
    with_gradients: bool = False

    @property
    def steps(self) -> int:
        return len(self.powers) - 1

    @property
    def leapfrogs(self) -> int:
        return int(min(np.ceil(1 / np.median(self.angles)), _MOST_LEAPFROGS)) if self.with_gradients else 1

    @property
    def calls(self) -> int:
        """Model runs along one path."""
        return 1 + (self.steps - 1) * self.leapfrogs


class Paths(NamedTuple):
    log_weights: Values
    log_ratios: Float[np.ndarray, "paths steps+1"]
    """At each power."""
    acceptance: Float[np.ndarray, "paths steps+1"]


class _Point(NamedTuple):
    coordinates: Rows
    log_ratio: Values
    gradient: Rows
    """Of the log ratio."""


def draw(mixture: Mixture, count: int, random: np.random.Generator) -> Rows:
    k, components = mixture.centres.shape[1], random.choice(len(mixture.modes), count, p=softmax(mixture.log_weights))
    white = random.normal(size=(count, k)) / np.sqrt(random.chisquare(freedom(k), (count, 1)) / freedom(k))
    return mixture.centres[components] + scaled(mixture, components, 1, white)


def without_moves(log_ratios: Values) -> Paths:
    return Paths(log_ratios, np.stack([log_ratios] * 2, axis=1), np.zeros((len(log_ratios), 2)))


def travelled(
    proposal: Proposal, schedule: Schedule, starts: Rows, is_back: Bool[np.ndarray, " paths"], runs: Runs, random: Any
) -> Asking[Paths]:
    """From these points of the chart. The two directions share their batches."""
    point = yield from _at(proposal, starts, schedule.with_gradients, runs)
    rows, stage = np.arange(len(starts)), np.where(is_back, schedule.steps, 0)
    log_weights, (log_ratios, acceptance) = 0, np.zeros((2, len(starts), schedule.steps + 1))
    log_ratios[rows, stage] = point.log_ratio
    for step in range(schedule.steps):
        before, stage = stage, stage + np.where(is_back, -1, 1)
        log_weights += np.abs(schedule.powers[stage] - schedule.powers[before]) * point.log_ratio
        if step + 1 < schedule.steps:
            point, acceptance[rows, stage] = yield from _moved(proposal, schedule, stage, point, runs, random)
        log_ratios[rows, stage] = point.log_ratio
    return Paths(np.asarray(log_weights), log_ratios, acceptance)


def _at(proposal: Proposal, coordinates: Rows, with_gradients: bool, runs: Runs) -> Asking[_Point]:
    chart, mixture = proposal
    positions, log_volumes = chart.positions(coordinates)
    values, gradients = yield from runs.at(positions, with_gradients)
    log_ratio = np.nan_to_num(values + log_volumes - log_density(mixture, coordinates), nan=-np.inf, neginf=-np.inf)
    if with_gradients:
        gradients = chart.pulled_back(coordinates, gradients) - _gradient(mixture, coordinates)
    return _Point(coordinates, log_ratio, np.nan_to_num(gradients, posinf=0, neginf=0))


def _gradient(mixture: Mixture, points: Rows) -> Rows:
    """Of its log density, less the components that count for nothing at a point."""
    k, densities, found = points.shape[1], mixture.log_densities(points), np.zeros_like(points)
    rows, components = np.nonzero(densities > logsumexp(densities, axis=1, keepdims=True) - 10)
    pulls = softmax(densities, axis=1) * (freedom(k) + k) / (freedom(k) + mixture.squares(points))
    each = scaled(mixture, components, -2, mixture.centres[components] - points[rows])
    np.add.at(found, rows, pulls[rows, components, None] * each)
    return found


def _moved(
    proposal: Proposal, schedule: Schedule, stage: Any, start: _Point, runs: Runs, random: Any
) -> Asking[tuple[_Point, Values]]:
    """Given a component and a variance, the proposal is a standard normal, whose dynamics are a rotation.

    The ratio's gradient adds kicks to that (Beskos and others 2011). With no kicks it is a Crank-Nicolson move.
    """
    mixture, (count, k), power = proposal.mixture, start.coordinates.shape, schedule.powers[stage]
    densities = mixture.log_densities(start.coordinates)
    components = np.argmax(densities + random.gumbel(size=densities.shape), axis=1)
    centres = mixture.centres[components]
    z = scaled(mixture, components, -1, start.coordinates - centres)
    width = np.sqrt((freedom(k) + np.sum(z**2, axis=1)) / random.chisquare(freedom(k) + k, count))[:, None]
    z, momentum, point = z / width, random.normal(size=z.shape), start
    angle = np.minimum(schedule.angles[stage] * random.uniform(0.5, 1.5, count), np.pi / 2)[:, None]

    def kicked(momentum: Rows) -> Rows:
        if not schedule.with_gradients:
            return momentum
        return momentum + angle / 2 * power[:, None] * width * scaled(mixture, components, 1, point.gradient)

    def energy() -> Values:
        return np.sum(z**2 + momentum**2, axis=1) / 2 - power * point.log_ratio

    before = energy()
    for _ in range(schedule.leapfrogs):
        momentum = kicked(momentum)
        z, momentum = np.cos(angle) * z + np.sin(angle) * momentum, np.cos(angle) * momentum - np.sin(angle) * z
        coordinates = centres + scaled(mixture, components, 1, width * z)
        point = yield from _at(proposal, coordinates, schedule.with_gradients, runs)
        momentum = kicked(momentum)
    probability = np.nan_to_num(np.exp(np.minimum(before - energy(), 0)))
    return select(random.uniform(size=count) < probability, point, start), probability


def lengthened(schedule: Schedule, directions: list[Paths], steps: int, with_gradients: bool) -> Schedule:
    """Each new step changes the log weights about equally (Syed and others 2022), as far as these paths show."""
    spreads = np.array([[_spread(column) for column in paths.log_ratios.T] for paths in directions])
    # A direction shows nothing of the power at which it ends, and lags behind before that.
    shares = np.array([1 - schedule.powers + 1e-9, schedule.powers][: len(directions)])
    spreads = np.exp(np.average(np.log(spreads), axis=0, weights=shares))
    # For normal densities the reciprocal of the spread is linear in the power.
    fine = np.union1d(schedule.powers, np.geomspace(1e-12, 1, 2000))
    length = np.cumsum(np.diff(fine, prepend=0) / np.interp(fine, schedule.powers, 1 / spreads))
    powers = np.interp(np.linspace(0, length[-1], steps + 1), length, fine)
    if schedule.steps == 1:
        return Schedule(powers, np.full(steps + 1, schedule.angles[0]), with_gradients)
    rates = np.concatenate([paths.acceptance[:, 1:-1] for paths in directions]).mean(axis=0).clip(0.01, 0.99)
    # The rate is 2Φ(-c h), where h is the angle for a Crank-Nicolson move and its square for a Hamiltonian one.
    factors = (ndtri(_ACCEPTANCE[with_gradients] / 2) / ndtri(rates / 2)) ** (1 / (1 + with_gradients))
    angles = np.minimum(schedule.angles[1:-1] * factors / np.where(rates < 0.05, 2, 1), 1)
    return Schedule(powers, np.interp(powers, schedule.powers[1:-1], angles), with_gradients)


def _spread(values: Values) -> float:
    """An sd that the few paths which are far astray do not change."""
    finite = values[np.isfinite(values)]
    return max(float(np.diff(np.quantile(finite, [0.16, 0.84]))[0]) / 2 if finite.size else 0, 1e-3)
