"""Refitting what a run has learned to its draws, and choosing the proposal that lies closest to them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import isotonic_regression
from scipy.special import softmax

from ..._base.arrays import joined, take
from ..._base.compiling import quick
from ..._base.reading import float_type
from ..._geometry.mixture_em import Rows, log_density, of_full_rank, typed
from ...moves._mixture import Mixture
from ..bridge_mixture import MOST_PARAMETERS, closest_mixture
from .draws import Draws
from .learned import Chart, Proposal, one_component, roots, with_shapes

_FOLDS = 4
# With fewer distinct draws a component keeps its shape, and with more parameters than the second it keeps its widths.
_LEAST_DRAWS, _MOST_FOR_COVARIANCE = 4 * _FOLDS, 1024
# A mixture of more components than this follows valleys, and has been fitted to far more points than the draws.
_MOST_RESHAPED = 8
# The weights that a mixture came with count as so many draws. They keep a light mode that the draws slight.
_PRIOR_DRAWS = 30
_CLUSTERED_DRAWS = 2048
Fit = Callable[[Rows, Int[np.ndarray, " points"]], Mixture]


def closest(learned: list[Proposal], draws: Draws) -> Proposal:
    """Each is fitted to most of the draws, and judged by its density at the rest. The best is fitted to all."""
    count, k = draws.positions.shape
    fits: list[tuple[Chart, Fit]] = [(Chart(), _by_group)]
    for chart, mixture in learned:
        fits.append((chart, functools.partial(_reweighted, mixture)))
        if len(mixture.modes) <= _MOST_RESHAPED:
            fits.append((chart, functools.partial(_reshaped, mixture)))
    if k <= MOST_PARAMETERS and all(len(mixture.modes) <= _MOST_RESHAPED for _, mixture in learned):
        fits.append((Chart(), _clustered))
    scores, most = [], count - max(count // _FOLDS, 1)
    for chart, fit in fits:
        points, log_volumes = chart.points(draws.positions)
        try:
            mixture = fit(points[:most], draws.groups[:most])
            scores.append(np.mean(log_density(mixture, points[most:]) - log_volumes[most:]))
        except np.linalg.LinAlgError:  # Draws that were rounded onto a bound may lie outside a chart.
            scores.append(np.nan)
    chart, fit = fits[np.nan_to_num(scores, nan=-np.inf).argmax()]
    return Proposal(chart, fit(chart.points(draws.positions)[0], draws.groups))


def scaled(mixture: Mixture, components: Int[np.ndarray, " points"], exponent: int, rows: Any) -> Any:
    """Each row by its own component's sds, to that power."""
    found = np.empty_like(rows)
    for number in np.unique(components):
        own, directions, sds = components == number, mixture.directions[number], mixture.sds[number]
        found[own] = rows[own] + rows[own] @ directions.T * (sds**exponent - 1) @ directions
    return found


def _reweighted(mixture: Mixture, points: Rows, _: object = None) -> Mixture:
    counts = softmax(mixture.log_densities(points), axis=1).sum(axis=0) + _PRIOR_DRAWS * softmax(mixture.log_weights)
    return mixture._replace(log_weights=np.log(counts / counts.sum()))


def _reshaped(mixture: Mixture, points: Rows, _: object = None) -> Mixture:
    owners = mixture.log_densities(points).argmax(axis=1)
    parts = [_refitted(take(mixture, [number]), points[owners == number]) for number in range(len(mixture.modes))]
    return _reweighted(_joined(parts), points)


def _by_group(points: Rows, groups: Int[np.ndarray, " points"]) -> Mixture:
    """One component for each of the largest groups, and one for all the other draws."""
    k, sizes = points.shape[1], np.bincount(groups)
    largest = [group for group in np.argsort(-sizes)[: 4 * _MOST_RESHAPED] if sizes[group] > _LEAST_DRAWS + 4 * k]
    members = [groups == group for group in largest] + [~np.isin(groups, largest)]
    members = [own if own.sum() > _LEAST_DRAWS + 4 * k else np.ones_like(own) for own in members if own.any()]
    parts = [_refitted(one_component(np.zeros(k)), points[own]) for own in members]
    return _reweighted(_joined(parts), points)


def _clustered(points: Rows, _: object = None) -> Mixture:
    """As `log_evidence` does. One number of rows serves all draws, so that it compiles once."""
    centre, sds = points.mean(axis=0), points.std(axis=0)
    rows = ((points - centre) / sds)[np.linspace(0, len(points) - 1, _CLUSTERED_DRAWS).astype(int)].astype(float_type())
    most = _CLUSTERED_DRAWS - _CLUSTERED_DRAWS // _FOLDS
    found = typed(_closest_mixture(rows[:most], rows[most:]), float)
    return _reweighted(with_shapes(found, centre + found.centres * sds, roots(found) * sds), points)


_closest_mixture = quick(closest_mixture)


def _joined(parts: list[Mixture]) -> Mixture:
    return joined(parts if len({part.sds.size for part in parts}) == 1 else list(map(of_full_rank, parts)))


def _refitted(component: Mixture, points: Rows) -> Mixture:
    """It changes only as far as parts of the draws agree, so correlated draws do not pass for many.

    Where the draws are too few for a whole covariance, only the informed directions get one.
    """
    (count, k), directions = points.shape, np.asarray(component.directions[0])
    if (distinct := len(np.unique(points[:, 0]))) < _LEAST_DRAWS:
        return component
    first, most = np.zeros(max(count, k), int), min(distinct / 2, _MOST_FOR_COVARIANCE)
    white = scaled(component, first[:count], -1, points - component.centres)
    along = white @ directions.T
    mean = _shrunk_mean(along) @ directions + _shrunk_mean(white - along @ directions)
    centres = component.centres + scaled(component, first[:1], 1, mean[None])
    if k <= most:
        return with_shapes(component, centres, scaled(component, first[:k], 1, _covariance_root(white - mean))[None])
    if 0 < len(directions) <= most:
        return with_shapes(component, centres, _covariance_root(along - directions @ mean) @ roots(component))
    return component._replace(centres=centres)


def _shrunk_mean(rows: Rows) -> Float[np.ndarray, " k"]:
    """Towards zero, as far as the means of the two halves disagree."""
    mean, (first, second) = rows.mean(axis=0), (half.mean(axis=0) for half in np.array_split(rows, 2))
    return mean * np.clip(first @ second / max(mean @ mean, np.finfo(float).tiny), 0, 1)


def _covariance_root(offsets: Rows) -> Float[np.ndarray, "k k"]:
    """The sample's axes, with the variances that left-out draws have along the like axes of the rest."""
    scatters = [part.T @ part for part in np.array_split(offsets, _FOLDS)]
    whole, variances = sum(scatters), 0
    for scatter in scatters:
        axes = np.linalg.eigh(whole - scatter)[1]
        variances += np.sum(axes * (scatter @ axes), axis=0) / len(offsets)
    variances = isotonic_regression(variances).x
    return np.sqrt(np.maximum(variances, np.finfo(float).eps * variances[-1]))[:, None] * np.linalg.eigh(whole)[1].T
