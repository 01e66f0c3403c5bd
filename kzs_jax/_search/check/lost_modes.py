"""The check for lost modes. It takes draws from any sampler, and uses nothing that the search concluded.

From a draw in each heavy mode it goes four steps:

1. Fresh prior draws show the directions in which the model is not straight. Another mode must lie along those.
2. It scans lines across the prior along them, and scatters points over the slice that they span.
3. The local peaks among those points descend within the slice.
4. An end that holds some mass, and that a dip or a gap parts from the draws, climbs to its own peak. That is a lost
   mode, unless a valley joins it to the peak of the nearest draw.

A harder look also follows particles that were tempered from the prior. A mode that is found is looked out from in turn.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._base.arrays import MOST_VALUES, joined, take
from ..._geometry.derivatives import Gaussians
from ..._geometry.model import Model, Rows
from ..._problem.model.target import Point
from ..descent import descend
from ..modes import MATTERS, MOST_MODES, ROUNDS
from ..optimiser import LONGEST_STEP
from ..scales import Scales, find_scales
from ..valleys import connected
from ..variational import normal_fits
from . import scans
from .nonlinearity import Basis, across_prior, narrower_than_tangent, principal
from .slices import Slice, descent_cost

# The check looks with this share of the runs so far, or with this many runs from each mode. Descents get as much again.
_SHARE, _LEAST_RUNS = 0.04, 200
# A poor fit is the commonest sign of a lost mode, so it earns a look with at least this many.
_POOR_FIT_RUNS = 2400
_MOST_ORIGINS, _MOST_SCATTERED = 4, 4096
# A mode counts as lost from this share of the mass on. It is low, since Laplace's estimate is rough.
_LOG_FAINT = np.log(MATTERS / 10)
# Chains cross a dip of this much log density unaided. It is sought at these shares of the way to the draws. The last
# lies beyond them, since draws may reach to the bottom of a dip and no further.
_DIP, _SHARES = 1.0, np.array([0.14, 0.39, 0.68, 1, 1.9])
# A point is outside the draws if its nearest is this many times as far from it as from its own.
_OUTSIDE = 2
# A climb takes at least this many steps to cross from an end to its neighbour, so that it meets any dip between them.
_STRIDES = 4
# In local sds.
_SAME_PEAK = 0.5


class ModeCheck(NamedTuple):
    """How hard the check looked, and the modes that it found lost."""

    thoroughness: Float[np.ndarray, ""]
    runs: Int[np.ndarray, ""]
    passes: Int[np.ndarray, ""]
    prior_draws: Int[np.ndarray, ""]
    lines: Int[np.ndarray, ""]
    unscanned: Int[np.ndarray, ""]
    """The directions in which the model bends, but that no line followed."""
    peaks: Float[np.ndarray, "modes k"]
    log_shares: Float[np.ndarray, " modes"]
    """Of each one's mass over that of the draws."""
    members: Float[np.ndarray, "modes k"]
    """A point in each that is more like a draw than its peak is."""


def is_poor_fit(misfit: float, observations: int) -> bool:
    """Far worse than noise alone, which gives a misfit of 1, could make it."""
    return bool(misfit > 1.1 + 4 / np.sqrt(2 * max(observations, 1)))


def usual_runs(spent: float, modes: int, thoroughness: float) -> int:
    """To keep back for the check of a run that has made this many."""
    return int(2 * thoroughness * max(_SHARE * spent, _LEAST_RUNS * min(modes, _MOST_ORIGINS)))


