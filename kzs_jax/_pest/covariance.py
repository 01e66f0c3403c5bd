"""Covariance files: uncertainty files, matrices as text, and binary matrices."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .binary import SUFFIXES, read_binary
from .text import existing, listed, names_in, number, text_lines, without_comment, words

_DIAGONAL_CODE = -1
_HEADER = re.compile(r"(\d+) \1 -?[12]")
_MATRIX_KEYS = ("file", "variance_multiplier", "first_parameter", "last_parameter", "parameter_list_file")
Entries = list[tuple[str, str, str]]


class Block(NamedTuple):
    """`values` is a matrix, or just its diagonal. One that PLPROC wrote has no names."""

    names: list[str]
    values: Float[np.ndarray, "n *n"]


def read_covariance(path: Path, folder: Path, names: list[str], every: list[str]) -> Float[np.ndarray, "n *n"]:
    """Over `names`; only the variances, if nothing is correlated.

    `every` also has those that are fixed, tied or of zero weight. Both are in the control file's order.
    """
    is_list = path.suffix.lower() == ".unc"
    blocks = list(_uncertainty_blocks(path, folder, names, every)) if is_list else [_named(_matrix(path), path)]
    index, variances, matrix = {name: row for row, name in enumerate(names)}, np.full(len(names), np.nan), None
    for block in blocks:
        # Any others are fixed, tied or of zero weight.
        kept = [row for row, name in enumerate(block.names) if name in index]
        rows = [index[block.names[row]] for row in kept]
        values = block.values[np.ix_(*[kept] * block.values.ndim)]
        for row, variance in zip(rows, values if values.ndim == 1 else np.diag(values), strict=True):
            if not np.isnan(variances[row]) or not variance > 0:
                raise ValueError(f"{path.name} must give {names[row]} one positive variance. Correct it.")
            variances[row] = variance
        if values.ndim == 2 and np.count_nonzero(values) > len(values):
            matrix = np.zeros((len(names), len(names))) if matrix is None else matrix
            matrix[np.ix_(rows, rows)] = values
    if missing := [name for name, variance in zip(names, variances, strict=True) if np.isnan(variance)]:
        raise ValueError(f"{path.name} has no entry for {listed(missing)}. Add what is missing.")
    if matrix is None:
        return variances
    np.fill_diagonal(matrix, variances)
    return matrix


def read_group_matrix(path: Path) -> Block:
    """An observation group's file may also be a bare square of numbers."""
    if path.suffix.lower() not in SUFFIXES:
        rows = [(place, line.replace(",", " ").split()) for place, line in text_lines(path)]
        count = sum(len(row) for _, row in rows)
        size = round(count**0.5)
        has_header = bool(rows) and len(rows[0][1]) == 3 and _HEADER.fullmatch(" ".join(rows[0][1])) and count != 9
        if size**2 == count and not has_header and not any(row[0].startswith("*") for _, row in rows if row):
            entries = [number(word, "an entry of the matrix", place) for place, row in rows for word in row]
            return Block([], np.reshape(entries, (size, size)))
    return _matrix(path)


def _matrix(path: Path) -> Block:
    if path.suffix.lower() == ".csv":
        raise ValueError(f"{path.name}: a covariance in CSV is not supported. Save it as .cov, .jcb or .unc.")
    values, rows, columns = read_binary(path) if path.suffix.lower() in SUFFIXES else _text(path)
    if sorted(rows) != sorted(columns):
        raise ValueError(f"{path.name} is not a covariance matrix: its rows and columns have different names.")
    order = {name: column for column, name in enumerate(columns)}
    return Block(rows, values if values.ndim == 1 or not rows else values[:, [order[name] for name in rows]])


def _named(block: Block, path: Path) -> Block:
    if not block.names:
        raise ValueError(
            f"{path.name} does not name its rows. Give it in a COVARIANCE_MATRIX block of an uncertainty file (.unc), "
            "with parameter_list_file, or with first_parameter and last_parameter."
        )
    return block


