"""A result as ArviZ's data structure, for ArviZ 0.x and 1.x."""

import datetime
from importlib.metadata import version
from typing import Any

import numpy as np

from .._base.caution import caution
from .._base.checks import require_count
from .._base.extras import optional
from .._problem.posterior import Posterior
from .._problem.problem import Problem
from .own_units import with_log_posterior
from .predictive import pooled_leaves, predict_draws
from .record import Record

_DATA = "y"


def variable_names(names: tuple[str, ...]) -> dict[str, str]:
    """netCDF reads a slash as a group, and ArviZ keeps two names for its own axes."""
    safe: dict[str, str] = {}
    for name in names:
        new = name.replace("/", "\N{DIVISION SLASH}")
        while new in ("chain", "draw", *safe.values()) or (new != name and new in names):
            new += "_"
        safe[name] = new
    return safe


def to_arviz(record: Record, problem: Problem | None, predictions: bool, log_likelihood: bool, thin: int) -> Any:
    arviz, xarray = optional("arviz", "arviz"), optional("xarray", "arviz")
    thin = require_count(thin, "thin", 1)
    renamed = variable_names(record.names)
    draws = {name: leaf[:, ::thin] for name, leaf in record.named(record.draws).items()}
    chains, length = next(iter(draws.values())).shape[:2]
    trace = record.trace
    recorded = {"misfit": trace.misfit, "accepted": trace.accepted, "diverging": trace.diverged}
    statistics = {"lp": _log_posterior(record, problem)} | {name: record.at_draws(x) for name, x in recorded.items()}
    attributes = {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "arviz_version": arviz.__version__,
        "inference_library": "kzs_jax",
        "inference_library_version": version("kzs-jax"),
        "sampler": record.title,
    }
    # A missing datum is no observation, and would pass for a perfectly predicted one in a comparison. ArviZ pairs
    # the data and their replicates with the log-likelihood, so they leave it out as well.
    present = np.flatnonzero(~np.isnan(record.data)) if log_likelihood and record.data is not None else None

    def dataset(arrays: dict[str, np.ndarray], sampled: bool = True) -> Any:
        lead = {"chain": np.arange(chains), "draw": np.arange(length)} if sampled else {}
        variables, coords = {}, dict(lead)
        for name, array in arrays.items():
            own = {f"{name}_dim_{axis}": np.arange(size) for axis, size in enumerate(array.shape[len(lead) :])}
            variables[name], coords = ([*lead, *own], array), coords | own
        return xarray.Dataset(variables, coords, attributes)

    def of_data(array: np.ndarray, sampled: bool = True) -> Any:
        if present is None or len(present) == record.data.size:
            return dataset({_DATA: array}, sampled)
        flat = array.reshape(*array.shape[: 2 * sampled], -1)
        return dataset({_DATA: flat[..., present]}, sampled).assign_coords({f"{_DATA}_dim_0": present})

    groups = {
        "posterior": dataset({renamed[name]: leaf for name, leaf in draws.items()}),
        "sample_stats": dataset({name: values[:, ::thin] for name, values in statistics.items()}),
    }
    if record.data is not None:
        groups["observed_data"] = of_data(np.asarray(record.data), sampled=False)
    if predictions or log_likelihood:
        if problem is None:
            raise ValueError("Predictions and the log-likelihood need the model: call to_arviz(problem, ...).")
        rows = predict_draws(problem, pooled_leaves(problem, draws), key=0)
        predicted, noisy, _, pointwise = (part.reshape(chains, length, *part.shape[1:]) for part in rows)
        if predictions:
            groups["posterior_predictive"], groups["predictions"] = of_data(noisy), dataset({_DATA: predicted})
        if log_likelihood:
            groups["log_likelihood"] = of_data(pointwise)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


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
