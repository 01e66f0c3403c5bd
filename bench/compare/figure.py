"""The scaling with k on the linear problem."""

import math
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from .catalogue import LINEAR_SIZES, MIN_ESS, SAMPLERS, Row
from .report import seconds

_PANELS: dict[str, Callable[[Row], float]] = {
    "Seconds, without compiling": lambda row: seconds(row, False),
    "Seconds, with compiling": lambda row: seconds(row, True),
    "Model runs and derivative passes": lambda row: row["model_runs"] + row["derivative_passes"],
}
_LINE_STYLES = {"ours": "-", "peer": "--"}
_MARKERS = "osD^v<>PX*"


def draw_scaling(rows: list[Row], path: Path) -> None:
    rows = [row for row in rows if row["problem"] in LINEAR_SIZES]
    found = {(row["sampler"], LINEAR_SIZES[row["problem"]]): row for row in rows if row["status"] == "converged"}
    sizes = sorted({LINEAR_SIZES[row["problem"]] for row in rows})
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    for axes, (title, cost) in zip(figure.subplots(1, len(_PANELS)), _PANELS.items(), strict=True):
        # Limits first, since a logarithmic axis with no point has none of its own.
        shown = [cost(row) for row in found.values()] or [1]
        axes.set(xlim=(sizes[0] / 2, sizes[-1] * 2), ylim=(min(shown) / 2, max(shown) * 2))
        axes.set(xscale="log", yscale="log", xlabel="Parameters, k")
        axes.set_title(title, fontsize=11)
        axes.set_xticks(sizes, [f"{k:,}" for k in sizes])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.grid(alpha=0.3)
        for index, (name, entry) in enumerate(SAMPLERS.items()):
            if any((name, k) in found for k in sizes):
                axes.plot(
                    sizes,
                    [cost(found[name, k]) if (name, k) in found else math.nan for k in sizes],
                    color=f"C{index}",
                    marker=_MARKERS[index % len(_MARKERS)],
                    linestyle=_LINE_STYLES[entry.role],
                    linewidth=2.2 if entry.role == "ours" else 1.3,
                    label=entry.label,
                )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(f"The cost of min ESS {MIN_ESS} on the linear problem. Runs that did not converge are left out.")
    figure.savefig(path, dpi=130)
