"""Figures of a result. Each function returns a Matplotlib figure.

With many parameters a figure shows a few: the first ones and those of worst R-hat, unless `parameters`
names them, as in `["rate", "beta[3]"]`. `traces`, `marginals` and `pairs` need the `arviz` extra.
"""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
from jaxtyping import Array, PyTree
from matplotlib.figure import Figure

from ._api.result import Result, record_of
from ._api.results import Results, collection_of
from ._base.extras import optional
from ._many import drawing as drawing_many
from ._problem.case import Case
from ._problem.problem import Problem
from ._results import drawing, drawing_fits
from ._results.approximate import marked
from ._results.arviz import variable_names
from ._results.drawing_names import wrapped
from ._results.fits import fits_of, periods_of

__all__ = ["across", "field", "marginals", "overview", "pairs", "predictive", "progress", "residuals", "traces"]


def _with_arviz(plot: str, result: Result, parameters: Sequence[str] | None, most: int, **old_options: Any) -> Figure:
    arviz = optional("arviz", "arviz")
    chosen = drawing.chosen_draws(record_of(result), parameters, most)
    columns = {wrapped(safe, 32): chosen[name] for name, safe in variable_names(tuple(chosen)).items()}
    if arviz.__version__.startswith("0."):
        draw = getattr(arviz, {"plot_dist": "plot_posterior"}.get(plot, plot))
        axes = draw(arviz.from_dict(posterior=columns), **old_options)
        figure = (axes.flat[0] if hasattr(axes, "flat") else axes).figure
    else:
        figure = (
            getattr(arviz, plot)(arviz.from_dict({"posterior": columns}), backend="matplotlib").viz["figure"].item()
        )
    rows, across = figure.axes[0].get_gridspec().get_geometry()
    figure.set_size_inches(min(11, 5 * across), min(11, 0.6 + 2.1 * rows))
    figure.set_layout_engine("constrained")
    return marked(figure, record_of(result))


def traces(result: Result, parameters: Sequence[str] | None = None) -> Figure:
    """Each chain's draws in order."""
    return _with_arviz("plot_trace", result, parameters, 8)


def marginals(result: Result, parameters: Sequence[str] | None = None) -> Figure:
    """Each parameter's posterior density."""
    return _with_arviz("plot_dist", result, parameters, 9, textsize=10, bins=100)


def pairs(result: Result, parameters: Sequence[str] | None = None) -> Figure:
    """The joint posterior of each pair of parameters."""
    if len(drawing.chosen_draws(record_of(result), parameters, 5)) < 2:
        raise ValueError("pairs needs at least two parameters. Use marginals for one.")
    return _with_arviz("plot_pair", result, parameters, 5, kind="hexbin", textsize=10)


def progress(result: Result) -> Figure:
    """The misfit, and the R-hat that the verdict judges, against model runs."""
    figure = plt.figure(figsize=(11, 3.5), layout="constrained")
    drawing.progress(figure, record_of(result))
    return marked(figure, record_of(result))


def predictive(
    problem: Problem,
    result: Result | None,
    times: Any = None,
    label: str = "data",
    *,
    variables: Sequence[str] | None = None,
) -> Figure:
    """The data, with 95% bands for the model and for new observations. With None for `result`, the prior's bands.

    The axes take the data's labels, unless there are `times`: one array, or a dict of them by variable.
    It shows the first six variables, or the named `variables`.
    """
    fits = fits_of(problem, None if result is None else record_of(result))
    panels = drawing_fits.panels_of(fits, variables, times, label)
    figure = plt.figure(figsize=(11, max(4.5, drawing_fits.height_of(panels))), layout="constrained")
    drawing_fits.bands(figure, panels)
    return figure if result is None else marked(figure, record_of(result))


def residuals(problem: Problem, result: Result, *, variables: Sequence[str] | None = None) -> Figure:
    """Each variable's residuals against time and against the prediction, their autocorrelation and their quantiles.

    Above them stand the faults that they show and the noise model to try next, as `residual_checks` gives them.
    It shows the first six variables, or the named `variables`.
    """
    fits = drawing_fits.chosen_fits(fits_of(problem, record_of(result)), variables)
    figure = plt.figure(layout="constrained")
    drawing_fits.residuals(figure, fits)
    return marked(figure, record_of(result))


def field(problem: Problem, result: Result, function: Callable[[PyTree], Array], truth: PyTree = None) -> Figure:
    """The posterior mean and sd of `function(parameters)`, a 2-D field or a stack of them, beside the truth."""
    maps = drawing.field_maps(problem, record_of(result), function, truth)
    figure = plt.figure(figsize=(11, drawing.field_height(maps)), layout="constrained")
    drawing.field(figure, maps)
    return marked(figure, record_of(result))


def overview(result: Result, case: Case | None = None) -> Figure:
    """The command's figure: progress and marginals, and with `case` the fit and any field."""
    figure = plt.figure(layout="constrained")
    drawing.overview(figure, record_of(result), case, periods_of(case, record_of(result)))
    return marked(figure, record_of(result))


def across(results: Results, parameters: Sequence[str] | None = None, *, sort: bool = False) -> Figure:
    """Each data set's median and intervals, with those that did not converge marked.

    It shows the first nine parameters, or the named ones. `sort` orders the data sets by the first of them.
    """
    figure = plt.figure(layout="constrained")
    drawing_many.across(figure, collection_of(results), parameters, sort)
    return figure