def check_modes(
    model: Model,
    draws: Rows,
    labels: Int[np.ndarray, " points"],
    known: Rows,
    thoroughness: float,
    number: int,
    temper: Callable[[float], Point | None],
    is_proposed: Callable[[Point], bool] | None = None,
) -> ModeCheck:
    """Args:
    labels: Each draw's mode.
    known: The modes' peaks, as far as they are known.
    number: Picks the random stream.
    temper: Gives particles that came from the prior in about so many runs, unless those are too few.
    is_proposed: Whether the sampler offers a point about as often as it should be drawn, wherever the chains are.
    """
    spent, room = model.budget.runs, model.budget.left
    shares = np.bincount(labels) / len(labels)
    heavy = np.argsort(-shares)[: min(np.count_nonzero(shares), round(_MOST_ORIGINS * max(thoroughness, 1)))]
    starts = model.run(draws[[np.flatnonzero(labels == mode)[-1] for mode in heavy]])
    # A mode's draws stand for it, and not its peak: the search may have joined two, and the chains kept to the other.
    is_light = np.bincount(labels, minlength=len(known))[: len(known)] < 4 * MATTERS * len(labels)
    scales, patience = find_scales(model, starts), thoroughness * max(_POOR_FIT_RUNS, _SHARE * spent)
    # A chain that was held at one point has shown no more than that point.
    distinct = draws[np.unique(draws.sum(axis=1), return_index=True)[1]]
    look = _Look(model, distinct, known, is_light, scales, model.random(10, number), patience)
    look.is_proposed = is_proposed or look.is_proposed
    multipliers = scales.multipliers if scales else np.zeros(0, int)
    runs = thoroughness * max(_LEAST_RUNS, _SHARE * spent / len(heavy))
    if is_poor := is_poor_fit(float(starts.misfit.min()), model.posterior.observations):
        runs = max(runs, min(thoroughness * _POOR_FIT_RUNS, room / 3) / len(heavy))
    # A scale bends the model in every direction that it scales, which would hide any other bend.
    with model.holding(multipliers):
        for row, mode in enumerate(heavy):
            look.around(take(starts, [row]), float(np.log(shares[mode])), runs, draws[labels == mode])
    particles = temper(runs * len(heavy)) if (is_poor or thoroughness > 1) and model.smooth.all() else None
    if particles is not None:
        look.among(particles, take(starts, [0]), float(np.log(shares[heavy[0]])), runs)
    # The list grows as it is read.
    with model.holding(multipliers):
        for _, log_share, member in itertools.islice(look.lost, _MOST_ORIGINS):
            look.around(member, log_share, runs, draws[:0])
    none = np.zeros((0, model.k))
    found = (
        np.concatenate([none, *(peak.position for peak, _, _ in look.lost)]),
        [log_share for _, log_share, _ in look.lost],
        np.concatenate([none, *(member.position for _, _, member in look.lost)]),
    )
    counts = (model.spent.evaluations, model.spent.derivatives, look.prior_draws, look.lines, look.unscanned)
    return ModeCheck._make(map(np.asarray, (float(thoroughness), *counts, *found)))


