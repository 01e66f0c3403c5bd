"""Finding the posterior's modes: descents from ever more starts, until each mode that matters is found often."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from .._base.arrays import take
from .._problem.target import Point
from .descent import descend, descend_together
from .model import Model, Rows, joined, log_likelihood
from .valleys import connected

_FIRST_STARTS = 32
_ROUNDS, _POLISHING_ROUNDS = 60, 300
_PRIOR_TRIES = 20
_MOST_MODES, _MOST_STARTS = 32, 4096
# A mode matters if it holds this share of the mass, by Laplace's estimate.
MATTERS = 0.005
# The search goes on until every mode that matters has been reached from this many starts, while it has cost less
# than this. A mode that was reached only once or twice suggests others that were not reached at all.
_HITS_WHILE_COST = ((48, 3_000), (16, 50_000), (3, 500_000))
_KEPT_MEMBERS = 256


class Modes(NamedTuple):
    """The heaviest comes first."""

    peaks: Float[np.ndarray, "modes k"]
    shares: Float[np.ndarray, " modes"]
    """Of the mass, as far as is known before the draws."""
    members: Rows
    """Points that descents ended at. Each is near a posterior draw where the data say little."""
    member_modes: Int[np.ndarray, " points"]
    starts: Int[np.ndarray, ""]
    complete: Bool[np.ndarray, ""]
    """False if the search was still finding modes when it had to stop."""


def find_modes(model: Model, first: Point, given: bool) -> Modes:
    """`first` are sound starting points, which the user has `given` or else are prior draws."""
    starts = joined([first, *_prior_points(model, max(_FIRST_STARTS, model.width) - len(first.position), wave=0)])
    points, arrived = descend_together(model, starts)
    if arrived:
        members = np.asarray(points.position[np.argsort(-log_likelihood(points))[: 3 * len(points.position) // 4]])
        return _modes(
            members.mean(axis=0)[None], [1.0], members, np.zeros(len(members), int), len(starts.position), True
        )
    survey, tempered = _Survey(model), ~(given & (np.arange(len(starts.position)) < len(first.position)))
    survey.add(descend(model, points, np.asarray(starts.position), _ROUNDS, tempered))
    while (
        any(survey.fewest_hits < hits and model.cost < cost for hits, cost in _HITS_WHILE_COST)
        and survey.starts < _MOST_STARTS
        and len(survey.peaks) < _MOST_MODES
        and not model.is_pressed
        and (more := _prior_points(model, max(_FIRST_STARTS, model.width, survey.starts // 2), survey.starts))
    ):
        starts = joined(more)
        survey.add(descend(model, descend_together(model, starts)[0], np.asarray(starts.position), _ROUNDS, True))
    return survey.modes()


def _modes(peaks: Rows, shares: object, members: Rows, member_modes: object, starts: int, complete: bool) -> Modes:
    return Modes(*map(np.asarray, (peaks, shares, members, member_modes, starts, complete)))


def _prior_points(model: Model, count: int, wave: int) -> list[Point]:
    """Up to `count` prior draws at which the model runs."""
    random, found = model.random(2, wave), []
    for _ in range(_PRIOR_TRIES):
        if count <= 0 or model.is_pressed:
            break
        points = model.run(random.normal(size=(count + -count % model.width, model.k)))
        if (sound := np.flatnonzero(~points.failed)[:count]).size:
            found.append(take(points, sound))
            count -= sound.size
    return found


class _Survey:
    """Where the descents so far have ended, and the modes that those points belong to."""

    def __init__(self, model: Model):
        self.model, self.starts = model, 0
        self.peaks: list[Point] = []
        self.log_masses: list[float] = []
        self.members: list[Point] = []
        self.member_modes: list[int] = []
        self.log_volume = 0.0
        # A mode is dropped if its log mass is this far below the best. Laplace's estimate errs more as k grows.
        self.margin = 9 + 1.5 * model.k**0.5

    @property
    def fewest_hits(self) -> int:
        hits = np.bincount(self.member_modes, minlength=len(self.peaks))
        return int(hits[softmax(self.log_masses) > MATTERS].min())

    def add(self, points: Point) -> None:
        self.starts += len(points.position)
        if not self.peaks:
            self._found_at(take(points, [int(points.log_density.argmax())]), counts=False)
        # No mode is wider than the prior, so a point this low cannot belong to one that matters.
        points = take(points, log_likelihood(points) > max(self.log_masses) - self.margin)
        if not len(points.position):
            return
        log_masses = self.model.shapes(np.asarray(points.position)).log_masses
        tried = np.zeros((len(log_masses), _MOST_MODES), bool)
        waiting = np.ones(len(log_masses), bool)
        while (waiting := waiting & (log_masses > max(self.log_masses) - self.margin)).any():
            rows = np.flatnonzero(waiting & ~tried[:, : len(self.peaks)].all(axis=1))[: self.model.width]
            if rows.size:
                modes, joins = self._try_nearest(take(points, rows), tried[rows])
                tried[rows, modes], waiting[rows[joins]] = True, False
                self._enrol(take(points, rows[joins]), modes[joins])
            elif len(self.peaks) < _MOST_MODES and not self.model.is_pressed:
                row = int(np.where(waiting, log_masses, -np.inf).argmax())
                self._found_at(take(points, [row]), counts=True)
                waiting[row] = False
            else:
                break

    def _enrol(self, points: Point, modes: Int[np.ndarray, " points"]) -> None:
        self.members += [take(points, [row]) for row in range(len(modes))]
        self.member_modes += modes.tolist()

    def _try_nearest(self, points: Point, tried: Bool[np.ndarray, "points modes"]) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the mode of the nearest known point among modes not yet tried, and whether it is in it."""
        known = joined(self.peaks + self.members)
        modes = np.array([*range(len(self.peaks)), *self.member_modes])
        distances = np.stack([np.sum((known.position - position) ** 2, axis=1) for position in points.position])
        nearest = np.where(tried[:, modes], np.inf, distances).argmin(axis=1)
        return modes[nearest], connected(self.model, points, take(known, nearest))

    def _found_at(self, point: Point, counts: bool) -> None:
        """Climb to the peak, which is a new mode unless the point had only stopped short of a known one."""
        peak = descend(self.model, point, np.zeros((1, self.model.k)), _POLISHING_ROUNDS, thorough=True)
        log_mass = float(self.model.shapes(np.asarray(peak.position)).log_masses[0])
        mode = len(self.peaks)
        if self.peaks:
            (nearest,), (joins,) = self._try_nearest(peak, np.zeros((1, _MOST_MODES), bool))
            mode = nearest if joins else mode
        if mode == len(self.peaks):
            self.peaks.append(peak)
            self.log_masses.append(log_mass)
        elif peak.log_density[0] > self.peaks[mode].log_density[0]:
            self.peaks[mode], self.log_masses[mode] = peak, log_mass
        if counts:
            self._enrol(peak, np.array([mode]))

    def modes(self) -> Modes:
        log_masses = np.array(self.log_masses)
        order = np.argsort(-log_masses)[: np.sum(log_masses > log_masses.max() - self.margin)]
        ranks = np.full(len(log_masses), -1)
        ranks[order] = np.arange(len(order))
        members, modes = joined(self.members + self.peaks), ranks[[*self.member_modes, *range(len(self.peaks))]]
        kept = np.flatnonzero(modes >= 0)
        kept = np.union1d(kept[:_KEPT_MEMBERS], kept[-len(order) :])
        # If no prior draw runs, the user's start is all that there is to go on.
        complete = len(self.peaks) < _MOST_MODES and self.fewest_hits >= _HITS_WHILE_COST[-1][0]
        peaks = joined(self.peaks).position[order]
        return _modes(peaks, softmax(log_masses[order]), members.position[kept], modes[kept], self.starts, complete)
