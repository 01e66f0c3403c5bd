"""A record of forcing and discharge, from its files."""

import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .columns import LABELS, date_columns, value_column
from .conversion import Conversion, conversion_of
from .dates import Dates, read_dates
from .depths import read_depths
from .files import read_table
from .headings import named
from .joining import Depths, Series, days_with_forcing
from .options import Options, option
from .table import Table, quoted

_File = str | os.PathLike[str]

# Over a year or more storage evens out, and even a glacier or a spring seldom doubles the rain.
_DAYS_FOR_WATER_BALANCE = 365
_PLAUSIBLE_RUNOFF_RATIOS = (0.001, 2.0)


class _Days(NamedTuple):
    dates: Dates
    precip: Depths
    pet: Depths
    discharge: Depths


class Record(_Days):
    """Consecutive days (`datetime64[D]`) and their depths in mm/day. Only `discharge` can be NaN.

    Attributes:
        description: Lines that say which columns and units `read_record` used. It is not a field, so that a record
            unpacks into its four arrays.
    """

    description: tuple[str, ...] = ()


def read_record(
    path: str | os.PathLike[str],
    *,
    precip_file: str | os.PathLike[str] | None = None,
    pet_file: str | os.PathLike[str] | None = None,
    discharge_file: str | os.PathLike[str] | None = None,
    area_km2: float | None = None,
    discharge_unit: str | None = None,
    date_column: str | None = None,
    precip_column: str | None = None,
    pet_column: str | None = None,
    discharge_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    precip_sheet: str | None = None,
    pet_sheet: str | None = None,
    discharge_sheet: str | None = None,
) -> Record:
    """Read daily precipitation, potential evaporation and discharge from a MOPEX, CSV, TSV or .xlsx file.

    Days without forcing at the start or the end are left out, with a warning.

    Name a column if its heading is not recognised, or if two compete; letter case and the unit do not matter.
    `date_order` and `decimal` are needed only if no other value settles them. They and `encoding` apply to all files.

    Args:
        path: The file with every column that is not given a file of its own.
        precip_file: A file with the precipitation, joined by date.
        pet_file: A file with the potential evaporation, joined by date.
        discharge_file: A USGS RDB, CAMELS streamflow, NRFA, GRDC, MOPEX, CSV, TSV or .xlsx file, joined by date.
        area_km2: The basin's area, needed for a discharge that is a flow, such as m3/s.
        discharge_unit: Such as mm/day, m3/s or ML/day, needed if the file states none. It cannot overrule the file.
        date_column: The heading of the dates, in whichever file has it.
        precip_column: The heading of the precipitation.
        pet_column: The heading of the potential evaporation.
        discharge_column: The heading of the discharge.
        date_order: "dmy" or "mdy", for dates such as 01/02/2012.
        decimal: "." or ",", for discharges such as 1,234.
        encoding: For a file that is not in UTF-8, UTF-16 or cp1252.
        sheet: The sheet of `path`, if several of a workbook could be meant.
        precip_sheet: The sheet with the precipitation: of `precip_file`, or else another of the same workbook.
        pet_sheet: The sheet with the potential evaporation: of `pet_file`, or else another of the same workbook.
        discharge_sheet: The sheet with the discharge: of `discharge_file`, or else another of the same workbook.

    Raises:
        ValueError: The message gives the file, the line, the value and the fix.
    """
    names = {"date": date_column, "precip": precip_column, "pet": pet_column, "discharge": discharge_column}
    named_columns = {quantity: name for quantity, name in names.items() if name is not None}
    options = Options(area_km2, discharge_unit, named_columns, date_order, decimal, encoding)

    sources = _tables(
        path,
        sheet,
        {
            "precip": (precip_file, precip_sheet),
            "pet": (pet_file, pet_sheet),
            "discharge": (discharge_file, discharge_sheet),
        },
        options,
    )
    forcing, gauge = sources["precip"], sources["discharge"]
    tables = {id(table): table for table in sources.values()}
    dated_by = {key: _date_columns(table, list(tables.values()), options) for key, table in tables.items()}
    dates = {key: read_dates(table, dated_by[key], date_order) for key, table in tables.items()}

    columns = {quantity: value_column(table, quantity, names[quantity]) for quantity, table in sources.items()}
    _check_distinct(sources, columns)
    conversions = {q: conversion_of(table, columns[q], q, options) for q, table in sources.items()}
    precip, pet, discharge = (
        Series(q, table, columns[q], dates[id(table)], read_depths(table, columns[q], q, conversions[q], decimal))
        for q, table in sources.items()
    )

    days = days_with_forcing(precip, pet)
    record = Record(days, precip.on(days), pet.on(days), discharge.on(days))
    if np.isnan(record.discharge).all():
        raise ValueError(
            f"{gauge.path} has no discharge from {days[0]} to {days[-1]}, the days with "
            f"forcing. Its rows run from {discharge.dates.min()} to {discharge.dates.max()}. "
            f"Give discharge for the same days with {option('discharge_file')}."
        )
    _check_water_balance(gauge.path, record, conversions["discharge"])
    record.description = (
        f"Read {record.dates[0]} to {record.dates[-1]} from {forcing.path}",
        f"  dates: {_columns_described(forcing, dated_by[id(forcing)])}",
        *(
            f"  {LABELS[q]}: {_columns_described(table, [columns[q]])} in {conversions[q].description}"
            + (f", from {table.path}" if table is not forcing else "")
            for q, table in sources.items()
        ),
    )
    return record


