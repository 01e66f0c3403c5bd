"""A PEST control file as the command's case, and the ensembles and forecasts that its run ends with."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .._api.result import Result
from .._base.extras import optional
from .._pest.ensemble import formula_like, to_pest, write_ensemble
from .._pest.model import parameters_of
from .._pest.problem import Reading, read_control_file
from .._problem.case import Case
from .._results.summary import as_text

ENSEMBLES = tuple(f"posterior.{kind}.{suffix}" for kind in ("par", "obs") for suffix in ("csv", "jcb"))
FLAGS = ("workers", "timeout", "prior")
IF_NO_RUN_WORKS = (
    "Correct the cause below: run the model's command by hand in the control file's folder, and check the template "
    "and instruction files. If it works only near PARVAL1, narrow the parameters' bounds."
)
_MOST_FORECASTS = 20


@dataclasses.dataclass(frozen=True)
class PestCase(Case):
    reading: Reading = dataclasses.field(kw_only=True)
    suffix: str = dataclasses.field(kw_only=True)


@dataclasses.dataclass(frozen=True)
class ControlFile:
    path: Path

    def case(self, **options: Any) -> PestCase:
        reading = read_control_file(self.path, **options)
        model, suffix = reading.problem.forward, "csv"
        if formula_like([*parameters_of(model).every, *model.observation_names[: reading.observations]]):
            # Asked for now, and not after the run.
            optional("pyemu", "pest")
            suffix = "jcb"
        return PestCase(reading.problem, notes=(reading.account, *reading.doubts), reading=reading, suffix=suffix)


def report(folder: Path, result: Result, case: PestCase, predictions: Float[np.ndarray, "draws data"]) -> list[str]:
    """Write the ensembles, whose rows match. Gives the lines on them and on the forecasts."""
    names = case.problem.forward.observation_names[: case.reading.observations]
    parameters, outputs = (folder / f"posterior.{kind}.{case.suffix}" for kind in ("par", "obs"))
    to_pest(case.problem, result, parameters, len(predictions), overwrite=True)
    write_ensemble(outputs, names, predictions[:, : len(names)])
    columns, forecasts = dict(zip(names, predictions.T, strict=False)), case.reading.forecasts
    lines = []
    if forecasts:
        rows = [_forecast(name, columns[name].astype(float)) for name in forecasts[:_MOST_FORECASTS]]
        lines += ["", as_text([["forecast", "mean", "sd", "5%", "95%", "draws"], *rows]), ""]
    if len(forecasts) > _MOST_FORECASTS:
        lines.append(f"Shown: the first {_MOST_FORECASTS} of {len(forecasts):,} forecasts.")
    return [*lines, f"Ensembles of {len(predictions)} draws: {parameters} (parameters) and {outputs} (model outputs)"]


def _forecast(name: str, values: Float[np.ndarray, " draws"]) -> list[str]:
    if not (values := values[np.isfinite(values)]).size:
        return [name, "-", "-", "-", "-", "0"]
    low, high = np.quantile(values, [0.05, 0.95])
    return [name, f"{values.mean():.7g}", f"{values.std():.3g}", f"{low:.7g}", f"{high:.7g}", str(values.size)]
