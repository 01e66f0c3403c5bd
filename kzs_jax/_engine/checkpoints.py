"""Saving a run as it goes."""

import dataclasses
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._base.devices import is_writer
from .._base.files import require_writable
from .._methods.saved import encoded
from .._results import storage
from .._results.plan import Automatic
from .._results.record import Record

FileName = str | os.PathLike[str] | None
_behind: set[Path] = set()
# Where runs are dear, a save is due once this many times as long as the last one took has passed.
# In the middle of a batch it waits at least a second.
_PAUSE_PER_WRITE = 5
# A slower save, as of thousands of parameters, keeps to the usual interval.
_SLOW_WRITE_SECONDS = 0.5


def last_write_failed(path: Path) -> bool:
    """Whether this process holds more of a run than the file does."""
    return path in _behind


class Checkpointer:
    def __init__(
        self,
        path: FileName = None,
        seconds: float = 60.0,
        overwrite: bool = False,
        mesh: Mesh | None = None,
        save: Callable[[Any, Path, bool], None] | None = None,
    ):
        self._save = save
        self.path, self.seconds = Path(path) if path is not None and is_writer(mesh) else None, seconds
        if self.path is not None:
            require_writable(self.path, overwrite)
        self.is_wanted, self.is_eager = path is not None, False
        self._written, self._took = time.monotonic(), 0.0

    def write_if_due(self, record: Callable[[], Any], in_batch: bool = False) -> None:
        is_eager = self.is_eager and self._took < _SLOW_WRITE_SECONDS
        pause = min(self.seconds, _PAUSE_PER_WRITE * self._took) if is_eager else self.seconds
        if self.path is not None and time.monotonic() - self._written >= max(pause, 1.0 * in_batch):
            self.write(record)

    def write(self, record: Callable[[], Any]) -> None:
        if self.path is None:
            return
        began = time.monotonic()
        try:
            (self._save or storage.save)(record(), self.path, True)
            _behind.discard(self.path)
        except OSError as error:
            _behind.add(self.path)
            warnings.warn(
                f"Could not write {self.path} ({error}). Any earlier checkpoint there is whole, and the draws "
                "are still in memory. Free some space, or save the result elsewhere.",
                stacklevel=2,
            )
        self._written = time.monotonic()
        self._took = self._written - began


class PartCheckpointer(Checkpointer):
    """For a run that is one part of a file. `whole` puts its record among the rest, whose pace of saving it keeps."""

    def __init__(self, outer: Checkpointer, whole: Callable[[Record], Any]):
        super().__init__(seconds=outer.seconds)
        self._outer, self._whole, self.is_wanted = outer, whole, outer.is_wanted

    def write_if_due(self, record: Callable[[], Any], in_batch: bool = False) -> None:
        self._outer.write_if_due(lambda: self._whole(record()), in_batch)

    def write(self, record: Callable[[], Any]) -> None:
        self.write_if_due(record)


def holds_start_of(path: FileName, record: Record) -> bool:
    """Whether the file is this run at this or an earlier generation, so that replacing it loses nothing."""
    if path is None or not Path(path).is_file():
        return False
    try:
        saved, version = storage.read(path)
    except ValueError:
        return False
    earlier = np.asarray(record.trace.log_density)[: saved.generations]
    # Older files do not list `infer`'s methods.
    sampler = record.plan.sampler
    sampler = dataclasses.replace(sampler, methods=()) if version < 3 and isinstance(sampler, Automatic) else sampler
    return (
        (encoded(saved.plan.sampler), saved.plan.thin) == (encoded(sampler), record.plan.thin)
        and np.array_equal(saved.key, record.key)
        and np.array_equal(saved.trace.log_density, earlier)
    )
