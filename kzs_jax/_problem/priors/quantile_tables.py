"""A table of a distribution's quantiles against normal coordinates, made on the host in float64.

Its heights are the quantiles on a scale that has no bounds and tames heavy tails: the log of the distance to one
bound, the logit between two, or else the inverse hyperbolic sine.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

Line = Float[np.ndarray, " knots"]
_HALF = np.concatenate([np.arange(0.5, 8, 0.5), np.arange(8, 38, 2.0)])
# A piece is halved while its middle is further than this from its place, in the coordinate, and it is wider than this.
_TOLERANCE, _NARROWEST, _MOST_KNOTS = 1e-7, 1e-5, 4000
# SciPy's quantile is trusted if its own CDF leads back to within this, and must be out to this coordinate.
_ROUND_TRIP, _LEAST_REACH = 1e-4, 3.0


class Law(NamedTuple):
    ppf: Callable[[Line], Line]
    isf: Callable[[Line], Line]
    cdf: Callable[[Line], Line]
    sf: Callable[[Line], Line]
    logpdf: Callable[[Line], Line]
    low: float
    high: float


class Frame(NamedTuple):
    low: float
    high: float
    centre: float
    width: float

    def heights(self, x: Line) -> tuple[Line, Line]:
        """With the logs of their slopes."""
        if np.isinf(self.low) and np.isinf(self.high):
            standard = (x - self.centre) / self.width
            return np.arcsinh(standard), -np.log(np.hypot(1, standard) * self.width)
        below, above = (np.log(np.where(np.isinf(gap), 1, gap / self.width)) for gap in (x - self.low, self.high - x))
        return below - above, -below - above - np.log(self.width)


class Table(NamedTuple):
    knots: Line
    heights: Line
    slopes: Line
    frame: Frame

    def extended(self, length: int) -> tuple[Line, Line, Line]:
        """To more knots, by straight lines from its ends."""
        knots, heights, slopes, _ = self
        further = 8.0 * np.arange(1, length - len(knots) + 1)
        before, after = -further[: len(further) // 2][::-1], further[: len(further) - len(further) // 2]
        return (
            np.concatenate([knots[0] + before, knots, knots[-1] + after]),
            np.concatenate([heights[0] + slopes[0] * before, heights, heights[-1] + slopes[-1] * after]),
            np.pad(slopes, (len(before), len(after)), mode="edge"),
        )


def tabulated(law: Law, name: str) -> Table:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        lower, median, upper = law.ppf(np.array([0.25, 0.5, 0.75]))
        if not (law.low < law.high and lower < upper):
            raise ValueError(f"{name} has no quantiles with these arguments. Check that they are in its range.")
        gaps = [gap for gap in (law.high - law.low, median - law.low, law.high - median) if np.isfinite(gap)]
        frame = Frame(law.low, law.high, median, gaps[0] if gaps else upper - lower)
        return Table(*_refined(law, frame, _first_knots(law, frame, name)), frame)


def _knots_at(law: Law, frame: Frame, u: Line) -> Float[np.ndarray, "4 knots"]:
    """Coordinates, heights, slopes, and how far SciPy's CDF is from agreeing. That is NaN where SciPy fails."""
    x, back, lower = np.full_like(u, np.nan), np.full_like(u, np.nan), u < 0
    try:
        x[lower], x[~lower] = law.ppf(ndtr(u[lower])), law.isf(ndtr(-u[~lower]))
        back[lower], back[~lower] = ndtri(law.cdf(x[lower])), -ndtri(law.sf(x[~lower]))
        heights, log_slopes = frame.heights(x)
        slopes = np.exp(log_slopes - (u**2 + np.log(2 * np.pi)) / 2 - law.logpdf(x))
    except (ArithmeticError, ValueError, RuntimeError):
        if len(u) > 1:
            return np.concatenate([_knots_at(law, frame, one) for one in u[:, None]], axis=1)
        return np.full((4, 1), np.nan)
    return np.stack([u, heights, slopes, np.where(np.isfinite(heights), np.abs(back - u), np.nan)])


def _first_knots(law: Law, frame: Frame, name: str) -> Float[np.ndarray, "4 knots"]:
    """Outwards from the median, as far as SciPy is sound. It can be very slow beyond that."""
    sides = []
    for sign in (-1, 1):
        found = np.zeros((4, 0))
        for some in np.split(sign * _HALF, [6, 9, 12, 16, 20]):
            knots = _knots_at(law, frame, some)
            sound = np.logical_and.accumulate((knots[3] < _ROUND_TRIP) & (knots[2] > 0) & np.isfinite(knots[2]))
            found = np.concatenate([found, knots[:, sound]], axis=1)
            if not sound.all():
                break
        reach = np.abs(found[0]).max(initial=0)
        # Mass that is piled against a bound is lost in its rounding, in any table.
        bound = frame.low if sign < 0 else frame.high
        edge = (law.ppf if sign < 0 else law.isf)(ndtr(-np.array([reach + 0.5])))[0] if reach < _LEAST_REACH else bound
        if reach < _LEAST_REACH and not np.isclose(edge, bound, rtol=1e-9, atol=1e-290):
            raise ValueError(
                f"{name}'s quantiles disagree with its CDF beyond {ndtr(-reach):.2g} of the mass from an end, so it "
                "cannot be a prior. Choose another distribution, or milder arguments."
            )
        sides.append(found)
    return np.concatenate([sides[0][:, ::-1], _knots_at(law, frame, np.zeros(1)), sides[1]], axis=1)


def _monotone_slopes(knots: Float[np.ndarray, "4 knots"]) -> Line:
    """A cubic rises throughout if neither end is over three times as steep as its chord (Fritsch and Carlson 1980)."""
    chords = np.pad(np.diff(knots[1]) / np.diff(knots[0]), 1, mode="edge")
    return np.fmin(knots[2], 3 * np.minimum(chords[:-1], chords[1:]))


def _refined(law: Law, frame: Frame, knots: Float[np.ndarray, "4 knots"]) -> tuple[Line, Line, Line]:
    doubtful = np.arange(knots.shape[1] - 1)
    while doubtful.size and knots.shape[1] + doubtful.size < _MOST_KNOTS:
        left, right, slopes = knots[:, doubtful], knots[:, doubtful + 1], _monotone_slopes(knots)
        middle, span = _knots_at(law, frame, (left[0] + right[0]) / 2), right[0] - left[0]
        chord, first, last = (right[1] - left[1]) / span, slopes[doubtful], slopes[doubtful + 1]
        miss = np.abs((left[1] + right[1]) / 2 + span * (first - last) / 8 - middle[1])
        # A piece that is bent both ways may pass through its middle, but not with the right slope.
        miss = np.fmax(miss, np.abs(1.5 * chord - (first + last) / 4 - middle[2]) * np.minimum(span, 0.1) / 10)
        usable = (middle[3] < _ROUND_TRIP) & (left[1] < middle[1]) & (middle[1] < right[1])
        # Far tails need less: an error there is a tiny share of the value's log, and of the mass.
        allowed = np.maximum(_TOLERANCE * (1 + middle[0] ** 4 / 100), 10 * (left[3] + middle[3] + right[3]))
        places = doubtful[usable] + 1 + np.arange(usable.sum())
        knots = np.insert(knots, doubtful[usable] + 1, middle[:, usable], axis=1)
        again = places[((miss > allowed * chord) & (span > _NARROWEST))[usable]]
        doubtful = np.sort(np.concatenate([again - 1, again]))
    return knots[0], knots[1], _monotone_slopes(knots)
