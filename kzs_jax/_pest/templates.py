"""Template files, and numbers written to fill their fields."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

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
        self.fields = [Field(decoded(part).strip().lower(), len(part) + 2) for part in parts[1::2]]
        slots = [b"%%%ds" % field.width for field in self.fields]
        self._form = b"".join(
            text.replace(b"%", b"%%") + slot for text, slot in zip(parts[::2], [*slots, b""], strict=True)
        )

    def filled(self, numbers: Sequence[bytes], zeros: bool) -> bytes:
        """From a number for each of its fields."""
        if zeros:
            numbers = [text.zfill(field.width) for text, field in zip(numbers, self.fields, strict=True)]
        return self._form % tuple(numbers)


def all_written(values: Float[np.ndarray, " n"], widths: Int[np.ndarray, " n"], decimal_only: bool) -> list[bytes]:
    """What `written` gives, or the same number with trailing zeros, in a tenth of the time. Empty if it does not fit.

    The digits are chosen for all values at once, and the rare ones that this does not suit are left to `written`.
    """
    is_plain = np.isfinite(values) & (values != 0)
    exponents = np.floor(np.log10(np.abs(values), out=np.zeros(len(values)), where=is_plain)).astype(int)
    # The digits that each form has room for, beside the sign and the point.
    room = widths - (values < 0) - 1
    decimal = np.minimum(room + np.minimum(exponents, 0), _MOST_DIGITS)
    scientific = np.minimum(room - 2 - (exponents < 0) - (np.abs(exponents) >= 10), _MOST_DIGITS)
    is_decimal = (decimal > exponents) & ((decimal >= scientific) | decimal_only)
    decimals = np.where(is_decimal, decimal - exponents, scientific) - 1
    is_plain &= np.where(is_decimal, decimal > 1, (scientific > 1) & (not decimal_only)) & (np.abs(exponents) < 100)

    arguments: list[float] = [0] * (2 * len(values))
    arguments[::2], arguments[1::2] = np.where(is_plain, decimals, 0).tolist(), values.tolist()
    joined = np.where(is_decimal, b"%#.*f ", b"%#.*e ").tobytes() % tuple(arguments)
    texts = joined.replace(b"e-0", b"e-").replace(b"e+0", b"e").replace(b"e+", b"e").split()
    # Rounding 9.99 up lengthens it.
    for row in np.flatnonzero(~is_plain | (np.fromiter(map(len, texts), int, len(texts)) > widths)).tolist():
        texts[row] = (written(float(values[row]), int(widths[row]), decimal_only) or "").encode()
    return texts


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
