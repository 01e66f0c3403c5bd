"""Sections 3.2 and 3.3: Figures 5 to 10."""

from typing import Any

import jax
import numpy as np
from matplotlib.patches import Rectangle

import kzs_jax as kzs
from kzs_models import cases

from ..problems import plume_log_density, runs_to_fit
from .deck import CORR_LENGTH, DECK, published_plume
from .drawing import COLOURS, PAIR, grid, history, traces
from .runs import Runs

# Where both of the paper's runs on the plume end.
_PAPER_LOG_DENSITY = 220


def _late_fields(case: kzs.Case, result: kzs.Result) -> np.ndarray:
    """About 500 fields from the last eighth of the draws."""

    def late(leaf: np.ndarray) -> np.ndarray:
        return leaf[:, np.linspace(7 * (leaf.shape[1] - 1) // 8, leaf.shape[1] - 1, 25).astype(int)].reshape(
            -1, *leaf.shape[2:]
        )

    return np.asarray(jax.vmap(case.field)(jax.tree.map(late, result.draws)))


def _show(axis: Any, values: np.ndarray, title: str, like: np.ndarray, cmap: str = "viridis") -> None:
    image = axis.imshow(values, origin="lower", aspect="auto", vmin=like.min(), vmax=like.max(), cmap=cmap)
    axis.set(title=title, xticks=[], yticks=[])
    axis.figure.colorbar(image, ax=axis)


def _chains_by_runs(axis: Any, result: kzs.Result, values: np.ndarray, name: str) -> None:
    every, thin = 1 + values.shape[1] // 2000, len(result.evaluation_trace) // values.shape[1]
    axis.plot(
        result.evaluation_trace[thin - 1 :: thin][::every], values[:, ::every].T, color=COLOURS[name], lw=0.5, alpha=0.5
    )[0].set_label(name)


def aquifer(runs: Runs) -> None:
    case = cases.aquifer()
    found = {
        name: [runs.get(f"aquifer-{name}", case.problem, sampler, key, 20, 4000, thin=10) for key in range(runs.seeds)]
        for name, sampler in PAIR.items()
    }
    for name, results in found.items():
        print(f"  {name}: runs to misfit 1.2 {[runs_to_fit(result) for result in results]}")
        print(f"  {name}: largest R-hat {[result.rhat.max().round(2).item() for result in results]}")
    truth = np.asarray(case.field(case.truth))
    fields = {"truth": truth} | {name: _late_fields(case, results[0]).mean(axis=0) for name, results in found.items()}
    figure, axes = grid(3, 3)
    for column, (name, layers) in zip(axes.T, fields.items(), strict=True):
        for layer, axis in enumerate(column):
            _show(axis, layers[layer], f"{name}, layer {layer + 1}", truth[layer])
    runs.save(figure, "figure_09")

    figure, axes = grid(1, 1, 3.5)
    for name, results in found.items():
        _chains_by_runs(axes[0, 0], results[0], 0.01 * results[0].misfit, name)
    axes[0, 0].axhline(0.01, color="k", ls="--", lw=1)
    axes[0, 0].set(xlabel="model runs", ylabel="RMSE of the heads (m)", xscale="log", yscale="log")
    axes[0, 0].legend()
    runs.save(figure, "figure_10")


def _domain(runs: Runs, case: kzs.Case) -> None:
    figure, axes = grid(1, 1, 4.6)
    axis = axes[0, 0]
    axis.add_patch(Rectangle((3, 4), 2, 2, color="C3", alpha=0.3, label="where the source may be"))
    axis.plot(*case.problem.forward.wells.T, "o", label="wells")
    axis.set(xlim=(0, 20), ylim=(0, 10), aspect="equal", title="no flow", xlabel="x (no flow)", ylabel="y (head 12)")
    axis.secondary_yaxis("right").set(ylabel="head 11", yticks=[])
    axis.legend()
    runs.save(figure, "figure_05")


def _plume_runs(runs: Runs, label: str, case: kzs.Case, samplers: dict[str, Any]) -> dict[str, kzs.Result]:
    found, climbs = {}, {}
    for (name, sampler), count in zip(samplers.items(), (100_000, runs.plume_zs), strict=True):
        thin = max(count // 20_000, 1)
        result = runs.get(f"plume-{label}-{name}-{count}", case.problem, sampler, 0, 20, count // 20, thin=thin)
        densities = plume_log_density(result)
        found[name], climbs[name] = result, np.median(densities, axis=0)
        end = np.quantile(densities[:, -1], [0, 0.5, 1]).round()
        print(f"  {name}: after {result.evaluations} runs, least, median and most log density {end}")
        rhat = max(map(np.max, jax.tree.leaves(result.rhat)))
        print(f"  {name}: median misfit {np.median(result.misfit[:, -1]):.2f}, largest R-hat {rhat:.2f}")
    for level in (_PAPER_LOG_DENSITY, climbs["DreamZS"][-1]):
        for name, climb in climbs.items():
            if (above := np.flatnonzero(climb >= level)).size:
                spent = found[name].evaluations * (above[0] + 1) / len(climb)
                print(f"  {name}: the median chain reaches log density {level:.0f} after {spent:.0f} runs")
    return found


def rough_plume(runs: Runs) -> None:
    """The harder case, with the correlation lengths of the paper's text. Both samplers keep to normal coordinates."""
    _plume_runs(
        runs, "rough", cases.plume(), {"DreamKZS": kzs.DreamKZS(own_units=0), "DreamZS": kzs.DreamZS(own_units=0)}
    )


def plume(runs: Runs) -> None:
    """One seed, since the paper gives DREAM(ZS) a million runs."""
    if DECK.exists():
        label, case = "published", published_plume()
    else:
        print(f"  {DECK.name} is not in KZS_PUBLISHED, so the field and the noise are drawn afresh.")
        label, case = "drawn", cases.plume(corr_length=CORR_LENGTH)
    _domain(runs, case)
    found = _plume_runs(runs, label, case, PAIR)
    figure, axes = grid(8, 2, 1.15, sharex="col", sharey="row")
    for column, (name, result) in zip(axes.T, found.items(), strict=True):
        sources = [(part, history(result, part), case.truth[part]) for part in ("x_s", "y_s")]
        rates = [(f"s_{i + 1}", history(result, "rates")[..., i], case.truth["rates"][i]) for i in range(6)]
        for axis, (label, values, truth) in zip(column, sources + rates, strict=True):
            traces(axis, result, values, truth, label)
        column[0].set_title(name)
        column[-1].set_xlabel("model runs")
    runs.save(figure, "figure_06")

    figure, axes = grid(1, 1, 3.5)
    for name, result in found.items():
        _chains_by_runs(axes[0, 0], result, plume_log_density(result), name)
    axes[0, 0].axhline(_PAPER_LOG_DENSITY, color="k", ls="--", lw=1, label="where the paper's runs end")
    axes[0, 0].set_yscale("symlog", linthresh=1000)
    axes[0, 0].set(
        xlabel="model runs", ylabel="log density", xscale="log", ylim=(None, 1000), yticks=[-1e7, -1e5, -1e3, 0]
    )
    axes[0, 0].legend()
    runs.save(figure, "figure_07")

    truth = np.asarray(case.field(case.truth))
    figure, axes = grid(3, 2)
    _show(axes[0, 0], truth, "true ln K", truth)
    axes[0, 1].axis("off")
    for column, (name, result) in zip(axes.T, found.items(), strict=True):
        fields = _late_fields(case, result)
        _show(column[1], fields.mean(axis=0), f"{name}: mean", truth)
        _show(column[2], fields.std(axis=0), f"{name}: sd", np.array([0, 1]), "magma")
    runs.save(figure, "figure_08")
