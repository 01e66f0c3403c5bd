"""`kzs compare`: a case under each of several noise models, with a run's folder for each and one table."""

import contextlib
import csv
import io
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._api.compare import LEAST_CAP, assess, draws_to_score
from .._api.comparison import Comparison, draw
from .._api.result import Result, record_of
from .._base.files import atomically
from .._engine.checkpoints import last_write_failed
from .._problem.case import Case
from .._results.fits import periods_of
from .._results.prediction_scores import PredictionScores, prediction_scores
from .._results.ranking import Assessment, Row
from .._results.summary import as_text
from .._results.tables import as_spreadsheet_text
from . import folder, sources
from .advice import in_flags

# The entry that marks a request as a comparison's; and the attribute in which a case's function lists its usual ones.
NOISES = "noises"
Request = dict[str, Any]
Fit = Callable[[Path, Case, Request], Result]


def noises_of(found: Any, options: dict[str, Any], source: str) -> list[str]:
    if "noise" not in sources.arguments_of(found):
        raise ValueError(
            f"{source} has no choice of noise models. Give hmodel with --data, or a function with a text argument "
            "named noise."
        )
    if "data" in options and Path(options["data"]).is_dir():
        raise ValueError(f"{options['data']} is a folder. Noise models are compared on one record: give its file.")
    names = re.findall(r"[^,\s]+", str(options["noise"])) if "noise" in options else list(getattr(found, NOISES, ()))
    # Each names a folder, perhaps on a disk that ignores case.
    if odd := [name for name in names if not re.fullmatch(r"\w[\w-]*", name, re.ASCII)]:
        raise ValueError(f"--noise has {odd[0]!r}. Name each noise model with letters, digits, - and _.")
    if len({name.lower() for name in names}) < max(len(names), 2):
        raise ValueError("--noise needs two or more noise models, each named once, with commas between them.")
    return names


def _request_of(request: Request, noise: str) -> Request:
    """As `kzs run --noise` would make it."""
    own = {name: value for name, value in request.items() if name != NOISES}
    return own | {"options": request["options"] | {"noise": noise}}


def cases_of(request: Request) -> dict[str, Case]:
    found = sources.find(request["source"])
    return {noise: sources.build(found, _request_of(request, noise)["options"]) for noise in request[NOISES]}


def write_requests(out: Path, request: Request, overwrite: bool) -> None:
    """The comparison's own comes last, so that it never takes an earlier run for one of its own."""
    for run in [folder.choose(out / noise, noise, overwrite) for noise in request[NOISES]]:
        folder.write_request(run, _request_of(request, run.name))
    folder.write_request(out, request)


def is_comparison(run: Path) -> bool:
    """A run's result opens whatever has become of its request."""
    is_bare = (run / folder.REQUEST).is_file() and not (run / folder.RESULT).exists()
    return is_bare and NOISES in folder.read_request(run)


def saved_summary(out: Path, command: str) -> str:
    if command != "summary":
        run = out / folder.read_request(out)[NOISES][0]
        raise ValueError(f"{out} holds a comparison, drawn in {folder.FIGURE}. For one model: kzs {command} {run}")
    if not (out / folder.SUMMARY).exists():
        raise FileNotFoundError(f"The comparison in {out} is not finished. To carry on: kzs resume {out}")
    return (out / folder.SUMMARY).read_text(encoding="utf-8")


def _shared_notes(cases: dict[str, Case]) -> list[str]:
    first, *others = cases.values()
    return [line for line in first.notes if all(line in case.notes for case in others)]


