"""A control file's parameters, and how the fixed and tied ones follow from the adjustable ones."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .sections import Row, Sections

_COLUMNS = "parnme partrans parchglim parval1 parlbnd parubnd pargp scale offset dercom"
_TRANSFORMS = ("none", "log", "fixed", "tied")


class Parameter(NamedTuple):
    """`centre` and `sd` are of its prior. `sd` is of the transformed value, and NaN unless a column gives it."""

    name: str
    transform: str
    initial: float
    low: float
    high: float
    scale: float
    offset: float
    centre: float
    sd: float
    parent: str | None
    group: str

    @property
    def is_adjustable(self) -> bool:
        return self.transform in ("none", "log")


@dataclasses.dataclass(frozen=True)
class Parameters:
    """`adjustable` is sorted by name, as JAX orders a dict; `every` is in the control file's order."""

    every: dict[str, Parameter]
    adjustable: list[Parameter]

    def completed(self, adjustable: Float[np.ndarray, "*draws k"]) -> Float[np.ndarray, "*draws every"]:
        """With the fixed and tied parameters, before any scale and offset."""
        sources, initial, ratios = self._links
        return np.where(sources < 0, initial, adjustable[..., sources] * ratios)

    @functools.cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        index = {parameter.name: column for column, parameter in enumerate(self.adjustable)}
        sources = np.array([index.get(each.parent or each.name, -1) for each in self.every.values()])
        initial = np.array([each.initial for each in self.every.values()])
        return sources, initial, np.array([self._ratio(each) for each in self.every.values()], float)

    @functools.cached_property
    def is_log(self) -> Bool[np.ndarray, " k"]:
        return np.array([each.transform == "log" for each in self.adjustable])

    def transformed(self, adjustable: Float[np.ndarray, "*draws k"]) -> Float[np.ndarray, "*draws k"]:
        return np.log10(adjustable, out=np.array(adjustable, float), where=self.is_log)

    def _ratio(self, parameter: Parameter) -> float:
        """To its parent. Two that start equal stay equal, even from 0, as in PEST++."""
        parent = self.every[parameter.parent or parameter.name]
        return 1 if parameter.initial == parent.initial else parameter.initial / parent.initial


def read_parameters(sections: Sections) -> Parameters:
    rows = sections.rows("parameter data", _COLUMNS)
    for row in rows:
        name, second = row.text("parnme"), row.cells.get("partrans", "").lower()
        if "=" in name + second and second not in _TRANSFORMS:
            raise ValueError(f"{row.place}: PEST_HP's secondary parameters are not supported. Compute it in the model.")
    # The lines that name a tied parameter's parent have two words.
    ties = [row for row in rows if row.cells.keys() == {"parnme", "partrans"}]
    parents = {row.name("parnme"): row.name("partrans") for row in ties}
    every: dict[str, Parameter] = {}
    for row in rows:
        if row.cells.keys() != {"parnme", "partrans"}:
            parameter = _parameter(row, parents)
            if every.setdefault(parameter.name, parameter) is not parameter:
                raise ValueError(f"{row.place}: the parameter {parameter.name} is listed twice. Case does not count.")
    for row in ties:
        if (child := every.get(row.name("parnme"))) is None or child.transform != "tied":
            raise ValueError(f"{row.place} has two words, so it should name a tied parameter and then its parent.")
    if sections.is_on("tie_by_group"):
        every = _tied_by_group(every, sections.path.name)
    for parameter in every.values():
        _check_parent(parameter, every, sections.path.name)
    if not (adjustable := sorted(each for each in every.values() if each.is_adjustable)):
        raise ValueError(f"{sections.path.name} has no adjustable parameter. Give one the transform none or log.")
    return Parameters(every, adjustable)


def _tied_by_group(every: dict[str, Parameter], file: str) -> dict[str, Parameter]:
    """To the first of each group. As in PEST++, one that is a parent already stays adjustable."""
    parents, tied = {each.parent for each in every.values()}, dict(every)
    firsts: dict[str, str] = {}
    for each in every.values():
        if each.is_adjustable and each.name not in parents:
            if not each.group:
                raise ValueError(f"{file}: tie_by_group needs a group for {each.name}. Fill in its PARGP.")
            if (first := firsts.setdefault(each.group, each.name)) != each.name:
                tied[each.name] = each._replace(transform="tied", parent=first)
    return tied


def _parameter(row: Row, parents: dict[str, str]) -> Parameter:
    name, transform = row.name("parnme"), row.name("partrans")
    if transform not in _TRANSFORMS:
        raise ValueError(f"{row.place}: PARTRANS is {transform!r}. Choose from {', '.join(_TRANSFORMS)}.")
    initial, low, high = row.number("parval1"), row.number("parlbnd"), row.number("parubnd")
    mean, sd = row.optional_number("mean"), row.optional_number("standard_deviation")
    parent = row.cells.get("partied", parents.get(name, "")).lower() if transform == "tied" else None
    parameter = Parameter(
        name,
        transform,
        initial,
        low,
        high,
        row.number("scale", 1),
        row.number("offset", 0),
        centre=initial if np.isnan(mean) else mean,
        # PEST++ too falls back on the bounds.
        sd=sd if sd > 0 else np.nan,
        parent=parent,
        group=row.cells.get("pargp", "").lower(),
    )
    if parameter.is_adjustable:
        _check_adjustable(parameter, row)
    return parameter


def _check_adjustable(parameter: Parameter, row: Row) -> None:
    name, low, high = parameter.name, parameter.low, parameter.high
    if not low < high:
        raise ValueError(f"{row.place}: {name} has bounds {low:g} and {high:g}. Widen them, or make it fixed.")
    if parameter.transform == "log" and low <= 0:
        raise ValueError(f"{row.place}: {name} is log-transformed, so its lower bound must be above 0, not {low:g}.")
    for column, value in (("PARVAL1", parameter.initial), ("mean", parameter.centre)):
        if not low <= value <= high:
            raise ValueError(f"{row.place}: {name} has {column} {value:g}. Move it between {low:g} and {high:g}.")
    if parameter.scale == 0:
        raise ValueError(f"{row.place}: {name} has SCALE 0, so the model would never see it. Use 1 for no scaling.")
    if row.number("dercom", 1) > 1:
        raise ValueError(
            f"{row.place}: {name} has a command of its own for derivatives (DERCOM), which is not supported. "
            "Keep only the commands of a whole model run, and set DERCOM to 1."
        )


def _check_parent(parameter: Parameter, every: dict[str, Parameter], file: str) -> None:
    if parameter.parent is None:
        return
    parent, subject = every.get(parameter.parent), f"{file}: {parameter.name} is tied"
    if parent is None or not parent.is_adjustable:
        target = f"to {parameter.parent}, which is not an adjustable parameter" if parameter.parent else "to nothing"
        raise ValueError(f"{subject} {target}. Name a parent whose transform is none or log.")
    if parent.initial == 0 and parameter.initial != 0:
        raise ValueError(
            f"{subject} to {parent.name}, which starts at 0, so they have no ratio. Change the PARVAL1 of "
            f"{parent.name}, or start both at 0 to keep them equal."
        )
