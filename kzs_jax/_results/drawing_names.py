"""Users' names as labels that fit a figure. Those that pyEMU makes run to a hundred characters."""

import itertools
import re
import textwrap
from collections.abc import Sequence

_GAP = "…"
_LONGEST_TICK = 24


def literal(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def elided(name: str, most: int) -> str:
    """Its end is kept, since that is where an index or a time stands."""
    return name if len(name) <= most else name[: most // 3] + _GAP + name[most // 3 + 1 - most :]


def wrapped(name: str, width: int, lines: int = 3) -> str:
    return literal("\n".join(textwrap.wrap(elided(name, width * lines), width)))


def _shared_start(names: Sequence[str]) -> str:
    shared = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in shared)


def tick_names(names: Sequence[str]) -> tuple[list[str], str]:
    """If any is long, they lose the start and the end that they share, which are given once, as a pattern."""
    if max(map(len, names)) <= _LONGEST_TICK or len(set(names)) == 1:
        return [elided(name, 2 * _LONGEST_TICK) for name in names], ""
    # A word or a number is never cut in two.
    start = re.sub(r"(?:[^\W_]|\.)*\Z", "", _shared_start(names))
    end = re.sub(r"\A(?:[^\W_]|\.)*", "", _shared_start([name[len(start) :][::-1] for name in names])[::-1])
    middles = [elided(name[len(start) : len(name) - len(end)], _LONGEST_TICK + 8) for name in names]
    return middles, elided(f"{start}{_GAP}{end}", 120) * bool(start or end)
