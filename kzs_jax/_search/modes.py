"""Finding the posterior's modes: descents from ever more starts, until each mode that matters is found often."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from .._base.arrays import joined, select, take
from .._geometry.mixture_em import NEGLIGIBLE
from .._geometry.model import Model, Rows
from .._problem.model.target import Point
from .descent import POOL, descend, descend_together
from .linear import bent_points, furthest_from_line, linear_optima
from .shared_jacobian import SHARED_FROM
from .valleys import connected, is_level, tolerated_dip

# The most rounds of a descent from a start, and of one that must reach its peak.
ROUNDS, PRECISE_ROUNDS = 60, 300
_PRIOR_TRIES = 20
MOST_MODES, _MOST_STARTS = 32, 4096
# A mode matters if it holds this share of the mass, by Laplace's estimate.
MATTERS = 0.005
# The search goes on until every mode that matters has been reached from this many starts, while it would cost
# less than this. A mode that was reached only once or twice suggests others that were not reached at all.
HITS_WHILE_COST: tuple[tuple[int, int], ...] = ((48, 5_000), (16, 75_000), (3, 750_000))
# Where every run counts: the same, and as many starts in a wave as this many runs take a step further.
_SPARING_HITS_WHILE_COST = ((24, 2_000), HITS_WHILE_COST[-1])
_SPARING_ROUND, _FEWEST_STARTS = 160, 4
_KEPT_MEMBERS = 256
# A guess at a mode is followed up if it fits as well as a point this many sds from a peak in every direction.
_NEARBY = 10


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
    is_linear: Bool[np.ndarray, ""] | None = None
    """Whether the model was one straight line, with normal noise, at every point that was tried."""

    def with_more(self, peaks: Rows, log_shares: Float[np.ndarray, " more"], members: Rows) -> "Modes":
        """`log_shares` are of each one's mass over that of these together. Any left with next to none is dropped."""
        shares = softmax(np.concatenate([np.log(self.shares + 1e-300), log_shares]))
        order = np.argsort(-shares)[: np.sum(shares > NEGLIGIBLE)]
        complete, order = self.complete and len(order) < MOST_MODES, order[:MOST_MODES]
        ranks = np.full(len(shares), -1)
        ranks[order] = np.arange(len(order))
        modes = ranks[np.concatenate([self.member_modes, len(self.peaks) + np.arange(len(peaks))])]
        peaks, members = np.concatenate([self.peaks, peaks]), np.concatenate([self.members, members])
        kept = (members[modes >= 0].astype(self.members.dtype), modes[modes >= 0])
        return _modes(peaks[order].astype(self.peaks.dtype), shares[order], *kept, int(self.starts), bool(complete))


