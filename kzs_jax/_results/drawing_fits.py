"""The data beside their predictions, and the residuals, drawn on a given figure."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from .._base.coordinates import Coordinate
from . import drawing_residuals
from .drawing_names import elided, literal, tick_names, wrapped
from .fits import Fit
from .noise_advice import advice_on

_CLOSE_UP = 365
_MOST_VARIABLES, _MOST_COLUMNS, _MOST_TICKS = 6, 6, 25
_PANEL_HEIGHT, _INCHES_PER_CHARACTER = 2.2, 0.045
# The axis of data that have no labels or times. Nothing says that neighbours there are related.
_UNORDERED = "datum"
_MOST_RANKED, _MOST_GROUPS = 25, 12


class Panel(NamedTuple):
    """Some of a variable's flattened data, at `x`."""

    fit: Fit
    entries: Any
    x: Shaped[np.ndarray, " points"]
    xlabel: str
    ylabel: str
    title: str


def chosen_fits(fits: list[Fit], variables: Sequence[str] | None) -> list[Fit]:
    if variables is None:
        return fits[:_MOST_VARIABLES]
    by_name, wanted = {fit.name: fit for fit in fits}, [variables] if isinstance(variables, str) else variables
    if unknown := [name for name in wanted if name not in by_name]:
        known = f"Choose from {', '.join(list(by_name)[:10])}" if fits[0].name else "The data are one array"
        raise ValueError(f"There is no variable {unknown[0]!r}. {known}.")
    return [by_name[name] for name in wanted]


def _positions(coordinate: Coordinate, size: int) -> tuple[np.ndarray, str]:
    values, name = coordinate.values, coordinate.name or ""
    if values is None:
        return np.arange(size), name or _UNORDERED
    return (values / np.timedelta64(1, "D"), f"{name} (days)") if values.dtype.kind == "m" else (values, name)


def _series(fit: Fit, times: Any) -> list[tuple[np.ndarray, np.ndarray, str, str]]:
    """Each one's entries, positions, the name of those, and its own name. A labelled table has one for each column."""
    entries = np.arange(fit.data.size).reshape(fit.data.shape or 1)
    x, axis = None if times is None else np.asarray(times), fit.time_axis
    if x is not None and x.shape == (entries.size,):
        return [(entries.ravel(), x, "", "")]
    if x is not None and x.shape != (entries.shape[axis],):
        fix = f" of {fit.name!r}, as in times={{{fit.name!r}: ...}}" * bool(fit.name)
        raise ValueError(f"times has shape {x.shape}. Give one time for each of the {entries.size} data{fix}.")
    if x is None and not any(c.name or c.values is not None for c in fit.coordinates):
        return [(entries.ravel(), entries.ravel(), _UNORDERED, "")]
    x, xlabel = _positions(fit.coordinates[axis], entries.shape[axis]) if x is None else (x, "")
    others = [coordinate for index, coordinate in enumerate(fit.coordinates) if index != axis]
    rows = np.moveaxis(entries, axis, -1)

    def name(index: tuple[int, ...]) -> str:
        parts = [(c.name, i if c.values is None else c.values[i]) for c, i in zip(others, index, strict=True)]
        return ", ".join(f"{title} {value}" if title else str(value) for title, value in parts)

    return [(rows[index], x, xlabel, name(index)) for index in list(np.ndindex(rows.shape[:-1]))[:_MOST_COLUMNS]]