class _Look:
    """Attributes:
    known: Points that stand for the posterior as far as it has been found. The first `draws` are draws.
    has_peaks: False where unknown scales make the peaks degenerate.
    lone: Coordinates that each get a line besides, since no search has tried them across the prior.
    held: Directions in which steps, and not slopes, hold the draws.
    patience: The runs that may still go on ends that prove to lie in a known mode, as along a thin valley many do.
    wasted: The runs that went on the last end, if it did. The next is likely to take as many.
    drawn_peaks: Those of the modes that have draws.
    home_bound: The best variational bound of a known mode.
    lost: Each lost mode's peak, log share and member.
    """

    def __init__(
        self,
        model: Model,
        draws: Rows,
        peaks: Rows,
        is_light: Any,
        scales: Scales | None,
        random: np.random.Generator,
        patience: float,
    ):
        self.model, self.draws, self.random, self.patience = model, len(draws), random, patience
        self.known = known = np.concatenate([draws, peaks[is_light]])
        self.spreads = known.var(axis=0) - known.mean(axis=0) ** 2
        self.lost: list[tuple[Point, float, Point]] = []
        self.held, self.has_peaks, self.lone = known[:0], True, np.zeros(0, int)
        if scales and scales.spoil_peak:
            self.has_peaks, self.lone = False, np.setdiff1d(scales.coordinates, scales.multipliers)
        self.prior_draws = self.lines = self.unscanned = self.wasted = 0
        self.home_bound, self.drawn_peaks = -np.inf, peaks[~is_light]
        self.is_proposed: Callable[[Point], bool] = lambda _: False

    def around(self, origin: Point, log_share: float, runs: float, draws: Rows) -> None:
        """`draws` are those of the origin's mode, if it has any."""
        model, base = self.model, np.asarray(origin.position[0], float)
        most = max(scans.LINE_COST, min(_MOST_SCATTERED, MOST_VALUES // (model.k + model.posterior.rows) // 4))
        scattered = scans.latin_hypercube(self.random, int(min(runs / 2, most)), model.k)
        points, local, bends, has_steps, first = across_prior(model, base, np.where(model.smooth, scattered, base))
        self.prior_draws += len(scattered)
        if bends is not None and not len(bends):
            return
        if has_steps:
            self.held = self.held if len(self.held) else principal(narrower_than_tangent(local, draws) * model.smooth)
            if len(self.held):
                local = self._on_its_step(local)
                bends = self.held if bends is None else principal(np.concatenate([bends, self.held]))
        directions = self._directions(first, bends, local, max(1, int(min(runs / 2, 4 * most) / scans.LINE_COST)))
        each = runs / 2 / len(directions)
        lone = self.lone[np.abs(directions[:, self.lone]).max(axis=0) < 0.999]
        directions = np.concatenate([directions, lone[:, None] == np.arange(model.k)])
        self.lines += len(directions)
        self.unscanned = max(self.unscanned, (model.smooth.sum() if bends is None else len(bends)) - len(directions))
        sds = (1 + (directions @ local.directions[0].T) ** 2 @ (local.sds[0] ** -2 - 1)) ** -0.5
        count = int(np.clip(each - scans.LINE_COST + scans.FEWEST_POINTS, scans.FEWEST_POINTS, most))
        peaks = scans.scanned(model, origin, directions, sds, count, self.random)
        groups = self._slices(origin, bends, points, list(zip(directions, peaks, strict=True)), runs)
        # The best start decides which slice comes first, since the runs may not reach to them all.
        ceiling = model.spent.total + runs + len(lone) * _LEAST_RUNS
        for view, starts in sorted(groups, key=lambda group: -group[1].log_density.max()):
            if (count := int((allowance := ceiling - model.spent.total) / descent_cost(view.k))) < 1:
                continue
            starts = take(starts, self._most_promising(view, starts, local)[:count])
            ends = view.peaks_from(view.uphill_from(starts, self.random) if has_steps else starts, allowance)
            self._follow(view, ends, float(local.log_masses[0]) - log_share, local)

    def among(self, particles: Point, origin: Point, log_share: float, runs: float) -> None:
        """Tempering finds wide modes that no line or slice need cross, though it misses thin ones."""
        model, home = self.model, self._on_its_step(self.model.gaussians(origin.position))
        view = Slice(model, np.zeros(model.k), np.eye(model.k))
        starts = take(
            particles, self._most_promising(view, particles, home)[: max(1, int(runs / descent_cost(model.k)))]
        )
        self._follow(view, view.peaks_from(starts, runs), float(home.log_masses[0]) - log_share, home)

    def _on_its_step(self, local: Gaussians) -> Gaussians:
        """Laplace's estimate would credit a point on a step with the climb to the prior's centre."""
        return local._replace(gradients=local.gradients - local.gradients @ self.held.T @ self.held)

    def _directions(self, first: Any, bends: Basis | None, local: Gaussians, most: int) -> Rows:
        """The `first`; then in turn the bends, or else what the data inform, and the parameters most in them."""
        model, weights = self.model, -self.spreads
        if bends is None:
            bends = principal(np.asarray(local.directions[0] * (1 - local.sds[0, :, None]) * model.smooth))[: most // 4]
        else:
            weights = np.sum(bends**2, axis=0)
            weights = np.where(weights > weights.max() / 4, weights - self.spreads / 2, -np.inf)
        order = [i for i in np.argsort(-weights)[:most] if model.smooth[i] and np.isfinite(weights[i])]
        axes = (np.eye(1, model.k, i)[0] for i in order)
        chosen: list[np.ndarray] = []
        first = [direction for direction in first[: (most + 1) // 2] if direction.any()]
        for direction in itertools.chain(first, *itertools.zip_longest(bends[:most], axes)):
            if direction is not None and len(chosen) < most and all(abs(direction @ x) < 0.999 for x in chosen):
                chosen.append(direction)
        return np.array(chosen or np.eye(1, model.k, int(model.smooth.argmax())))

    def _slices(
        self, origin: Point, bends: Basis | None, prior_points: Point, lines: list[tuple[Any, Point]], runs: float
    ) -> list[tuple[Slice, Point]]:
        """Each with its starts. A line's peaks descend in the slice of all the bends, if the runs allow that."""
        model, base, smooth = self.model, np.asarray(origin.position[0], float), np.flatnonzero(self.model.smooth)
        groups, inside = [], []
        if (bends is None or len(bends) > len(smooth) / 2) and 2 * descent_cost(len(smooth)) <= runs:
            bends = (smooth[:, None] == np.arange(model.k)).astype(float)
        elif bends is None or 2 * descent_cost(len(bends)) > runs:
            bends = np.zeros((0, model.k))
        for direction, peaks in lines:
            if np.any(np.abs(direction[self.lone]) > 0.999):
                view = Slice(model, base, direction[None])
                groups.append((view, view.inside(peaks)))
            elif np.sum((bends @ direction) ** 2) > 0.9999:
                inside.append(peaks)
            else:
                view = Slice(model, base, np.linalg.qr(np.vstack([direction, bends]).T)[0].T)
                groups.append((view, view.inside(peaks)))
        if len(bends):
            view = Slice(model, base, bends)
            if len(bends) == len(smooth):
                points = view.inside(joined([prior_points, origin]))
            else:
                count = len(prior_points.position) // 2 * (len(bends) > 1)
                scattered = scans.latin_hypercube(self.random, count, view.k)
                points = view.run(np.concatenate([scattered, view.coordinates(base[None])]))
            peaks = take(points, np.flatnonzero(scans.local_peaks(points)[:-1]))
            groups.append((view, joined([peaks, *map(view.inside, inside)])))
        return [(view, starts) for view, starts in groups if len(starts.position)]

    def _most_promising(self, view: Slice, starts: Point, home: Gaussians) -> Int[np.ndarray, " points"]:
        """By height and by distance from what is known, in turn. Those among the draws come last."""
        known, metric = view.coordinates(self.known), np.linalg.qr(home.roots[0] @ view.basis.T, mode="r")
        gaps, in_sds = (np.array([_squares(known - x, own).min() for x in starts.position]) for own in (None, metric))
        by_height, by_gap = (np.argsort(np.argsort(-values)) for values in (starts.log_density, gaps))
        return np.argsort(
            np.minimum(by_height, 2 * by_gap + 1.5) + len(gaps) * ((gaps < np.median(gaps) / 100) & (in_sds < view.k))
        )

    def _follow(self, view: Slice, ends: Point, log_mass: float, home: Gaussians) -> None:
        """`log_mass` is that of all the draws."""
        # Within the slice no mode is wider than the prior.
        narrowing = np.linalg.norm(home.directions[0] @ view.basis.T, axis=1) * np.sqrt(home.sds[0] ** -2 - 1)
        widest = np.sort(np.log1p(narrowing**2) / 2)[::-1][: view.k].sum()
        lowest = home.points.log_density[0] - widest + log_mass - home.log_masses[0] + _LOG_FAINT
        ends = take(ends, np.argsort(-ends.log_density)[: np.sum(ends.log_density > lowest)])
        while len(ends.position) and len(self.lost) < MOST_MODES and self.patience > self.wasted:
            spent, found = self.model.budget.runs, len(self.lost)
            if not (rows := np.flatnonzero(self._are_apart(view, ends))).size:
                break
            self._climb(view, take(ends, rows[:1]), log_mass)
            self.wasted = (self.model.budget.runs - spent) * (len(self.lost) == found)
            self.patience -= self.wasted
            ends = take(ends, rows[1:])

    def _nearest(self, squares: Float[np.ndarray, " known"], share: float = 0.0) -> int:
        """A few draws do not show that a place has its `share`, so the very nearest are passed over."""
        passed = np.argsort(squares[: self.draws])[: int(np.clip(share / 2, 2 * MATTERS, 0.1) * self.draws)]
        return int(np.where(np.isin(np.arange(len(squares)), passed), np.inf, squares).argmin())

    def _are_apart(self, view: Slice, ends: Point, metric: Any = None) -> Bool[np.ndarray, " points"]:
        """Whether each lies outside the draws, or the density dips on its way to the nearest known point."""
        known = view.coordinates(self.known)
        closest = np.array([self._nearest(_squares(known - end, metric)) for end in ends.position])
        nearest = known[closest]
        # The way round a bent ridge may hide its dip, but chains that crossed would have left draws near the end.
        spacings = [_squares(known[self._nearest(_squares(known - x, metric))][None] - x, metric)[0] for x in nearest]
        is_outside = _squares(nearest - ends.position, metric) > _OUTSIDE**2 * np.array(spacings)
        is_outside &= (closest < self.draws) & (self.draws * MATTERS >= 1)
        ways = nearest + (1 - _SHARES)[:, None, None] * (ends.position - nearest)
        # Several ways may lead to one known point.
        distinct, rows = np.unique(ways.reshape(-1, view.k), axis=0, return_inverse=True)
        points = joined([ends, take(view.run(distinct), rows.ravel())])
        # The prior's slope can hide a dip in the likelihood, which a Kalman move does not cross either.
        both = np.stack([points.log_density, points.log_likelihood], axis=1).reshape(len(ways) + 1, -1, 2)
        rims = np.minimum(np.maximum.accumulate(both), np.maximum.accumulate(both[::-1])[::-1])
        dips, heights = (both < rims - _DIP).any(axis=(0, 2)), both[..., 0]
        # A known point that falls far below the end, once it is moved into the slice, says nothing of the end.
        return np.asarray(dips | is_outside | (heights[-2] < heights[0] + _LOG_FAINT - view.k))

    def _climb(self, view: Slice, end: Point, log_mass: float) -> None:
        model, position = self.model, view.positions(end.position)
        local = self._on_its_step(model.gaussians(position))
        metric = local.roots[0]
        if local.log_masses[0] < log_mass + _LOG_FAINT or not self._are_apart(view, end, metric @ view.basis.T)[0]:
            return
        # A point with other whole numbers cannot be joined to this one.
        whole = np.sum((self.known - position)[:, ~model.smooth] ** 2, axis=1)
        share = np.exp(min(local.log_masses[0] - log_mass, 0))
        neighbour = self.known[self._nearest(_squares(self.known - position, metric) + whole, share)]
        neighbour = np.where(model.smooth, neighbour, position[0])
        if not self.has_peaks:
            return self._by_volume(local.points, neighbour)
        peaks = self._peaks(joined([local.points, model.run(neighbour[None])]), self._stride(view, end, neighbour))
        peak, other = take(peaks, [0]), take(peaks, [1])
        listed = np.concatenate([self.known[self.draws :], self.drawn_peaks])
        is_new, is_other_new, has_no_draws = (
            _squares(among - x.position, metric).min(initial=np.inf) > _SAME_PEAK**2
            for among, x in ((listed, peak), (listed, other), (self.drawn_peaks, peak))
        )
        log_share = float(local.log_masses[0]) - log_mass
        # The climb may end at a known peak that is not the neighbour's. No draw would ever count as that copy's. But if
        # the draws count as that peak's, then it is their own that the list lacks.
        is_unlisted = is_new or (is_other_new and not has_no_draws)
        # A very thin valley can pass for many modes, but the chains cannot have missed a peak that is proposed to them.
        if is_unlisted and not (is_new and self.is_proposed(peak)) and not connected(model, peak, other, dip=_DIP)[0]:
            self.lost.append((peak, log_share, local.points) if is_new else (other, -log_share, other))
        self.known = np.concatenate([self.known, position, peak.position])

    def _by_volume(self, end: Point, neighbour: Float[np.ndarray, " k"]) -> None:
        """Variational fits stand in for the climbs. Both err alike, so they are compared with one another."""
        starts = np.stack([end.position[0], neighbour])
        means, sds, (bound, home), _ = normal_fits(self.model, starts, 1, self.random, self.lone)
        draws = self.known[: self.draws]
        # The fits' sds understate how far they wander, so those tell apart only modes that are both outside the draws.
        least_gap = np.where(_within(means[1], draws) | (not self.lost), np.ptp(draws, axis=0), 2 * sds.sum(axis=0))
        is_apart = (np.abs(means[0] - means[1]) > least_gap) & ~_within(means[0], draws)
        self.home_bound = max(self.home_bound, home)
        if is_apart.any() and (log_share := float(bound - self.home_bound)) > _LOG_FAINT:
            self.lost.append((centre := self.model.run(means[:1]), log_share, centre))
        self.known = np.concatenate([self.known, starts[:1], means[:1]])

    def _stride(self, view: Slice, end: Point, neighbour: Float[np.ndarray, " k"]) -> float:
        """The longest step of a climb. Where the model is flat, a whole one may leap the gap to a known mode.

        Among the draws that does no harm, and it passes over the ripples that the chains cross unaided.
        """
        way = end.position[0] - view.coordinates(neighbour)
        is_beyond = np.all((view.coordinates(self.known[: self.draws]) - end.position) @ way < 0)
        short = np.clip(np.abs(way @ view.basis).max() / _STRIDES, LONGEST_STEP / _STRIDES**2, LONGEST_STEP)
        return float(short) if is_beyond else LONGEST_STEP

    def _peaks(self, points: Point, longest: float) -> Point:
        anchors = np.where(self.model.smooth, 0, points.position)
        return descend(self.model, points, anchors, ROUNDS, precise=True, longest=longest)


def _within(point: Float[np.ndarray, " k"], draws: Rows) -> Bool[np.ndarray, " k"]:
    return (draws.min(axis=0) <= point) & (point <= draws.max(axis=0))


def _squares(offsets: np.ndarray, metric: Any) -> Float[np.ndarray, " points"]:
    """In the prior's sds, or with the data's part of a local Gaussian's precision as `metric`ᵀ `metric`."""
    return np.sum(offsets**2, axis=1) + (0 if metric is None else np.sum((offsets @ metric.T) ** 2, axis=1))
