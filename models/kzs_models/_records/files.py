"""From a file to the table in it: the only one in a text file, or that of the right sheet of a workbook."""

import dataclasses
import os
import warnings
from pathlib import Path

from .columns import LABELS, check_one_gauge
from .delimited import delimited_table
from .headings import candidates, is_bare_value, named
from .layouts import headerless_table
from .nrfa import nrfa_table
from .options import Options, option
from .stated_elsewhere import with_decimal_stated_above, with_units_stated_elsewhere
from .table import Table, error_at, quoted
from .text import decoded, lines_of, read_bytes
from .workbook import is_workbook, read_sheets


def read_table(file: str | os.PathLike[str], options: Options, quantity: str, sheet: str | None, flag: str) -> Table:
    """In a workbook, the table is on `sheet`, or else on the one sheet that has the `quantity`.

    `flag` is the option that gives `sheet`.
    """
    path = Path(file).expanduser()
    raw = read_bytes(path)
    if not is_workbook(raw):
        if sheet is not None:
            raise ValueError(f"{path} is not an .xlsx workbook. Leave out {option(flag)}.")
        return _table_in(path, decoded(path, raw, options.encoding), options)
    sheets = read_sheets(path, raw)
    if sheet is None:
        visible = {name: each.text for name, each in sheets.items() if each.is_visible and each.text.strip()}
        name = _only_sheet(path, visible, options, quantity, flag)
    elif (name := next((name for name in sheets if name.strip().lower() == sheet.strip().lower()), "")) == "":
        raise ValueError(
            f"{path} has no sheet {quoted(sheet)}. Set {option(flag)} to one of {', '.join(map(quoted, sheets))}."
        )
    table = _table_in(Path(f"{path}[{name}]"), sheets[name].text, options)
    return dataclasses.replace(table, is_sheet=True, decimal=table.decimal or sheets[name].decimal)


def _only_sheet(path: Path, sheets: dict[str, str], options: Options, quantity: str, flag: str) -> str:
    if not sheets:
        raise ValueError(f"{path} is empty. A record has one row for each day.")
    found = [name for name, text in sheets.items() if len(sheets) == 1 or _has(path, text, options, quantity)]
    if len(found) != 1:
        finding = "several sheets" if found else "no sheet"
        raise ValueError(
            f"{path} has {finding} with a table of {LABELS[quantity]}. Set {option(flag)} to one "
            f"of {', '.join(map(quoted, found or sheets))}."
        )
    return found[0]


def _has(path: Path, text: str, options: Options, quantity: str) -> bool:
    """A faulty table counts, since another sheet must not be read in its place."""
    try:
        with warnings.catch_warnings(action="ignore"):
            table = _any_table(path, lines_of(path, text), options)
    except ValueError:
        return True
    if table is None:
        return False
    if (name := options.named_columns.get(quantity)) is not None:
        return bool(named(name, table.headings))
    is_bare = quantity == "discharge" and any(map(is_bare_value, table.headings))
    return is_bare or bool(candidates(quantity, table.headings))


def _any_table(path: Path, lines: list[str], options: Options) -> Table | None:
    return (
        nrfa_table(path, lines) or delimited_table(path, lines, options.named_columns) or headerless_table(path, lines)
    )


def _table_in(path: Path, text: str, options: Options) -> Table:
    lines = lines_of(path, text)
    if (table := _any_table(path, lines, options)) is None:
        number, line = next((number, line) for number, line in enumerate(lines, 1) if line.strip())
        raise error_at(
            path,
            number,
            f"found no rows of data under a header, and {quoted(line)} is not a MOPEX or CAMELS row. "
            "Head the columns like 'date,precip,pet,discharge (mm/day)', with a row for each day.",
        )
    check_one_gauge(table)
    if table.layout:
        return table
    return with_decimal_stated_above(with_units_stated_elsewhere(table, lines), lines)
