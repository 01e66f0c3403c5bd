"""The panels that ArviZ has no plot for, drawn on a given figure."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._problem.case import Case
from .._problem.priors.parameters import with_functions
from .._problem.problem import Problem
from . import drawing_fits
from .batches import over_rows
from .drawing_names import wrapped
from .drawing_rhat import rhat_panel
from .fits import Period
from .predictive import pooled_leaves, require_draws, spaced
from .record import Record

_FIELD_DRAWS = 400
_MOST_CHAINS = 32
_MOST_POINTS = 2000


def chosen_draws(record: Record, parameters: Sequence[str] | None, most: int) -> dict[str, np.ndarray]:
    """(chains, draws) by label. A name without an index stands for all of that parameter's entries."""
    require_draws(record.draws)
    names, leaves = record.labels, record.unwrapped.values()
    columns = [column for leaf in leaves for column in np.moveaxis(leaf.reshape(*leaf.shape[:2], -1), 2, 0)]
    if parameters is None:
        # A parameter with one value has no density to draw.
        settled = record.settled_columns & ~record.settled_columns.all()
        shown = [index for index in record.notable(most + int(settled.sum())) if not settled[index]]
        return {names[index]: columns[index] for index in shown[:most]}
    chosen: dict[str, np.ndarray] = {}
    for wanted in [parameters] if isinstance(parameters, str) else parameters:
        found = [index for index, name in enumerate(names) if name == wanted or name.startswith(wanted + "[")]
        if not found:
            raise ValueError(f"There is no parameter {wanted!r}. The names begin {', '.join(names[:5])}.")
        chosen |= {names[index]: columns[index] for index in found[:most]}
    return chosen


def progress(figure: Any, record: Record) -> None:
    # An ensemble has no R-hat.
    left, *right = figure.subplots(1, 1 if record.is_ensemble else 2, squeeze=False)[0]
    runs = record.running_total("evaluations")[1:]
    if record.tolerance is not None:
        left.plot(runs, record.trace.misfit[:, 0], marker=".")
        left.set(xscale="log", xlabel="model runs", ylabel="tolerance", ylim=(0, None))
        return
    has_data = record.data is not None
    values = np.asarray(record.trace.misfit if has_data else record.trace.log_density).T[:_MOST_CHAINS]
    shown = np.unique(np.geomspace(1, max(len(runs), 1), _MOST_POINTS).astype(int) - 1)[: len(runs)]
    # The runs of one batch of an ensemble have no ties to those of the next.
    left.plot(runs[shown], values[:, shown].T, "." if record.is_ensemble else "-", color="C0", alpha=0.35, lw=0.7)
    if not record.is_ensemble:
        left.axvline(record.total("evaluations", record.warmup), color="0.4", ls=":", label="end of warm-up")
    scale, of_what = ("linear", "some runs") if record.is_ensemble else ("log", "each chain")
    left.set(xscale=scale, xlabel="model runs", ylabel=f"misfit of {of_what}" if has_data else "log density")
    if len(runs) and runs[-1] > 4 * runs[0]:
        # Between the powers of ten, labels would run into one another.
        left.tick_params(axis="x", which="minor", labelbottom=False)
    if has_data:
        left.set_yscale("log")
        left.axhline(1, color="k", ls="--", lw=0.8, label="noise level")
    if has_data or right:
        left.legend(frameon=False)
    for axis in right:
        rhat_panel(axis, record)


