"""The panels of the residual checks. Each grey band holds 95% of what data simulated from the fitted model give."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from .residuals import autocorrelation

_MOST_LAGS, _MOST_POINTS, _MOST_GROUPS, _LEAST_GROUP = 40, 20_000, 20, 25
_BAND: dict[str, Any] = {"color": "0.88", "lw": 0}


def _dot_size(count: int) -> float:
    return float(np.clip(60 / np.sqrt(max(count, 1)), 1.5, 6))


def against(axis: Any, x: np.ndarray, residuals: np.ndarray, sound: np.ndarray) -> None:
    """One draw's residuals, with the mean of each group of neighbours."""
    step = max(1, len(x) // _MOST_POINTS)
    axis.plot(x[::step], residuals[::step], ".", ms=_dot_size(len(x)))
    axis.axhline(0, color="k", lw=0.8)
    if (count := min(len(x) // _LEAST_GROUP, _MOST_GROUPS)) < 2:
        for level in np.quantile(sound, [0.025, 0.975]) if sound.size else ():
            axis.axhline(level, color="k", ls="--", lw=0.8)
        return
    groups = np.array_split(order := np.argsort(x, kind="stable"), count)
    edges = x[[group[0] for group in groups] + [order[-1]]]
    low, high = np.transpose([np.quantile(sound[:, group], [0.025, 0.975]) for group in [*groups, groups[-1]]])
    axis.fill_between(edges, low, high, step="post", zorder=0, **_BAND)
    middles = x[[group[len(group) // 2] for group in groups]]
    axis.plot(middles, [residuals[group].mean() for group in groups], color="C1", lw=1.5)


def autocorrelations(axis: Any, rows: np.ndarray, sound: np.ndarray, along: int) -> None:
    axis.set(xlabel="lag", ylabel="autocorrelation", ylim=(-1, 1))
    lags = np.arange(1, min(_MOST_LAGS, rows.shape[along + 1] // 2 if rows.ndim > 1 else 0) + 1)
    found = [autocorrelation(rows[:: max(1, len(rows) // 20)], along, lag) for lag in lags]
    if not any(pairs for _, pairs in found):
        axis.text(0.5, 0.5, "too few data", ha="center", transform=axis.transAxes)
        return
    sound = sound[: max(40, 50 * _MOST_POINTS // sound[0].size)]
    low, high = np.quantile([autocorrelation(sound, along, lag)[0] for lag in lags], [0.025, 0.975], axis=1)
    axis.bar(lags, high - low, 1, low, label="95% by chance", **_BAND)
    axis.bar(lags, [np.median(values) for values, _ in found], 0.6)
    axis.axhline(0, color="k", lw=0.8)
    axis.locator_params(axis="x", integer=True)
    axis.legend(frameon=False, fontsize=9, loc="lower right")


def quantiles(axis: Any, rows: np.ndarray, sound: np.ndarray) -> None:
    """Against those of simulated data, since the residuals of counts or of heavy tails are not normal."""
    axis.set(xlabel="quantile under the noise model", ylabel="residual quantile")
    if not (count := rows.shape[1]):
        return
    normal = ndtri((np.arange(count) + 0.5) / count)
    # Even steps in the normal quantile keep every point of the tails.
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 2000)))
    low, expected, high = np.quantile(np.sort(sound, axis=1)[:, shown], [0.025, 0.5, 0.975], axis=0, method="nearest")
    axis.fill_between(expected, low, high, label="95% by chance", **_BAND)
    axis.plot(expected, np.median(np.sort(rows, axis=1)[:, shown], axis=0), ".", ms=max(_dot_size(count), 3))
    axis.axline((0, 0), slope=1, color="k", lw=0.8)
    axis.legend(frameon=False, fontsize=9, loc="lower right")