def _text(path: Path) -> tuple[np.ndarray, list[str], list[str]]:
    numbers: list[float] = []
    lists: list[list[str]] = []
    for place, line in text_lines(path):
        if line.startswith("*"):
            lists.append([])
        elif lists:
            lists[-1].append(line.lower())
        else:
            numbers += [number(word, "an entry of the matrix", place) for word in line.replace(",", " ").split()]
    size = len(lists[0]) if lists else int(max([0, *numbers[:1]]))
    shape = (size,) if numbers[2:3] == [_DIAGONAL_CODE] else (size, size)
    if not size or numbers[:2] != [size, size] or len(numbers) != 3 + np.prod(shape):
        raise ValueError(
            f"{path.name} is not a square PEST matrix. It needs the numbers of rows and columns and a code, then "
            "every entry, then '* row and column names' and a name for each row, unless a .unc file gives those."
        )
    return np.reshape(numbers[3:], shape), lists[0] if lists else [], lists[-1] if lists else []


def _uncertainty_blocks(path: Path, folder: Path, names: list[str], every: list[str]) -> Iterator[Block]:
    kind, entries = None, Entries()
    for place, line in text_lines(path):
        # The example in PEST++'s manual opens with a remark after a tilde.
        if not (parts := words(without_comment(line))) or (kind is None and line.startswith("~")):
            continue
        if len(parts) != 2 or (kind is None) != (parts[0].lower() == "start"):
            raise ValueError(f"{place}: expected a name and a value, between a block's START and END lines.")
        key, value = parts[0].lower(), parts[1]
        if kind is None:
            kind, entries = value.lower(), []
            if kind not in ("standard_deviation", "covariance_matrix"):
                raise ValueError(f"{place}: {value} is not supported. Use STANDARD_DEVIATION or COVARIANCE_MATRIX.")
        elif (key, value.lower()) == ("end", kind):
            is_matrix, kind = kind == "covariance_matrix", None
            folders = [folder, path.parent]
            yield _matrix_block(entries, place, folders, names, every) if is_matrix else _sd_block(entries)
        else:
            entries.append((place, key, value))
    if kind is not None:
        raise ValueError(f"{path.name} stops inside a block. Close it with END {kind.upper()}.")


def _sd_block(entries: Entries) -> Block:
    pairs = [(key, number(value, key, place)) for place, key, value in entries]
    multiplier, sds = dict(pairs).get("std_multiplier", 1), [pair for pair in pairs if pair[0] != "std_multiplier"]
    return Block([name for name, _ in sds], np.array([(multiplier * sd) ** 2 for _, sd in sds]))


def _matrix_block(entries: Entries, place: str, folders: list[Path], names: list[str], every: list[str]) -> Block:
    settings = {key: value for _, key, value in entries}
    if "file" not in settings or settings.keys() - set(_MATRIX_KEYS):
        raise ValueError(f"{place}: this block needs a file, and may have only {', '.join(_MATRIX_KEYS[1:])} besides.")

    def file(key: str) -> Path:
        # PEST++ starts from the control file, and pyEMU from the uncertainty file.
        try:
            return existing(folders[0], settings[key], place)
        except FileNotFoundError:
            return existing(folders[1], settings[key], place)

    labels, values = block = _matrix(file("file"))
    if "parameter_list_file" in settings:
        labels = names_in(file("parameter_list_file"))
    elif settings.keys() & {"first_parameter", "last_parameter"}:
        first, last = (settings.get(f"{end}_parameter", "").lower() for end in ("first", "last"))
        if first not in every or last not in every:
            raise ValueError(f"{place}: first_parameter and last_parameter must both be names in the control file.")
        labels, used = every[every.index(first) : every.index(last) + 1], set(names)
        # The matrix may have been made before some of them were fixed, or after. Its size tells which.
        labels = labels if len(labels) == len(values) else [name for name in labels if name in used]
    else:
        _named(block, file("file"))
    if len(labels) != len(values):
        raise ValueError(f"{place}: the block names {len(labels)} parameters for {len(values)} rows. Make them match.")
    return Block(labels, values * number(settings.get("variance_multiplier", "1"), "variance_multiplier", place))
