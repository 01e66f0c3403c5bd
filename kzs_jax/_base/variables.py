"""Finding each observed variable in a tree, whatever containers hold it."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax

Place = tuple[str, ...]
"""The keys that lead to a variable, as text. There are none if the data are one array."""


def place_of(path: tuple[Any, ...]) -> Place:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def name_of(place: Place) -> str:
    return ".".join(place)


def listed(places: Sequence[Place]) -> str:
    return ", ".join(repr(name_of(place)) for place in places[:8]) + ", ..." * (len(places) > 8)


def branches(node: Any) -> dict[str, Any] | None:
    """A container's contents by key, in the order in which they were written. A table's are its columns."""
    if isinstance(node, Mapping) or hasattr(type(node), "columns"):
        return {str(key): node[key] for key in node}
    if jax.tree_util.all_leaves([node]) or node is None:
        return None
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {place_of(path)[0]: child for path, child in children}


def as_written(node: Any, is_leaf: Callable[[Any], bool], place: Place = ()) -> Iterator[tuple[Place, Any]]:
    if is_leaf(node) or (children := branches(node)) is None:
        yield place, node
        return
    for key, child in children.items():
        yield from as_written(child, is_leaf, (*place, key))


def parts_at(output: Any, places: Sequence[Place], model: str, source: str) -> list[Any]:
    """What `output` has at each of the places that `source` has, and it must have no others."""
    wanted, above = set(places), {place[:depth] for place in places for depth in range(len(place))}
    found: dict[Place, Any] = {}

    def gather(node: Any, place: Place) -> None:
        if place not in above or (children := branches(node)) is None:
            found[place] = node
            return
        for key, child in children.items():
            gather(child, (*place, key))

    gather(output, ())
    if missing := [place for place in places if place not in found]:
        given = f"one {type(output).__name__}" if () in found else listed(list(found)) or "nothing"
        given = "one array" if () in found and hasattr(output, "shape") else given
        raise ValueError(
            f"{model} returns {given}, and so no prediction of {listed(missing)}. "
            f"Return the same tree as {source}, with an array for each variable."
        )
    if extra := [place for place in found if place not in wanted]:
        raise ValueError(f"{model} returns {listed(extra)}, not found in {source}. Leave that out, or add it there.")
    return [found[place] for place in places]


def split(flat: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """The variables that lie end to end along the last axis."""
    parts, start = [], 0
    for shape in shapes:
        end = start + math.prod(shape)
        parts.append(flat[..., start:end].reshape((*flat.shape[:-1], *shape)))
        start = end
    return parts


def naming(place: Place) -> contextlib.AbstractContextManager[None]:
    """Say which variable a refusal is about."""
    return prefixing(f"For the variable {name_of(place)!r}") if place else contextlib.nullcontext()


@contextlib.contextmanager
def prefixing(subject: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        # JAX's own subclasses are told apart further up.
        if type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"{subject}: {error}") from error
