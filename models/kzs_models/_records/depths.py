"""From a column in its own unit to plausible depths in mm/day."""

import re

import numpy as np
from jaxtyping import Bool, Float

from .columns import LABELS
from .conversion import Conversion
from .numbers import how_to_correct, read_numbers
from .table import Table, quoted

_Column = Float[np.ndarray, " rows"]

# Beyond anything measured in a day, so a larger value is a code or is in another unit.
_MAX_MM_PER_DAY = {"precip": 2000, "pet": 100, "discharge": 2000}
# Dew makes evaporation negative, and a reanalysis's rounding does so to rain. Anything lower is a code.
_MIN_MM_PER_DAY = {"precip": -0.01, "pet": -5, "discharge": 0}
# Dew never outweighs evaporation by this much, so such a column counts downward fluxes as positive, as ERA5 does.
_MEAN_OF_REVERSED_PET = -0.25
_NINES = re.compile(r"99+\.(0|9+)")
_DAYS_IN_A_RUN_OF_CODES = 3


def read_depths(table: Table, column: int, quantity: str, conversion: Conversion, decimal: str | None) -> _Column:
    values = read_numbers(table, column, quantity, decimal)
    depths = values * conversion.to_mm_per_day

    def first_of(rows: Bool[np.ndarray, " rows"]) -> tuple[int, str]:
        row = int(rows.argmax())
        others = f" (the first of {rows.sum()})" if rows.sum() > 1 else ""
        cell, heading = quoted(table.rows[row].cells[column]), quoted(table.headings[column])
        return row, f"{LABELS[quantity]} {cell} under {heading}{others}"

    negative = depths < 0
    if quantity == "pet" and negative.sum() > (depths > 0).sum() and np.nanmean(depths) < _MEAN_OF_REVERSED_PET:
        row, value = first_of(negative)
        raise table.error(row, f"{value} is negative, like most of its column. Make evaporation positive.")
    if (too_low := depths < _MIN_MM_PER_DAY[quantity]).any():
        row, value = first_of(too_low)
        raise table.error(row, f"{value} is negative. {how_to_correct(quantity)}")
    if (too_high := depths > _MAX_MM_PER_DAY[quantity]).any():
        row, value = first_of(too_high)
        raise table.error(
            row,
            f"{value} is {depths[row]:.6g} mm/day, over the limit of {_MAX_MM_PER_DAY[quantity]}. "
            f"{how_to_correct(quantity)} If the whole column is too large, check {conversion.suspects}.",
        )

    if negative.any():
        row, value = first_of(negative)
        table.warn(row, f"{value} is slightly negative, and was taken as 0.")
    if (codes := _likely_codes(values)).any():
        row, value = first_of(codes)
        table.warn(
            row, f"{value} was taken as measured, but looks like a code for a missing value. {how_to_correct(quantity)}"
        )
    return np.where(negative, 0.0, depths)


def _likely_codes(values: _Column) -> Bool[np.ndarray, " rows"]:
    """Values such as 999.9. A river can flow at 999, so they must top their column or last for days."""
    nines = np.isin(values, [value for value in np.unique(values[values >= 99]) if _NINES.fullmatch(str(value))])
    run = _DAYS_IN_A_RUN_OF_CODES
    lasting = values[np.flatnonzero(np.convolve(nines, np.ones(run, int)) == run)]
    return nines & ((values > np.nanmax(values[~nines], initial=0)) | np.isin(values, lasting[lasting >= 999]))
