"""The saved form of a result: a NumPy .npz of plain arrays and one JSON header. Nothing is pickled."""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.files import atomically, require_writable
from .._base.trees import named_leaves, path_name
from .._engine.loop import Trace
from .._engine.plan import Goal, Plan, Until
from .._problem.target import Cost
from .._samplers import SETTINGS
from .result import Result

FORMAT = "kzs_jax result"
VERSION = 1
_CLASSES = {cls.__name__: cls for cls in (*SETTINGS, Plan, Goal, Until)}


def _entry(group: str, name: str) -> str:
    """A parameter's name could be anything, a path included."""
    return f"{group}/{quote(name, safe='')}"


def save(result: Result, path: str | os.PathLike[str], overwrite: bool) -> None:
    result._require_single()
    path = Path(path)
    require_writable(path, overwrite)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "plan": _encode_settings(result._plan),
        "goal": _encode_settings(result._goal),
        "names": result._names,
        "tree": _encode_tree(result.draws),
        "interrupted": result._interrupted,
    }
    arrays = {"header": np.array(json.dumps(header)), "key": result._key, "prior_probe": result._prior_probe}
    if result.data is not None:
        arrays["data"] = result.data
    for group, tree in (("draws", result.draws), ("warmup_draws", result.warmup_draws)):
        if tree is not None:
            arrays |= {_entry(group, name): leaf for name, leaf in result._named(tree).items()}
    for group, tree in (("trace", result._trace), ("startup", result._startup), ("state", result._state)):
        arrays |= {f"{group}/{name}": leaf for name, leaf in named_leaves(tree).items()}
    with atomically(path) as file:
        np.savez(file, allow_pickle=False, **{name: np.asarray(array) for name, array in arrays.items()})


def load(path: str | os.PathLike[str]) -> Result:
    """Read a saved result or checkpoint. It needs neither the problem nor its code.

    Dicts, lists and tuples of parameters come back as they were. Any other container, such as an
    Equinox network, comes back as a dict of its leaves by name; `resume` restores it.
    """
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                known = header["format"] == FORMAT and header["version"] <= VERSION
                result = _rebuild(header, dict(archive)) if known else None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            ValueError,
            TypeError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"{path} is not a whole kzs_jax result: it is truncated, damaged or another kind of file ({error}). "
                "Copy it again, or use an earlier checkpoint."
            ) from error
    if result is None:
        raise ValueError(
            f"{path} has format {header['format']!r} version {header['version']}, newer than the version {VERSION} "
            "that this kzs_jax reads. Upgrade kzs-jax to open it."
        )
    return result


def _rebuild(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    names = tuple(header["names"])

    def parameters(group: str) -> PyTree:
        return _decode_tree(header["tree"], lambda name: arrays[_entry(group, name)])

    def cost(prefix: str) -> Cost:
        return Cost._make(arrays[prefix + field] for field in Cost._fields)

    return Result(
        draws=parameters("draws"),
        warmup_draws=parameters("warmup_draws") if _entry("warmup_draws", names[0]) in arrays else None,
        data=arrays.get("data"),
        _trace=Trace._make(cost("trace/cost.") if f == "cost" else arrays[f"trace/{f}"] for f in Trace._fields),
        _startup=cost("startup/"),
        _state={name.removeprefix("state/"): array for name, array in arrays.items() if name.startswith("state/")},
        _key=arrays["key"],
        _prior_probe=arrays["prior_probe"],
        _plan=_decode_settings(header["plan"]),
        _goal=_decode_settings(header["goal"]),
        _names=names,
        _interrupted=header["interrupted"],
    )


def _encode_settings(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_encode_settings(entry) for entry in value]
    if not dataclasses.is_dataclass(value):
        return value.item() if hasattr(value, "item") else value
    if _CLASSES.get(type(value).__name__) is not type(value):
        raise TypeError(f"{type(value).__name__} is not one of kzs_jax's own samplers, so it cannot be saved.")
    fields = {field.name: _encode_settings(getattr(value, field.name)) for field in dataclasses.fields(value)}
    return {"class": type(value).__name__, "fields": fields}


def _decode_settings(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return _CLASSES[value["class"]](**{name: _decode_settings(field) for name, field in value["fields"].items()})


def _encode_tree(tree: PyTree, path: tuple[Any, ...] = ()) -> Any:
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return path_name(path)
    if type(tree) is dict and all(isinstance(key, str | int) for key in tree):
        return {"dict": [[key, _encode_tree(tree[key], (*path, jax.tree_util.DictKey(key)))] for key in tree]}
    if type(tree) in (list, tuple):
        entries = [_encode_tree(entry, (*path, jax.tree_util.SequenceKey(i))) for i, entry in enumerate(tree)]
        return {type(tree).__name__: entries}
    return {"dict": [[path_name(rest), path_name(path + rest)] for rest, _ in jax.tree.leaves_with_path(tree)]}


def _decode_tree(node: Any, leaf: Callable[[str], np.ndarray]) -> PyTree:
    if node is None or isinstance(node, str):
        return None if node is None else leaf(node)
    ((kind, entries),) = node.items()
    if kind == "dict":
        return {key: _decode_tree(entry, leaf) for key, entry in entries}
    return {"list": list, "tuple": tuple}[kind](_decode_tree(entry, leaf) for entry in entries)
