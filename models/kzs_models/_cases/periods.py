"""The days of a record that a calibration fits, and those that it is checked on."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped

from .._records.options import option

Days = Bool[np.ndarray, " days"]
_DATE = r"\d{4}(?:-\d\d){0,2}"
_PERIOD = re.compile(rf"({_DATE})?\s*(?::|/|\.\.|to|[-\u2013](?=\s*\d{{4}}))\s*({_DATE})?|({_DATE})")


class Periods(NamedTuple):
    calibration: Days
    validation: Days | None


def periods_of(dates: Shaped[np.ndarray, " days"], calibration: str | None, validation: str | None) -> Periods:
    """By default the calibration has every day that the validation leaves."""
    held = None if validation is None else _days_in(dates, validation, "validation")
    if calibration is None:
        return Periods(np.ones(len(dates), bool) if held is None else ~held, held)
    fitted = _days_in(dates, calibration, "calibration")
    if held is not None and (shared := dates[fitted & held]).size:
        raise ValueError(
            f"{option('calibration')} and {option('validation')} share the days from {shared[0]} to {shared[-1]}. "
            "A validation needs days that were not fitted: shorten one of the two."
        )
    return Periods(fitted, held)


def _days_in(dates: Shaped[np.ndarray, " days"], period: str, name: str) -> Days:
    match = _PERIOD.fullmatch(str(period).strip())
    if match is None:
        raise ValueError(
            f"{option(name)} must be FIRST:LAST, in years, months or days, such as 1990:1999 or "
            f"1990-10-01:1999-09-30, not {period!r}. Leave one end out for the record's own."
        )
    first, last = match[1] or match[3], match[2] or match[3]
    try:
        # A year or a month counts to its end.
        start = np.datetime64(first, "D") if first else dates[0]
        end = (np.datetime64(last) + 1).astype("datetime64[D]") if last else dates[-1] + 1
    except ValueError:
        raise ValueError(f"{option(name)} is {period!r}, which is not in the calendar. Write year-month-day.") from None
    if first and last and end <= start:
        raise ValueError(f"{option(name)} is {period!r}, which ends before it begins. Put the earlier date first.")
    if not (days := (dates >= start) & (dates < end)).any():
        raise ValueError(
            f"{option(name)} is {period!r}, but the record runs from {dates[0]} to {dates[-1]}. Choose days within it."
        )
    return days
