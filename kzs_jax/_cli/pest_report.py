"""What a control file's run ends with: ensembles, the best fit, residuals, misfits, conflicts and forecasts."""

import csv
import io
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._api.result import Result, record_of
from .._base.coordinates import Coordinate
from .._base.files import atomically
from .._pest import conflicts
from .._pest.ensemble import REALISATIONS, adjustable_draws, distinct_rows, write_ensemble
from .._pest.model import parameters_of
from .._pest.observations import Observation
from .._pest.reports import residuals_of, write_par, write_rei
from .._results.fits import Fit, Period
from .._results.summary import as_text
from .._results.tables import as_spreadsheet_text
from .pest import PestCase
from .pest_runs import FILE, Runs, conflict_lines

BEST, BASE_RESIDUALS, BEST_RESIDUALS = "best.par", "base.rei", "best.rei"
RESIDUALS, MISFITS = "residuals.csv", "misfit.csv"
_ENSEMBLES = tuple(f"posterior.{kind}.{suffix}" for kind in ("par", "obs") for suffix in ("csv", "jcb"))
FILES = (BEST, BASE_RESIDUALS, BEST_RESIDUALS, RESIDUALS, MISFITS, *_ENSEMBLES)
_MOST_FORECASTS, _MOST_GROUPS = 20, 10
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Ensemble(NamedTuple):
    """The model's outputs are NaN for a run that failed or was not made. Without any, `outputs` has no rows."""

    parameters: Float[np.ndarray, "draws k"]
    outputs: Float[np.ndarray, "draws data"]
    best: Float[np.ndarray, " k"]
    at_base: Float[np.ndarray, " data"]
    at_best: Float[np.ndarray, " data"]
    notes: list[str]


def ensemble_of(result: Result, case: PestCase, runs: Runs, may_run: bool = True) -> Ensemble:
    """With as many draws as the cap leaves runs for."""
    parameters, record = parameters_of(case.problem.forward), record_of(result)
    draws = adjustable_draws(parameters, record)
    by_name, rows = result.best, distinct_rows(draws, REALISATIONS)
    best = np.array([by_name[each.name] for each in parameters.adjustable], float)
    # In this order, the first few are spread over all the chains too.
    rows = rows[np.argsort(np.arange(len(rows)) * _GOLDEN_RATIO % 1)]
    base = [each.initial for each in parameters.adjustable]
    made = runs.outputs(
        np.vstack([base, best, draws[rows]]), runs.cap - result.evaluations - runs.spent if may_run else 0
    )
    (at_base, at_best), outputs = np.vstack([made, np.full((2, made.shape[1]), np.nan)])[:2], made[2:]
    sound = np.flatnonzero(np.isfinite(outputs).any(axis=1))
    sound = sound[np.argsort(rows[sound])]
    # Among thousands of parameters, the prior's part of the density all but decides which point is `result.best`.
    if sound.size:
        winner = np.nanargmin(_squared_errors(case, made[1:]))
        best, at_best = (best, at_best) if not winner else (draws[rows[winner - 1]], outputs[winner - 1])

    notes = [
        f"The model failed at {name}."
        for name, row in zip(("PARVAL1", "the most probable point"), made, strict=False)
        if np.isnan(row).all()
    ]
    if failed := len(outputs) - len(sound):
        notes.append(f"The model failed at {failed:,} of the ensemble's {len(outputs):,} draws, which are left out.")
    if may_run and not len(outputs):
        notes.append("The cap left no runs for the ensemble's outputs. Raise it with kzs resume --max-evaluations N.")
    if runs.reused:
        notes.append(f"{runs.reused:,} runs were read from {FILE}. If the model has changed, delete that file.")
    total = result.evaluations + runs.spent
    notes.append(f"Model runs in all: {total:,}" + (f", of a cap of {runs.cap:,.0f}." if runs.cap < math.inf else "."))
    return Ensemble(draws[rows[sound] if sound.size else np.sort(rows)], outputs[sound], best, at_base, at_best, notes)


