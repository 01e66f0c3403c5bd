"""Error against runs and against batches, on the aquifer and without derivatives."""

import functools
import json
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import kzs_jax as kzs
from kzs_jax._problem.model.target import point_at

from ..compare.samplers.smoother import ASSIMILATIONS, smoothed
from ..problems import published_aquifer
from ..published import PUBLISHED

BATCH = 1000
_CAPS = (2_000, 4_000, 6_000, None)
_MEMBERS = (250, 500, 1000, 2000, 4000)
_GENERATIONS = (100, 200, 400, 800, 1400, 2000, 3000, 4000)
# Each is model runs, batches and the error.
Curve = list[tuple[int, int, float]]


def _curves() -> dict[str, Curve]:
    problem, (mean, sd) = published_aquifer(PUBLISHED / "aquifer_posterior.npz")

    def error(draws: np.ndarray) -> float:
        return float(np.sqrt(np.mean(((np.reshape(draws, (-1, len(mean))).mean(axis=0) - mean) / sd) ** 2)))

    def inferred(cap: int | None) -> tuple[int, int, float]:
        result = kzs.infer(problem, 0, derivatives=False, batch=BATCH, max_evaluations=cap, progress=False)
        return result.evaluations, result.batches, error(result.draws)

    def sampled(sampler: kzs.ExactKalman | kzs.DreamKZS) -> Curve:
        """By the later half of the chains so far, warm-up included. A generation is taken as one batch."""
        result = kzs.sample(problem, 0, sampler, keep_warmup=True, progress=False)
        states, runs = np.concatenate([result.warmup_draws, result.draws], axis=1), result.evaluation_trace
        return [(int(runs[end - 1]), end, error(states[:, end // 2 : end])) for end in _GENERATIONS]

    smooth = functools.partial(smoothed, functools.partial(point_at, problem), problem.size)
    return {
        "kzs.infer": [inferred(cap) for cap in _CAPS],
        "ES-MDA": [(n * ASSIMILATIONS, -(-n // BATCH) * ASSIMILATIONS, error(np.asarray(smooth(n)))) for n in _MEMBERS],
        "ExactKalman": sampled(kzs.ExactKalman()),
        "DreamKZS": sampled(kzs.DreamKZS()),
    }


def draw(folder: Path) -> None:
    if not (kept := folder / "curves.json").exists():
        with warnings.catch_warnings(action="ignore", category=kzs.ConvergenceWarning):
            kept.write_text(json.dumps(_curves()), encoding="utf-8")
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for (name, curve), marker in zip(json.loads(kept.read_text(encoding="utf-8")).items(), "os^v", strict=True):
        *costs, errors = np.array(curve).T
        for panel, cost in zip(panels, costs, strict=True):
            panel.loglog(cost, errors, marker=marker, markersize=4, label=name)
    for panel, label in zip(panels, ("Model runs", "Batches that wait for one another"), strict=True):
        panel.set(xlabel=label)
        panel.grid(alpha=0.3)
        panel.xaxis.set(major_formatter="{x:,.0f}", minor_formatter=NullFormatter())
    ticks = [0.03, 0.1, 0.3, 1]
    panels[0].set(ylabel="RMS error of the means (posterior sds)", yticks=ticks, yticklabels=ticks)
    panels[0].set_xticks([2_000, 5_000, 10_000, 20_000, 50_000])
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle("The 120-parameter aquifer, without derivatives")
    figure.savefig(path := folder / "slow_simulator.png", dpi=110)
    print(f"Wrote {path}")
