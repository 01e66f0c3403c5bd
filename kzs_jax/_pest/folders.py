"""Scratch copies of the model's folder, one for each run that is under way."""

import contextlib
import os
import queue
import shutil
import stat
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

PREFIX = "kzs-pest-"
_NEVER_COPIED = (".git", "kzs-out")


class Folders:
    """Copies are made in `scratch` as they are needed, used again, and removed when Python ends."""

    def __init__(self, source: Path, scratch: Path | None = None):
        self.source, self._scratch = source, scratch
        self._idle: queue.SimpleQueue[Path] = queue.SimpleQueue()
        self._copies: list[Path] = []
        weakref.finalize(self, _remove, self._copies)

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        """The copies belong to this process."""
        return Folders, (self.source,)

    def require_room(self, copies: int) -> None:
        size = 0
        for path in contents(self.source):
            with contextlib.suppress(FileNotFoundError):
                size += path.stat().st_size
        scratch = tempfile.gettempdir()
        if size * copies > (free := shutil.disk_usage(scratch).free):
            raise OSError(
                f"Each of {copies} workers needs a copy of {self.source}, which holds {size / 1e9:.3g} GB, and "
                f"{scratch} has {free / 1e9:.3g} GB free. Give the model a folder of its own, use fewer workers, "
                "or set TMPDIR to a larger disk."
            )

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Path]:
        try:
            folder = self._idle.get_nowait()
        except queue.Empty:
            folder = self._new_copy()
        is_sound = True
        try:
            yield folder
        except TimeoutError:
            # A program that was killed may have left a lock or half a file.
            is_sound = False
            raise
        finally:
            if is_sound:
                self._idle.put(folder)
            else:
                _remove([folder])

    def _new_copy(self) -> Path:
        copy = Path(tempfile.mkdtemp(prefix=PREFIX, dir=self._scratch))
        self._copies.append(copy)
        for path in contents(self.source):
            target = copy / path.relative_to(self.source)
            if path.is_dir():
                target.mkdir()
                continue
            # A checkpoint that is being written in the model's folder comes and goes.
            with contextlib.suppress(FileNotFoundError):
                shutil.copy2(path, target)
                target.chmod(target.stat().st_mode | stat.S_IWUSR)
        return copy


def contents(folder: Path, ancestors: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Folders before what they hold. Links are followed, since a model could write to the user's files through one."""
    ancestors = (*ancestors, folder.resolve())
    for path in folder.iterdir():
        if path.name in _NEVER_COPIED or path.name.startswith(PREFIX) or not os.access(path, os.R_OK):
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and not any(ancestor.is_relative_to(path.resolve()) for ancestor in ancestors):
            yield path
            yield from contents(path, ancestors)


def _remove(folders: list[Path]) -> None:
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
