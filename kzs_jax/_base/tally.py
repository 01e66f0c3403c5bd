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
        widest: The most runs that go at once, if the user has said or the memory has run out.
        wanted: While the host waits for a batch: its width, and how many of its first rows are not padding.
        batches, runs: Asked for by the host. What a compiled loop runs is not seen here.
        spared, spared_failures: Rows of padding that were not run, although their stage has counted them.
    """

    is_outside: bool = False
    widest: int | None = None
    wanted: tuple[int, int] | None = None
    batches: int = 0
    runs: int = 0
    spared: int = 0
    spared_failures: int = 0

    @contextlib.contextmanager
    def batch(self, positions: Any, is_whole: bool) -> Iterator[int]:
        """Padding repeats the last row. It can be spared only if the batch `is_whole`, not shared among devices.

        Gives the number of rows that are run.
        """
        width = count = len(positions)
        if self.is_outside and is_whole:
            rows = np.asarray(positions)
            count = int(np.flatnonzero((rows != rows[-1]).any(axis=1)).max(initial=-1)) + 2
            self.wanted = (width, count := min(count, width))
        try:
            yield count
        finally:
            self.wanted = None
        self.batches += -(-count // (self.widest or count))
        self.runs += count
        self.spared += width - count

    def take_spared(self) -> tuple[int, int]:
        """The runs, and the failures."""
        spared, self.spared, self.spared_failures = (self.spared, self.spared_failures), 0, 0
        return spared

    def take_batches(self, runs: int, chains: int) -> int:
        """Of work that made `runs` in all. A compiled loop makes them a batch of `chains` at a time."""
        batches = self.batches + -(-max(runs - self.runs, 0) // min(chains, self.widest or chains))
        self.batches = self.runs = 0
        return batches


current_tally: contextvars.ContextVar[Tally | None] = contextvars.ContextVar("tally", default=None)