def find_modes(model: Model, first: Point, given: bool) -> Modes:
    """`first` are sound starting points, which the user has `given` or else are prior draws."""
    wave, limits = max(POOL, model.width), HITS_WHILE_COST
    if model.is_derivative_free and model.has_residuals:
        wave, limits = int(np.clip(_SPARING_ROUND // (model.k + 3), _FEWEST_STARTS, POOL)), _SPARING_HITS_WHILE_COST
    starts = joined([first, *_prior_points(model, wave - len(first.position), wave=0)])
    optima = None if given else linear_optima(model, starts)
    points, arrived = descend_together(model, starts) if optima is None else (optima, True)
    bent = take(bent_points(model, starts) if arrived else starts, slice(_FEWEST_STARTS * arrived))
    if arrived and not len(bent.position):
        members = np.asarray(points.position[np.argsort(-points.log_likelihood)[: 3 * len(points.position) // 4]])
        modes = _modes(members.mean(axis=0)[None], [1.0], members, [0] * len(members), len(starts.position), True)
        return modes._replace(is_linear=np.asarray(optima is not None))
    # Shared steps that passed for linear will have gathered every start on one side of a bend.
    gathered, points, shares = points, starts if arrived else points, not arrived
    search, tempered = _Search(model), ~(given & (np.arange(len(starts.position)) < len(first.position)))
    rows, others = np.arange(len(starts.position))[: None if given else wave], np.zeros(0, int)
    if arrived and optima is None and not given and len(rows) > model.width:
        # A start on the far side of a bend is off the line. So only those that are furthest off need their own way.
        rows, others = np.split(furthest_from_line(model, starts), [model.width])
    points, starts, tempered = take((points, starts, tempered), rows)
    search.descend(joined([points, bent]), joined([starts, bent]), np.pad(tempered, (0, len(bent.position))))
    if len(others):
        search.add(take(gathered, np.sort(others)))
    while search.starts < _MOST_STARTS and len(search.peaks) < MOST_MODES and not model.is_pressed:
        count = max(wave, search.starts // 2)
        cost_after = model.spent.total * (1 + count / search.starts)
        wanted = any(search.fewest_hits < hits and cost_after < cost for hits, cost in limits)
        if not (wanted and (more := _prior_points(model, count, search.starts))):
            break
        starts = joined(more)
        search.descend(descend_together(model, starts)[0] if shares else starts, starts, True)
    # If no prior draw runs, the user's start is all that there is to go on.
    complete = len(search.peaks) < MOST_MODES and search.fewest_hits >= limits[-1][0]
    if not model.is_pressed:
        search.try_mirror_images()
    return search.modes(complete)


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


def _distances(points: Point, others: Point) -> Float[np.ndarray, "points others"]:
    return np.stack([np.sum((others.position - position) ** 2, axis=1) for position in points.position])


class _Search:
    """Where the descents so far have ended, and the modes that those points belong to."""

    def __init__(self, model: Model):
        self.model, self.starts = model, 0
        self.peaks: list[Point] = []
        self.log_masses: list[float] = []
        self.members: list[Point] = []
        self.member_modes: list[int] = []
        # Where a Jacobian fills a batch by itself, nothing is gained by climbing one peak several times at once.
        usual = _FEWEST_STARTS if model.is_derivative_free else model.width
        self.climbers = max(model.lineariser.together, 1) if model.lineariser.passes >= SHARED_FROM else usual
        # A mode is dropped if its log mass is this far below the best. Laplace's estimate errs more as k grows.
        self.margin = 9 + 1.5 * model.k**0.5

    @property
    def fewest_hits(self) -> int:
        hits = np.bincount(self.member_modes, minlength=len(self.peaks))
        return int(hits[softmax(self.log_masses) > MATTERS].min())

    @property
    def _least_log_mass(self) -> float:
        return max(self.log_masses, default=-np.inf) - self.margin

    def descend(self, points: Point, starts: Point, tempered: Any) -> None:
        """Each stays near its start where the data say little."""
        self.add(descend(self.model, points, np.asarray(starts.position), ROUNDS, tempered))

    def add(self, ends: Point) -> None:
        """Of descents from as many starts."""
        self.starts += len(ends.position)
        self._sort(ends)
        while len(self.peaks) > 1 and not self.model.is_pressed and self._merge():
            pass

    def try_mirror_images(self) -> None:
        """And the prior's centre. A change of sign or a spike puts a mode there, however small its basin."""
        peaks = joined(self.peaks)
        points = self.model.run(np.concatenate([-peaks.position, 0 * peaks.position[:1]]))
        points = take(points, points.log_likelihood > peaks.log_likelihood.max() - _NEARBY**2 / 2 * self.model.k)
        if len(points.position):
            self._sort(descend(self.model, points, np.asarray(points.position), ROUNDS))

    def _merge(self) -> bool:
        """Two modes, if the nearest points of some two are connected. The far sides of a ring are found apart."""
        known, modes = self._known()
        # Two high modes may meet at low points, which are no part of either's posterior.
        is_low = known.log_likelihood < known.log_likelihood[modes] - tolerated_dip(self.model.k) - self.model.k
        distances = np.where((modes[:, None] == modes) | is_low[:, None] | is_low, np.inf, _distances(known, known))
        rows = [np.where(modes == mode, distances.min(axis=1), np.inf).argmin() for mode in range(len(self.peaks))]
        pairs = np.unique(np.sort([rows, distances[rows].argmin(axis=1)], axis=0), axis=1)
        joins = connected(self.model, take(known, pairs[0]), take(known, pairs[1]))
        if not joins.any():
            return False
        kept, lost = sorted(modes[pairs[:, joins.argmax()]], key=lambda mode: -self.peaks[mode].log_density[0])
        self.log_masses[kept] = max(self.log_masses[kept], self.log_masses[lost])
        del self.peaks[lost], self.log_masses[lost]
        merged = [kept if mode == lost else mode for mode in self.member_modes]
        self.member_modes = [int(mode) - int(mode > lost) for mode in merged]
        return True

    def _known(self) -> tuple[Point, Int[np.ndarray, " points"]]:
        modes = [*range(len(self.peaks)), *self.member_modes[:_KEPT_MEMBERS]]
        return joined(self.peaks + self.members[:_KEPT_MEMBERS]), np.array(modes)

    def _distances_to(self, known: Point, points: Point) -> Float[np.ndarray, "points known"]:
        """A member far below a point does not count: it may lie on the pass between that point's mode and its own."""
        is_low = known.log_likelihood < points.log_likelihood[:, None] - tolerated_dip(self.model.k)
        return np.where(is_low & (np.arange(len(known.position)) >= len(self.peaks)), np.inf, _distances(points, known))

    def _sort(self, points: Point) -> None:
        """Into known modes and new ones."""
        if not self.peaks:
            order = np.argsort(-points.log_density)
            self._climb(take(points, order[: self.climbers]))
            points = take(points, order[self.climbers :])
        # No mode is wider than the prior, so a point this low cannot belong to one that matters.
        points = take(points, points.log_likelihood > self._least_log_mass)
        if len(points.position) and self.peaks:
            # A level way to the nearest known point takes fewer runs than a Jacobian does.
            known, modes = self._known()
            nearest = self._distances_to(known, points).argmin(axis=1)
            is_known = is_level(self.model, points, take(known, nearest))
            self._enrol(points, np.where(is_known, modes[nearest], -1))
            points = take(points, ~is_known)
        if not len(points.position):
            return
        log_masses, untried = self.model.gaussians(np.asarray(points.position)).log_masses, 0
        rows = np.argsort(-log_masses)
        while (rows := rows[log_masses[rows] > self._least_log_mass]).size:
            modes = self._modes_of(take(points, rows), untried)
            self._enrol(take(points, rows), modes)
            rows, untried = rows[modes < 0], len(self.peaks)
            if not rows.size or len(self.peaks) >= MOST_MODES or self.model.is_pressed:
                break
            self._climb(take(points, rows[: self.climbers]))
            rows = rows[self.climbers :]

    def _enrol(self, points: Point, modes: Int[np.ndarray, " points"]) -> None:
        self.members += [take(points, [row]) for row in np.flatnonzero(modes >= 0)]
        self.member_modes += modes[modes >= 0].tolist()

    def _modes_of(self, points: Point, first: int) -> Int[np.ndarray, " points"]:
        """Among the modes from the `first` on, tried in order of their nearest known point; -1 for none."""
        found, rows = np.full(len(points.position), -1), np.arange(len(points.position))
        if first == len(self.peaks):
            return found
        known, modes = self._known()
        distances = self._distances_to(known, points)
        each = np.stack([distances[:, modes == mode].min(axis=1) for mode in range(len(self.peaks))], axis=1)
        # Trying all the modes, and not the nearest two, would cost as the square of their number.
        is_far = np.argsort(np.argsort(each, axis=1), axis=1) >= 2
        distances[is_far[:, modes] | (modes < first)] = np.inf
        while (rows := rows[(found[rows] < 0) & np.isfinite(distances[rows]).any(axis=1)]).size:
            nearest = distances[rows].argmin(axis=1)
            found[rows] = np.where(connected(self.model, take(points, rows), take(known, nearest)), modes[nearest], -1)
            distances[rows] = np.where(modes == modes[nearest, None], np.inf, distances[rows])
        return found

    def _climb(self, points: Point) -> None:
        """To the peaks. Each is a new mode, unless its point had only stopped short of a known one."""
        peaks = descend(self.model, points, np.zeros(points.position.shape), PRECISE_ROUNDS, precise=True)
        log_masses, untried = self.model.gaussians(np.asarray(peaks.position)).log_masses, 0
        rows, modes = np.argsort(-peaks.log_density), np.full(len(log_masses), -1)
        while (rows := rows[log_masses[rows] > self._least_log_mass]).size:
            modes[rows] = self._modes_of(take(peaks, rows), untried)
            rows, untried = rows[modes[rows] < 0], len(self.peaks)
            if not rows.size or len(self.peaks) >= MOST_MODES:
                break
            modes[rows[0]] = len(self.peaks)
            self.peaks.append(take(peaks, rows[:1]))
            self.log_masses.append(log_masses[rows[0]])
            rows = rows[1:]
        for row in np.flatnonzero(modes >= 0):
            if peaks.log_density[row] > self.peaks[modes[row]].log_density[0]:
                self.peaks[modes[row]], self.log_masses[modes[row]] = take(peaks, [row]), log_masses[row]
        # A peak is less like a posterior draw than the point below it, unless that had stopped far short.
        stopped_short = points.log_likelihood < peaks.log_likelihood - self.margin - self.model.k
        self._enrol(select(stopped_short, peaks, points), modes)

    def modes(self, complete: bool) -> Modes:
        log_masses = np.array(self.log_masses)
        order = np.argsort(-log_masses)[: np.sum(log_masses > log_masses.max() - self.margin)]
        ranks = np.full(len(log_masses), -1)
        ranks[order] = np.arange(len(order))
        members, modes = joined(self.members + self.peaks), ranks[[*self.member_modes, *range(len(self.peaks))]]
        kept = np.flatnonzero(modes >= 0)
        kept = np.union1d(kept[:_KEPT_MEMBERS], kept[-len(order) :])
        peaks = joined(self.peaks).position[order]
        return _modes(peaks, softmax(log_masses[order]), members.position[kept], modes[kept], self.starts, complete)
