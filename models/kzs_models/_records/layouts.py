"""The published layouts that have no header: MOPEX records and CAMELS streamflow."""

import re
from pathlib import Path
from typing import NamedTuple

from .table import Row, Table, error_at, quoted


class _Layout(NamedTuple):
    name: str
    example: str
    headings: list[str]
    pattern: re.Pattern[str]


_DATE = r"(\d{4})\s+(\d\d?)\s+(\d\d?)"
# Month and day are each padded to two places with a space, so 1948 110 is 10 January and 194810 6 is October.
_FIXED_WIDTH_DATE = r"(\d{4})([ \d]\d)([ \d]\d)"
_MOPEX_VALUES = r"\s+(\S+)\s+(\S+)\s+(\S+)\s+\S+\s+\S+"
_MOPEX_HEADINGS = ["year", "month", "day", "precip (mm/day)", "pet (mm/day)", "discharge (mm/day)"]
_MOPEX_EXAMPLE = "date, precipitation, potential evaporation, discharge and two temperatures"
_LAYOUTS = [
    # Tried first, because a gauge number can pass for a fixed-width date.
    _Layout(
        "CAMELS streamflow",
        "gauge, year, month, day, discharge and a flag",
        ["site_no", "year", "month", "day", "discharge (ft3/s)"],
        re.compile(rf"(\d{{7,15}})\s+{_DATE}\s+(\S+)(?:\s+[A-Za-z]\S*)?"),
    ),
    _Layout("MOPEX", _MOPEX_EXAMPLE, _MOPEX_HEADINGS, re.compile(_DATE + _MOPEX_VALUES)),
    _Layout("MOPEX", _MOPEX_EXAMPLE, _MOPEX_HEADINGS, re.compile(_FIXED_WIDTH_DATE + _MOPEX_VALUES)),
]


def headerless_table(path: Path, lines: list[str]) -> Table | None:
    """The table, if the file's first row is in one of these layouts."""
    numbered = [(number, line.strip()) for number, line in enumerate(lines, 1)]
    numbered = [(number, line) for number, line in numbered if line and not line.startswith("#")]
    if not numbered:
        return None
    first_number, first_line = numbered[0]
    layout = next((layout for layout in _LAYOUTS if layout.pattern.fullmatch(first_line)), None)
    if layout is None:
        return None

    # A fixed-width file that starts on 1948 1 1 looks space-separated until its tenth day.
    patterns = [other.pattern for other in _LAYOUTS if other.name == layout.name]
    rows = []
    for number, line in numbered:
        match = next(filter(None, (pattern.fullmatch(line) for pattern in patterns)), None)
        if match is None:
            problem = f"{quoted(line)} is not a {layout.name} row. It should hold {layout.example}."
            raise error_at(path, number, problem)
        rows.append(Row(number, [cell.strip() for cell in match.groups()]))
    table = Table(path, Row(first_number, layout.headings), rows, " ", layout.name)
    if layout.name == "MOPEX":
        _check_is_mopex(table)
    return table


def _check_is_mopex(table: Table) -> None:
    """Any date followed by five numbers has the shape of MOPEX, whatever they stand for."""
    fix = "put a heading above each, such as year, month, day, precip or pet"
    rain = table.column(_MOPEX_HEADINGS.index("precip (mm/day)"))
    if len(rain) > 1 and len(set(rain)) == 1 and re.fullmatch(r"0*[1-9]\d*", rain[0]):
        raise table.error(
            0,
            f"MOPEX has precipitation after the date, but here that is always {rain[0]}, like an hour. "
            f"To name the columns, {fix}.",
        )
    if table.path.suffix.lower() != ".dly":
        table.warn(0, f"with no header, the columns were taken as MOPEX's: {_MOPEX_EXAMPLE}. If they are not, {fix}.")
