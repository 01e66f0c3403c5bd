"""Posterior draws as the ensemble files that pyEMU and PESTPP-IES read."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from .._api.result import Result, record_of
from .._base.extras import optional
from .._base.files import atomically, require_writable
from .._problem.problem import Problem
from .._results.predictive import require_draws, spaced
from .._results.record import Record
from .model import PestModel, parameters_of
from .parameters import Parameters
from .text import listed

REALISATIONS = 200


def to_pest(
    problem: Problem,
    result: Result,
    path: str | os.PathLike[str],
    draws: int = REALISATIONS,
    *,
    overwrite: bool = False,
) -> None:
    """Write posterior draws as a parameter ensemble, with the fixed and tied parameters. It runs no model.

    The realisations are named 0, 1 and so on; or `approximate_0` and so on, if the result is not exact.

    Args:
        problem: From `from_pest`.
        result: A run of that problem.
        path: A `.csv` file; or a binary `.jcb` file, which needs the `pest` extra.
        draws: How many to write. They are the draws that `predictive` takes for the same number.
        overwrite: Allow it to replace an existing file.
    """
    if not isinstance(model := getattr(problem, "forward", None), PestModel):
        raise TypeError("to_pest needs the problem that kzs.from_pest gave, for its fixed and tied parameters.")
    path, parameters, record = Path(path), parameters_of(model), record_of(result)
    require_writable(path, overwrite)
    (adjustable,) = spaced([adjustable_draws(parameters, record)], draws)
    write_ensemble(path, list(parameters.every), parameters.completed(adjustable), result.exact)


def adjustable_draws(parameters: Parameters, record: Record) -> Float[np.ndarray, "draws k"]:
    require_draws(record.draws)
    found, names = record.named(record.draws), [each.name for each in parameters.adjustable]
    if missing := [name for name in names if name not in found]:
        raise ValueError(f"This result has no draws of {listed(missing)}. Pass the problem that made it.")
    return np.stack([found[name].ravel() for name in names], axis=1, dtype=float)


def distinct_rows(draws: Float[np.ndarray, "draws k"], count: int) -> Int[np.ndarray, " some"]:
    """Evenly spaced. Where a chain stood still, a repeat gives way to the first new draw before the next place."""
    (places,) = spaced([np.arange(len(draws))], count)
    rows: dict[bytes, int] = {}
    for place, end in zip(places, [*places[1:], len(draws)], strict=True):
        if (row := next((row for row in range(place, end) if draws[row].tobytes() not in rows), None)) is not None:
            rows[draws[row].tobytes()] = row
    return np.array(list(rows.values()))


def formula_like(names: Sequence[str]) -> list[str]:
    """A spreadsheet would run these, and pyEMU would not know them if they were escaped."""
    return [name for name in names if name.startswith(("=", "+", "-", "@"))]


def write_ensemble(path: Path, names: Sequence[str], values: Float[np.ndarray, "draws names"], is_exact: bool) -> None:
    # These formats have no place for a remark but the realisations' names.
    rows = [f"{row}" if is_exact else f"approximate_{row}" for row in range(len(values))]
    if path.suffix.lower() == ".jcb":
        optional("pyemu", "pest").Matrix(np.asarray(values, float), rows, list(names)).to_coo(str(path))
        return
    if path.suffix.lower() != ".csv":
        raise ValueError(f"An ensemble's name must end in .csv or .jcb, and {path.name} does not.")
    if risky := formula_like(names):
        raise ValueError(f"A spreadsheet would take {listed(risky)} for a formula. Write a .jcb file instead.")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["real_name", *names])
    writer.writerows([row, *draw] for row, draw in zip(rows, values.tolist(), strict=True))
    with atomically(path) as file:
        file.write(text.getvalue().encode())
