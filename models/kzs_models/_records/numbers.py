"""Numbers, with either decimal mark, and the many ways to say that one is missing."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from .options import option
from .table import Table, quoted

_MISSING = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#nv",
    "<na>",
    "null",
    "none",
    "missing",
    "m",
    "nd",
}
_MISSING |= {"-", "--", "---", "\u2014", ".", "?"}
# What USGS prints in place of a discharge.
_USGS_NO_VALUE = {"ice", "eqp", "ssn", "bkw", "dis", "rat", "fld", "mnt", "pr", "pmp", "tst", "***"}
_DISCHARGE_WORDS = dict.fromkeys(_MISSING | _USGS_NO_VALUE, math.nan) | {"zfl": 0.0, "dry": 0.0}
_WORDS = {
    "precip": dict.fromkeys(_MISSING, math.nan) | {"t": 0.0, "trace": 0.0},
    "pet": dict.fromkeys(_MISSING, math.nan),
    "discharge": _DISCHARGE_WORDS,
}
_MISSING_CODE = re.compile(r"-99+\.(0|9+)")

_NUMBER_WITH_MARK = {
    mark: re.compile(rf"[-+]?(?=[.,]?\d)(\d*|[1-9]\d{{0,2}}([{groups}'\u2019\s]\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?")
    for mark, groups in ((".", ","), (",", "."))
}


def read_numbers(table: Table, column: int, quantity: str, decimal: str | None) -> Float[np.ndarray, " rows"]:
    """A column's values in its own unit, with NaN for the missing ones."""
    heading = quoted(table.headings[column])
    words = _WORDS[quantity]
    cells = table.column(column)
    values = np.empty(len(cells))
    settled_mark = decimal or table.decimal
    for row, cell in enumerate(cells):
        text = _normalised(cell)
        if text in words:
            values[row] = words[text]
            continue
        readings = _readings(text)
        if not readings:
            raise table.error(
                row,
                f"{quoted(cell)} under {heading} is not a number. {how_to_correct(quantity)}",
            )
        if len(set(readings.values())) == 1:
            values[row] = next(iter(readings.values()))
        elif quantity != "discharge":
            # A day's rain or evaporation is never written in thousands, so the mark in 1,234 is decimal.
            values[row] = min(readings.values(), key=abs)
        else:
            settled_mark = settled_mark or _decimal_mark(table, column, row)
            values[row] = readings[settled_mark]
        if values[row] < 0 and _MISSING_CODE.fullmatch(str(values[row])):
            values[row] = math.nan
    return values


def how_to_correct(quantity: str) -> str:
    if quantity == "discharge":
        return "Correct it, or write nan if it is missing."
    return "Correct it, or fill in an estimate if it is missing: the model needs forcing for every day."


def _normalised(cell: str) -> str:
    # A leading apostrophe is how a spreadsheet marks a number as text.
    return cell.lower().replace("\u2212", "-").replace("\u2013", "-").lstrip("'")


# A long record repeats the same few thousand values.
@lru_cache(maxsize=2**14)
def _readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that gives one."""
    return {
        mark: float(re.sub(rf"[^-+e\d{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER_WITH_MARK.items()
        if pattern.fullmatch(text)
    }


def marks_shown_by(cells: Iterable[str]) -> set[str]:
    return {mark for cell in cells if len(readings := _readings(_normalised(cell))) == 1 for mark in readings}


def _decimal_mark(table: Table, column: int, row: int) -> str:
    """Settle a value such as 1,234 by the other numbers in its column, or else in its table."""
    cell = table.rows[row].cells[column]
    ambiguity = table.error(
        row,
        f"{quoted(cell)} is ambiguous: its mark could separate decimals or thousands. "
        f"Set {option('decimal')} to '.' or ','.",
    )
    if table.is_sheet:
        raise ambiguity
    marks = marks_shown_by(table.column(column))
    if not marks and "." in cell and table.delimiter == ",":
        return "."
    marks = marks or marks_shown_by(other for each in table.rows for other in each.cells)
    if len(marks) == 1:
        return marks.pop()
    if not marks and "." in cell and table.delimiter != ";":
        return "."
    raise ambiguity
