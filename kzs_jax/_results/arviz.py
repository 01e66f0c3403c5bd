"""A result as ArviZ's data structure, for ArviZ 0.x and 1.x."""

import dataclasses
import datetime
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.caution import caution
from .._base.checks import require_count
from .._base.extras import optional
from .._problem.data.layout import Layout
from .._problem.model.posterior import Posterior
from .._problem.problem import Problem, layout_of
from .approximate import answer
from .own_units import with_log_posterior
from .predictive import pooled_leaves, replicate
from .record import Record
from .variables import data_of


def _without_slash(name: str) -> str:
    return name.replace("/", "\N{DIVISION SLASH}")


def variable_names(names: tuple[str, ...]) -> dict[str, str]:
    """netCDF reads a slash as a group, and ArviZ keeps two names for its own axes."""
    safe: dict[str, str] = {}
    for name in names:
        new = _without_slash(name)
        while new in ("chain", "draw", *safe.values()) or (new != name and new in names):
            new += "_"
        safe[name] = new
    return safe


def to_arviz(record: Record, problem: Problem | None, predictions: bool, log_likelihood: bool, thin: int) -> Any:
    optional("arviz", "arviz")
    xarray, thin = optional("xarray", "arviz"), require_count(thin, "thin", 1)
    renamed = variable_names(record.names)
    draws = {name: leaf[:, ::thin] for name, leaf in record.named(record.draws).items()}
    chains, length = next(iter(draws.values())).shape[:2]
    trace = record.trace
    recorded = {"misfit": trace.misfit, "accepted": trace.accepted, "diverging": trace.diverged}
    statistics = {"lp": _log_posterior(record, problem)} | {name: record.at_draws(x) for name, x in recorded.items()}
    attributes: dict[str, Any] = attributes_of(record.title) | {"answer": answer(record)}
    attributes |= {} if record.tolerance is None else {"tolerance": record.tolerance}
    lead = {"chain": np.arange(chains), "draw": np.arange(length)}
    grouping: dict[str, Any] = {}
    if record.superchains is not None:
        title = "superchain"
        while title in renamed.values():
            title += "_"
        grouping[title] = ("chain", np.arange(chains) // (chains // record.superchains))

    def dataset(arrays: dict[str, np.ndarray]) -> Any:
        variables, coords = {}, lead | grouping
        for name, array in arrays.items():
            own = {f"{name}_dim_{axis}": np.arange(size) for axis, size in enumerate(array.shape[2:])}
            variables[name], coords = ([*lead, *own], array), coords | own
        return xarray.Dataset(variables, coords, attributes)

    def of_data(layout: Layout, data: PyTree, tree: PyTree, sampled: bool = True, whole: bool = False) -> Any:
        arrays = _variables(layout, data, tree, list(lead) if sampled else [], whole or not log_likelihood)
        return xarray.Dataset(arrays[0], (lead if sampled else {}) | arrays[1], attributes)

    groups = {
        "posterior": dataset({renamed[name]: leaf for name, leaf in draws.items()}),
        "sample_stats": dataset({name: values[:, ::thin] for name, values in statistics.items()}),
    }
    if (layout := record.layout) is not None:
        if problem is not None and not layout.labels.by_place:
            # Labels do not pass through `jit`, and older files have none.
            layout = dataclasses.replace(layout, labels=layout_of(problem).labels)
        groups["observed_data"] = of_data(layout, data_of(record), data_of(record), sampled=False)
    elif problem is not None and problem.data is not None:
        # It was sampled as a plain log-likelihood, so the record holds no data.
        groups["observed_data"] = of_data(layout_of(problem), problem.data, problem.data, sampled=False)
    if predictions or log_likelihood:
        if problem is None:
            raise ValueError("Predictions and the log-likelihood need the model: call to_arviz(problem, ...).")
        rows = replicate(
            problem, pooled_leaves(problem, draws), chains * length, key=0, pointwise=log_likelihood
        ).predictive
        predicted, noisy, _, pointwise = jax.tree.map(lambda part: part.reshape(chains, length, *part.shape[1:]), rows)
        own = layout_of(problem), problem.data
        if predictions:
            groups["posterior_predictive"] = of_data(*own, noisy)
            groups["predictions"] = of_data(*own, predicted, whole=True)
        if log_likelihood:
            groups["log_likelihood"] = of_data(*own, pointwise)
    return from_groups(groups)


def attributes_of(sampler: str) -> dict[str, str]:
    return {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "arviz_version": optional("arviz", "arviz").__version__,
        "inference_library": "kzs_jax",
        "inference_library_version": version("kzs-jax"),
        "sampler": sampler,
    }


def from_groups(groups: dict[str, Any]) -> Any:
    if (arviz := optional("arviz", "arviz")).__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return optional("xarray", "arviz").DataTree.from_dict(groups)


def _axes(layout: Layout, names: dict[str, str]) -> dict[str, dict[str, np.ndarray]]:
    """Each variable's dimensions with their labels. Variables share one only if its name and labels are the same."""
    taken: dict[str, Any] = dict.fromkeys(("chain", "draw", "sample", *names.values()))
    found: dict[str, dict[str, np.ndarray]] = {}
    for (variable,) in layout.each():
        name, own = names[variable.name], found.setdefault(variable.name, {})
        for axis, (title, values) in enumerate(layout.coordinates(variable)):
            values = np.arange(variable.shape[axis]) if values is None else values
            title = _without_slash(title or f"{name}_dim_{axis}")
            while title in own or not _same_labels(taken.setdefault(title, values), values):
                title = f"{name}_{title}"
            own[title] = values
    return found


def _same_labels(first: np.ndarray | None, second: np.ndarray) -> bool:
    return first is second or (
        first is not None and first.dtype.kind == second.dtype.kind and np.array_equal(first, second)
    )


def _variables(
    layout: Layout, data: PyTree, tree: PyTree, lead: list[str], whole: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and the coordinates of a group that is shaped like the data.

    A missing datum would pass for a perfectly predicted one in a comparison. ArviZ pairs the data and their
    replicates with the log-likelihood, so unless the group is `whole` it leaves that datum out.
    """
    names = variable_names(tuple(variable.name for (variable,) in layout.each()))
    axes, arrays = _axes(layout, names), {}
    coords: dict[str, Any] = {}
    for variable, observed, array in layout.each(data, tree):
        name, own, array = names[variable.name], axes[variable.name], np.asarray(array)
        present = np.flatnonzero(~np.isnan(observed))
        if whole or len(present) == observed.size:
            arrays[name], coords = ([*lead, *own], array), coords | own
            continue
        labelled = [coordinate.values is not None for coordinate in layout.coordinates(variable)]
        # Other variables may have the whole of a named dimension.
        flat = next(iter(own)) if len(own) == 1 else "dim_0"
        flat = flat if len(own) == 1 and not layout.is_tree else f"{name}_{flat.removeprefix(name + '_')}"
        arrays[name] = ([*lead, flat], array.reshape(*array.shape[: len(lead)], -1)[..., present])
        coords[flat] = next(iter(own.values()))[present] if len(own) == 1 else present
        if len(own) > 1:
            places = zip(own.items(), np.unravel_index(present, observed.shape), labelled, strict=True)
            coords |= {f"{name}_{title}": (flat, values[index]) for (title, values), index, kept in places if kept}
    return arrays, coords


def _log_posterior(record: Record, problem: Problem | None) -> np.ndarray:
    if record.log_posterior is not None:
        return np.asarray(record.log_posterior)
    if problem is not None:
        return with_log_posterior(Posterior(problem), record).log_posterior
    caution(
        "This result was saved before log_posterior was recorded, so lp is the density in standard normal "
        "coordinates, whose highest point is not the best fit. Call to_arviz(problem) to correct it."
    )
    return record.at_draws(record.trace.log_density)
