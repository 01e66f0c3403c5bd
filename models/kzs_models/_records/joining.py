"""Putting columns, from one file or several, on one unbroken run of days."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .columns import LABELS
from .dates import Dates
from .table import Table, quoted

Depths = Float[np.ndarray, " days"]
_FILL_THE_GAP = "The model needs forcing for every day: fill the gap, or cut the record there."


class Series(NamedTuple):
    """One column, with a date and a depth for each row of its table."""

    quantity: str
    table: Table
    column: int
    dates: Dates
    depths: Depths

    def on(self, days: Dates) -> Depths:
        """NaN for a day that it lacks."""
        _, into, out_of = np.intersect1d(days, self.dates, assume_unique=True, return_indices=True)
        joined = np.full(days.size, np.nan)
        joined[into] = self.depths[out_of]
        return joined


def days_with_forcing(precip: Series, pet: Series) -> Dates:
    """From the first day that has both to the last."""
    listed = np.union1d(precip.dates, pet.dates)
    complete = listed[~np.isnan(precip.on(listed) + pet.on(listed))]
    if not complete.size:
        raise _no_common_day(precip, pet)
    days = np.arange(complete[0], complete[-1] + 1)
    if (holes := np.setdiff1d(days, complete)).size:
        raise _hole(precip if np.isnan(precip.on(holes[:1])[0]) else pet, holes)
    if days.size < listed.size:
        files = " and ".join(dict.fromkeys(str(series.table.path) for series in (precip, pet)))
        warnings.warn(
            f"{files}: left out days without forcing, {(listed < days[0]).sum()} at the start and "
            f"{(listed > days[-1]).sum()} at the end. The record runs from {days[0]} to {days[-1]}.",
            stacklevel=3,
        )
    return days


def _no_common_day(precip: Series, pet: Series) -> ValueError:
    first, second = (quoted(series.table.headings[series.column]) for series in (precip, pet))
    if precip.table is pet.table:
        return precip.table.header_error(f"no day has both {first} and {second}. Fill them in, or name other columns.")
    return ValueError(
        f"No day has both {first} in {precip.table.path}, whose rows run from {precip.dates.min()} to "
        f"{precip.dates.max()}, and {second} in {pet.table.path}, from {pet.dates.min()} to {pet.dates.max()}. "
        "Give files for the same days."
    )


def _hole(series: Series, holes: Dates) -> ValueError:
    """For the first of the days without forcing, which is one that `series` lacks."""
    table, day = series.table, holes[0]
    after = series.dates[series.dates >= day].min()
    row = int(np.argmax(series.dates == after))
    if after > day:
        return table.error(row, f"there is a gap between {day - 1} and {after}. {_FILL_THE_GAP}")
    others = f", the first of {holes.size} days without forcing" if holes.size > 1 else ""
    cell = quoted(table.rows[row].cells[series.column])
    return table.error(row, f"{LABELS[series.quantity]} is missing ({cell}) on {day}{others}. {_FILL_THE_GAP}")
