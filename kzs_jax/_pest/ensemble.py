"""Posterior draws as the ensemble files that pyEMU and PESTPP-IES read."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .._api.result import Result, record_of
from .._base.extras import optional
from .._base.files import atomically, require_writable
from .._problem.problem import Problem
from .._results.predictive import require_draws, spaced
from .model import PestModel, parameters_of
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
    require_draws(record.draws)
    found, names = record.named(record.draws), [each.name for each in parameters.adjustable]
    if missing := [name for name in names if name not in found]:
        raise ValueError(f"This result has no draws of {listed(missing)}. Pass the problem that made it.")
    adjustable = np.stack(spaced([found[name].ravel() for name in names], draws), axis=1, dtype=float)
    write_ensemble(path, list(parameters.every), parameters.completed(adjustable))


def formula_like(names: Sequence[str]) -> list[str]:
    """A spreadsheet would run these, and pyEMU would not know them if they were escaped."""
    return [name for name in names if name.startswith(("=", "+", "-", "@"))]


def write_ensemble(path: Path, names: Sequence[str], values: Float[np.ndarray, "draws names"]) -> None:
    if path.suffix.lower() == ".jcb":
        rows = list(map(str, range(len(values))))
        optional("pyemu", "pest").Matrix(np.asarray(values, float), rows, list(names)).to_coo(str(path))
        return
    if path.suffix.lower() != ".csv":
        raise ValueError(f"An ensemble's name must end in .csv or .jcb, and {path.name} does not.")
    if risky := formula_like(names):
        raise ValueError(f"A spreadsheet would take {listed(risky)} for a formula. Write a .jcb file instead.")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["real_name", *names])
    writer.writerows([row, *draw] for row, draw in enumerate(values.tolist()))
    with atomically(path) as file:
        file.write(text.getvalue().encode())
