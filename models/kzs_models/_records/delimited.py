"""Tables with a header: CSV, TSV and USGS RDB, among titles, comments, units and footers."""

import csv
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from .dates import looks_like_date
from .headings import candidates, is_bare_value, named
from .table import Row, Table, error_at, quoted
from .units import has_unknown_unit, unit_named

_DELIMITERS = "\t;,|"
_SPACES = " "
_ROWS_SEARCHED_FOR_HEADER = 300
# Under its header, an RDB file gives each column's width and type.
_RDB_FORMAT = re.compile(r"\d+[sdn]", re.IGNORECASE)
# What a row of units has under a column without one.
_NO_UNIT = re.compile(
    r"[(\[]?\s*([-\u2010-\u2015\u2212_/.?]*|n/?a|none|unitless|dimensionless)\s*[)\]]?", re.IGNORECASE
)
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


class _Header(NamedTuple):
    recognised: int
    row: Row
    first_data_line: int
    delimiter: str


def delimited_table(path: Path, lines: list[str], named_columns: dict[str, str]) -> Table | None:
    """The table under the row that best names a record's columns, if the file has such a row."""
    headers = [header for mark in _DELIMITERS for header in _headers(lines, mark, named_columns)]
    # Spaces also occur inside cells, so they separate columns only when nothing else does.
    if not any(header.recognised for header in headers):
        headers += _headers(lines, _SPACES, named_columns)
    if not headers:
        return None
    header = max(headers, key=lambda header: (header.recognised, -header.row.line))

    rows = []
    try:
        for row in _rows(lines, header.delimiter, header.first_data_line):
            if (
                not _is_padding(row)
                and row.cells != header.row.cells
                and lines[row.line - 1] != lines[header.row.line - 1]
            ):
                rows.append(row)
    except csv.Error:
        line = rows[-1].line + 1 if rows else header.first_data_line
        raise error_at(path, line, "a cell here never ends. Close or remove its quotation mark.") from None
    _drop_footer(path, rows)
    return Table(path, header.row, [_fitted(path, row, header) for row in rows], header.delimiter)


def _rows(lines: list[str], delimiter: str, start: int = 1) -> Iterator[Row]:
    """The rows from line `start` on that are not empty."""
    remaining = (line + "\n" for line in islice(lines, start - 1, None))
    if delimiter == _SPACES:
        remaining = (re.sub(r"\s+", " ", line).strip() for line in remaining)
    reader = csv.reader(remaining, delimiter=delimiter, skipinitialspace=True)
    line = start
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Row(line, cells)
        line = start + reader.line_num


def _headers(lines: list[str], delimiter: str, named_columns: dict[str, str]) -> Iterator[_Header]:
    """Each row of text near the top that has data under it."""
    rows: list[Row] = []
    # With the wrong delimiter a quotation may never close. The rows before it can still hold the header.
    with suppress(csv.Error):
        rows.extend(islice(_rows(lines, delimiter), _ROWS_SEARCHED_FOR_HEADER))

    for index, row in enumerate(rows):
        if _is_data(row) or (len(row.cells) < 2 and delimiter != _SPACES):
            continue
        below = (other for other in rows[index + 1 :] if not _is_padding(other))
        first = next(below, None)
        units: list[str] = []
        if first and _is_units(first, row, named_columns):
            units, first = first.cells, next(below, None)
        if not (first and _is_data(first)):
            continue
        cells = _headings_over_spaces(lines[row.line - 1], len(first.cells)) if delimiter == _SPACES else row.cells
        if len(cells) < 2:
            continue
        if delimiter == _SPACES:
            units = _units_over_spaces(units, cells)
            if units and len(units) != len(cells):
                continue
        headings = [
            _with_unit(" ".join(cell.lstrip("#").split()), unit)
            for cell, unit in zip(cells, units + [""] * len(cells), strict=False)
        ]
        yield _Header(_recognised(headings, named_columns), Row(row.line, headings), first.line, delimiter)


def _recognised(headings: list[str], named_columns: dict[str, str]) -> int:
    count = sum(bool(named(name, headings)) for name in named_columns.values())
    count += sum(bool(candidates(q, headings)) for q in ("date", "precip", "pet", "discharge"))
    return count + any(map(is_bare_value, headings))


