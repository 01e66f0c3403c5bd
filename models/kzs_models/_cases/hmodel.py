"""Calibrating the hmodel: on generated data as in section 3.1, or on a real record."""

import dataclasses
import math
import os
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

import kzs_jax as kzs

from .._hmodel.forcing import synthetic_forcing
from .._hmodel.model import HModel
from .._model import Model
from .._records import Record, read_record
from .._records.options import option
from .discharge_noise import discharge_noise, growing_sd, growing_sd_prior
from .periods import Days, periods_of
from .synthetic import as_arrays, simulate

_BOUNDS = ((0.5, 10), (10, 1000), (0, 100), (1e-6, 100), (-10, 10), (0, 10), (0, 150))
_TABLE_1 = (3.84, 776.40, 26.60, 61.61, -4.18, 6.01, 111.67)
_DAYS, _SPIN_UP = 2557, 730
_RELATIVE_SD = 0.05
_LABEL = "discharge (mm/day)"
_LENGTHS = {"chains": 8, "warmup": 1200, "draws": 6000}
# Beyond this many days a run is slow, so the command stops sooner and leaves it to the user to draw more.
_LONG_RECORD, _DRAWS_IF_LONG = 4000, 1800
_LEAST_OBSERVATIONS = 30
# Among many records, none is padded to more than this many times its length.
_MOST_PADDING = 2


class Calibration(Model):
    """The hmodel with named parameters, less the days in which its stores fill."""

    model: HModel
    spin_up: int = eqx.field(static=True)

    def __call__(self, parameters: dict[str, Array]) -> Float[Array, " days"]:
        return self.model(jnp.stack([parameters[name] for name in HModel.parameter_names]))[self.spin_up :]


def _prior() -> dict[str, kzs.Uniform]:
    return {name: kzs.Uniform(*bounds) for name, bounds in zip(HModel.parameter_names, _BOUNDS, strict=True)}


def hmodel(
    seed: int = 0,
    *,
    data: str | os.PathLike[str] | Record | None = None,
    calibration: str | None = None,
    validation: str | None = None,
    noise: str | None = None,
    spin_up: int | None = None,
    infer_noise: bool = False,
    truth: Any = None,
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
) -> kzs.Case:
    """Section 3.1: seven parameters from five years of generated discharge with 5% noise, or from a record.

    Args:
        data: A `Record`, or a file for `read_record`, which takes the keywords after `truth`. The noise is then
            always inferred. The command also takes a folder, with a file for each basin.
        calibration: The days to fit, as FIRST:LAST, such as 1990:1999 or 1990-10-01:1999-09-30. By default all
            but the validation's.
        validation: Days to hold back and score the fit on, written in the same way.
        noise: For a record: gaussian (the default), ar1, ar2, student, log, box-cox, generalised or universal.
        spin_up: Days left out of the fit while the stores fill. By default 730, or a third of a shorter record.
        infer_noise: Infer the noise sd as a + b × the simulated discharge, each uniform from 0 to 1.
        truth: Seven values to generate the data from, in place of the paper's Table 1.
    """
    reading: dict[str, Any] = dict(
        precip_file=precip_file,
        pet_file=pet_file,
        discharge_file=discharge_file,
        area_km2=area_km2,
        discharge_unit=discharge_unit,
        date_column=date_column,
        precip_column=precip_column,
        pet_column=pet_column,
        discharge_column=discharge_column,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        precip_sheet=precip_sheet,
        pet_sheet=pet_sheet,
        discharge_sheet=discharge_sheet,
    )
    reading = {name: value for name, value in reading.items() if value is not None}
    job = {"calibration": calibration, "validation": validation, "noise": noise}
    chosen = {name: value for name, value in job.items() if value is not None}
    if data is not None:
        return _calibrate(data if isinstance(data, Record) else read_record(data, **reading), spin_up, **chosen)
    if given := [*chosen, *reading]:
        raise ValueError(f"{', '.join(given)} can only describe a record. Give its file as data= (--data).")
    forward = Calibration(HModel(*synthetic_forcing(_DAYS, seed)), _checked_spin_up(spin_up, _DAYS))
    values = dict(zip(HModel.parameter_names, _TABLE_1 if truth is None else truth, strict=True))
    clean = np.asarray(simulate(forward, as_arrays(values)))
    observed = clean * (1 + _RELATIVE_SD * np.random.default_rng([seed, 1]).normal(size=clean.shape))
    errors = kzs.GaussianNoise(growing_sd if infer_noise else _RELATIVE_SD * clean)
    values |= {"a": 0.0, "b": _RELATIVE_SD} if infer_noise else {}
    problem = kzs.Problem(forward, _prior() | (growing_sd_prior() if infer_noise else {}), observed, errors)
    return kzs.Case(problem, as_arrays(values), times=np.arange(forward.spin_up, _DAYS), label=_LABEL, lengths=_LENGTHS)


