"""Counting the batches that the host asks of the model, and sparing an outside model their padding."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np


@dataclasses.dataclass
class Tally:
    """Of one call, such as `sample`.

    Attributes:
        is_outside: Whether the model is one that runs only the rows that are `wanted`.
        has_adjoint: Whether its derivatives are the user's own, and so may be wrong.
        widest: The most runs that go at once, if the user has said or the memory has run out.
        wanted: While the host waits for a batch: its width, and how many of its first rows are not padding.
        batches, runs: Asked for by the host. What a compiled loop runs is not seen here.
        spared, spared_failures: Rows of padding that were not run, although their stage has counted them.
        passes: The calls of an outside model's derivative, and `spared_passes` those that were counted and not made.
        complaint: Why the call cannot go on, as found inside a batch.
    """

    is_outside: bool = False
    has_adjoint: bool = False
    widest: int | None = None
    wanted: tuple[int, int] | None = None
    batches: int = 0
    runs: int = 0
    spared: int = 0
    spared_failures: int = 0
    passes: int = 0
    spared_passes: int = 0
    complaint: str | None = None

    @contextlib.contextmanager
    def batch(self, positions: Any, is_whole: bool, passes: int = 1) -> Iterator[int]:
        """Padding repeats the last row. It can be spared only if the batch `is_whole`, not shared among devices.

        Gives the number of rows that are run. Each is counted as so many `passes`, if it takes derivatives.
        """
        width = count = len(positions)
        made, spared = self.passes, self.spared_passes
        if self.is_outside and is_whole:
            rows = np.asarray(positions)
            count = int(np.flatnonzero((rows != rows[-1]).any(axis=1)).max(initial=-1)) + 2
            self.wanted = (width, count := min(count, width))
        try:
            yield count
        finally:
            self.wanted = None
        if self.complaint:
            raise ValueError(self.complaint)
        if passes > 1 and (made, spared) != (self.passes, self.spared_passes):
            # One call of a Jacobian serves all the passes at a point, and a pass that only fills a batch takes none.
            self.spared_passes = spared + max(width * passes - (self.passes - made), 0)
        self.batches += -(-count // (self.widest or count))
        self.runs += count
        self.spared += width - count

    def take_spared(self) -> tuple[int, int, int]:
        """The runs, the failures and the derivative passes."""
        spared = self.spared, self.spared_failures, self.spared_passes
        self.spared = self.spared_failures = self.spared_passes = 0
        return spared

    def take_batches(self, runs: int, chains: int) -> int:
        """Of work that made `runs` in all. A compiled loop makes them a batch of `chains` at a time."""
        batches = self.batches + -(-max(runs - self.runs, 0) // min(chains, self.widest or chains))
        self.batches = self.runs = 0
        return batches


current_tally: contextvars.ContextVar[Tally | None] = contextvars.ContextVar("tally", default=None)
