"""The UK National River Flow Archive's CSV: rows of group, key and value, and then dates and values with no header."""

import csv
import re
from pathlib import Path

from .dates import looks_like_date
from .table import Row, Table, error_at, quoted

_UNITS_ROW = re.compile(r'[ "]*dataType[ "]*([,;\t])[ "]*units\b', re.IGNORECASE)
_MOST_METADATA_ROWS = 100


def nrfa_table(path: Path, lines: list[str]) -> Table | None:
    """The table, if the file states its unit as NRFA does."""
    found = [(n, match) for n, line in enumerate(lines[:_MOST_METADATA_ROWS], 1) if (match := _UNITS_ROW.match(line))]
    if not found:
        return None
    units_line, delimiter = found[0][0], found[0][1][1]
    data_type: dict[str, str] = {}
    rows: list[Row] = []
    for number, line in enumerate(lines, 1):
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))] + [""] * 3
        except csv.Error:
            raise error_at(path, number, f"{quoted(line)} is not an NRFA row. Correct or remove it.") from None
        if any(cells) and (rows or looks_like_date(cells[0])):
            rows.append(Row(number, cells[:2]))
        elif cells[0].lower() == "datatype":
            data_type[cells[1].lower()] = cells[2]
    if not rows:
        raise error_at(path, units_line, "found no dated rows under NRFA's metadata. Download the daily flows.")
    # The archive serves rainfall and annual maxima in the same layout, and the heading tells them apart.
    name = f"{data_type.get('measurementtype', '')} {data_type.get('parameter', 'Flow')}".strip()
    return Table(path, Row(units_line, ["date", f"{name} ({data_type.get('units', '')})"]), rows, delimiter)