def histograms(figure: Any, record: Record, truth: PyTree) -> None:
    chosen = chosen_draws(record, None, 10)
    true = {}
    if truth is not None:
        values = record.columns(jax.tree.map(lambda x: np.asarray(x)[None, None], truth))[0, 0]
        true = dict(zip(record.labels, record.circles.unwrapped(values, record.columns(record.draws)), strict=True))
    longest = max(map(len, chosen))
    axes = figure.subplots(-(-len(chosen) // 5), min(len(chosen), 5), squeeze=False).ravel()
    for axis in axes[len(chosen) :]:
        axis.remove()
    for axis, (name, draws) in zip(axes, chosen.items(), strict=False):
        bins: Any = 40 if np.ptp(draws) > 1e-12 * abs(draws).max() else 1
        if draws.dtype.kind == "i":
            width = 1 + np.ptp(draws) // 100
            bins = np.arange(draws.min(), draws.max() + width + 1, width) - 0.5
        counts, edges = np.histogram(draws.astype(float), bins=bins)
        axis.stairs(counts, edges, fill=True, alpha=0.7)
        if name in true:
            axis.axvline(true[name], color="k", lw=1)
        axis.set(yticks=[])
        axis.set_title(wrapped(name, 26), fontsize=10 if longest <= 20 else 8)
        axis.tick_params(labelsize=8)
        axis.locator_params(axis="x", nbins=3)
    total = len(record.labels)
    figure.suptitle(f"Posterior of {len(chosen)} of {total:,} parameters" + (" (line: the truth)" if true else ""))


def field_maps(
    problem: Problem, record: Record, function: Callable[[PyTree], Array], truth: PyTree
) -> dict[str, np.ndarray]:
    """Stacks of 2-D maps by title."""
    leaves = spaced(pooled_leaves(problem, record.draws), _FIELD_DRAWS)
    fields = over_rows(problem, lambda now, row: function(with_functions(now, row)), leaves)
    if fields.ndim not in (3, 4):
        raise ValueError(f"The field must be 2-D, or a stack of 2-D layers, but has shape {fields.shape[1:]}.")
    maps = {} if truth is None else {"truth": np.asarray(function(truth))}
    maps |= {"posterior mean": fields.mean(axis=0), "posterior sd": fields.std(axis=0)}
    return {title: values.reshape(-1, *values.shape[-2:]) for title, values in maps.items()}


def field_height(maps: dict[str, np.ndarray]) -> float:
    layers, rows, columns = maps["posterior sd"].shape
    return 0.5 + layers * float(np.clip(3 * rows / columns, 1.5, 2.3))


def field(figure: Any, maps: dict[str, np.ndarray]) -> None:
    layers = len(maps["posterior sd"])
    axes = figure.subplots(layers, len(maps), squeeze=False)
    levels = np.stack(list(maps.values())[:-1])
    for layer, row in enumerate(axes):
        for axis, (title, values) in zip(row, maps.items(), strict=True):
            scale = {"cmap": "magma"} if title == "posterior sd" else {"vmin": levels.min(), "vmax": levels.max()}
            figure.colorbar(axis.imshow(values[layer], origin="lower", aspect="auto", **scale), ax=axis)
            axis.set(xticks=[], yticks=[], title=title if layer == 0 else "")
        row[0].set_ylabel(f"layer {layer + 1}" if layers > 1 else "")


def overview(figure: Any, record: Record, case: Case | None, periods: list[Period]) -> None:
    panels: list[tuple[float, Callable[[Any], None]]] = [(3, lambda part: progress(part, record))]
    if record.kept_draws:
        height = 3.4 if len(record.labels) > 5 else 2
        panels.append((height, lambda part: histograms(part, record, case.truth if case else None)))
    if case is not None and periods:
        series = [
            panel
            for name, part, fits in periods
            for panel in drawing_fits.panels_of(fits, None, part.times, part.label, name * (len(periods) > 1))
        ]
        panels.append((drawing_fits.height_of(series), lambda part: drawing_fits.bands(part, series)))
        if case.field is not None:
            maps = field_maps(case.problem, record, case.field, case.truth)
            panels.append((field_height(maps), lambda part: field(part, maps)))
    heights = [height for height, _ in panels]
    figure.set_size_inches(11, sum(heights))
    for part, (_, draw) in zip(
        figure.subfigures(len(panels), 1, height_ratios=heights, squeeze=False)[:, 0], panels, strict=True
    ):
        draw(part)
