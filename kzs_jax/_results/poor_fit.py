"""A fit far worse than the noise allows, and the observations that are most to blame."""

from typing import Any

import numpy as np

from .._problem.data.layout import Variable
from .._search.check.lost_modes import is_poor_fit
from .record import Record
from .variables import data_of

# The finding that holds a PEST model's names, one on each line.
NAMES = "observation_names"
# The finding that holds a poor fit's residuals, if the chains keep none.
RESIDUALS = "poor_residuals"
_MOST_NAMED = 3


def warning(record: Record) -> list[str]:
    if record.data is None or not record.kept_draws:
        return []
    observations, rows = int(np.isfinite(record.data).sum()), _last_residuals(record)
    misfit = float(np.median(record.at_draws(record.trace.misfit)))
    if record.is_ensemble:
        misfit = float(np.sqrt(np.sum(rows[:, : record.data.size] ** 2) / max(observations, 1)))
    if not is_poor_fit(misfit, observations):
        return []
    worst = f" Worst, as data less model in noise sds: {', '.join(found)}." if (found := _worst(record, rows)) else ""
    return [
        f"POOR FIT: the misfit is {misfit:.3g}, where a good fit has 1.{worst} Either a better fit has not been "
        "found, or the model cannot match these data within the stated noise."
    ]


def _last_residuals(record: Record) -> np.ndarray:
    """The chains', or those of an ensemble's best fit."""
    if record.is_ensemble and record.approximation is not None:
        return np.asarray(record.approximation.residual, float)[None]
    if RESIDUALS in record.findings:
        return np.asarray(record.findings[RESIDUALS])
    return np.asarray(record.state["chains.residual"])[np.isfinite(record.state["chains.log_density"])]


def _worst(record: Record, rows: np.ndarray) -> list[str]:
    """By the median of these residuals."""
    if record.layout is None or not rows.size:
        return []
    found = []
    for variable, data, values in record.layout.each(data_of(record), record.layout.tree(np.median(rows, axis=0))):
        values = np.where(np.isnan(data), 0, np.reshape(values, np.shape(data)))
        for flat in np.argsort(-np.abs(values), axis=None)[:_MOST_NAMED]:
            index = np.unravel_index(flat, values.shape)
            found.append((float(values[index]), _name(record, variable, index)))
    found.sort(key=lambda entry: -abs(entry[0]))
    return [f"{name} {value:+.3g}" for value, name in found[:_MOST_NAMED] if abs(value) > 1]


def _name(record: Record, variable: Variable, index: tuple[Any, ...]) -> str:
    if NAMES in record.findings:
        return np.asarray(record.findings[NAMES]).tobytes().decode(errors="replace").split("\n")[index[0]]
    assert record.layout is not None
    labels = (
        position if axis.values is None else axis.values[position]
        for axis, position in zip(record.layout.coordinates(variable), index, strict=True)
    )
    texts = [np.datetime_as_string(x, unit="auto") if isinstance(x, np.datetime64) else str(x) for x in labels]
    return variable.name + f"[{', '.join(texts)}]" * bool(texts)
