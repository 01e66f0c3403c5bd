"""Finding the vector that a dict of parameters was taken from.

Joining thousands of traced scalars again takes seconds each time that the model is traced, and as long to compile.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import Array

# By the identity of the first entry, for as long as that lives.
_sources: dict[int, tuple[Array, list[weakref.ref]]] = {}


def remember(vector: Array, entries: Sequence[Array]) -> None:
    if isinstance(entries[0], jax.core.Tracer):
        key = id(entries[0])
        references: list[Any] = [
            weakref.ref(entries[0], lambda _: _sources.pop(key, None)),
            *map(weakref.ref, entries[1:]),
        ]
        _sources[key] = vector, references


def joined(entries: Sequence[Any]) -> Array:
    vector, references = _sources.get(id(entries[0]), (None, []))
    is_whole = len(references) == len(entries) and all(ours() is x for ours, x in zip(references, entries, strict=True))
    return vector if vector is not None and is_whole else jax.numpy.array(entries, float)
