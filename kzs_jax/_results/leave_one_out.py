"""Leave-one-out scores by Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

import math

import numpy as np
from jaxtyping import Float
from scipy.special import exprel, logsumexp, softmax

from .. import diagnostics

PerDatum = Float[np.ndarray, " n"]
_DATA_AT_ONCE, _LEAST_CUTOFF = 500, 1e-200


def largest_reliable_k(draws: int) -> float:
    return min(1 - 1 / math.log10(draws), 0.7)


def leave_one_out(log_likelihood: Float[np.ndarray, "draws n"]) -> tuple[PerDatum, PerDatum]:
    """Each datum's log density given the others, and its Pareto k, from that density at each posterior draw."""
    starts = range(0, log_likelihood.shape[1], _DATA_AT_ONCE)
    scores, shapes = zip(*(_smoothed(log_likelihood[:, i : i + _DATA_AT_ONCE].T) for i in starts), strict=True)
    return np.concatenate(scores), np.concatenate(shapes)


def error_of_sum(terms: PerDatum) -> float:
    """Neighbours in a series score alike, and so count as fewer independent data."""
    if len(terms) < 2:
        return math.nan
    independent = terms.std(ddof=1) / math.sqrt(len(terms))
    return len(terms) * float(np.fmax(independent, diagnostics.mcse_mean(terms[None])) if independent else 0)


def _smoothed(log_likelihood: Float[np.ndarray, "n draws"]) -> tuple[PerDatum, PerDatum]:
    falling = np.sort(log_likelihood.astype(float))[:, ::-1]
    log_weights, draws = falling[:, -1:] - falling, falling.shape[1]
    length = math.ceil(min(draws / 5, 3 * math.sqrt(draws)))
    cutoff = np.exp(log_weights[:, -length - 1, None])
    excess = np.exp(log_weights[:, -length:]) - cutoff
    # There is no tail to fit where the largest weights are equal, nor where one leaves all the others negligible.
    is_hopeless = cutoff[:, 0] < _LEAST_CUTOFF
    varies, shapes = (excess[:, -1] > 0) & ~is_hopeless, np.where(is_hopeless, np.inf, -np.inf)
    shape, scale = _fitted_pareto(excess[varies])
    exponential = -np.log1p(-(np.arange(length) + 0.5) / length)
    quantiles = scale * exponential * exprel(shape * exponential)
    log_weights[varies, -length:], shapes[varies] = np.log(np.minimum(cutoff[varies] + quantiles, 1)), shape[:, 0]
    return logsumexp(log_weights + falling, axis=1) - logsumexp(log_weights, axis=1), shapes


def _fitted_pareto(rising: Float[np.ndarray, "n tail"]) -> tuple[Float[np.ndarray, "n 1"], Float[np.ndarray, "n 1"]]:
    """The shape and the scale, from the posterior mean of their ratio over a grid (Zhang and Stephens 2009)."""
    length, largest = rising.shape[1], rising[:, -1:]
    # Repeated draws may tie with the cutoff.
    quartile = np.maximum(rising[:, int(length / 4 + 0.5) - 1, None], np.where(rising > 0, rising, 1).min(1)[:, None])
    points = 30 + math.isqrt(length)
    ratios = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * quartile) - 1 / largest
    shapes = np.log1p(ratios[..., None] * rising[:, None]).mean(axis=2)
    with np.errstate(invalid="ignore"):
        profile = np.nan_to_num(length * (np.log(ratios / shapes) - shapes), nan=-np.inf)
    ratio = np.sum(softmax(profile, axis=1) * ratios, axis=1, keepdims=True)
    shape = np.log1p(ratio * rising).mean(axis=1, keepdims=True)
    # The paper's prior on the shape is worth ten values at a half.
    return (length * shape + 5) / (length + 10), shape / ratio
