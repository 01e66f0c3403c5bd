"""Reading the data as one array or as a tree of variables, and giving each variable its noise model."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..._base.caution import caution
from ..._base.checks import is_traced
from ..._base.coordinates import coordinates_of
from ..._base.variables import Place, as_written, branches, listed, name_of, naming, place_of
from ..noise.base import Noise
from .layout import Labels
from .observations import as_data


def is_noise(node: Any) -> bool:
    return isinstance(node, Noise)


def read_variables(data: Any, noise: PyTree) -> tuple[PyTree, PyTree, Labels]:
    """The data as arrays, the same tree of noise models that are matched to them, and their labels."""
    models = dict(as_written(noise, is_noise))
    for place, model in models.items():
        if not is_noise(model):
            with naming(place):
                raise TypeError(f"noise must be a noise model such as GaussianNoise(sd=0.1), not {model!r:.60}.")
    sources: dict[Place, Any] = {}
    skeleton = _skeleton(data, (), {place[:depth] for place in models for depth in range(len(place))}, sources)
    paths, structure = jax.tree.flatten_with_path(skeleton)
    if not paths:
        raise ValueError("data holds no observation: it is empty.")
    if len({name_of(place) for place in sources}) < len(paths):
        raise ValueError(f"Two variables share a name among {listed(list(sources))}. Rename one.")
    chosen = _noise_of_each(list(sources), models)
    arrays, matched = [], []
    for place in (place_of(path) for path, _ in paths):
        with naming(place), _naming_warnings(place):
            arrays.append(as_data(sources[place], may_be_missing=bool(place)))
            matched.append(chosen[place].matched(arrays[-1], sources[place]))
            matched[-1].check_data(arrays[-1])
    if not is_traced(arrays) and all(np.isnan(np.asarray(array)).all() for array in arrays):
        raise ValueError("data holds no observation: every value is NaN (missing).")
    labels = Labels({place: coordinates_of(source) for place, source in sources.items()})
    return jax.tree.unflatten(structure, arrays), jax.tree.unflatten(structure, matched), labels


def _skeleton(node: Any, place: Place, forks: set[Place], sources: dict[Place, Any]) -> PyTree:
    """The containers, with 0 for each variable. The variables go into `sources`, in the order written."""
    children = branches(node) if place in forks or not _is_one_array(node) else None
    if children is None:
        sources[place] = node
        return 0
    built = [_skeleton(child, (*place, key), forks, sources) for key, child in children.items()]
    if isinstance(node, Mapping) or hasattr(type(node), "columns"):
        if len(built) < len(list(node)) or len({isinstance(key, str) for key in node}) > 1:
            raise ValueError(f"The data's keys {list(node)!r:.80} repeat or are of mixed types. Name each with text.")
        return dict(zip(node, built, strict=True))
    return jax.tree.unflatten(jax.tree.structure(node, is_leaf=lambda child: child is not node), built)


def _is_one_array(node: Any) -> bool:
    """A table is, and so is a list whose parts stack, unless the noise has a model for each part."""
    if not isinstance(node, list | tuple):
        return hasattr(type(node), "columns") or branches(node) is None
    arrays = [part for part in node if isinstance(part, list | tuple | Mapping) or _shape(part)]
    return not arrays or (all(map(_is_one_array, arrays)) and len({_shape(part) for part in node}) == 1)


def _shape(array: Any) -> tuple[int, ...]:
    """In any order of its axes, since labels may turn a table round."""
    if isinstance(array, list | tuple):
        return tuple(sorted((len(array), *(_shape(array[0]) if array else ()))))
    return tuple(sorted(getattr(array, "shape", ())))


def _noise_of_each(places: list[Place], models: dict[Place, Noise]) -> dict[Place, Noise]:
    """A noise model serves every variable at or below its own place."""
    if places == [()] and () not in models:
        raise ValueError(
            f"noise has a model for each of {listed(list(models))}, but the data are one array. "
            "Give the data as the same tree, or give one noise model."
        )
    owners = {p: next((p[:depth] for depth in range(len(p) + 1) if p[:depth] in models), None) for p in places}
    spare = [place for place in models if place not in owners.values()]
    if lacking := [place for place, owner in owners.items() if owner is None]:
        instead = f", though it has one for {listed(spare)}" if spare else ""
        raise ValueError(
            f"noise has no model for {listed(lacking)}{instead}. Give one for each variable, or one for all."
        )
    if spare:
        raise ValueError(f"noise has a model for {listed(spare)}, which the data lack. Leave it out, or add its data.")
    return {place: models[owner] for place, owner in owners.items() if owner is not None}


@contextlib.contextmanager
def _naming_warnings(place: Place) -> Iterator[None]:
    """At their end, since users filter warnings by their first words."""
    if not place:
        yield
        return
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for warning in caught or ():
        caution(f"{warning.message} This is about the variable {name_of(place)!r}.", warning.category)