def panels_of(
    fits: list[Fit], variables: Sequence[str] | None, times: Any, label: str, period: str = ""
) -> list[Panel]:
    if isinstance(times, Mapping) and (unknown := set(times) - {fit.name for fit in fits}):
        raise ValueError(f"times has an entry for {unknown.pop()!r}, which is not a variable. Correct its name.")
    panels = []
    for fit in chosen_fits(fits, variables):
        own = times.get(fit.name) if isinstance(times, Mapping) else times
        series, scores = _series(fit, own), fit.scores
        title = f"{scores.coverage:.0%} of the data lie in the 95% band" if scores.size else "no data"
        if own is not None or series[0][1].dtype.kind == "M":
            title += f"; NSE {scores.nse:.3f}, KGE {scores.kge:.3f}"
        if (columns := fit.data.size // len(series[0][0])) > len(series):
            title += f"; the first {len(series)} of {columns:,} series are drawn"
        title = ": ".join(filter(None, [period, elided(fit.name, 60), title]))
        for entries, x, xlabel, name in series:
            order = np.arange(len(x)) if x.dtype.kind in "UO" else np.argsort(x, kind="stable")
            ylabel = "\n".join(wrapped(part, 26, 2) for part in (fit.name or label, name) if part)
            panels.append(Panel(fit, entries[order], x[order], xlabel, ylabel, title))
            title = ""
    if len(panels) == 1 and len(panels[0].x) > 2 * _CLOSE_UP and not period:
        whole = panels[0]
        end = np.flatnonzero(np.isfinite(whole.fit.data.ravel()[whole.entries])).max(initial=0) + 1
        span = slice(max(end - _CLOSE_UP, 0), end)
        panels.append(whole._replace(entries=whole.entries[span], x=whole.x[span], title=""))
    return panels


def height_of(panels: list[Panel]) -> float:
    named = [tick_names(panel.x.tolist())[0] for panel in panels if panel.x.dtype.kind == "U"]
    return 0.6 + _PANEL_HEIGHT * len(panels) + _INCHES_PER_CHARACTER * sum(max(map(len, names)) for names in named)


def bands(figure: Any, panels: list[Panel]) -> None:
    axes = figure.subplots(len(panels), 1, squeeze=False)[:, 0]
    for axis, (fit, entries, x, xlabel, ylabel, title) in zip(axes, panels, strict=True):
        model, new = (band.reshape(3, -1)[:, entries] for band in (fit.model_band, fit.data_band))
        if is_named := x.dtype.kind == "U":
            ticks = np.arange(0, len(x), -(-len(x) // _MOST_TICKS))
            names, pattern = tick_names(x.tolist())
            names, xlabel = [literal(names[tick]) for tick in ticks], " ".join(filter(None, [xlabel, pattern]))
            is_crowded = len(names) * max(map(len, names)) > 100
            axis.set_xticks(ticks, names, **({"rotation": 40, "ha": "right", "fontsize": 8} if is_crowded else {}))
            x = np.arange(len(x))
        is_apart = is_named or xlabel == _UNORDERED or len(x) == 1
        for band, alpha, label in ((new, 0.25, "95% of new observations"), (model, 0.7, "95% of the model")):
            if is_apart:
                width = np.clip(400 / len(x), 1, 12)
                axis.vlines(x, band[0], band[2], color="C0", alpha=alpha, lw=width, label=label)
            else:
                axis.fill_between(x, band[0], band[2], color="C0", alpha=alpha, lw=0, label=label)
        axis.plot(x, model[1], "_" if is_apart else "-", color="C0", lw=0.6, ms=np.clip(400 / len(x), 1, 6))
        axis.plot(x, fit.data.ravel()[entries], "k.", ms=np.clip(600 / len(x), 0.7, 5), label="observed")
        axis.set(xlabel=literal(xlabel), ylabel=ylabel, title=literal(title))
        if x.dtype.kind == "M":
            axis.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
        elif len(x) == 1 and not is_named:
            axis.set_xticks(x)
    low, high = axes[0].get_ylim()
    axes[0].set_ylim(low, high + 0.2 * (high - low))
    axes[0].legend(frameon=False, loc="upper right", ncols=3, fontsize=9, markerscale=2)


def residuals(figure: Any, fits: list[Fit]) -> None:
    """The dots are one draw's, since an average over draws would scatter less than the noise does."""
    is_alone = len(fits) == 1
    figure.set_size_inches((11, 6.5) if is_alone else (13, 0.3 + 3.1 * len(fits)))
    for part, fit in zip(figure.subfigures(len(fits), squeeze=False)[:, 0], fits, strict=True):
        axes = part.subplot_mosaic("TTT;PAQ" if is_alone else "TPAQ")
        seen, along = np.isfinite(fit.data), fit.time_axis
        rows, sound, predictions = map(fit.finite, (fit.residuals, fit.sound_residuals, fit.predictions))
        times, name = _times(fit)
        for key, x, xlabel in (("T", times, name), ("P", predictions[len(rows) // 2], "prediction")):
            drawing_residuals.against(axes[key], x[seen], rows[len(rows) // 2][seen], sound[:, seen])
            axes[key].set(
                xlabel=literal(xlabel), ylabel=wrapped("residual" + f" of {fit.name}" * bool(fit.name), 30, 2)
            )
        if times.dtype.kind == "M":
            axes["T"].xaxis.set_major_locator(dates := AutoDateLocator(minticks=3, maxticks=12 if is_alone else 6))
            axes["T"].xaxis.set_major_formatter(ConciseDateFormatter(dates))
        drawing_residuals.autocorrelations(axes["A"], rows, sound, along)
        drawing_residuals.quantiles(axes["Q"], rows[:, seen], sound[:, seen])
        lines = advice_on(dataclasses.replace(fit, name=elided(fit.name, 60)))
        part.suptitle("\n".join(wrapped(line, 130) for line in lines if line), x=0.01, ha="left", fontsize=10.5)


def _times(fit: Fit) -> tuple[np.ndarray, str]:
    """Of each datum, with their name."""
    shape = fit.data.shape or (1,)
    size = shape[fit.time_axis]
    x, name = _positions(fit.coordinates[fit.time_axis], size) if fit.coordinates else (np.arange(size), _UNORDERED)
    x = np.arange(size) if x.dtype.kind in "UO" else x
    return x[np.indices(shape)[fit.time_axis]].reshape(fit.data.shape), name or (
        "date" if x.dtype.kind == "M" else _UNORDERED
    )


def ranked_residuals(figure: Any, fits: list[Fit]) -> None:
    """For named data in no order: the largest residuals by name, and the misfit of the worst variables."""
    names = np.concatenate([fit.coordinates[0].values for fit in fits])
    low, middle, high = np.quantile(np.hstack([fit.residuals for fit in fits]), [0.05, 0.5, 0.95], axis=0)
    worst, fits = np.argsort(-np.abs(middle))[:_MOST_RANKED], fits[:_MOST_GROUPS]
    heights = [1 + 0.2 * len(worst), 1 + 0.2 * len(fits)]
    figure.set_size_inches(11, sum(heights))
    by_name, by_group = figure.subplots(2, 1, height_ratios=heights)
    by_name.axvspan(-2, 2, color="0.92", lw=0)
    by_name.axvline(0, color="k", lw=0.8)
    by_name.hlines(range(len(worst)), low[worst], high[worst], lw=3, alpha=0.5)
    by_name.plot(middle[worst], range(len(worst)), "o", ms=4)
    by_name.set(
        title=f"The largest {len(worst)} of {len(names):,} residuals: median and 90% of the draws",
        xlabel="measured less modelled, in noise sds",
    )
    by_group.barh(range(len(fits)), [np.sqrt(np.mean(fit.residuals**2)) for fit in fits], 0.6)
    by_group.axvline(1, color="k", ls="--", lw=0.8)
    by_group.set(xlabel="misfit of each group; a good fit has 1")
    for axis, labels in ((by_name, names[worst]), (by_group, [fit.name for fit in fits])):
        axis.set_yticks(range(len(labels)), [literal(elided(label, 70)) for label in labels], fontsize=8)
        axis.set_ylim(len(labels) - 0.4, -0.6)