def carry_on(out: Path, request: Request, cases: dict[str, Case], fit: Fit) -> None:
    """Whatever is saved is used as it is. It raises `KeyboardInterrupt` if it is stopped."""
    for line in (shared := _shared_notes(cases)):
        print(line, flush=True)
    results, scores = {}, {}
    try:
        for number, (noise, case) in enumerate(cases.items(), 1):
            own = [line for line in case.notes if line not in shared]
            print(". ".join([f"{number} of {len(cases)}, {noise}", *own]), flush=True)
            result = results[noise] = fit(out / noise, case, _request_of(request, noise))
            if not result.finished:
                raise KeyboardInterrupt
            if last_write_failed(out / noise / folder.RESULT):
                raise OSError(f"The finished run could not be saved in {out}. Free some space, then: kzs resume {out}")
            if not record_of(result).kept_draws:
                raise ValueError(f"The run of {noise} has no draws. Allow more: kzs resume {out} --max-evaluations N")
            scores[noise] = _scores(out / noise, case, result, request["settings"])
        _report(out, cases, results, scores)
    except KeyboardInterrupt:
        print(f"Stopped. To carry on: kzs resume {out}", file=sys.stderr)
        raise


def _scores(run: Path, case: Case, result: Result, settings: dict[str, Any]) -> dict[str, Any]:
    """One model's, as they are saved. They are made again once its run has gone further, or has a new cap."""
    record, path, key = record_of(result), run / folder.SCORES, settings["key"]
    # The run's own cap is the latest that was given.
    until = record.goal.until if "max_evaluations" in settings else None
    cap = None if until is None else max(until.max_evaluations, LEAST_CAP)
    stage = [int(record.evaluations), record.generations, cap]
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if (saved := json.loads(path.read_bytes()))["stage"] == stage:
            _assessment(saved)
            return saved
    with contextlib.redirect_stdout(io.StringIO()):
        folder.report(run, result, case)
    found = assess(case.problem, result, key, cap=cap)
    saved = found._asdict() | {"scores": found.scores._asdict(), "stage": stage, "validation": None}
    if case.validation is not None:
        problem = case.validation.problem
        held = prediction_scores(problem, record.draws, draws_to_score(problem), key)
        saved["validation"] = [held.crps, held.coverage]
    with atomically(path) as file:
        file.write(json.dumps(saved, default=np.ndarray.tolist).encode())
    return saved


def _assessment(saved: dict[str, Any]) -> Assessment:
    scores = PredictionScores(**saved["scores"])
    scores = scores._replace(loo=np.array(scores.loo), pareto_k=np.array(scores.pareto_k))
    return Assessment._make(saved[name] for name in Assessment._fields)._replace(scores=scores)


def _write_table(path: Path, header: list[str], rows: dict[str, list[Any]]) -> None:
    lines = [[as_spreadsheet_text(name), *(x if np.isfinite(x) else "" for x in row)] for name, row in rows.items()]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([header, *lines])
    with atomically(path) as file:
        file.write(text.getvalue().encode())


def _report(out: Path, cases: dict[str, Case], results: dict[str, Result], scores: dict[str, dict[str, Any]]) -> None:
    models = {noise: (case.problem, results[noise]) for noise, case in cases.items()}
    comparison = Comparison(models, {noise: _assessment(saved) for noise, saved in scores.items()})
    table, text = comparison.table, in_flags(comparison.summary(), out)
    held = {noise: scores[noise]["validation"] or [] for noise in table}
    if has_validation := all(held.values()):
        rows = [[noise, f"{crps:#.3g}", f"{coverage:.1%}"] for noise, (crps, coverage) in held.items()]
        text += "\n\n" + as_text([["validation", "CRPS", "in 95% band"], *rows])
    print(f"\n{text}\n", flush=True)
    header = ["model", *Row._fields, *["validation_crps", "validation_coverage"] * has_validation]
    _write_table(out / folder.TABLE, header, {noise: [*row, *held[noise]] for noise, row in table.items()})
    with atomically(out / folder.SUMMARY) as file:
        file.write("\n".join([*_shared_notes(cases), text, ""]).encode(errors="backslashreplace"))
    folder.write_figure(out / folder.FIGURE, lambda figure: draw(figure, comparison))
    written, leader = [folder.TABLE, folder.FIGURE], next(iter(table))
    for period in periods_of(cases[leader], record_of(results[leader]))[:1]:
        folder.draw_residuals(out / folder.RESIDUALS, results[leader], period)
        written.append(f"{folder.RESIDUALS} (of {leader})")
    print(f"Wrote {out / folder.SUMMARY}, and beside it {', '.join(written)} and a folder for each model")
