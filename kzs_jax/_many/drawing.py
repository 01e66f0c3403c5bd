"""Figures of many data sets, drawn on a given figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from .._results.drawing_names import wrapped
from .._results.verdict import objections
from .collection import Collection
from .presenting import parameters_of, side_by_side

_MOST_PANELS, _MOST_LABELS = 9, 40
# Positive values that span more than this factor get a logarithmic axis.
_WIDE = 100


def _chosen(names: list[str], parameters: Sequence[str] | None) -> list[int]:
    rows: list[int] = []
    for wanted in [parameters] if isinstance(parameters, str) else parameters or names:
        if not (found := [row for row, name in enumerate(names) if name == wanted or name.startswith(wanted + "[")]):
            raise ValueError(f"There is no parameter {wanted!r}. The names begin {', '.join(names[:5])}.")
        rows += found
    return rows[:_MOST_PANELS]


def across(figure: Any, collection: Collection, parameters: Sequence[str] | None, sort: bool) -> None:
    names, labels = parameters_of(collection), np.array(collection.labels, object)
    rows, (values, _) = _chosen(names, parameters), side_by_side(collection.records)
    converged = np.array([not objections(record) for record in collection.records])
    if sort:
        order = np.argsort(values[:, rows[0], 4])
        values, converged, labels = values[order], converged[order], labels[order]
    figure.set_size_inches(11, 1.4 + (3 if len(rows) == 1 else 1.7) * len(rows))
    axes, places = figure.subplots(len(rows), sharex=True, squeeze=False)[:, 0], np.arange(len(labels))
    width = float(np.clip(200 / len(labels), 0.5, 2))
    for axis, row in zip(axes, rows, strict=True):
        low, lower, median, upper, high = values[:, row, 2:7].T
        has_draws = np.isfinite(median)
        for shown, colour, marker, title in (
            (converged, "C0", "o", "converged"),
            (~converged, "C3", "x", "not converged"),
        ):
            if (shown := shown & has_draws).any():
                axis.vlines(places[shown], low[shown], high[shown], colour, lw=width, alpha=0.45)
                axis.vlines(places[shown], lower[shown], upper[shown], colour, lw=2 * width)
                size = 7 if marker == "x" else 2.5 * width
                axis.plot(
                    places[shown], median[shown], marker, color=colour if marker == "x" else "k", ms=size, label=title
                )
        if not has_draws.all():
            foot = {"transform": axis.get_xaxis_transform(), "color": "C3", "label": "no draws"}
            axis.plot(places[~has_draws], np.full((~has_draws).sum(), 0.04), "v", **foot)
        is_wide = has_draws.any() and np.nanmax(median) > _WIDE * np.nanmin(median) and np.nanmin(low) > 0
        axis.set(ylabel=wrapped(names[row], 20), yscale="log" if is_wide else "linear")
    axes[0].set_title("Median, 50% and 90% intervals", loc="left", fontsize=10)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    axes[-1].set_xlabel("data set" + f", in the order of {wrapped(names[rows[0]], 60)}" * sort)
    if len(labels) <= _MOST_LABELS:
        texts = [wrapped(str(label), 20) for label in labels]
        axes[-1].set_xticks(places, texts, rotation=90 * (sum(map(len, texts)) > 80), fontsize=8)


def rank_plots(figure: Any, quantities: dict[str, tuple[np.ndarray, float]]) -> None:
    """Each quantity's counts and p-value."""
    columns = min(len(quantities), 4)
    axes = figure.subplots(-(-len(quantities) // columns), columns, sharey=True, squeeze=False)
    figure.set_size_inches(max(2.75 * columns, 6), 0.7 + 2.2 * len(axes))
    for axis in axes.flat[len(quantities) :]:
        axis.remove()
    for axis, (name, (counts, value)) in zip(axes.flat, quantities.items(), strict=False):
        below = special.bdtr(np.arange(counts.sum() + 1), counts.sum(), 1 / len(counts))
        axis.axhspan(*np.searchsorted(below, [0.005, 0.995]), color="0.88")
        axis.stairs(counts, np.linspace(0, 100, len(counts) + 1), fill=True, alpha=0.7)
        axis.set(xlabel="rank of the truth", xlim=(0, 100))
        axis.set_title(f"{wrapped(name, 24)}: p = {value:.2g}", fontsize=10)
    axes[0, 0].set_ylabel("data sets")
    figure.suptitle("A right sampler's counts lie in the grey band 99 times in 100", fontsize=10)