def _squared_errors(case: PestCase, outputs: Float[np.ndarray, "runs data"]) -> Float[np.ndarray, " runs"]:
    """Phi, but with any covariance or robust noise."""
    problem = case.problem
    residuals = jax.jit(jax.vmap(lambda row: problem.noise.errors(None, row, problem.data).residual))(outputs)
    return np.sum(np.square(np.asarray(residuals)), axis=1)


def groups_of(data: list[Observation]) -> dict[str, Int[np.ndarray, " members"]]:
    """The rows of each group's fitted observations."""
    groups: dict[str, list[int]] = {}
    for row, each in enumerate(data):
        if each.is_fitted:
            groups.setdefault(each.group or "none", []).append(row)
    return {name: np.array(rows) for name, rows in groups.items()}


def in_sds(data: list[Observation], outputs: Float[np.ndarray, "*runs data"]) -> Float[np.ndarray, "*runs data"]:
    return residuals_of(data, outputs) / [each.sd if each.is_fitted else np.nan for each in data]


def periods_of(case: PestCase, ensemble: Ensemble) -> list[Period]:
    """Each group is a variable, since groups differ in their units. The worst fitted come first."""
    if not len(outputs := ensemble.outputs):
        return []
    data, noise = case.reading.data, case.problem.noise
    keys = jax.random.split(jax.random.key(0), len(outputs))
    noisy = np.asarray(jax.jit(jax.vmap(lambda key, row: noise.simulate(key, None, row)))(keys, outputs))
    names, residuals = np.array([each.name for each in data]), in_sds(data, outputs)
    # A limit is no measurement, and need not lie in the band.
    values = np.array([np.nan if each.limits else each.value for each in data])
    fits = [
        Fit(
            group,
            (Coordinate(None, names[rows]),),
            np.asarray,
            values[rows],
            *(x[:, rows] for x in (outputs, noisy, residuals, residuals)),
        )
        for group, rows in groups_of(data).items()
    ]
    return [Period("calibration", case, sorted(fits, key=lambda fit: -np.mean(fit.residuals**2)))]


def report(folder: Path, result: Result, case: PestCase, ensemble: Ensemble, runs: Runs) -> list[str]:
    """Write the files. Gives the lines for the summary."""
    reading, parameters = case.reading, parameters_of(case.problem.forward)
    data, outputs, is_exact = reading.data, ensemble.outputs, result.exact
    remark = "" if is_exact else "approximate"
    for name in FILES:
        (folder / name).unlink(missing_ok=True)
    paths = [folder / f"posterior.{kind}.{case.suffix}" for kind in ("par", "obs")]
    write_ensemble(paths[0], list(parameters.every), parameters.completed(ensemble.parameters), is_exact)
    write_par(folder / BEST, parameters, ensemble.best, remark)
    titles = "at PARVAL1", "at the best fit" + " of an approximate answer" * (not is_exact)
    for name, row, title in zip(
        (BASE_RESIDUALS, BEST_RESIDUALS), (ensemble.at_base, ensemble.at_best), titles, strict=True
    ):
        if np.isfinite(row).any():
            write_rei(folder / name, data, row, f"Residuals {title}")
    lines, ensembles = runs.prior_conflict_lines(), f"{paths[0]} (parameters)"
    if len(outputs):
        names = [each.name for each in data[: reading.observations]]
        write_ensemble(paths[1], names, outputs[:, : len(names)], is_exact)
        ensembles += f" and {paths[1]} (model outputs)"
        found = conflicts.with_the_rest(data, outputs, result.converged)
        answer = remark or ("converged" if result.converged else "not converged")
        _write_table(folder / RESIDUALS, _residuals(data, ensemble, runs.prior_conflicts(), found), answer)
        _write_table(folder / MISFITS, misfits := _misfits(data, ensemble), answer)
        lines += _conflict_lines(found, case.is_robust) + _misfit_lines(misfits)
        lines += _forecast_lines(reading.forecasts, dict(zip(names, outputs.T, strict=False)), remark)
    written = ", ".join(name for name in FILES if name not in _ENSEMBLES and (folder / name).exists())
    kind = "Ensembles" if is_exact else "Approximate ensembles"
    return [*lines, *ensemble.notes, f"{kind} of {len(ensemble.parameters)} draws: {ensembles}. Beside them: {written}"]


