"""Calibrating the hmodel: on generated data as in section 3.1, or on a real record."""

import os
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import kzs_jax as kzs

from .._hmodel.forcing import synthetic_forcing
from .._hmodel.model import HModel
from .._model import Model
from .._records import Record, read_record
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


class Calibration(Model):
    """The hmodel with named parameters, less the days in which its stores fill."""

    model: HModel
    spin_up: int = eqx.field(static=True)

    def __call__(self, parameters: dict[str, Array]) -> Float[Array, " days"]:
        return self.model(jnp.stack([parameters[name] for name in HModel.parameter_names]))[self.spin_up :]


def _growing_sd(parameters: dict[str, Array], discharge: Float[Array, " days"]) -> Float[Array, " days"]:
    return parameters["a"] + parameters["b"] * discharge


def _prior(inferred_noise: bool) -> dict[str, kzs.Uniform]:
    prior = {name: kzs.Uniform(*bounds) for name, bounds in zip(HModel.parameter_names, _BOUNDS, strict=True)}
    return prior | {"a": kzs.Uniform(0, 1), "b": kzs.Uniform(0, 1)} if inferred_noise else prior


def hmodel(
    seed: int = 0,
    *,
    data: str | os.PathLike[str] | Record | None = None,
    spin_up: int | None = None,
    infer_noise: bool = False,
    truth: Any = None,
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
) -> kzs.Case:
    """Section 3.1: seven parameters from five years of generated discharge with 5% noise, or from a record.

    Args:
        data: A `Record`, or a file for `read_record`, which takes the keywords after `truth`. The noise is then
            always inferred.
        spin_up: Days left out of the fit while the stores fill. By default 730, or a third of a shorter record.
        infer_noise: Infer the noise sd as a + b × the simulated discharge, each uniform from 0 to 1.
        truth: Seven values to generate the data from, in place of the paper's Table 1.
    """
    reading: dict[str, Any] = dict(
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
    )
    reading = {name: value for name, value in reading.items() if value is not None}
    if data is not None:
        return _calibrate(data if isinstance(data, Record) else read_record(data, **reading), spin_up)
    if reading:
        raise ValueError(f"{', '.join(reading)} can only describe a record. Give its file as data= (--data).")
    forward = Calibration(HModel(*synthetic_forcing(_DAYS, seed)), _checked_spin_up(spin_up, _DAYS))
    values = dict(zip(HModel.parameter_names, _TABLE_1 if truth is None else truth, strict=True))
    clean = np.asarray(simulate(forward, as_arrays(values)))
    observed = clean * (1 + _RELATIVE_SD * np.random.default_rng([seed, 1]).normal(size=clean.shape))
    noise = kzs.GaussianNoise(_growing_sd if infer_noise else _RELATIVE_SD * clean)
    values |= {"a": 0.0, "b": _RELATIVE_SD} if infer_noise else {}
    problem = kzs.Problem(forward, _prior(infer_noise), observed, noise)
    return kzs.Case(problem, as_arrays(values), times=np.arange(forward.spin_up, _DAYS), label=_LABEL, lengths=_LENGTHS)


def _checked_spin_up(spin_up: int | None, days: int) -> int:
    if spin_up is not None and not 0 <= spin_up < days:
        raise ValueError(f"spin_up (--spin-up) must lie between 0 and the record's {days} days, not {spin_up}.")
    return min(_SPIN_UP, days // 3) if spin_up is None else spin_up


def _calibrate(record: Record, spin_up: int | None) -> kzs.Case:
    spin_up = _checked_spin_up(spin_up, len(record.dates))
    observed = record.discharge[spin_up:]
    if (count := np.isfinite(observed).sum()) < _LEAST_OBSERVATIONS:
        raise ValueError(
            f"The record has {count} days of discharge after {spin_up} days of spin-up, and a calibration needs "
            f"{_LEAST_OBSERVATIONS}. Give a longer record, add discharge_file= (--discharge-file), "
            "or lower spin_up= (--spin-up)."
        )
    forward = Calibration(HModel(record.precip, record.pet), spin_up)
    problem = kzs.Problem(forward, _prior(inferred_noise=True), observed, kzs.GaussianNoise(_growing_sd))
    lengths = _LENGTHS | {"draws": _DRAWS_IF_LONG} if len(record.dates) > _LONG_RECORD else _LENGTHS
    return kzs.Case(problem, times=record.dates[spin_up:], label=_LABEL, lengths=lengths, notes=record.description)
