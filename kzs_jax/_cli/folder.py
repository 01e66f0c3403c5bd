"""A run's folder: what was asked for, the result, the summary, the draws and the figure."""

import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._api.result import Result, record_of
from .._api.results import Results
from .._base.files import atomically
from .._problem.case import Case
from .._results import poor_fit
from .._results.approximate import marked
from .._results.fits import Period, periods_of
from .._results.residuals import CONTRADICTION
from .._results.tables import write_draws
from . import pest_report, pest_runs, scores
from .advice import in_flags
from .pest import PestCase
from .pest_runs import Runs

REQUEST, RESULT, SUMMARY, FIGURE, DRAWS = "run.json", "result.npz", "summary.txt", "figure.png", "draws.csv"
RESIDUALS, TABLE, SCORES = "residuals.png", "table.csv", "scores.json"
_OUTPUTS = (RESULT, SUMMARY, FIGURE, RESIDUALS, DRAWS, TABLE, SCORES, pest_runs.FILE, *pest_report.FILES)
_FORMAT, _VERSION = "kzs_jax run", 2


def choose(out: Path | None, name: str, overwrite: bool) -> Path:
    if out is None:
        numbered = (Path("kzs-out", name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
        return next(folder for folder in numbered if overwrite or not folder.exists())
    if out.exists() and not out.is_dir():
        raise FileExistsError(f"{out} is a file. --out takes a folder.")
    if not overwrite and any((out / name).exists() for name in (REQUEST, *_OUTPUTS)):
        raise FileExistsError(
            f"{out} already holds a run. Choose another --out, add --overwrite, or use: kzs resume {out}"
        )
    return out


def write_request(folder: Path, request: dict[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    # An earlier run's result must never be resumed under this request.
    for name in _OUTPUTS:
        (folder / name).unlink(missing_ok=True)
    with atomically(folder / REQUEST) as file:
        file.write(json.dumps({"format": _FORMAT, "version": _VERSION, **request}, indent=2).encode())


def read_request(folder: Path) -> dict[str, Any]:
    path = folder / REQUEST
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} has no {REQUEST}. Give a folder that kzs run wrote, or use kzs.resume in Python."
        )
    try:
        request = json.loads(path.read_bytes())
        version = request["version"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}). Restore it, or use kzs.resume in Python.") from error
    if version > _VERSION:
        raise ValueError(f"{path} has format version {version}, newer than this kzs_jax reads. Upgrade kzs-jax.")
    return request


def folder_of(run: Path) -> Path:
    return run.parent if run.is_file() else run


def result_of(run: Path) -> Path:
    return run / RESULT if run.is_dir() else run


def write_figure(path: Path, draw: Callable[[Any], Any]) -> None:
    # Imported here, and without pyplot, so that the command starts fast and needs no display.
    from matplotlib.figure import Figure

    draw(figure := Figure(layout="constrained"))
    with atomically(path) as file:
        figure.savefig(file, format="png", dpi=110)


def _figure(path: Path, result: Result, draw: Callable[[Any], None]) -> None:
    def with_mark(figure: Any) -> None:
        draw(figure)
        marked(figure, record_of(result))

    write_figure(path, with_mark)


def draw(path: Path, result: Result, case: Case | None, periods: list[Period]) -> None:
    from .._results import drawing

    _figure(path, result, lambda figure: drawing.overview(figure, record_of(result), case, periods))


def draw_residuals(path: Path, result: Result, period: Period) -> None:
    from .._results import drawing_fits

    if isinstance(period.case, PestCase):
        _figure(path, result, lambda figure: drawing_fits.ranked_residuals(figure, period.fits))
    else:
        _figure(
            path, result, lambda figure: drawing_fits.residuals(figure, drawing_fits.chosen_fits(period.fits, None))
        )


def summary_of(result: Result | Results, run: Path, rows: int = 20) -> str:
    is_pest = isinstance(result, Result) and poor_fit.NAMES in record_of(result).findings
    return in_flags(result.summary(rows), run, is_pest)


def report(folder: Path, result: Result, case: Case, runs: Runs | None = None) -> None:
    """For a run that was stopped it runs no model, since its user is waiting."""
    summary, record = summary_of(result, folder), record_of(result)
    print(summary, flush=True)
    step = write_draws(folder / DRAWS, record)
    fit = [case.noise_advice] if case.noise_advice and CONTRADICTION in summary else []
    if isinstance(case, PestCase) and runs is not None and record.kept_draws:
        ensemble = pest_report.ensemble_of(result, case, runs, result.finished)
        fit += pest_report.report(folder, result, case, ensemble, runs)
        periods, shows_residuals = pest_report.periods_of(case, ensemble), True
    else:
        periods = periods_of(case if result.finished else None, record)
        fit += (scored := scores.report(periods))
        shows_residuals = bool(scored) or CONTRADICTION in summary
    with atomically(folder / SUMMARY) as file:
        file.write("\n".join([*case.notes, summary, *fit, ""]).encode())
    draw(folder / FIGURE, result, case, periods)
    written = [f"{folder / RESULT} (the draws)", f"{folder / DRAWS}" + f" (one draw in {step:,})" * (step > 1)]
    if periods and shows_residuals:
        draw_residuals(folder / RESIDUALS, result, periods[0])
        written.append(str(folder / RESIDUALS))
    print(*fit, f"Wrote {', '.join(written)}, {folder / SUMMARY} and {folder / FIGURE}", sep="\n")
