"""Which stage a data set takes next, and when it leaves the others for a run of `infer` of its own."""

import enum
import math
from typing import NamedTuple

import numpy as np

from .._results.plan import Until
from .._search.check.lost_modes import is_poor_fit
from .._search.modes import MATTERS
from .stages import CHAINS, GENERATIONS, Fitted

# A fit is whole once less than this share of the mass lies where the mixture is far too thin.
_WHOLE = 0.01
# Where more than this share of the descents find no slope, they show nothing of other modes. `infer` climbs by trial.
_BLIND = 0.75
# A heavy tail never gives out, so after so many fits far mass counts as any other does.
_FITS_FOR_TAILS = 6
# After so many fits, or so many searches that found more, the mixture is plainly the wrong tool.
_MOST_FITS, _MOST_FINDS = 16, 8
# Draws are first judged at this many for each effective one that is wanted. Where they would need over the second
# number, the data set searches from where its chains stick and fits again, at most so many times.
_USUAL_DRAWS, _MOST_DRAWS, _MOST_RETRIES = 5, 60, 2
# No ESS shows a faint, far tail that the draws have yet to visit. So they go on, for up to so many generations, until
# their sds are within this ratio of their candidates', and about so many draws share each variance.
_MOST_FOR_TAILS, _AGREEING, _SHARING = 8192, 1.2, 30
# The searches in a row that must find nothing: as a rule; and with several modes, a poor fit or many finds before.
_QUIET, _QUIET_IN_DOUBT = 1, 3


class Next(enum.IntEnum):
    SEARCH, FIT, TUNE, DRAW, ALONE, END = range(6)


class Course(NamedTuple):
    """What a data set has been through.

    Attributes:
        quiet: The searches since the last fit, none of which found more. `looked` is their runs.
        until: The generations at which the draws are next judged; zero before they are tuned.
    """

    searches: int = 0
    finds: int = 0
    fits: int = 0
    quiet: int = 0
    looked: int = 0
    retries: int = 0
    until: int = 0
    must_search: bool = True
    is_whole: bool = False
    is_alone: bool = False

    def _missed(self, fitted: Fitted) -> float:
        return float(fitted.missed[int(self.fits >= _FITS_FOR_TAILS)])

    def searched(self, fitted: Fitted, runs: int) -> "Course":
        course = self._replace(searches=self.searches + 1, until=0, must_search=False)
        if fitted.blind > _BLIND or not np.isfinite(fitted.mixture.log_weights).any():
            return course._replace(is_alone=True)
        if self.must_search or self._missed(fitted) > MATTERS:
            return course._replace(finds=self.finds + 1, is_whole=False, quiet=0, looked=0)
        return course._replace(quiet=self.quiet + 1, looked=self.looked + runs)

    def fitted(self, fitted: Fitted) -> "Course":
        return self._replace(fits=self.fits + 1, until=0, is_whole=self._missed(fitted) < _WHOLE)


class Rules(NamedTuple):
    """Attributes:
    most_runs: Of a search, a fit and a stage of draws.
    """

    until: Until
    thoroughness: float
    most_runs: tuple[int, int, int]

    @property
    def first_generations(self) -> int:
        return self._whole_stages(_USUAL_DRAWS * max(self.until.ess, 200) / CHAINS)

    @staticmethod
    def wants_tails(fitted: Fitted, generations: int) -> bool:
        is_known = fitted.spread.disagreement < _AGREEING and fitted.spread.kurtosis * _SHARING < CHAINS * generations
        return generations < _MOST_FOR_TAILS and not is_known

    @staticmethod
    def _whole_stages(generations: float) -> int:
        return GENERATIONS * math.ceil(generations / GENERATIONS)

    @property
    def least_cap(self) -> int:
        """Below it, `infer` makes better use of the runs."""
        search, fit, draws = self.most_runs
        return 2 * search + fit + 5 * draws

    def is_checked(self, course: Course, fitted: Fitted, observations: int) -> bool:
        modes = np.unique(fitted.mixture.modes[_shares(fitted) > MATTERS / 10])
        in_doubt = len(modes) > 1 or is_poor_fit(float(np.median(fitted.chains.misfit)), observations)
        in_doubt |= course.finds >= _MOST_FINDS // 2
        return course.quiet >= self.thoroughness * (_QUIET_IN_DOUBT if in_doubt else _QUIET)

    def next(self, course: Course, fitted: Fitted, observations: int, spent: int) -> Next:
        (search, fit, draws), left = self.most_runs, self.until.max_evaluations - spent
        is_hopeless = course.retries > _MOST_RETRIES or (
            not course.is_whole and (course.fits >= _MOST_FITS or course.finds > _MOST_FINDS)
        )
        if course.is_alone or (is_hopeless and left >= spent):
            return Next.ALONE
        if not is_hopeless:
            wants_search = course.must_search or (course.is_whole and not self.is_checked(course, fitted, observations))
            # Some runs are kept back, since draws that are marked as doubtful are better than none.
            if wants_search and left >= search + fit * course.must_search + 3 * draws:
                return Next.SEARCH
            if not course.is_whole and left >= fit + 3 * draws:
                return Next.FIT
        return Next.END if left < draws else Next.DRAW if course.until else Next.TUNE

    def judged(self, course: Course, generations: int, progress: float, spent: int) -> Course:
        """After draws that are this share of the way to the targets."""
        needed, usual = generations / max(progress, 1e-3), self.first_generations
        can_retry = self.until.max_evaluations - spent >= self.least_cap and course.retries <= _MOST_RETRIES
        if can_retry and needed > max(usual * _MOST_DRAWS / _USUAL_DRAWS, 2 * generations):
            return course._replace(retries=course.retries + 1, must_search=True)
        return course._replace(until=self._whole_stages(min(1.1 * needed, 3 * generations)))


def _shares(fitted: Fitted) -> np.ndarray:
    weights = np.exp(fitted.mixture.log_weights - fitted.mixture.log_weights.max())
    return weights / weights.sum()
