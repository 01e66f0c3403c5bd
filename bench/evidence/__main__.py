"""`python -m bench.evidence [accuracy] [errors] [cost] [aquifer]`. Finished rows are kept, and not made again."""

import argparse
import functools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import kzs_jax as kzs

from ..many import soils
from ..problems import published_aquifer
from ..published import PUBLISHED
from . import peers
from .problems import Known, bananas, curved, sharp_modes, warped

Row = dict[str, Any]
Rows = dict[str, Callable[[], Row]]
Family = Callable[..., Known]
_SOILS, _EACH = 100, 25
# The nested samplers are stopped here, at over ten times our own cost.
_MOST_RUNS = 200_000


def _row(found: kzs.Evidence, truth: Any) -> Row:
    row = {"off": found.value - truth, "error": found.error, "trusted": found.trusted, "runs": found.evaluations}
    return {name: np.asarray(value).tolist() for name, value in row.items()}


def _one(family: Family, k: int) -> Row:
    problem, truth = family(k)
    return _row(kzs.evidence(problem, kzs.infer(problem, progress=False)), truth)


def _whole_cost(k: int, **settings: Any) -> Row:
    """For five keys, with the posterior's runs."""
    (problem, truth), rows = curved(k), []
    for key in range(5):
        result = kzs.infer(problem, key, progress=False, **settings)
        row = _row(kzs.evidence(problem, result, key=key, error=peers.ERROR), truth)
        rows.append(row | {"runs": row["runs"] + int(result.evaluations), "passes": int(result.derivative_evaluations)})
    return _columns(rows) | {"passes": int(np.median([row["passes"] for row in rows]))}


def _columns(rows: list[Row]) -> Row:
    return {name: [row[name] for row in rows] for name in rows[0]}


def _many(family: Family, k: int) -> Row:
    cases = [family(k, seed) for seed in range(_EACH)]

    def make_problem(seed: int) -> kzs.Problem:
        return cases[seed].problem

    results = kzs.infer_many(make_problem, np.arange(_EACH), progress=False)
    return _row(kzs.evidence(make_problem, results), [case.log_evidence for case in cases])


def _soils() -> Row:
    """Evenly spaced among those whose quadrature is sure."""
    data = soils.load()
    sure = np.flatnonzero(soils.is_sure(data, slice(None)))
    rows = sure[np.linspace(0, len(sure) - 1, _SOILS).astype(int)]
    results = kzs.infer_many(soils.make_problem, soils.inputs(data, rows), progress=False)
    return _row(kzs.evidence(soils.make_problem, results), data["log_evidence"][rows])


def _aquifer(derivatives: bool | None) -> Row:
    """There is no formula, so ten keys are set against one long estimate."""
    problem = published_aquifer(PUBLISHED / "aquifer_posterior.npz")[0]
    result = kzs.infer(problem, derivatives=derivatives, progress=False)
    long = kzs.evidence(problem, result, key=10, error=0.03)
    rows = [_row(kzs.evidence(problem, result, key=key, error=0.2), long.value) for key in range(10)]
    return _columns(rows) | {"value": long.value, "within": long.error}


def _peer(sampler: Callable[..., Row], k: int, **settings: Any) -> Row:
    problem, truth = curved(k)
    row = sampler(problem, _MOST_RUNS, **settings)
    return {"off": row.pop("value") - truth} | row


def accuracy() -> Rows:
    cases = [
        (curved, 10),
        (curved, 300),
        (bananas, 10),
        (bananas, 40),
        (warped, 300),
        (sharp_modes, 4),
        (sharp_modes, 30),
    ]
    return {f"{family.__name__} {k}": functools.partial(_one, family, k) for family, k in cases} | {"soils": _soils}


def errors() -> Rows:
    cases = [(curved, 4), (curved, 10), (warped, 10), (sharp_modes, 3)]
    return {"soils": _soils} | {f"many {f.__name__} {k}": functools.partial(_many, f, k) for f, k in cases}


def cost(folder: Path, seconds: float) -> Rows:
    nautilus = functools.partial(_peer, peers.nautilus, folder=folder, seconds=seconds)
    samplers: dict[str, Callable[[int], Row]] = {
        "ours": _whole_cost,
        "ours without derivatives": functools.partial(_whole_cost, derivatives=False),
        "dynesty": functools.partial(_peer, peers.dynesty),
        "nautilus with 500 live points": functools.partial(nautilus, live=500),
        "nautilus": nautilus,
    }
    return {f"{name}, k = {k}": functools.partial(run, k) for name, run in samplers.items() for k in (4, 10, 30)}


def aquifer() -> Rows:
    return {"aquifer": lambda: _aquifer(None), "aquifer without derivatives": lambda: _aquifer(False)}


def _line(row: Row) -> str:
    if np.ndim(row["off"]):
        off, error, trusted, runs = (np.array(row[name]) for name in ("off", "error", "trusted", "runs"))
        row = {name: value for name, value in row.items() if not np.ndim(value)} | {
            "cases": len(off),
            "trusted": trusted.sum(),
            "within 3 errors": np.sum(np.abs(off) < 3 * error),
            "within 0.05": np.sum(np.abs(off) < 0.05),
            "most off": np.abs(off).max(),
            "RMS in errors": np.sqrt(np.mean((off / error) ** 2)),
            "median error": np.median(error),
            "largest error": error.max(),
            "median runs": int(np.median(runs)),
            "most runs": runs.max(),
        }
    return ", ".join(
        f"{name} {value:.3f}" if isinstance(value, float) else f"{name} {value}" for name, value in row.items()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="by default all four")
    parser.add_argument("--only", default="", help="only the rows whose names hold this")
    parser.add_argument("--folder", type=Path, default=Path("bench/out/evidence"), help="for the rows and checkpoints")
    parser.add_argument("--seconds", type=float, default=np.inf, help="for each run of nautilus, which can go on later")
    options = parser.parse_args()
    tables = {
        "accuracy": accuracy(),
        "errors": errors(),
        "cost": cost(options.folder, options.seconds),
        "aquifer": aquifer(),
    }
    if unknown := set(options.tables) - tables.keys():
        parser.error(f"There is no table {unknown.pop()!r}.")
    options.folder.mkdir(parents=True, exist_ok=True)
    file = options.folder / "rows.json"
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)
    done = json.loads(file.read_text()) if file.exists() else {}
    for table in options.tables or tables:
        rows = {name: make for name, make in tables[table].items() if options.only in name}
        for name, make in rows.items():
            if name not in done or not (done[name].get("finished", True) or done[name]["runs"] >= _MOST_RUNS):
                done[name] = make()
                file.write_text(json.dumps(done))
            print(f"{name}: {_line(done[name])}", flush=True)
        if table == "errors" and rows:
            print("all:", _line({key: np.concatenate([done[name][key] for name in rows]) for key in done[name]}))


if __name__ == "__main__":
    main()
