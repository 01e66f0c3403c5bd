"""Dates, in the spellings that spreadsheets and agencies use."""

import datetime
import re
import warnings

import numpy as np
from jaxtyping import Shaped

from .options import option
from .table import Table, quoted

Dates = Shaped[np.ndarray, " days"]

_MONTH_NAMES = {
    name: number
    for number, names in enumerate(
        [
            "jan january januar",
            "feb february februar",
            "mar march mär märz mrz",
            "apr april",
            "may mai",
            "jun june juni",
            "jul july juli",
            "aug august",
            "sep sept september",
            "oct october okt oktober",
            "nov november",
            "dec december dez dezember",
        ],
        start=1,
    )
    for name in names.split()
}
_YEAR = r"(?P<year>\d{4})"
_LAST_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH_NAME = f"(?P<month>{'|'.join(_MONTH_NAMES)})"
_GAP = r"[-/.,\s]+"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
# The day is taken as written: a time or a zone never moves it.
_TIME = r"(?:(?:t|,?\s+)\d\d?:\d\d[\d:.,]*\s*(?:[ap]m)?\s*(?:z|utc|gmt)?(?:[-+]\d\d:?(?:\d\d)?)?)?"
_FORMS = [
    re.compile(f"'?{_WEEKDAY}{form}\\.?{_TIME}", re.IGNORECASE)
    for form in (
        rf"{_YEAR}{_GAP}(?P<month>\d\d?){_GAP}{_DAY}",
        rf"(?P<first>\d\d?)(?P<gap>[-/.])\s?(?P<second>\d\d?)(?P=gap)\s?{_LAST_YEAR}",
        r"(?P<year>(?:1[7-9]|2[0-2])\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
        rf"{_DAY}(?:{_GAP})?{_MONTH_NAME}(?:{_GAP})?{_LAST_YEAR}",
        rf"{_MONTH_NAME}{_GAP}{_DAY}{_GAP}{_LAST_YEAR}",
        rf"{_YEAR}{_GAP}{_MONTH_NAME}{_GAP}{_DAY}",
    )
]

_Fields = dict[str, str]


def looks_like_date(text: str) -> bool:
    return _fields(_as_integer(text)) is not None


def read_dates(table: Table, columns: list[int], date_order: str | None) -> Dates:
    """One date for each row, from one column or from year, month and day. No date may be repeated."""
    cells = ["-".join(_as_integer(row.cells[column]) for column in columns) for row in table.rows]
    fields = []
    for row, cell in enumerate(cells):
        found = _fields(cell)
        if found is None:
            hint = " A spreadsheet's day number needs a date format." if re.match(r"\d{5}\b", cell) else ""
            raise table.error(row, f"{quoted(cell)} is not a date. Write it like 2012-12-31.{hint}")
        fields.append(found)

    order = date_order or _day_and_month_order(table, cells, fields)
    this_year = datetime.date.today().year
    rows_by_date: dict[datetime.date, int] = {}
    for row, found in enumerate(fields):
        try:
            date = _date(found, order, this_year)
        except (ValueError, KeyError):
            fix = f" in {order} order. Correct it or {option('date_order')}" if "first" in found else ". Correct it"
            raise table.error(row, f"{quoted(cells[row])} is not a day of the calendar{fix}.") from None
        if date in rows_by_date:
            raise table.error(
                row,
                f"the date {quoted(cells[row])} repeats line {table.rows[rows_by_date[date]].line}. "
                "Keep one row for each day, and add up shorter steps to days.",
            )
        rows_by_date[date] = row

    if any(len(found["year"]) == 2 for found in fields):
        span = f"{min(rows_by_date)} to {max(rows_by_date)}"
        warnings.warn(f"{table.path}: took its two-digit years to run from {span}.", stacklevel=2)
    return np.array(list(rows_by_date), dtype="datetime64[D]")


def _as_integer(cell: str) -> str:
    """MATLAB and NumPy save a year as 1952.0 or 1.952e+03."""
    if re.fullmatch(r"\d+[.,]\d*(e[-+]?\d+)?", cell, re.IGNORECASE):
        value = float(cell.replace(",", "."))
        return str(int(value)) if value.is_integer() else cell
    return cell


def _fields(text: str) -> _Fields | None:
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    return match.groupdict() if match else None


def _day_and_month_order(table: Table, cells: list[str], fields: list[_Fields]) -> str:
    open_rows = [row for row, found in enumerate(fields) if int(found.get("first", 0)) != int(found.get("second", 0))]
    day_first = [row for row in open_rows if int(fields[row]["first"]) > 12]
    month_first = [row for row in open_rows if int(fields[row]["second"]) > 12]
    if day_first or month_first:
        # The odd ones out are then reported as days that do not exist.
        return "dmy" if len(day_first) >= len(month_first) else "mdy"
    # Dates with dots put the day first wherever they are in use.
    ambiguous = [row for row in open_rows if fields[row]["gap"] != "."]
    if ambiguous:
        raise table.error(
            ambiguous[0],
            f"{quoted(cells[ambiguous[0]])} is ambiguous: the day or the month could come first. "
            f"Set {option('date_order')} to dmy or mdy.",
        )
    return "dmy"


def _date(fields: _Fields, order: str, this_year: int) -> datetime.date:
    if "first" not in fields:
        day, month = fields["day"], fields["month"]
    elif order == "dmy":
        day, month = fields["first"], fields["second"]
    else:
        month, day = fields["first"], fields["second"]
    year = int(fields["year"])
    if len(fields["year"]) == 2:
        # A measurement cannot lie in the future.
        year = this_year - (this_year - year) % 100
    return datetime.date(year, int(month) if month.isdigit() else _MONTH_NAMES[month.lower()], int(day))