def _write_table(path: Path, columns: dict[str, Any], answer: str) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, str):
            return value and as_spreadsheet_text(value)
        return "" if np.isnan(value) else f"{value:.12g}"

    text = io.StringIO()
    rows = ([*map(cell, row), answer] for row in zip(*columns.values(), strict=True))
    csv.writer(text, lineterminator="\n").writerows([[*columns, "answer"], *rows])
    with atomically(path) as file:
        # Excel reads a file as UTF-8 only if it is marked.
        file.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def _residuals(
    data: list[Observation], ensemble: Ensemble, with_prior: dict[str, float], with_rest: dict[str, float]
) -> dict[str, Any]:
    outputs = np.ma.masked_invalid(ensemble.outputs)
    mean = outputs.mean(axis=0).filled(np.nan)
    return {
        "name": [each.name for each in data],
        "group": [each.group for each in data],
        "measured": [each.stated for each in data],
        "noise_sd": [each.sd if each.is_fitted else np.nan for each in data],
        "base": ensemble.at_base,
        "best": ensemble.at_best,
        "mean": mean,
        "sd": outputs.std(axis=0).filled(np.nan),
        "residual": residuals_of(data, mean),
        "residual_in_sds": in_sds(data, mean),
        "conflict_with_prior": [with_prior.get(each.name, np.nan) for each in data],
        "conflict_with_rest": [with_rest.get(each.name, np.nan) for each in data],
    }


def _misfits(data: list[Observation], ensemble: Ensemble) -> dict[str, Any]:
    """Phi is PEST's sum of squared weighted residuals. The worst group comes first."""
    squares = in_sds(data, np.vstack([ensemble.at_base, ensemble.at_best, ensemble.outputs])) ** 2
    groups = sorted(groups_of(data).items(), key=lambda group: -squares[2:, group[1]].mean())
    phi, counts = np.array([squares[:, rows].sum(axis=1) for _, rows in groups]).T, [len(rows) for _, rows in groups]
    return {
        "group": [name for name, _ in groups],
        "count": counts,
        "phi_base": phi[0],
        "phi_best": phi[1],
        "phi_mean": phi[2:].mean(axis=0),
        "misfit": np.sqrt(phi[2:].mean(axis=0) / counts),
    }


def _misfit_lines(misfits: dict[str, Any]) -> list[str]:
    rows = [
        [group, f"{count:,}", *("-" if np.isnan(value) else f"{value:.4g}" for value in values)]
        for group, count, *values in zip(*misfits.values(), strict=True)
    ]
    table = as_text([["group", "fitted", "base phi", "best phi", "mean phi", "misfit"], *rows[:_MOST_GROUPS]])
    return ["", table, *[f"Shown: the worst {_MOST_GROUPS} of {len(rows):,} groups."] * (len(rows) > _MOST_GROUPS), ""]


def _conflict_lines(found: dict[str, float], is_robust: bool) -> list[str]:
    advice = (
        "The robust noise has limited their pull."
        if is_robust
        else (
            "One bad datum can drag others with it, so check the first. To limit their pull, run again with --robust."
        )
    )
    return conflict_lines(found, "the other observations") + [advice] * bool(found)


def _forecast_lines(forecasts: list[str], columns: dict[str, np.ndarray], remark: str) -> list[str]:
    if not forecasts:
        return []
    rows = [_forecast(name, columns[name]) for name in forecasts[:_MOST_FORECASTS]]
    table = as_text([["forecast" + f" ({remark})" * bool(remark), "mean", "sd", "5%", "95%", "draws"], *rows])
    more = [f"Shown: the first {_MOST_FORECASTS} of {len(forecasts):,} forecasts."] * (len(forecasts) > _MOST_FORECASTS)
    return [table, *more, ""]


def _forecast(name: str, values: Float[np.ndarray, " draws"]) -> list[str]:
    if not (values := values[np.isfinite(values)]).size:
        return [name, "-", "-", "-", "-", "0"]
    low, high = np.quantile(values, [0.05, 0.95])
    return [name, f"{values.mean():.7g}", f"{values.std():.3g}", f"{low:.7g}", f"{high:.7g}", str(values.size)]