def _padded_alike(problems: list[kzs.Problem]) -> list[kzs.Problem]:
    """With still, unobserved days at their ends, so that records of about one length share a compiled program."""
    lengths, longest = {}, math.inf
    for days in sorted({len(problem.forward.model.precip) for problem in problems}, reverse=True):
        lengths[days] = longest = days if longest > _MOST_PADDING * days else int(longest)
    spin_up, found = min(problem.forward.spin_up for problem in problems), []
    for problem in problems:
        model = problem.forward.model
        after = lengths[len(model.precip)] - len(model.precip)
        forward = Calibration(HModel(np.pad(model.precip, (0, after)), np.pad(model.pet, (0, after))), spin_up)
        data = np.pad(problem.data, (problem.forward.spin_up - spin_up, after), constant_values=np.nan)
        found.append(eqx.tree_at(lambda old: (old.forward, old.data), problem, (forward, jnp.asarray(data))))
    return found


# The command then takes a folder of records too.
vars(hmodel)["padded_alike"] = _padded_alike
# Those that `kzs compare` takes unless it is told.
vars(hmodel)["noises"] = ("gaussian", "ar1", "box-cox", "universal")


def _checked_spin_up(spin_up: int | None, days: int) -> int:
    if spin_up is not None and not 0 <= spin_up < days:
        raise ValueError(f"spin_up (--spin-up) must lie between 0 and the record's {days} days, not {spin_up}.")
    return min(_SPIN_UP, days // 3) if spin_up is None else spin_up


def _calibrate(
    record: Record,
    spin_up: int | None,
    calibration: str | None = None,
    validation: str | None = None,
    noise: str | None = None,
) -> kzs.Case:
    spin_up = _checked_spin_up(spin_up, len(record.dates))
    fitted, held = periods_of(np.asarray(record.dates, "datetime64[D]"), calibration, validation)
    parts = [_period(record, fitted, spin_up, "calibration", is_chosen=not fitted.all())]
    parts += [] if held is None else [_period(record, held, spin_up, "validation", is_chosen=True)]
    errors = discharge_noise("gaussian" if noise is None else noise, float(np.nanmean(parts[0].observed)))
    own, *checks = (
        kzs.Case(
            kzs.Problem(part.forward, _prior() | errors.prior, part.observed, errors.noise),
            times=part.dates,
            label=_LABEL,
        )
        for part in parts
    )
    choices = [part.description for part in parts if not fitted.all()] + [errors.description] * (noise is not None)
    is_long = len(parts[0].forward.model.precip) > _LONG_RECORD
    return dataclasses.replace(
        own,
        lengths=_LENGTHS | {"draws": _DRAWS_IF_LONG} if is_long else _LENGTHS,
        notes=(*record.description, *choices),
        noise_advice=f"To calibrate with another noise model, give --noise: {errors.others}.",
        validation=checks[0] if checks else None,
    )


class _Period(NamedTuple):
    forward: Calibration
    dates: Shaped[np.ndarray, " days"]
    observed: Float[np.ndarray, " days"]
    description: str


def _period(record: Record, days: Days, spin_up: int, name: str, is_chosen: bool) -> _Period:
    """The record's first `spin_up` days are never scored."""
    scored = days & (np.arange(len(days)) >= spin_up)
    if (count := np.isfinite(record.discharge[scored]).sum()) < _LEAST_OBSERVATIONS:
        subject, fix = "record", "Give a longer record, add discharge_file= (--discharge-file)"
        if is_chosen:
            subject, fix = f"{name} period", f"Choose another {option(name)}"
        raise ValueError(
            f"The {subject} has {count} days of discharge after {spin_up} days of spin-up from {record.dates[0]}, and "
            f"a {name} needs {_LEAST_OBSERVATIONS}. {fix}, or lower spin_up= (--spin-up)."
        )
    first, last = map(int, np.flatnonzero(scored)[[0, -1]])
    # The stores forget their start, so a late period need not pay for all the years before it.
    start = max(0, first - max(spin_up, _SPIN_UP))
    run, span = slice(start, last + 1), slice(first, last + 1)
    forward = Calibration(HModel(record.precip[run], record.pet[run]), first - start)
    description = (
        f"{name.capitalize()}: {record.dates[first]} to {record.dates[last]}"
        + " less the validation period" * (not scored[span].all())
        + f", {count:,} days with discharge, after {first - start:,} days of spin-up"
    )
    return _Period(forward, record.dates[span], np.where(scored, record.discharge, np.nan)[span], description)