def _tables(
    path: _File, sheet: str | None, elsewhere: dict[str, tuple[_File | None, str | None]], options: Options
) -> dict[str, Table]:
    """Each quantity's table. `elsewhere` has the file and the sheet that the options give it, if any."""
    tables, main = {}, None
    for quantity, (file, own_sheet) in elsewhere.items():
        if file is None and own_sheet is None:
            tables[quantity] = main = main or read_table(path, options, quantity, sheet, "sheet")
        else:
            flag = f"{quantity}_sheet"
            tables[quantity] = read_table(path if file is None else file, options, quantity, own_sheet, flag)
    if all(file is not None for file, _ in elsewhere.values()):
        raise ValueError(
            f"Every column has a file of its own, so nothing would be read from {path}. Give the precipitation's "
            f"file in its place, and leave out {option('precip_file')}."
        )
    return tables


def _columns_described(table: Table, columns: list[int]) -> str:
    headings = ", ".join(quoted(table.headings[column]) for column in columns)
    return f"{headings} of the {table.layout} layout" if table.layout else headings


def _date_columns(table: Table, tables: list[Table], options: Options) -> list[int]:
    name = options.named_columns.get("date")
    # One option serves every file, so it is enough that one has the heading.
    if name is not None and not named(name, table.headings) and any(named(name, other.headings) for other in tables):
        name = None
    return date_columns(table, name)


def _check_distinct(sources: dict[str, Table], columns: dict[str, int]) -> None:
    for first, second in (("precip", "pet"), ("precip", "discharge"), ("pet", "discharge")):
        table = sources[first]
        if table.path == sources[second].path and columns[first] == columns[second]:
            raise table.header_error(
                f"{quoted(table.headings[columns[first]])} cannot be both {LABELS[first]} and "
                f"{LABELS[second]}. Set {option(first + '_column')} and {option(second + '_column')}."
            )


def _check_water_balance(path: Path, record: Record, conversion: Conversion) -> None:
    """A wrong unit or area can give a plausible value on each day, but not a plausible total."""
    gauged = ~np.isnan(record.discharge)
    if gauged.sum() < _DAYS_FOR_WATER_BALANCE:
        return
    runoff, rain = record.discharge[gauged].mean(), record.precip[gauged].mean()
    low, high = _PLAUSIBLE_RUNOFF_RATIOS
    if not low * rain <= runoff <= high * rain:
        warnings.warn(
            f"{path}: discharge averages {runoff:.3g} mm/day against {rain:.3g} of precipitation. "
            f"Check {conversion.suspects}.",
            stacklevel=3,
        )
