"""A result as ArviZ's data structure, for ArviZ 0.x and 1.x."""

from typing import Any

import numpy as np

from .._base.checks import require_count
from .._base.extras import optional
from .._problem.problem import Problem
from .predictive import pooled_leaves, predict_draws
from .result import Result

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


def to_arviz(result: Result, problem: Problem | None, predictions: bool, log_likelihood: bool, thin: int) -> Any:
    arviz, xarray = optional("arviz", "arviz"), optional("xarray", "arviz")
    thin = require_count(thin, "thin", 1)
    renamed = variable_names(result._names)
    draws = {name: leaf[:, ::thin] for name, leaf in result._named(result.draws).items()}
    chains, length = next(iter(draws.values())).shape[:2]
    trace = result._trace
    statistics = {
        "lp": trace.log_density,
        "misfit": trace.misfit,
        "accepted": trace.accepted,
        "diverging": trace.diverged,
    }

    def dataset(arrays: dict[str, np.ndarray], sampled: bool = True) -> Any:
        lead = {"chain": np.arange(chains), "draw": np.arange(length)} if sampled else {}
        variables, coords = {}, dict(lead)
        for name, array in arrays.items():
            own = {f"{name}_dim_{axis}": np.arange(size) for axis, size in enumerate(array.shape[len(lead) :])}
            variables[name], coords = ([*lead, *own], array), coords | own
        return xarray.Dataset(
            variables,
            coords,
            {"inference_library": "kzs_jax", "sampler": type(result._plan.sampler).__name__},
        )

    groups = {
        "posterior": dataset({renamed[name]: leaf for name, leaf in draws.items()}),
        "sample_stats": dataset({name: result._at_draws(values)[:, ::thin] for name, values in statistics.items()}),
    }
    if result.data is not None:
        groups["observed_data"] = dataset({_DATA: np.asarray(result.data)}, sampled=False)
    if predictions or log_likelihood:
        if problem is None:
            raise ValueError("Predictions and the log-likelihood need the model: call to_arviz(problem, ...).")
        rows = predict_draws(problem, pooled_leaves(problem, draws), key=0)
        predicted, noisy, _, pointwise = (part.reshape(chains, length, *part.shape[1:]) for part in rows)
        if predictions:
            groups["posterior_predictive"], groups["predictions"] = (
                dataset({_DATA: noisy}),
                dataset({_DATA: predicted}),
            )
        if log_likelihood:
            groups["log_likelihood"] = dataset({_DATA: pointwise})
            # A missing datum is no observation, and would pass for a perfectly predicted one in a comparison.
            if (missing := np.isnan(problem.data)).any():
                groups["log_likelihood"] = dataset({_DATA: pointwise[:, :, ~missing]}).assign_coords(
                    {f"{_DATA}_dim_0": np.flatnonzero(~missing)}
                )
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
