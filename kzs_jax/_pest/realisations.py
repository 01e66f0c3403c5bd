"""Reading the parameter ensemble that `ies_par_en` names."""

import collections
import csv
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .binary import SUFFIXES, Matrix, read_binary
from .parameters import Parameters
from .text import listed, number, text_lines

# PESTPP-IES adds PARVAL1 under this name. It is no draw from the prior.
_BASE = "base"
_FEWEST, _FEW = 5, 50
# A file may have been written with few digits.
_ROUNDING = 1e-4


def read_realisations(path: Path, parameters: Parameters) -> tuple[Float[np.ndarray, "realisations k"], list[str]]:
    """The adjustable parameters' values, within their bounds. With notes on what was changed or left out."""
    table = read_binary(path) if path.suffix.lower() in SUFFIXES else _read_csv(path)
    names = [each.name for each in parameters.adjustable]
    if len(set(names) & set(table.rows)) > len(set(names) & set(table.columns)):
        table = Matrix(table.values.T, table.columns, table.rows)
    index = {name: column for column, name in enumerate(table.columns)}
    if missing := [name for name in names if name not in index]:
        raise ValueError(f"{path.name} has no values of {listed(missing)}. Add them, or make those parameters fixed.")
    if twice := [name for name, count in collections.Counter(table.columns).items() if count > 1 and name]:
        raise ValueError(f"{path.name} has {listed(twice)} more than once. Keep one. Case does not count.")
    kept = [row for row, name in enumerate(table.rows) if name != _BASE]
    if len(kept) < _FEWEST:
        raise ValueError(
            f"{path.name} has {len(kept)} realisations, too few to describe a prior. Draw more, or leave the file "
            "aside with prior='covariance'."
        )
    values = table.values[np.ix_(kept, [index[name] for name in names])]
    _check_values(path, values, [table.rows[row] for row in kept], parameters)

    low, high = np.array([(each.low, each.high) for each in parameters.adjustable]).T
    inside, notes = np.clip(values, low, high), []
    if constant := [name for name, spread in zip(names, np.ptp(inside, axis=0), strict=True) if not spread]:
        raise ValueError(
            f"In {path.name}, every realisation has the same value of {listed(constant)}, or lies beyond the same "
            "bound. Make those parameters fixed, or leave the file aside with prior='covariance'."
        )
    if moved := int((np.abs(values - inside) > _ROUNDING * np.abs(inside)).sum()):
        notes.append(f"{moved:,} values in {path.name} lie beyond their bounds, and are moved onto them.")
    fixed = [each for each in parameters.every.values() if each.transform == "fixed" and each.name in index]
    if varied := [x.name for x in fixed if not np.allclose(table.values[:, index[x.name]], x.initial, _ROUNDING, 0)]:
        notes.append(f"Fixed parameters keep PARVAL1, and not their values in {path.name}: {listed(varied)}.")
    if len(kept) < min(_FEW, 10 * len(names)):
        notes.append(f"{path.name} has only {len(kept)} realisations, so the prior is rough. A few hundred are better.")
    return inside, notes


def _check_values(path: Path, values: np.ndarray, rows: list[str], parameters: Parameters) -> None:
    is_log = np.array([each.transform == "log" for each in parameters.adjustable])
    for bad, fix in (
        (~np.isfinite(values), "Give a number, or drop the realisation"),
        (is_log & (values <= 0), "It is log-transformed. Give the values themselves, and not their logs"),
    ):
        if bad.any():
            row, column = np.argwhere(bad)[0]
            name = parameters.adjustable[column].name
            raise ValueError(f"{path.name}: {name} is {values[row, column]:g} in realisation {rows[row]}. {fix}.")


def _read_csv(path: Path) -> Matrix:
    lines = [(place, line) for place, line in text_lines(path) if line.strip(",;\t")]
    if not lines:
        raise ValueError(f"{path.name} is empty. It needs a row of names, and then a row for each realisation.")
    # A spreadsheet may have saved it with semicolons or tabs.
    separator = max(",;\t", key=lines[0][1].count)
    cells = csv.reader((line for _, line in lines), delimiter=separator, skipinitialspace=True)
    header, rows, values = [name.strip().lower() for name in next(cells)], list[str](), []
    for (place, _), row in zip(lines[1:], cells, strict=False):
        # An empty first heading is lost with the blanks, if tabs part the cells.
        if not rows and separator == "\t" and len(row) == len(header) + 1:
            header.insert(0, "")
        if len(row) != len(header):
            raise ValueError(f"{place} has {len(row):,} cells, under {len(header):,} headings. Make them match.")
        rows.append(row[0].strip().lower())
        try:
            values.append(np.array(row[1:], float))
        except ValueError:
            pairs = zip(header[1:], map(str.strip, row[1:]), strict=True)
            values.append(np.array([number(cell, name, place) if cell else np.nan for name, cell in pairs]))
    return Matrix(np.reshape(values, (len(rows), len(header) - 1)), rows, header[1:])
