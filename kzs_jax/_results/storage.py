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
from .._engine.generations import Trace
from .._engine.plan import Goal, Plan, Until
from .._planner.state import Automatic
from .._problem.model.target import Cost
from .._samplers import SETTINGS
from .migration import state_from_format_1, with_manifold_state
from .record import Record
from .variables import decode_layout, encode_layout

FORMAT = "kzs_jax result"
VERSION = 2
_CLASSES = {cls.__name__: cls for cls in (*SETTINGS, Automatic, Plan, Goal, Until)}


def _entry(group: str, name: str) -> str:
    """A parameter's name could be anything, a path included."""
    return f"{group}/{quote(name, safe='')}"


def save(record: Record, path: str | os.PathLike[str], overwrite: bool) -> None:
    record.require_single()
    path = Path(path)
    require_writable(path, overwrite)
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "plan": _encode_settings(record.plan),
        "goal": _encode_settings(record.goal),
        "names": record.names,
        "tree": _encode_tree(record.draws),
        "interrupted": record.interrupted,
    }
    header["data"], labels = (None, {}) if record.layout is None else encode_layout(record.layout)
    arrays = {"header": np.array(json.dumps(header)), "key": record.key, "prior_probe": record.prior_probe, **labels}
    optional = {"data": record.data, "log_posterior": record.log_posterior}
    arrays |= {name: array for name, array in optional.items() if array is not None}
    for group, tree in (("draws", record.draws), ("warmup_draws", record.warmup_draws)):
        if tree is not None:
            arrays |= {_entry(group, name): leaf for name, leaf in record.named(tree).items()}
    for group in ("trace", "startup", "state", "findings", "journal"):
        arrays |= {f"{group}/{name}": leaf for name, leaf in named_leaves(getattr(record, group)).items()}
    with atomically(path) as file:
        np.savez(file, allow_pickle=False, **{name: np.asarray(array) for name, array in arrays.items()})


def read(path: str | os.PathLike[str]) -> Record:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                known = header["format"] == FORMAT and header["version"] <= VERSION
                record = _rebuild(header, dict(archive)) if known else None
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
    if record is None:
        raise ValueError(
            f"{path} has format {header['format']!r} version {header['version']}, newer than the version {VERSION} "
            "that this kzs_jax reads. Upgrade kzs-jax to open it."
        )
    return record


def _rebuild(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Record:
    names = tuple(header["names"])

    def parameters(group: str) -> PyTree:
        return _decode_tree(header["tree"], lambda name: arrays[_entry(group, name)])

    def group(name: str) -> dict[str, np.ndarray]:
        return {entry.partition("/")[2]: array for entry, array in arrays.items() if entry.startswith(f"{name}/")}

    def cost(prefix: str) -> Cost:
        return Cost._make(arrays[prefix + field] for field in Cost._fields)

    plan, state = _decode_settings(header["plan"]), group("state")
    trace = Trace._make(cost("trace/cost.") if field == "cost" else arrays[f"trace/{field}"] for field in Trace._fields)
    return Record(
        draws=parameters("draws"),
        warmup_draws=parameters("warmup_draws") if _entry("warmup_draws", names[0]) in arrays else None,
        data=arrays.get("data"),
        log_posterior=arrays.get("log_posterior"),
        trace=trace,
        startup=cost("startup/"),
        state=with_manifold_state(
            state_from_format_1(state, plan, len(trace.move)) if header["version"] == 1 else state
        ),
        key=arrays["key"],
        prior_probe=arrays["prior_probe"],
        findings=group("findings"),
        journal=group("journal"),
        plan=plan,
        goal=_decode_settings(header["goal"]),
        names=names,
        interrupted=header["interrupted"],
        layout=decode_layout(header.get("data"), arrays),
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
