"""What is wrong with a variable's residuals, if anything.

Each statistic is set against its values on data that were simulated from the fitted model, so one set of tests serves
every noise model. One fault passes for another: correlation looks like a trend, and a growing spread like heavy tails.
So each fault that is found is taken out before the next is looked for.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import legvander
from scipy.special import ndtri

from .fits import Fit

Rows = Float[np.ndarray, "draws series time"]
Values = Float[np.ndarray, " draws"]
FEWEST_DATA = 20
# A fault must be beyond chance by so many standard errors, and by the second number at each of the later lags.
_SURE, _SURE_OF_LAG = 3.5, 4
_MOST_LAGS, _OWN_DRAWS, _MOST_VALUES = 24, 9, 2**21


class Faults(NamedTuple):
    """Each is the excess over a sound fit's, and zero unless it is beyond chance and large enough to matter."""

    pattern: float = 0
    """The share of their variance that follows a curve in the prediction or in time."""
    partials: tuple[float, ...] = ()
    """Their partial autocorrelations, up to the last that stands out."""
    growth: float = 0
    """The rank correlation of their size with the prediction."""
    drift: float = 0
    """The same, with time."""
    skew: float = 0
    tails: float = 0
    """In L-kurtosis."""
    size: float = 0
    """As a share of a sound fit's RMS."""


def _shares(rows: np.ndarray) -> np.ndarray:
    """Each value's rank in its row, from 0 to 1. Ties share one, and NaN stays."""
    flat = rows.reshape(len(rows), -1)
    shares = np.empty(flat.shape)
    for share, row, ranked in zip(shares, flat, np.sort(flat), strict=True):
        share[:] = (np.searchsorted(ranked, row) + np.searchsorted(ranked, row, "right")) / 2
    shares /= np.maximum(np.isfinite(flat).sum(axis=1, keepdims=True), 1)
    return np.where(np.isnan(rows), np.nan, shares.reshape(rows.shape))


def _seen(rows: Rows) -> Float[np.ndarray, "draws data"]:
    return rows[:, np.isfinite(rows[0])]


def _delayed(rows: Rows) -> Rows:
    return np.concatenate([np.full_like(rows[..., :1], np.nan), rows[..., :-1]], axis=-1)


