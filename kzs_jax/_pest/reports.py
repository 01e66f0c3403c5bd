"""PEST's own files for one run: the parameter values (.par) and the residuals (.rei)."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .._base.files import atomically
from .observations import Observation
from .parameters import Parameters


def _write(path: Path, lines: Iterable[str]) -> None:
    with atomically(path) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def write_par(path: Path, parameters: Parameters, adjustable: Float[np.ndarray, " k"], remark: str) -> None:
    """Its readers take no more than the first two words of the first line, so the `remark` goes there."""
    width, values = max(map(len, parameters.every)), parameters.completed(adjustable).tolist()
    rows = (
        f"{each.name:{width}} {value!r:>24} {each.scale!r:>10} {each.offset!r:>10}"
        for each, value in zip(parameters.every.values(), values, strict=True)
    )
    _write(path, ["double point" + f" # {remark}" * bool(remark), *rows])


def residuals_of(data: list[Observation], outputs: Float[np.ndarray, "*runs data"]) -> Float[np.ndarray, "*runs data"]:
    """Measured less modelled, and 0 where an inequality holds. An observation of zero weight counts from OBSVAL."""
    low, high = np.array([each.limits or (each.stated,) * 2 for each in data]).T
    return np.clip(outputs, low, high) - outputs


def write_rei(path: Path, data: list[Observation], outputs: Float[np.ndarray, " data"], title: str) -> None:
    """pyEMU takes the first line with the word "name" for the header, so the `title` must not have it."""
    rows = [["Name", "Group", "Measured", "Modelled", "Residual", "Weight"]]
    for each, output, residual in zip(data, outputs, residuals_of(data, outputs), strict=True):
        numbers = each.stated, output, residual, 1 / each.sd if each.is_fitted else 0
        rows.append([each.name, each.group or "none", *(f"{number:.12g}" for number in numbers)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    _write(path, [f" {title}", "", *(" " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)])
