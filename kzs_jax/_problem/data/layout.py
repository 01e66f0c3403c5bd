"""How the observed variables lie end to end in the one vector that samplers see."""

import dataclasses
from typing import Any

import jax
from jaxtyping import PyTree

from ..._base.coordinates import Coordinate
from ..._base.variables import Place, name_of, split

_LONE_NAME = "y"


@dataclasses.dataclass(frozen=True)
class Labels:
    """Each variable's coordinates, in the order in which the variables were written.

    All are equal, so that problems for other dates or stations share one compiled program.
    """

    by_place: dict[Place, tuple[Coordinate, ...]] = dataclasses.field(default_factory=dict, compare=False)


@dataclasses.dataclass(frozen=True)
class Variable:
    """Attributes:
    family: Its noise model's, by which its residuals are judged.
    """

    place: Place
    shape: tuple[int, ...]
    family: str = ""

    @property
    def name(self) -> str:
        return name_of(self.place) or _LONE_NAME


@dataclasses.dataclass(frozen=True)
class Layout:
    """The variables are in JAX's order, which sorts the keys of a dict."""

    structure: Any
    variables: tuple[Variable, ...]
    labels: Labels = dataclasses.field(default_factory=Labels)

    @staticmethod
    def of_one(shape: tuple[int, ...]) -> "Layout":
        return Layout(jax.tree.structure(0), (Variable((), shape),))

    @property
    def is_tree(self) -> bool:
        return bool(self.variables[0].place)

    def tree(self, flat: Any) -> PyTree:
        """The data's tree, from the last axis of `flat`."""
        return jax.tree.unflatten(self.structure, split(flat, [variable.shape for variable in self.variables]))

    def each(self, *trees: PyTree) -> list[tuple[Any, ...]]:
        """Each variable with its leaf of each tree, in the order in which they were written."""
        rank = {place: index for index, place in enumerate(self.labels.by_place)}
        rows = zip(self.variables, *map(jax.tree.leaves, trees), strict=True)
        return sorted(rows, key=lambda row: rank.get(row[0].place, len(rank)))

    def coordinates(self, variable: Variable) -> tuple[Coordinate, ...]:
        """One for each axis. Labels no longer apply once other data have been put in with `eqx.tree_at`."""
        found = self.labels.by_place.get(variable.place, ())
        sizes = zip(found, variable.shape, strict=False)
        fits = len(found) == len(variable.shape) and all(c.values is None or len(c.values) == n for c, n in sizes)
        return found if fits else (Coordinate(),) * len(variable.shape)
