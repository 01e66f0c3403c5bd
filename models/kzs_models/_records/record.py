"""Joining forcing and discharge into an unbroken run of days."""

import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .columns import LABELS, date_columns, value_column
from .conversion import Conversion, conversion_of
from .dates import Dates, read_dates
from .depths import read_depths
from .files import read_table
from .headings import named
from .options import Options, option
from .table import Table, quoted

_Depths = Float[np.ndarray, " days"]

# Over a year or more storage evens out, and even a glacier or a spring seldom doubles the rain.
_DAYS_FOR_WATER_BALANCE = 365
_PLAUSIBLE_RUNOFF_RATIOS = (0.001, 2.0)


class _Days(NamedTuple):
    dates: Dates
    precip: _Depths
    pet: _Depths
    discharge: _Depths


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
    discharge_sheet: str | None = None,
) -> Record:
    """Read daily precipitation, potential evaporation and discharge from a MOPEX, CSV, TSV or .xlsx file.

    Days without forcing at the start or the end are left out, with a warning.

    Args:
        path: The file with the forcing, and with the discharge unless `discharge_file` is given.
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
        sheet: The sheet with the forcing, if several of a workbook have precipitation.
        discharge_sheet: The sheet with the discharge: of `discharge_file`, or else another of the same workbook.

    Raises:
        ValueError: The message gives the file, the line, the value and the fix.
    """
    names = {"date": date_column, "precip": precip_column, "pet": pet_column, "discharge": discharge_column}
    named_columns = {quantity: name for quantity, name in names.items() if name is not None}
    options = Options(area_km2, discharge_unit, named_columns, date_order, decimal, encoding)

    forcing = gauge = read_table(path, options, "precip", sheet)
    if discharge_file is not None or discharge_sheet is not None:
        gauge = read_table(path if discharge_file is None else discharge_file, options, "discharge", discharge_sheet)
    dated_by = _date_columns(forcing, gauge, options)
    dates = read_dates(forcing, dated_by, date_order)
    gauge_dates = dates if gauge is forcing else read_dates(gauge, _date_columns(gauge, forcing, options), date_order)

    sources = {"precip": forcing, "pet": forcing, "discharge": gauge}
    columns = {quantity: value_column(table, quantity, names[quantity]) for quantity, table in sources.items()}
    _check_distinct(sources, columns)
    conversions = {q: conversion_of(table, columns[q], q, options) for q, table in sources.items()}
    depths = {q: read_depths(table, columns[q], q, conversions[q], decimal) for q, table in sources.items()}

    rows = _unbroken_rows(forcing, dates, columns, depths)
    discharge = _on_dates(dates[rows], gauge_dates, depths["discharge"])
    record = Record(dates[rows], depths["precip"][rows], depths["pet"][rows], discharge)
    if np.isnan(discharge).all():
        raise ValueError(
            f"{gauge.path} has no discharge from {record.dates[0]} to {record.dates[-1]}, the days with "
            f"forcing. Its rows run from {gauge_dates.min()} to {gauge_dates.max()}. "
            f"Give discharge for the same days with {option('discharge_file')}."
        )
    _check_water_balance(gauge.path, record, conversions["discharge"])
    record.description = (
        f"Read {record.dates[0]} to {record.dates[-1]} from {forcing.path}",
        f"  dates: {_columns_described(forcing, dated_by)}",
        *(
            f"  {LABELS[q]}: {_columns_described(table, [columns[q]])} in {conversions[q].description}"
            + (f", from {table.path}" if table is not forcing else "")
            for q, table in sources.items()
        ),
    )
    return record


def _columns_described(table: Table, columns: list[int]) -> str:
    headings = ", ".join(quoted(table.headings[column]) for column in columns)
    return f"{headings} of the {table.layout} layout" if table.layout else headings


def _date_columns(table: Table, other: Table, options: Options) -> list[int]:
    name = options.named_columns.get("date")
    # One option serves two files, so it is enough that either has the heading.
    if name is not None and not named(name, table.headings) and named(name, other.headings):
        name = None
    return date_columns(table, name)


def _check_distinct(sources: dict[str, Table], columns: dict[str, int]) -> None:
    for first, second in (("precip", "pet"), ("precip", "discharge"), ("pet", "discharge")):
        table = sources[first]
        if table is sources[second] and columns[first] == columns[second]:
            raise table.header_error(
                f"{quoted(table.headings[columns[first]])} cannot be both {LABELS[first]} and "
                f"{LABELS[second]}. Set {option(first + '_column')} and {option(second + '_column')}."
            )


def _unbroken_rows(
    table: Table, dates: Dates, columns: dict[str, int], depths: dict[str, _Depths]
) -> Int[np.ndarray, " days"]:
    """The rows from the first day with forcing to the last, in order of date."""
    complete = ~np.isnan(depths["precip"] + depths["pet"])
    in_order = np.argsort(dates)
    with_forcing = np.flatnonzero(complete[in_order])
    if not with_forcing.size:
        precip, pet = (quoted(table.headings[columns[quantity]]) for quantity in ("precip", "pet"))
        raise table.header_error(f"no day has both {precip} and {pet}. Fill them in, or name other columns.")
    rows = in_order[with_forcing[0] : with_forcing[-1] + 1]

    fix = "The model needs forcing for every day: fill the gap, or cut the record there."
    if not complete[rows].all():
        holes = rows[~complete[rows]]
        row = int(holes[0])
        quantity = "precip" if np.isnan(depths["precip"][row]) else "pet"
        others = f", the first of {holes.size} days without forcing" if holes.size > 1 else ""
        cell = quoted(table.rows[row].cells[columns[quantity]])
        raise table.error(row, f"{LABELS[quantity]} is missing ({cell}) on {dates[row]}{others}. {fix}")
    jumps = np.flatnonzero(np.diff(dates[rows]) > np.timedelta64(1, "D"))
    if jumps.size:
        before, after = rows[jumps[0] : jumps[0] + 2]
        raise table.error(int(after), f"there is a gap between {dates[before]} and {dates[after]}. {fix}")

    if rows.size < dates.size:
        warnings.warn(
            f"{table.path}: left out days without forcing, {with_forcing[0]} at the start and "
            f"{dates.size - 1 - with_forcing[-1]} at the end. "
            f"The record runs from {dates[rows[0]]} to {dates[rows[-1]]}.",
            stacklevel=3,
        )
    return rows


def _on_dates(wanted: Dates, dates: Dates, values: _Depths) -> _Depths:
    _, into, out_of = np.intersect1d(wanted, dates, assume_unique=True, return_indices=True)
    joined = np.full(wanted.size, np.nan)
    joined[into] = values[out_of]
    return joined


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
