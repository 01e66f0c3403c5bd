"""PEST's binary matrices: the old .jco form, and the .jcb and dense forms of PEST++."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.extras import optional
from .text import decoded

SUFFIXES = (".jcb", ".jco", ".bin")
_INTEGER, _REAL = np.dtype("<i4"), np.dtype("<f8")
_HEADER_BYTES = 3 * _INTEGER.itemsize
# The characters for a column's name and for a row's.
_OLD_NAMES, _LONG_NAMES = (12, 20), (200, 200)


class Matrix(NamedTuple):
    values: Float[np.ndarray, "rows columns"]
    rows: list[str]
    columns: list[str]


def read_binary(path: Path) -> Matrix:
    """The names are in lower case. The signs of the first three integers tell the form."""
    raw = path.read_bytes()
    try:
        first, second, count = np.frombuffer(raw, _INTEGER, 3).tolist()
        if first == 0 and second == count:
            return _dense(raw, abs(count))
        if first > 0 > max(second, count):
            return _with_record_marks(path)
        return _sparse(raw, abs(second), abs(first), count, is_old=first < 0)
    except (ValueError, IndexError) as error:
        raise ValueError(f"{path.name} is not a binary PEST matrix ({error}). Write it again.") from error


def _name(raw: bytes) -> str:
    return decoded(raw).strip(" \0").lower()


def _sparse(raw: bytes, rows: int, columns: int, count: int, is_old: bool) -> Matrix:
    entry = np.dtype([("place", _INTEGER, (1 if is_old else 2,)), ("value", _REAL)])
    column_width, row_width = _OLD_NAMES if is_old else _LONG_NAMES
    start = _HEADER_BYTES + count * entry.itemsize
    middle = start + columns * column_width
    end = middle + rows * row_width
    if count < 0 or len(raw) < end:
        raise ValueError("it is shorter than its header says")
    entries, values = np.frombuffer(raw, entry, count, _HEADER_BYTES), np.zeros((rows, columns))
    places = entries["place"].T
    if count and places.min() < is_old:
        raise ValueError("an entry lies outside it")
    # The old form counts down the columns, from 1.
    values[np.divmod(places[0] - 1, max(rows, 1))[::-1] if is_old else tuple(places)] = entries["value"]
    return Matrix(
        values,
        [_name(raw[at : at + row_width]) for at in range(middle, end, row_width)],
        [_name(raw[at : at + column_width]) for at in range(start, middle, column_width)],
    )


def _dense(raw: bytes, size: int) -> Matrix:
    at, columns, rows, values = _HEADER_BYTES + size * _INTEGER.itemsize, [], [], []
    for length in np.frombuffer(raw, _INTEGER, size, _HEADER_BYTES).tolist():
        columns.append(_name(raw[at : at + length]))
        at += length
    while at < len(raw):
        if (length := int(np.frombuffer(raw, _INTEGER, 1, at)[0])) < 0:
            raise ValueError("a name has a negative length")
        at += _INTEGER.itemsize + length
        rows.append(_name(raw[at - length : at]))
        values.append(np.frombuffer(raw, _REAL, size, at))
        at += size * _REAL.itemsize
    return Matrix(np.reshape(values, (len(rows), size)), rows, columns)


def _with_record_marks(path: Path) -> Matrix:
    """As some Fortran compilers write it."""
    pyemu = optional("pyemu", "pest")
    try:
        matrix = pyemu.Matrix.from_binary(str(path))
    except Exception as error:  # pyEMU raises bare exceptions.
        raise ValueError(str(error)) from error
    return Matrix(matrix.as_2d, list(map(str.lower, matrix.row_names)), list(map(str.lower, matrix.col_names)))
