"""When a run of `infer` is checked for lost modes, and when it starts over with what the check found."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._planner.mode_check import usual_runs
from .._planner.state import Planned, Stage
from .._results import choices, lost_modes
from .._results.verdict import LEAST_DRAWS, mixing_objections, objections
from .checking import check

if TYPE_CHECKING:
    from .planned import PlannedDriver

# The finding that holds the runs made before the run last started over.
_SEARCHED_AT = "searched_at"
# A hurried search is made again under a cap this many times as high.
_AMPLE = 2


class ModeFeedback:
    def __init__(self, driver: "PlannedDriver"):
        self.driver, self.recorder, self._reserves = driver, driver.recorder, True
        self.recorder.note(lost_modes.ASKED, self.recorder.findings.get(lost_modes.ASKED, 1.0))

    @property
    def searched_at(self) -> int:
        return int(self.recorder.findings.get(_SEARCHED_AT, 0))

    @property
    def ends_the_run(self) -> bool:
        """More draws that lack a mode would be of no use, unless a number of them was asked for."""
        return lost_modes.has_found(self.recorder.findings) and self.driver.goal.draws is None

    @property
    def reserve(self) -> int:
        """The runs below the cap that the draws leave for the check, until they have reached them."""
        findings, cap = self.recorder.findings, self.driver.cap
        if not (self._reserves and lost_modes.is_due(findings) and math.isfinite(cap)):
            return 0
        return usual_runs(cap, self.recorder.state.mode_count, float(findings[lost_modes.ASKED]))

    def use_reserve(self) -> None:
        self._reserves = False
        self.make_if_mixed()

    def make_if_mixed(self) -> bool:
        """Whether it found a lost mode. It would add nothing to the verdict on draws that fail anyway."""
        driver, state = self.driver, self.recorder.state
        if not lost_modes.is_due(self.recorder.findings):
            return False
        if (record := self.recorder.record()).kept_draws < LEAST_DRAWS or mixing_objections(record):
            return False
        check(driver, driver.model, *driver.planner.stages.labelled(state), state.modes.peaks, driver.cap)
        has_found = lost_modes.has_found(self.recorder.findings)
        self._feed_back()
        return has_found

    def on_resuming(self) -> None:
        """A raised cap may leave room for modes that were found lost, or for a search that the old one hurried."""
        self._feed_back()
        has_room = self.driver.cap >= _AMPLE * self.recorder.findings.get(choices.HURRIED_BY, np.inf)
        is_fed_back = self.recorder.state.stage == Stage.SEARCH and self.recorder.state.modes is not None
        if self._may_start_over and has_room and not is_fed_back and objections(self.recorder.record()):
            self._start_over(self.driver.planner.stages.searching_again(self.recorder.state))

    def _feed_back(self) -> None:
        """If what is left should reach to new draws. Otherwise the present ones stay, with the verdict against them."""
        driver, found, runs = self.driver, lost_modes.made(self.recorder.findings), self.recorder.evaluations
        if found is None or not len(found.peaks) or not self._may_start_over:
            return
        if runs + (runs - self.searched_at) / 2 <= driver.cap and not driver.is_short_of_time:
            self._start_over(driver.planner.stages.with_lost_modes(self.recorder.state, found))
            self.recorder.note(choices.FED_BACK, True)

    @property
    def _may_start_over(self) -> bool:
        """Not if a number of further draws was asked for."""
        return self.driver.goal.until is not None and self.driver.goal.draws is None

    def _start_over(self, state: Planned) -> None:
        findings = lost_modes.with_check(self.recorder.findings, None)
        if state.modes is None:
            findings.pop(choices.HURRIED_BY, None)
        self.recorder.amend(findings=findings | {_SEARCHED_AT: np.asarray(self.recorder.evaluations)})
        self.driver.start_over(state)
        self._reserves = True
