"""Template files, and numbers written to fill their fields."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from .text import byte_lines, decoded

_MOST_DIGITS = 17


class Field(NamedTuple):
    name: str
    width: int


class Template:
    def __init__(self, path: Path):
        header, *lines = byte_lines(path)
        if not (match := re.fullmatch(rb"\s*[pj]tf\s+([^\w\s]+)\s*", header, re.IGNORECASE)):
            raise ValueError(f"{path.name}, line 1: a template starts with ptf and its marker, as in: ptf ~")
        self.path, marker = path, match[1]
        for count, line in enumerate(lines, 2):
            if line.count(marker) % 2:
                raise ValueError(
                    f"{path.name}, line {count}: a {decoded(marker)} has no partner. Close the field, or choose a "
                    "marker that the model's input does not use."
                )
        # The program runs on this system, whichever one the template came from.
        parts = os.linesep.encode().join(lines).split(marker)
        self._between = parts[::2]
        self.fields = [Field(decoded(part).strip().lower(), len(part) + 2) for part in parts[1::2]]

    def filled(self, numbers: Mapping[str, str], zeros: bool) -> bytes:
        pad = str.zfill if zeros else str.rjust
        texts = [pad(numbers[name], width).encode() for name, width in self.fields]
        return b"".join(before + text for before, text in zip(self._between, [*texts, b""], strict=True))


def written(value: float, width: int, decimal_only: bool = False) -> str | None:
    """The closest number that fits, or None if none is close.

    It always has a point, because Fortran's F10.3 would read 12345 as 12.345.
    """
    if "e" not in (exact := repr(value)) and len(exact) <= width:
        return exact
    forms = [_decimal(value, width)] if decimal_only else [_decimal(value, width), _scientific(value, width)]
    close = [text for text in forms if text and abs(float(text) - value) <= abs(value) / 2]
    return min(close, key=lambda text: abs(float(text) - value), default=None)


def _decimal(value: float, width: int) -> str | None:
    whole = len(f"{value:.0f}")
    # Rounding 9.99 to no decimals lengthens it, which more decimals need not.
    texts = (f"{value:#.{decimals}f}" for decimals in (width - whole, width - whole - 1) if decimals >= 0)
    return next((text for text in texts if len(text) <= width), None)


def _scientific(value: float, width: int) -> str | None:
    for decimals in range(min(width - 4, _MOST_DIGITS - 1), -1, -1):
        mantissa, exponent = f"{value:#.{decimals}e}".split("e")
        if len(text := f"{mantissa}e{int(exponent)}") <= width:
            return text
    return None
