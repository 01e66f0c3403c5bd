"""Each right peer's seconds over ours, on every problem."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .catalogue import MIN_ESS, SAMPLERS, Row
from .report import by_problem, medians, seconds

_MARKERS = "osD^v<>PX*"


def draw_leads(rows: list[Row], path: Path) -> None:
    problems, figure = by_problem(rows), Figure(figsize=(11, 5.2), layout="constrained")
    for axes, compiling in zip(figure.subplots(1, 2, sharey=True), (True, False), strict=True):
        ratios = [_ratios(group, compiling) for group in problems.values()]
        for index, (name, entry) in enumerate(SAMPLERS.items()):
            if points := [(found[name], place) for place, found in enumerate(ratios) if name in found]:
                style = {"color": f"C{index}", "marker": _MARKERS[index % 9], "linestyle": "", "alpha": 0.85}
                axes.plot(*zip(*points, strict=True), label=entry.label if compiling else None, **style)
        shown = [ratio for found in ratios for ratio in found.values()]
        least, most = min([1, *shown]) / 1.5, max([1, *shown]) * 1.5
        axes.axvspan(least, 1, color="C3", alpha=0.08, linewidth=0)
        axes.axvline(1, color="black", linewidth=1)
        axes.set(xscale="log", xlim=(least, most), xlabel="The peer's seconds over those of kzs.infer")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}×")
        axes.set_yticks(range(len(problems)), list(problems))
        axes.set_ylim(max(len(problems), 1) - 0.5, -0.5)
        axes.set_title("With compiling" if compiling else "Without compiling", fontsize=11)
        axes.grid(alpha=0.3)
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"Time to a right answer with ESS {MIN_ESS}. We lose in the shade.")
    figure.savefig(path, dpi=110)


def _ratios(rows: list[Row], compiling: bool) -> dict[str, float]:
    times = {row["sampler"]: seconds(row, compiling) for row in medians(rows, compiling) if row["status"] == "right"}
    return {name: time / times["infer"] for name, time in times.items() if name != "infer" and "infer" in times}
