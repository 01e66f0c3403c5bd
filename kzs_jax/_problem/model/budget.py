"""The one place for the caps on model runs and on time, and for Ctrl-C."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh

from ..._base.arrays import int32, on_host
from ..._base.compiling import running_seconds
from ..._base.devices import least_of_all
from ..._base.tally import Tally
from ..._base.time_limit import OutOfTime, TimeLimit
from .target import Cost

# Once this share of the runs or the time is spent, what is left goes to draws.
_WARMUP_SHARE = 0.5
# A compiled program cannot be stopped, so it is given about this many seconds of work at most.
_CALL_SECONDS = 4.0


class OutOfRuns(Exception):
    """The cap leaves too few for the next piece of work."""


class Budget:
    """Attributes:
    recorded: The model runs that the record holds, and `pending` what the stage under way has spent besides.
    since: The runs made before the warm-up last started over. None while nothing need be kept back for draws.
    was_pressed: Whether the cap has cut any work short, since this was last cleared.
    pace: The runs that one program should make at most.
    """

    def __init__(
        self,
        tally: Tally,
        cap: float = math.inf,
        limit: TimeLimit | None = None,
        mesh: Mesh | None = None,
        between_calls: Callable[[], None] = lambda: None,
        call_seconds: float = math.inf,
    ):
        self.tally, self.cap, self.limit, self.mesh = tally, cap, limit or TimeLimit(), mesh
        self._between_calls, self._call_seconds = between_calls, min(call_seconds, _CALL_SECONDS)
        self.recorded, self.pending, self.pace, self.was_pressed = 0, Cost.of(), 1, False
        self.since: int | None = 0

    @property
    def runs(self) -> int:
        return self.recorded + int(self.pending.evaluations)

    @property
    def left(self) -> float:
        return self.cap - self.runs

    @property
    def spare(self) -> float:
        """The runs that warm-up may still make."""
        return self.left if self.since is None else _WARMUP_SHARE * (self.cap - self.since) - (self.runs - self.since)

    def _has_taken(self, share: float) -> bool:
        """Of the time allowed. All processes must agree."""
        return math.isfinite(self.limit.seconds) and not least_of_all(self.limit.share_taken < share, self.mesh)

    @property
    def is_short_of_time(self) -> bool:
        return self._has_taken(_WARMUP_SHARE)

    def is_pressing(self, runs: float) -> bool:
        """Whether, after this many more runs, what is left should be kept for the draws."""
        self.was_pressed |= runs > self.spare
        return runs > self.spare or (self.since is not None and self.is_short_of_time)

    def require(self, runs: int) -> None:
        """Raise unless this many more runs may be made."""
        self._between_calls()
        if self._has_taken(1):
            raise OutOfTime
        if runs > self.left:
            raise OutOfRuns

    def allowance(self, most_runs: int, wanted: float = math.inf) -> Any:
        """For a loop that goes on while it has made fewer runs than this, and makes up to `most_runs` in a pass."""
        return int32(max(1, int(min(self.pace, wanted + 1, self.left - most_runs + 1))))

    def paid(self, most_runs: int, work: Callable[[], tuple[Any, ...]]) -> tuple[Any, ...]:
        """`work()`, whose last output is its cost."""
        self.require(most_runs)
        began = running_seconds()
        *outputs, cost = work()
        cost = on_host(cost).less(*self.tally.take_spared())
        self.pending = self.pending.plus(cost)
        self.timed(int(cost.evaluations), began)
        return *outputs, cost

    def timed(self, runs: int, began: float) -> None:
        """Learn the pace. A short call understates it, so it falls only after one that was too long."""
        pace = runs * min(self._call_seconds, self.limit.left / 4) / max(running_seconds() - began, 1e-6)
        is_late = running_seconds() - began > self._call_seconds or self.limit.left < 4 * self._call_seconds
        self.pace = least_of_all(int(np.clip(pace, 1 if is_late else self.pace, 2**30)), self.mesh)

    def collect(self) -> Cost:
        """What is pending, for the record."""
        spent, self.pending = self.pending, Cost.of()
        return spent
