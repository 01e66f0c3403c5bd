"""A ranking of models, drawn on a given figure."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from .drawing_names import literal, wrapped
from .ranking import STRONG_ODDS, SURE, Row

_DOUBTED = "firebrick"


def ranking(figure: Any, table: Mapping[str, Row], verdict: str, warnings: int) -> None:
    rows = Row._make(np.array(list(table.values()), float).T)
    has_scores, doubted = np.isfinite(rows.loo).any(), np.equal(rows.trusted, 0)
    figure.set_size_inches(11, 1.9 + 0.4 * len(table))
    axes = figure.subplots(1, 5 if has_scores else 2, sharey=True)
    gaps = rows.log_evidence - np.fmax.reduce(rows.log_evidence)
    _dots(axes[0], "log evidence\nless the highest", gaps, rows.log_evidence_error, doubted)
    axes[0].axvspan(-np.log(STRONG_ODDS), 0, color="0.9", lw=0, zorder=0)
    _dots(axes[1], "probability", rows.probability, rows.probability_error, doubted)
    axes[1].set_xlim(-0.06, 1.06)
    if has_scores:
        unreliable = np.greater(rows.unreliable, 0)
        _dots(
            axes[2], "leave-one-out score\nless the highest", rows.loo_difference, rows.loo_difference_error, unreliable
        )
        _dots(axes[3], "CRPS\n(lower is better)", rows.crps)
        axes[3].set_xlim(0, 1.1 * np.nanmax(rows.crps, initial=0, where=np.isfinite(rows.crps)) or 1)
        _dots(axes[4], "data in the\n95% band (%)", np.multiply(rows.coverage, 100))
        axes[4].axvline(95, color="k", ls="--", lw=0.8)
        axes[4].set_xlim(min(88, np.nanmin(rows.coverage) * 100 - 2), 100.7)
    axes[0].set_yticks(range(len(table)), [wrapped(name, 24, 2) for name in table])
    axes[0].set_ylim(len(table) - 0.5, -0.5)
    figure.suptitle(literal(textwrap.fill(verdict, 120)), fontsize=11)
    key = f"Bars: {SURE} standard errors. Grey: odds within {STRONG_ODDS} to 1. Open dots: not to be trusted."
    note = f" The table has {warnings} warning{'s' * (warnings > 1)}." * bool(warnings)
    figure.supxlabel(key + note, fontsize=9, color=_DOUBTED if warnings else "k")


def _dots(axis: Any, label: str, values: Any, errors: Any = 0, doubted: Any = False) -> None:
    for place, (value, error, is_doubted) in enumerate(np.broadcast(values, errors, doubted)):
        style = {"color": _DOUBTED, "mfc": "w"} if is_doubted else {"color": "C0"}
        axis.errorbar(value, place, xerr=SURE * error if np.isfinite(error) else None, fmt="o", **style)
    axis.set_xlabel(label)
    axis.locator_params(axis="x", nbins=4)
    axis.grid(axis="y", color="0.93")
    axis.margins(x=0.08)
