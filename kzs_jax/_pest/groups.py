"""The covariance files of observation groups: the noise of a group, or for a regularisation group, a prior."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.checks import covariance_factor
from .covariance import read_group_matrix
from .observations import equation_terms, is_regularisation
from .parameters import Parameters
from .sections import Row, Sections
from .text import as_number, existing, words


class GroupCovariance(NamedTuple):
    file: str
    names: list[str]
    values: Float[np.ndarray, "n n"]


class Preferred(NamedTuple):
    """Of the parameters' transformed values."""

    covariance: GroupCovariance
    centres: Float[np.ndarray, " n"]


def covariance_files(sections: Sections) -> dict[str, Path]:
    """By group. A number after a group's name is its target, which only PEST's regularisation uses."""
    files = {}
    for place, line in sections.inline.get("observation groups", []):
        group, *rest = words(line)
        if names := [word for word in rest if as_number(word) is None]:
            files[group.lower()] = existing(sections.path.parent, names[0], place)
    return files


def _covariance(path: Path, group: str, *namings: list[str]) -> GroupCovariance:
    """PEST takes the rows in the control file's order. Names in the file count only if they are the members'."""
    (labels, values), size = read_group_matrix(path), len(namings[0])
    if len(values) != size:
        raise ValueError(f"{path.name} has {len(values)} rows, and the group {group} has {size}. Make them match.")
    values = np.diag(values) if values.ndim == 1 else values
    if names := next((names for names in namings if sorted(names) == sorted(labels)), None):
        index = {name: row for row, name in enumerate(labels)}
        values = values[np.ix_(*[[index[name] for name in names]] * 2)]
    covariance_factor(values, f"The matrix in {path.name}")
    return GroupCovariance(path.name, namings[0], values)


def _members(rows: list[Row], group: str) -> list[Row]:
    return [row for row in rows if row.cells.get("obgnme", "").lower() == group]


def _label(row: Row) -> str:
    return row.name("pilbl" if "pilbl" in row.cells else "obsnme")


def noise_covariances(files: dict[str, Path], rows: list[Row], mode: str) -> list[GroupCovariance]:
    """Of the groups that are fitted."""
    found = []
    for group, path in files.items():
        if (members := _members(rows, group)) and not is_regularisation(members[0], mode):
            found.append(_covariance(path, group, list(map(_label, members))))
    return found


def preferred_values(files: dict[str, Path], rows: list[Row], mode: str, parameters: Parameters) -> list[Preferred]:
    """Of the regularisation groups that give each of some parameters one preferred value, as for pilot points."""
    found, taken = [], set[str]()
    for group, path in files.items():
        members = _members(rows, group)
        if not members or not all(is_regularisation(row, mode) and "pilbl" in row.cells for row in members):
            continue
        try:
            equations = [equation_terms(row, parameters) for row in members]
        except ValueError:  # They may name parameters that have since been fixed or tied.
            continue
        names, factors = zip(*(terms[0] for terms, _ in equations), strict=True)
        if all(len(terms) == 1 for terms, _ in equations) and all(factors) and len(set(names) - taken) == len(names):
            covariance = _covariance(path, group, list(names), list(map(_label, members)))
            covariance = covariance._replace(values=covariance.values / np.outer(factors, factors))
            found.append(Preferred(covariance, np.array([value for _, value in equations]) / factors))
            taken.update(names)
    return found
