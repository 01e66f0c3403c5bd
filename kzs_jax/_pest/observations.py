"""What is fitted: a control file's observations, and its prior information as further data."""

import re
from typing import NamedTuple

import numpy as np

from .parameters import Parameters
from .sections import Line, Row, Sections
from .text import as_number, number

# How the names of inequality groups start. In ">@" the "@" stands for the model's value.
_AT_MOST, _AT_LEAST = ("l_", "less", ">@"), ("g_", "greater", "<@")
_TERM = re.compile(r"\s*([+-]?)\s*([^\s*]+)\s*\*\s*(?:log\s*\(\s*([^\s)]+)\s*\)|(\S+))")


class Observation(NamedTuple):
    """One that is not fitted has NaN for its value, and for its sd unless a column gives that.

    An inequality has `limits`, of which one may be infinite. `stated` is OBSVAL, fitted or not.
    """

    name: str
    value: float
    sd: float
    group: str
    stated: float
    limits: tuple[float, float] | None = None

    @property
    def is_fitted(self) -> bool:
        return not np.isnan(self.value)


class Equation(NamedTuple):
    """A sum over adjustable parameters, by their place in the vector, of a factor times the transformed value."""

    datum: Observation
    columns: list[int]
    factors: list[float]


def is_regularisation(row: Row, mode: str) -> bool:
    """PEST rescales such weights as it goes, so they say nothing of an sd."""
    return mode.startswith("regul") and row.cells.get("obgnme", "").lower().startswith("regul")


def observation_rows(sections: Sections) -> list[Row]:
    return sections.rows("observation data", "obsnme obsval weight obgnme")


def equation_rows(sections: Sections) -> list[Row]:
    joined: list[Line] = []
    for place, line in sections.inline.get("prior information", []):
        if line.startswith("&") and joined:
            joined[-1] = joined[-1][0], f"{joined[-1][1]} {line[1:]}"
        else:
            joined.append((place, line))
    rows = []
    for place, line in joined:
        if len(parts := line.split()) < 4:
            raise ValueError(f"{place}: prior information needs a label, an equation, a weight and a group.")
        label, *equation, weight, group = parts
        rows.append(Row(place, {"pilbl": label, "equation": " ".join(equation), "weight": weight, "obgnme": group}))
    return rows + sections.external_rows("prior information", "pilbl")


def read_observations(rows: list[Row], mode: str) -> list[Observation]:
    observations: dict[str, Observation] = {}
    for row in rows:
        name, weight, sd = row.name("obsnme"), _weight(row, mode), row.optional_number("standard_deviation")
        if name in observations:
            raise ValueError(f"{row.place}: the observation {name} is listed twice. Case does not count.")
        if row.optional_number("cycle") > 0:
            raise ValueError(f"{row.place}: the cycles of PESTPP-DA are not supported. Run the whole period at once.")
        if not sd > 0:
            sd = 1 / weight if weight else np.nan
        observations[name] = (
            _fitted(row, name, row.number("obsval"), sd)
            if weight
            else Observation(name, np.nan, sd, _group(row), _stated(row))
        )
    return list(observations.values())


def read_equations(rows: list[Row], mode: str, parameters: Parameters) -> list[Equation]:
    """Only those with weight."""
    index = {parameter.name: column for column, parameter in enumerate(parameters.adjustable)}
    equations = []
    for row in rows:
        if weight := _weight(row, mode):
            terms, value = equation_terms(row, parameters)
            datum = _fitted(row, row.name("pilbl"), value, 1 / weight)
            equations.append(Equation(datum, [index[name] for name, _ in terms], [factor for _, factor in terms]))
    return equations


def equation_terms(row: Row, parameters: Parameters) -> tuple[list[tuple[str, float]], float]:
    """Each parameter with its factor, and what their sum should be."""
    left, _, right = row.name("equation").partition("=")
    return _terms(left.strip(), row.place, parameters), number(right.strip(), "the value after =", row.place)


def _group(row: Row) -> str:
    return row.cells.get("obgnme", "").lower()


def _stated(row: Row) -> float:
    """Where it is not fitted, it may be anything."""
    value = as_number(row.cells.get("obsval", ""))
    return np.nan if value is None else value


def _weight(row: Row, mode: str) -> float:
    if (weight := row.number("weight")) < 0:
        raise ValueError(f"{row.place}: the weight is {weight:g}. Give 1/sd, or 0 to leave it out of the fit.")
    return 0 if is_regularisation(row, mode) else weight


def _fitted(row: Row, name: str, value: float, sd: float) -> Observation:
    """As in PEST++, the group's name comes before the columns."""
    group, low, high = _group(row), row.number("greater_than", -np.inf), row.number("less_than", np.inf)
    if group.startswith(_AT_MOST + _AT_LEAST):
        low, high = (-np.inf, value) if group.startswith(_AT_MOST) else (value, np.inf)
    if low > high:
        raise ValueError(f"{row.place}: {name} cannot be greater than {low:g} and less than {high:g}. Swap them.")
    limits = None if (low, high) == (-np.inf, np.inf) else (low, high)
    return Observation(name, min(max(value, low), high), sd, group, value, limits)


def _terms(left: str, place: str, parameters: Parameters) -> list[tuple[str, float]]:
    terms: list[tuple[str, float]] = []
    position = 0
    while position < len(left) or not terms:
        if (match := _TERM.match(left, position)) is None:
            raise ValueError(f"{place}: cannot read {left[position:]!r}. Write it as 1.0 * a - 2.0 * log(b) = 3.0.")
        sign, factor, logged, plain = match.groups()
        name, position = logged or plain, match.end()
        if (parameter := parameters.every.get(name)) is None or not parameter.is_adjustable:
            raise ValueError(f"{place}: {name} is not an adjustable parameter. Take it out of the equation.")
        if bool(logged) != (parameter.transform == "log"):
            wanted = name if logged else f"log({name})"
            raise ValueError(f"{place}: the transform of {name} is {parameter.transform}, so write {wanted}.")
        terms.append((name, number(factor, f"the factor of {name}", place) * (-1 if sign == "-" else 1)))
    return terms
