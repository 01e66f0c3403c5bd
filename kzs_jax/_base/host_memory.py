"""How much memory this process may use."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def host_memory() -> float:
    """Bytes of RAM, or the limit of a container or a batch job if that is lower."""
    return min(psutil.virtual_memory().total, cgroup_limit(Path("/")))


def cgroup_limit(root: Path) -> float:
    """The least limit on this process's control group and those above it, in the file system at `root`."""
    limit = math.inf
    for file in _limit_files(root):
        # A group without a limit has no such file, or "max" in it.
        with contextlib.suppress(ValueError, OSError):
            limit = min(limit, int(file.read_text()))
    return limit


def _limit_files(root: Path) -> Iterator[Path]:
    # The usual places serve a container that hides /proc.
    yield root / "sys/fs/cgroup/memory.max"
    yield root / "sys/fs/cgroup/memory/memory.limit_in_bytes"
    groups = _own_groups(root)
    for kind, top, mount_point in _mounts(root):
        # A container's mount shows only the part of the tree below `top`.
        group = groups.get(kind)
        if group is not None and group.is_relative_to(top) and ".." not in group.parts:
            below = group.relative_to(top)
            for folder in (below, *below.parents):
                yield root / mount_point.lstrip("/") / folder / _LIMIT_FILES[kind]


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    """This process's memory group under each version of cgroups, by the file system's type."""
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    return groups


def _mounts(root: Path) -> Iterator[tuple[str, str, str]]:
    """The type, the topmost group and the mount point of each cgroup file system."""
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, source = line.partition(" - ")
        fields, kind = mount.split(" "), source.partition(" ")[0]
        if kind in _LIMIT_FILES and len(fields) > 4:
            yield kind, _unescaped(fields[3]), _unescaped(fields[4])


def _unescaped(path: str) -> str:
    """The kernel writes a space or a backslash in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text(errors="surrogateescape").strip().splitlines()
    except OSError:
        return []