def _headings_over_spaces(line: str, width: int) -> list[str]:
    """The `width` headings of rows that spaces separate, or none. A header written by hand has its own separators."""
    line = line.strip().lstrip("#%").strip()
    for separator in (*map(re.escape, _DELIMITERS), r"\s"):
        # A unit in brackets stays whole, and with the name before it.
        cells = re.findall(rf'(?:"[^"]*"|\s*\([^)]*\)|\s*\[[^\]]*\]|[^{separator}])+', line)
        if len(cells) == width:
            return [cell.strip(' ",;') for cell in cells]
    cells = re.split(r"\s{2,}", line)
    return cells if len(cells) == width else []


def _units_over_spaces(units: list[str], headings: list[str]) -> list[str]:
    """With only spaces between units, the dates' lack of one leaves no empty cell."""
    dated = {index for part in ("date", "year", "month", "day") for index in candidates(part, headings)}
    if len(units) + len(dated) != len(headings):
        return units
    remaining = iter(units)
    return ["" if index in dated else next(remaining) for index in range(len(headings))]


def _with_unit(heading: str, unit: str) -> str:
    return heading if _NO_UNIT.fullmatch(unit) else f"{heading} ({unit.strip('()[]')})"


def _is_data(row: Row) -> bool:
    return any(map(looks_like_date, row.cells)) or sum(bool(_NUMERIC.fullmatch(c)) for c in row.cells) >= 2


def _is_units(row: Row, above: Row, named_columns: dict[str, str]) -> bool:
    if _is_data(row) or any(candidates(quantity, row.cells) for quantity in ("precip", "pet", "discharge")):
        return False
    if any(unit_named(cell) or has_unknown_unit(cell) for cell in row.cells):
        return True
    # No list has every unit. A row that leaves some columns without is told by the header above it.
    is_under_header = sum(map(bool, above.cells)) > 1 and _recognised(above.cells, named_columns) > 0
    is_named = any(named(name, row.cells) for name in named_columns.values())
    return is_under_header and not is_named and any(map(_NO_UNIT.fullmatch, row.cells))


def _is_padding(row: Row) -> bool:
    """A comment, a ruled line or RDB's row of formats."""
    return (
        # A spreadsheet's #N/A or ##### in the first column is a broken cell, not a comment.
        (row.cells[0].startswith("#") and not re.fullmatch(r"#+|#[A-Z/0]+[!?]?", row.cells[0]))
        or all(not cell.strip("#-=_: ") for cell in row.cells)
        or all(_RDB_FORMAT.fullmatch(cell) for cell in row.cells if cell)
    )


def _drop_footer(path: Path, rows: list[Row]) -> None:
    """Remove the totals and notes under the last day."""
    footer = None
    while len(rows) > 1 and not _is_dated_like(rows[-1], rows[0]):
        footer = rows.pop()
    if footer:
        text = quoted(" ".join(filter(None, footer.cells)))
        warnings.warn(f"{path}, line {footer.line}: left out the undated rows from {text} on.", stacklevel=2)


def _is_dated_like(row: Row, first: Row) -> bool:
    """Whether `row` has a date, even a mistyped one, where `first` has its own."""
    dated = [index for index, cell in enumerate(first.cells) if looks_like_date(cell)]
    years = [index for index, cell in enumerate(first.cells) if re.fullmatch(r"\d{4}", cell)]
    cells = [cell for index, cell in enumerate(row.cells) if index in (dated or years or [0])]
    return any(cell[:1].isdigit() or looks_like_date(cell) for cell in cells)


def _fitted(path: Path, row: Row, header: _Header) -> Row:
    """The row with one cell for each heading. Spreadsheets add and drop empty cells at the end."""
    width = len(header.row.cells)
    for cell in row.cells:
        if "\n" in cell and cell.count(header.delimiter) >= width - 1 and re.search(r"\n.*\d{4}", cell):
            problem = f"the quotation {quoted(cell)} runs over later rows. Close or remove its mark."
            raise error_at(path, row.line, problem)
    if any(row.cells[width:]) or (header.delimiter == _SPACES and len(row.cells) < width):
        fix = {
            ",": "If its numbers have decimal commas, quote them or save the file with semicolons.",
            _SPACES: "Write nan for a missing value, and quote text that has spaces.",
        }.get(header.delimiter, "Give every column a heading.")
        text = quoted(header.delimiter.join(row.cells))
        raise error_at(path, row.line, f"{text} has {len(row.cells)} cells under {width} headings. {fix}")
    return Row(row.line, (row.cells + [""] * width)[:width])
