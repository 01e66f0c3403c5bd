"""A record's observed variables, and their saved form."""

import collections
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.coordinates import Coordinate
from .._base.variables import branches, place_of
from .._problem.data.layout import Labels, Layout, Variable
from .record import Record


def data_of(record: Record) -> PyTree:
    return record.layout.tree(record.data) if record.layout and record.layout.is_tree else record.data


def encode_layout(layout: Layout) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """For the header, and the arrays of labels."""
    written = [variable for (variable,) in layout.each()]
    entries = []
    arrays: dict[str, np.ndarray] = {}
    for number, variable in enumerate(written):
        coordinates = layout.coordinates(variable)
        axes = [coordinate.name for coordinate in coordinates]
        entries.append({"place": variable.place, "shape": variable.shape, "family": variable.family, "axes": axes})
        arrays |= {f"labels/{number}/{axis}": c.values for axis, c in enumerate(coordinates) if c.values is not None}
    return {"tree": _encode(jax.tree.unflatten(layout.structure, [0] * len(written))), "variables": entries}, arrays


def decode_layout(saved: dict[str, Any] | None, arrays: dict[str, np.ndarray]) -> Layout | None:
    if saved is None:
        return Layout.of_one(arrays["data"].shape) if "data" in arrays else None
    variables, labels = {}, {}
    for number, entry in enumerate(saved["variables"]):
        place, axes = tuple(entry["place"]), enumerate(entry["axes"])
        variables[place] = Variable(place, tuple(entry["shape"]), entry["family"])
        labels[place] = tuple(Coordinate(name, arrays.get(f"labels/{number}/{axis}")) for axis, name in axes)
    paths, structure = jax.tree.flatten_with_path(_decode(saved["tree"]))
    return Layout(structure, tuple(variables[place_of(path)] for path, _ in paths), Labels(labels))


def _encode(node: PyTree) -> Any:
    if (children := branches(node)) is None:
        return 0
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encode(child) for child in node]}
    if type(node) is dict and all(isinstance(key, str | int | float) for key in node):
        return {"dict": [[key, _encode(child)] for key, child in node.items()]}
    return {"ordered": [[key, _encode(child)] for key, child in children.items()]}


def _decode(node: Any) -> PyTree:
    if not node:
        return 0
    ((kind, entries),) = node.items()
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](map(_decode, entries))
    # JAX would sort a plain dict, and the variables must keep their order.
    return {"dict": dict, "ordered": collections.OrderedDict}[kind]((key, _decode(child)) for key, child in entries)
