"""A user's adjoint or Jacobian, as a function that gives a plain array."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.variables import Place, branches, name_of, place_of, split
from .outcomes import Failure, Outcome, as_reals

# How the report of a derivative with the wrong tree or shape begins.
MISSHAPEN = "The model's derivative has the wrong form."


@dataclasses.dataclass(frozen=True)
class Adjoint:
    """It goes to the workers, as a `Flattening` does.

    Attributes:
        name: "vjp" or "jacobian".
        structure, shapes: Of the model's output.
    """

    function: Callable[..., Any]
    name: str
    structure: Any
    shapes: dict[Place, tuple[int, ...]]
    batched: bool

    def __call__(self, arguments: tuple[PyTree, Float[np.ndarray, "*batch n_or_0"]]) -> Outcome:
        """vᵀJ as one row, or the whole of J, with a column for each real parameter."""
        (parameters, weights), is_product = arguments, self.name == "vjp"
        lead = weights.shape[:-1]
        columns = {
            place_of(path): leaf.shape[len(lead) :]
            for path, leaf in jax.tree.leaves_with_path(parameters)
            if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype == float
        }
        rows: dict[Place, tuple[int, ...]] = {(): ()} if is_product else self.shapes
        if is_product:
            # A copy, because an adjoint may write to its input.
            parts = [part.copy()[()] for part in split(weights, list(self.shapes.values()))]
            output = self.function(parameters, jax.tree.unflatten(self.structure, parts))
        else:
            output = self.function(parameters)
        if output is None or (isinstance(output, float | np.floating) and math.isnan(output)):
            return np.full((*lead, *(sum(map(math.prod, axis.values())) for axis in (rows, columns))), np.nan)
        try:
            return np.block(
                [[_block(output, row + at, lead, rows[row], columns[at]) for at in columns] for row in rows]
            )
        except (TypeError, ValueError) as error:
            return Failure(f"{MISSHAPEN} {self.name} {error} {self._form}", is_of_set_up=True)

    @property
    def _form(self) -> str:
        first = " Put the runs along a first axis." * self.batched
        if self.name == "vjp":
            return f"Return the parameters' tree, with each entry in its parameter's shape.{first}"
        return (
            "Return the parameters' tree, with each entry in the shape (*output_shape, *its parameter's shape), "
            f"or for a tree of outputs one such tree for each.{first}"
        )


def _block(
    output: Any, place: Place, lead: tuple[int, ...], rows: tuple[int, ...], columns: tuple[int, ...]
) -> Float[np.ndarray, "*batch rows columns"]:
    where, matrix = f" for {name_of(place)!r}" * bool(place), (*lead, math.prod(rows), math.prod(columns))
    for key in place:
        if key not in (children := branches(output) or {}):
            raise ValueError(f"returned nothing{where}.")
        output = children[key]
    try:
        values = as_reals(output)
    except (TypeError, ValueError):
        raise TypeError(f"returned {output!r:.60}{where}, where an array of real numbers belongs.") from None
    if values.size == 1 and np.isnan(values).all():
        return np.full(matrix, np.nan)
    # Axes of length one cannot be mistaken for one another.
    if values.squeeze().shape not in (tuple(n for n in shape if n != 1) for shape in (lead + rows + columns, matrix)):
        raise ValueError(f"returned shape {values.shape}{where}, where {lead + rows + columns} belongs.")
    return values.reshape(matrix)
