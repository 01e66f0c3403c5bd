"""An outside model that returns several variables, as one that returns them end to end."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import numpy as np

from .._base.variables import Place, name_of, parts_at, place_of
from .outcomes import Failure, Outcome, Simulator, as_reals


def _is_shape(node: Any) -> bool:
    return all(isinstance(size, numbers.Real) for size in node) if isinstance(node, list | tuple) else False


def read_shapes(output_shape: Any) -> tuple[Any, dict[Place, tuple[int, ...]]]:
    """The tree's structure, and each variable's shape in JAX's order."""
    leaves, structure = jax.tree.flatten_with_path(output_shape, lambda node: node is None or _is_shape(node))
    try:
        shapes = {place_of(path): tuple(int(size) for size in np.atleast_1d(shape)) for path, shape in leaves}
    except (TypeError, ValueError):
        shapes = {}
    if not shapes:
        raise TypeError(
            f"output_shape must be a shape such as (30, 2), or a tree of them such as {{'head': (30, 2), 'flow': 12}}, "
            f"not {output_shape!r:.80}."
        )
    return structure, shapes


@dataclasses.dataclass(frozen=True)
class Flattening:
    """It goes to the workers with the function, so that only plain numbers come back."""

    function: Simulator
    shapes: dict[Place, tuple[int, ...]]
    batched: bool

    def __call__(self, parameters: Any) -> Outcome:
        runs = [len(leaf) for leaf in jax.tree.leaves(parameters) if self.batched and isinstance(leaf, np.ndarray)]
        lead, output = tuple(runs[:1]), self.function(parameters)
        if output is None or (isinstance(output, float | np.floating) and math.isnan(output)):
            return np.full((*lead, sum(map(math.prod, self.shapes.values()))), np.nan)
        try:
            parts = parts_at(output, list(self.shapes), "The model", "output_shape")
            return np.concatenate([self._flat(*pair, lead) for pair in zip(self.shapes, parts, strict=True)], axis=-1)
        except ValueError as error:
            return Failure(str(error))

    def _flat(self, place: Place, part: Any, lead: tuple[int, ...]) -> np.ndarray:
        name, shape = name_of(place), self.shapes[place]
        try:
            values = as_reals(part)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The model must return real numbers for {name!r}, not {part!r:.80}. {error}") from None
        if values.size == 1 and np.isnan(values).all():
            values = np.full(lead + shape, np.nan)
        if values.shape != lead + shape and not (math.prod(shape) == 1 and values.size == math.prod(lead)):
            wanted = f"{lead + shape} for {lead[0]} runs" if lead else shape
            raise ValueError(
                f"The model returned shape {values.shape} for {name!r}, but output_shape asks for {wanted}. "
                "Make the two match."
            )
        return values.reshape(*lead, -1)
