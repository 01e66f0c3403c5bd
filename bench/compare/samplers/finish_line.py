"""When a peer may stop: at the cap, or once its draws have converged. It is not charged for the checks."""

from collections.abc import Callable

import numpy as np

from ..catalogue import MIN_ESS
from ..clock import Clock
from ..verdict import is_converged, worst

# The next check comes after this share of the drawing time that seems to be left, as a factor within these bounds.
_AHEAD, _GROWTH = 0.5, (1.03, 1.5)


class FinishLine:
    """Made when the draws begin."""

    def __init__(self, clock: Clock, draws: Callable[[], np.ndarray]):
        self._clock, self._draws = clock, draws
        self._began = self._due = clock.seconds

    @property
    def seconds_to_check(self) -> float:
        return min(self._due - self._clock.seconds, self._clock.left)

    def is_reached(self) -> bool:
        clock = self._clock
        if self.seconds_to_check > 0:
            return False
        with clock.paused():
            rhat, ess = worst(self._draws())
        growth = np.clip(1 + _AHEAD * (MIN_ESS / np.fmax(ess, 1) - 1), *_GROWTH)
        self._due = self._began + growth * (clock.seconds - self._began)
        return clock.left <= 0 or is_converged(rhat, ess)
