"""The records of all the data sets, and their saved form: one .npz in which like arrays lie end to end."""

import collections
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._base.files import require_writable
from .._base.trees import named_leaves
from .._results import storage
from .._results.record import Record
from .inputs import Label

FORMAT, VERSION = "kzs_jax results", 1


class Settings(NamedTuple):
    """Those arguments of `infer_many` that outlast a call."""

    ess: float
    rhat: float
    max_evaluations: int | None
    thoroughness: float
    derivatives: bool | None
    batch: int | None


class Collection(NamedTuple):
    """Attributes:
    errors: Why a data set has no run, by its index.
    inputs, start: As arrays. They are None in a file if they held Python objects.
    journal: Runs of an outside model that were finished since the records were.
    """

    records: list[Record]
    labels: tuple[Label, ...]
    errors: dict[int, str]
    settings: Settings
    inputs: PyTree
    start: PyTree
    journal: dict[str, np.ndarray]


def save(collection: Collection, path: str | os.PathLike[str], overwrite: bool) -> None:
    require_writable(Path(path), overwrite)
    alike: dict[tuple[str, str, int], dict[int, np.ndarray]] = collections.defaultdict(dict)
    headers, arrays = [], {f"journal/{name}": runs for name, runs in collection.journal.items()}
    for index, record in enumerate(collection.records):
        header, entries = storage.entries(record)
        headers.append(header)
        for name, array in entries.items():
            alike[name, array.dtype.str, array.ndim][index] = array
    for number, owned in enumerate(alike.values()):
        arrays[f"values/{number}"] = np.concatenate([array.ravel() for array in owned.values()])
        arrays[f"shapes/{number}"] = np.array([(index, *array.shape) for index, array in owned.items()])
    trees = {}
    for group, tree in (("inputs", collection.inputs), ("start", collection.start)):
        leaves = {name: np.asarray(leaf) for name, leaf in named_leaves(tree).items()}
        if not any(leaf.dtype.hasobject for leaf in leaves.values()):
            trees[group] = storage.encode_tree(tree)
            arrays |= {storage.entry(group, name): leaf for name, leaf in leaves.items()}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "labels": collection.labels,
        "errors": list(collection.errors.items()),
        "settings": collection.settings._asdict(),
        "trees": trees,
        "names": [name for name, _, _ in alike],
    }
    # As bytes, since NumPy's text takes four for each character.
    arrays["headers"] = np.frombuffer(json.dumps(headers).encode(), np.uint8)
    storage.write(Path(path), header, arrays)


def rebuilt(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Collection:
    headers = json.loads(arrays["headers"].tobytes())
    each: list[dict[str, np.ndarray]] = [{} for _ in headers]
    for number, name in enumerate(header["names"]):
        shapes = arrays[f"shapes/{number}"]
        parts = np.split(arrays[f"values/{number}"], np.cumsum(shapes[:, 1:].prod(axis=1))[:-1])
        for (index, *shape), part in zip(shapes.tolist(), parts, strict=True):
            each[index][name] = part.reshape(shape)

    def tree(group: str) -> PyTree:
        return storage.decode_tree(header["trees"].get(group), lambda name: arrays[storage.entry(group, name)])

    return Collection(
        list(map(storage.rebuilt, headers, each)),
        tuple(header["labels"]),
        dict(header["errors"]),
        Settings(**header["settings"]),
        tree("inputs"),
        tree("start"),
        {name.removeprefix("journal/"): runs for name, runs in arrays.items() if name.startswith("journal/")},
    )


FORMATS: storage.Formats = {FORMAT: (VERSION, rebuilt)}


def holds_start_of(path: Path, collection: Collection) -> bool:
    """Whether the file is these runs, none of them further on, so that replacing it loses nothing."""
    try:
        saved, _ = storage.read(path, FORMATS)
    except (ValueError, OSError):
        return False
    if not isinstance(saved, Collection) or saved.labels != collection.labels:
        return False
    return all(
        old.evaluations <= new.evaluations and _identity(old) == _identity(new)
        for index, (old, new) in enumerate(zip(saved.records, collection.records, strict=True))
        if index not in saved.errors
    )


def _identity(record: Record) -> tuple[bytes, bytes]:
    return np.asarray(record.key).tobytes(), b"" if record.data is None else np.asarray(record.data).tobytes()
