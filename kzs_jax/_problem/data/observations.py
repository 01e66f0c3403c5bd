"""Reading the data, and doubting what does not look like a measurement."""

import datetime
import itertools
import numbers
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._base.caution import caution
from ..._base.checks import is_traced, require, require_no_overflow, require_no_underflow
from ..._base.labels import Axes, Axis
from ..._base.reading import on_device, read

# What loggers, agencies, and NetCDF and GIS files write for a missing value.
_CODES = np.array([-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768])
_SENTINELS = np.concatenate([_CODES, -_CODES[3:], [65535, 1e20, -1e20, 1e30, -1e30, 9.96921e36, -3.4028235e38]])
# Months, and days across a change of the clocks, are even enough.
_UNEVEN = 1.2
# A few times at many wells are ordinary, so only a far more lopsided table is doubted.
_FEW_ROWS, _LOPSIDED = 4, 20


def as_data(data: Any, may_be_missing: bool = False) -> Float[Array, "*data"]:
    values = read(data, "data")
    require(lambda x: ~np.isinf(x), "data holds {}. Mark a missing value with NaN", values)
    require_no_overflow(values, "data")
    is_missing = not is_traced(values) and np.isnan(values).all()
    if not values.size or (is_missing and not may_be_missing):
        raise ValueError("data holds no observation: it is empty, or every value is NaN (missing).")
    if is_missing:
        caution("data holds only NaN (missing) for one variable, which so takes no part in the fit.")
    elif not is_traced(values):
        observed = np.asarray(values)[~np.isnan(values)]
        require_no_underflow(np.abs(observed).max(), "data")
        _doubt_sentinels(observed)
    return on_device(values)


def _doubt_sentinels(observed: Float[np.ndarray, " n"]) -> None:
    with np.errstate(over="ignore"):
        coded = np.isin(observed.astype(np.float32), _SENTINELS.astype(np.float32))
    rest = observed[~coded]
    if not rest.size:
        return
    for code in np.unique(observed[coded]):
        if code < 0 <= rest.min() or abs(code) > 3 * np.abs(rest).max():
            caution(
                f"data holds {code:g} ({np.sum(observed == code)} of {observed.size} values), far from the rest, and "
                "it will be fitted as a measurement. If it marks a missing value, replace it with NaN."
            )


def _holds_dates(axis: Axis) -> bool:
    return bool(axis.labels) and all(isinstance(x, datetime.date | datetime.timedelta) for x in axis.labels or ())


def doubt_time_axis(shape: tuple[int, ...], axes: Axes, noise_name: str) -> None:
    """For noise that takes the rows of the data as even steps in time."""
    reading = f"{noise_name} takes the data's first axis as even steps in time"
    dated = [_holds_dates(axis) or axis.name == "time" for axis in axes] or [False]
    few_rows = len(shape) > 1 and shape[0] <= _FEW_ROWS and max(shape[1:]) >= _LOPSIDED * shape[0]
    if not dated[0] and (any(dated) or few_rows):
        caution(
            f"{reading}, but in data of shape {shape} time seems to run along another. "
            "If so, transpose the data and the predictions."
        )
    elif axes and axes[0].size > 2 and axes[0].is_labelled:
        times: Any = axes[0].labels
        if not (_holds_dates(axes[0]) or all(isinstance(time, numbers.Real) for time in times)):
            return
        steps = [later - earlier for earlier, later in itertools.pairwise(times)]
        least, most = min(steps), max(steps)
        if least <= least * 0 <= most:
            caution(f"{reading}, but its labels repeat or are out of order. Sort the data and the predictions by time.")
        elif max(most / least, least / most) > _UNEVEN:
            caution(
                f"{reading}, but its steps range from {least} to {most}. Reindex the data to even steps, "
                "with NaN in the gaps."
            )
