"""The saved form of a result: a NumPy .npz of plain arrays and one JSON header. Nothing is pickled."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.files import atomically, require_writable
from .._base.trees import named_leaves, path_name
from .._methods.kalman_jump import KalmanJump
from .._methods.pooled import Trace
from .._methods.saved import decoded, encoded
from .._methods.tuned import Reused
from .._problem.model.target import Cost
from . import precision, verdict
from .approximate import is_exact
from .plan import ABC, Automatic, Goal, Plan, Until
from .record import Approximation, Record, Report, Verdict
from .variables import decode_layout, encode_layout

FORMAT = "kzs_jax result"
VERSION = 3
# By name: the newest version, and what makes its contents from the header and the arrays.
Formats = dict[str, tuple[int, Callable[[dict[str, Any], dict[str, np.ndarray]], Any]]]
SETTINGS: dict[str, type] = {kind.__name__: kind for kind in (ABC, Automatic, Reused, KalmanJump, Plan, Goal, Until)}


def entry(group: str, name: str) -> str:
    """A parameter's name could be anything, a path included."""
    return f"{group}/{quote(name, safe='')}"


def save(record: Record, path: str | os.PathLike[str], overwrite: bool) -> None:
    record.require_single()
    require_writable(Path(path), overwrite)
    write(Path(path), *entries(record))


def entries(record: Record) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays."""
    objections, approximation = verdict.objections(record), record.approximation
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "plan": encoded(record.plan),
        "goal": encoded(record.goal),
        "names": record.names,
        "tree": encode_tree(record.draws),
        "interrupted": record.interrupted,
        "move_names": record.plan.sampler.move_names,
        "report": record.report and record.report._asdict(),
        "exact": is_exact(record),
        "approximate": approximation and approximation.notes,
        "verdict": {
            "converged": not objections,
            "objections": objections,
            "advice": verdict.advice(record) if objections else [],
        },
    }
    header["data"], labels = (None, {}) if record.layout is None else encode_layout(record.layout)
    arrays = {"key": record.key, "prior_probe": record.prior_probe, **labels}
    optional = {"data": record.data, "log_posterior": record.log_posterior}
    arrays |= {name: array for name, array in optional.items() if array is not None}
    trees = {"draws": record.draws, "warmup_draws": record.warmup_draws}
    if approximation is not None:
        trees |= {"approximate_draws": approximation.draws, "approximate_best": approximation.best}
        arrays |= {"approximate_residual": approximation.residual, "approximate_error": approximation.error}
    for group, tree in trees.items():
        if tree is not None:
            arrays |= {entry(group, name): leaf for name, leaf in record.named(tree).items()}
    for group in ("trace", "startup", "findings", "journal"):
        arrays |= {f"{group}/{name}": leaf for name, leaf in named_leaves(getattr(record, group)).items()}
    # The result needs the chains' last points and the roughness, and nothing else of the state.
    arrays["findings/roughness"] = precision.roughness(record)
    for name, leaf in record.state.items():
        arrays[name.replace(".", "/") if name.startswith("chains.") else entry("state", name)] = leaf
    return header, {name: np.asarray(array) for name, array in arrays.items()}


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    with atomically(path) as file:
        np.savez(file, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)


def read(path: str | os.PathLike[str], others: Formats | None = None) -> tuple[Any, int]:
    """A record or one of the `others`, with the file's version. Before version 3, the state is as it was left."""
    formats = {FORMAT: (VERSION, rebuilt)} | (others or {})
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                newest, rebuild = formats.get(header["format"], formats[FORMAT])
                known = header["format"] in formats and header["version"] <= newest
                record = rebuild(header, dict(archive)) if known else None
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
            f"{path} has format {header['format']!r} version {header['version']}, newer than the version {newest} "
            "that this kzs_jax reads. Upgrade kzs-jax to open it."
        )
    return record, header["version"]


def rebuilt(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Record:
    names = tuple(header["names"])

    def parameters(group: str) -> PyTree:
        return decode_tree(header["tree"], lambda name: arrays[entry(group, name)])

    def group(name: str) -> dict[str, np.ndarray]:
        return {path.partition("/")[2]: array for path, array in arrays.items() if path.startswith(f"{name}/")}

    def cost(prefix: str) -> Cost:
        # Before version 3 the batches were counted only in all.
        batches = arrays.get(prefix + "batches", 0 * arrays[prefix + "failures"])
        return Cost._make((*(arrays[prefix + field] for field in Cost._fields[:3]), batches))

    state = {unquote(name): array for name, array in group("state").items()}
    state |= {f"chains.{name}": array for name, array in group("chains").items()}
    report, found = header.get("report"), header.get("verdict")
    trace = Trace._make(cost("trace/cost.") if field == "cost" else arrays[f"trace/{field}"] for field in Trace._fields)
    approximation = None
    if notes := header.get("approximate"):
        parts = parameters("approximate_draws"), parameters("approximate_best"), arrays["approximate_residual"]
        approximation = Approximation(*parts, float(arrays["approximate_error"]), tuple(notes))
    return Record(
        draws=parameters("draws"),
        warmup_draws=parameters("warmup_draws") if entry("warmup_draws", names[0]) in arrays else None,
        data=arrays.get("data"),
        log_posterior=arrays.get("log_posterior"),
        trace=trace,
        startup=cost("startup/"),
        state=state,
        key=arrays["key"],
        prior_probe=arrays["prior_probe"],
        findings=group("findings"),
        journal=group("journal"),
        plan=decoded(header["plan"], SETTINGS),
        goal=decoded(header["goal"], SETTINGS),
        names=names,
        interrupted=header["interrupted"],
        layout=decode_layout(header.get("data"), arrays),
        report=report and Report(*(decoded(report[name], {}) for name in Report._fields)),
        verdict=found and Verdict(tuple(found["objections"]), tuple(found["advice"])),
        approximation=approximation,
    )


def encode_tree(tree: PyTree, path: tuple[Any, ...] = ()) -> Any:
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return path_name(path)
    if type(tree) is dict and all(isinstance(key, str | int) for key in tree):
        return {"dict": [[key, encode_tree(tree[key], (*path, jax.tree_util.DictKey(key)))] for key in tree]}
    if type(tree) in (list, tuple):
        branches = [encode_tree(branch, (*path, jax.tree_util.SequenceKey(i))) for i, branch in enumerate(tree)]
        return {type(tree).__name__: branches}
    return {"dict": [[path_name(rest), path_name(path + rest)] for rest, _ in jax.tree.leaves_with_path(tree)]}


def decode_tree(node: Any, leaf: Callable[[str], np.ndarray]) -> PyTree:
    if node is None or isinstance(node, str):
        return None if node is None else leaf(node)
    ((kind, branches),) = node.items()
    if kind == "dict":
        return {key: decode_tree(branch, leaf) for key, branch in branches}
    return {"list": list, "tuple": tuple}[kind](decode_tree(branch, leaf) for branch in branches)