def _lattice(rows: Rows) -> Iterator[tuple[Values, Values]]:
    """Burg's partial autocorrelations, with standard errors that allow for an uneven spread. Gaps break the pairs."""
    forward = backward = ndtri(_shares(rows))
    for _ in range(min(_MOST_LAGS, max(rows.shape[-1] // 4, 1))):
        backward = _delayed(backward)
        products, squares = _seen(forward * backward), _seen((forward**2 + backward**2) / 2).sum(axis=1)
        if products.shape[1] < FEWEST_DATA - 1 or not squares.all():
            return
        partial = products.sum(axis=1) / squares
        yield partial, products.std(axis=1) * products.shape[1] ** 0.5 / squares
        forward, backward = forward - partial[:, None, None] * backward, backward - partial[:, None, None] * forward


def _partials(own: Rows, sound: Rows) -> tuple[float, ...]:
    found, order = [], 0
    for lag, ((partial, error), (usual, _)) in enumerate(zip(_lattice(own), _lattice(sound), strict=False), 1):
        found.append(float(np.median(partial) - np.median(usual)))
        if abs(found[-1]) > max(0.15, (_SURE if lag == 1 else _SURE_OF_LAG) * np.median(error)):
            order = lag
    return tuple(found[:order])


def _innovations(rows: Rows, partials: tuple[float, ...]) -> Rows:
    forward = backward = rows
    for partial in partials:
        backward = _delayed(backward)
        forward, backward = forward - partial * backward, backward - partial * forward
    return forward


def _excess(statistic: Callable[[Rows], Values], own: Rows, sound: Rows, least: float) -> float:
    """`own` may have fewer data, since the innovations after a gap are unknown."""
    usual = statistic(sound)
    excess = float(np.median(statistic(own)) - np.median(usual))
    error = usual.std() * (np.isfinite(sound[0]).sum() / np.isfinite(own[0]).sum()) ** 0.5
    return excess if abs(excess) > max(least, _SURE * error) else 0.0


def _curve(rows: Rows, curves: Rows) -> tuple[Values, Rows]:
    """The root of a robust χ² for the weights of the `curves`, and what they fit."""
    seen = np.isfinite(rows[0])
    values, others = rows[:, seen], curves[:, seen].T
    values, others = values - values.mean(axis=1, keepdims=True), others - others.mean(axis=0)
    scores = values @ others
    spreads = np.linalg.pinv(np.einsum("dn,ni,nj->dij", values**2, others, others, optimize=True), 1e-9, True)
    weights = np.linalg.lstsq(others, values.T, rcond=1e-5)[0]
    return np.einsum("di,dij,dj->d", scores, spreads, scores) ** 0.5, np.tensordot(weights.T, curves, 1)


def _pattern(own: Rows, sound: Rows, level: Rows, time: Rows) -> float:
    each = [legvander(2 * shares[0] - 1, degree)[..., 1:] for shares, degree in ((level, 3), (time, 2))]
    curves = np.moveaxis(np.concatenate(each, axis=-1), -1, 0)
    fitted = _curve(own, curves)[1]
    partials, usual = _partials(own - fitted, sound), _curve(sound, curves)[0]
    found = np.median(_curve(_innovations(own, partials), _innovations(curves, partials))[0])
    share = float(np.median(_seen(fitted).var(axis=1) / np.maximum(_seen(own).var(axis=1), 1e-300)))
    return share if found > np.median(usual) + _SURE * usual.std() and share > 0.05 else 0.0


def _size_against(shares: Rows) -> Callable[[Rows], Values]:
    def correlation(rows: Rows) -> Values:
        values, along = _seen(rows), shares[0][np.isfinite(rows[0])]
        sizes = _shares(np.abs(values - np.median(values, axis=1, keepdims=True)))
        return 12 * np.mean((sizes - 0.5) * (along - along.mean()), axis=1)

    return correlation


def _levelled(rows: Rows, shares: Rows) -> Rows:
    """Over their typical size among those of like `shares`."""
    seen = np.isfinite(rows[0])
    along, sizes = shares[0][seen], np.abs(rows[:, seen]).mean(axis=0)
    groups = np.array_split(np.argsort(along), int(np.clip(len(along) // 40, 2, 12)))
    typical = np.interp(shares, [along[group].mean() for group in groups], [sizes[group].mean() for group in groups])
    return rows / np.maximum(typical, 1e-3 * sizes.mean())


def _skew(rows: Rows) -> Values:
    """From quantiles, since a few outliers would sway the moments."""
    low, middle, high = np.quantile(_seen(rows), [0.1, 0.5, 0.9], axis=1)
    return (high + low - 2 * middle) / np.maximum(high - low, 1e-300)


def _tails(rows: Rows) -> Values:
    """The L-kurtosis (Hosking 1990)."""
    ranked = np.sort(_seen(rows))
    moments = (ranked - ranked.mean(axis=1, keepdims=True)) @ legvander(
        np.linspace(-1, 1, 2 * len(ranked.T) + 1)[1::2], 3
    )
    return moments[:, 3] / np.maximum(moments[:, 1], 1e-300)


def _size(rows: Rows) -> Values:
    return np.sqrt(np.mean(_seen(rows) ** 2, axis=1))


def faults_of(fit: Fit) -> Faults:
    def series(rows: np.ndarray) -> Rows:
        rows = np.moveaxis(rows.reshape(len(rows), *(fit.data.shape or (1,))), fit.time_axis + 1, -1)
        return rows.reshape(len(rows), -1, rows.shape[-1]).astype(float)

    own, sound, seen = series(fit.finite(fit.residuals)), series(fit.finite(fit.sound_residuals)), np.isfinite(fit.data)
    if not seen.any():
        return Faults()
    own, sound = own[:: -(-len(own) // _OWN_DRAWS)], sound[: max(_MOST_VALUES // seen.size, 30)]
    unit = max(float(np.median(_size(sound))), 1e-300)
    size = _excess(_size, own, sound, 0.15 * unit) / unit
    if seen.sum() < FEWEST_DATA:
        return Faults(size=size)
    # The residuals of small counts and of non-detects follow the prediction, even where the model is right.
    usual, is_seen = sound.mean(axis=0), np.isfinite(own[:1])
    steps = np.where(is_seen, np.arange(own.shape[-1]), np.nan)
    parts = (
        own - usual,
        sound - usual,
        _shares(np.where(is_seen, series(fit.model_band[1][None]), np.nan)),
        _shares(steps),
    )
    # In a sparse record, such as weekly samples among daily predictions, the neighbours are the nearest data.
    is_sparse = 3 * np.sum(is_seen[..., 1:] & is_seen[..., :-1]) < is_seen.sum()
    own, sound, level, time = (part[..., is_seen.any(axis=(0, 1))] if is_sparse else part for part in parts)

    pattern, partials = _pattern(own, sound, level, time), _partials(own, sound)
    trends = []
    for shares in (level, time):
        trends.append(_excess(_size_against(shares), _innovations(own, partials), sound, 0.1))
        if trends[-1]:
            own, sound = _levelled(own, shares), _levelled(sound, shares)
            partials = _partials(own, sound)
    own, (growth, drift) = _innovations(own, partials), trends
    skew, tails = _excess(_skew, own, sound, 0.1), _excess(_tails, own, sound, 0.03)
    return Faults(pattern, partials, growth, drift, skew, tails, 0 if pattern or partials else size)
