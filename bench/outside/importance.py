"""A NIST posterior by importance sampling, in plain NumPy, with no Markov chain and none of our samplers' code.

Given the nonlinear coefficients, the linear ones and the noise sd have a normal-inverse-gamma posterior under flat
priors. They are drawn from that, and the weight puts their real priors back. So only two to five dimensions need a
proposal: a mixture of Student's t, first at every optimum that a search finds, then refitted to the weighted points.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import logsumexp, softmax

from .nist import Regression

_STARTS, _ROUNDS, _ROUND_POINTS, _BLOCK = 150, 5, 20_000, 5000
_KERNELS, _NEIGHBOURS, _DEGREES = 100, 600, 5
# The optima stay in every mixture. Some of it goes to all alike, so that a mode that one round missed is not lost
# for good, and some to each by its mass, since a nearly normal mode has no better proposal.
_EVEN_SHARE, _EARNED_SHARE = 0.1, 0.4


class _Mixture(NamedTuple):
    """Over the logs of the nonlinear coefficients."""

    shares: np.ndarray
    centres: np.ndarray
    factors: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        steps = np.einsum("nij,nj->ni", self.factors[chosen], rng.normal(size=(count, self.centres.shape[1])))
        return self.centres[chosen] + steps / np.sqrt(rng.chisquare(_DEGREES, (count, 1)) / _DEGREES)

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """Each kernel's part of the density, up to a constant: (kernels, points)."""
        white = (points - self.centres[:, None]) @ np.linalg.inv(self.factors).mT
        kernels = -(_DEGREES + points.shape[1]) / 2 * np.log1p(np.einsum("knd,knd->kn", white, white) / _DEGREES)
        return kernels + (np.log(self.shares) - np.linalg.slogdet(self.factors)[1])[:, None]


def _nonlinear(regression: Regression) -> np.ndarray:
    return np.setdiff1d(np.arange(len(regression.certified)), regression.curve.linear)


def _design(regression: Regression, logs: np.ndarray) -> np.ndarray:
    """(points, data, linear coefficients), with the signs taken in so that every size is positive."""
    signs, sizes = np.sign(regression.certified), np.ones((len(regression.certified), len(logs), 1))
    sizes[_nonlinear(regression)] = np.exp(logs).T[..., None]
    terms = regression.curve.terms(np, regression.x, signs[:, None, None] * sizes)
    return np.stack(np.broadcast_arrays(*terms), axis=-1) * signs[regression.curve.linear]


def _optima(regression: Regression, rng: np.random.Generator) -> _Mixture:
    """Of the sum of squares with the linear coefficients solved for. Each has the width that its curvature implies."""
    nonlinear, y = _nonlinear(regression), regression.y
    low, high = np.log(regression.low[nonlinear]), np.log(regression.high[nonlinear])

    def residuals(logs: np.ndarray) -> np.ndarray:
        design = _design(regression, logs[None])[0]
        if not np.isfinite(design).all():
            return y
        design = design / np.maximum(abs(design).max(axis=0), np.finfo(float).tiny)
        return y - design @ np.linalg.lstsq(design, y)[0]

    centres, factors = [], []
    for start in [np.log(abs(regression.certified[nonlinear])), *rng.uniform(low, high, (_STARTS, len(low)))]:
        fit = least_squares(residuals, start, bounds=(low, high), max_nfev=100)
        if all(np.linalg.norm(np.linalg.solve(f, fit.x - c)) > 1 for c, f in zip(centres, factors, strict=True)):
            # The prior's width bounds the directions that the data leave free. The SVD copes with a singular fit.
            root = np.vstack([fit.jac * np.sqrt(len(y) / (2 * fit.cost)), np.diag(np.sqrt(12) / (high - low))])
            _, values, axes = np.linalg.svd(root, full_matrices=False)
            centres.append(fit.x)
            factors.append(axes.T / values)
    # One kernel as wide as the prior reaches plateaus, which have no optimum.
    centres, factors = [*centres, (low + high) / 2], [*factors, np.diag((high - low) / np.sqrt(12))]
    return _Mixture(np.full(len(centres), 1 / len(centres)), np.array(centres), np.array(factors))


def _weighted(regression: Regression, mixture: _Mixture, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """One block: the sizes of the coefficients with the noise sd last, and the log weights. Only weights above 0."""
    linear, nonlinear, y = regression.curve.linear, _nonlinear(regression), regression.y
    logs = mixture.draw(rng, _BLOCK)
    logs = logs[np.all((logs > np.log(regression.low[nonlinear])) & (logs < np.log(regression.high[nonlinear])), 1)]
    count, freedom = len(logs), len(y) - len(linear)
    table = np.concatenate([_design(regression, logs), np.broadcast_to(y[:, None], (count, len(y), 1))], axis=2)
    # The triangle of [design, y] holds the fit and, in its corner, the root of the residual sum of squares.
    triangle = np.linalg.qr(table, mode="r")
    diagonal = abs(np.diagonal(triangle, axis1=1, axis2=2))
    points = np.zeros((count, len(regression.low)))
    points[:, nonlinear], points[:, -1] = np.exp(logs), diagonal[:, -1] / np.sqrt(rng.chisquare(freedom, count))
    sound = np.isfinite(triangle).all(axis=(1, 2)) & (diagonal > 0).all(axis=1)
    right = triangle[:, :-1, -1] + points[:, -1:] * rng.normal(size=(count, len(linear)))
    points[np.ix_(sound, linear)] = np.linalg.solve(triangle[sound, :-1, :-1], right[sound, :, None])[..., 0]
    log_weights = -np.log(diagonal[:, :-1]).sum(axis=1) - freedom * np.log(diagonal[:, -1])
    log_weights -= np.log(points[:, linear]).sum(axis=1) + logsumexp(mixture.log_terms(logs), axis=0)
    kept = sound & np.all((points > regression.low) & (points < regression.high), axis=1)
    return points[kept], log_weights[kept]


def _refitted(optima: _Mixture, logs: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> _Mixture:
    """Kernels at resampled points, each as wide as its neighbourhood, so that together they follow a curve."""
    # The root of the weights spreads the kernels wider than the posterior, as a proposal should be.
    pool = logs[rng.choice(len(logs), 5 * _NEIGHBOURS, p=np.sqrt(weights) / np.sqrt(weights).sum())]
    centres, factors = pool[:_KERNELS], []
    white = np.linalg.solve(np.linalg.cholesky(np.cov(pool.T)), pool.T).T
    for centre in white[:_KERNELS]:
        near = pool[np.argsort(np.sum((white - centre) ** 2, axis=1))[:_NEIGHBOURS]]
        factors.append(np.linalg.cholesky(np.cov(near.T) + 1e-6 * np.cov(pool.T)))
    kept = _EVEN_SHARE * optima.shares + _EARNED_SHARE * softmax(optima.log_terms(logs), axis=0) @ weights
    shares = np.append(kept, np.full(_KERNELS, (1 - kept.sum()) / _KERNELS))
    return _Mixture(shares, np.concatenate([optima.centres, centres]), np.concatenate([optima.factors, factors]))


def sample(regression: Regression, seed: int = 0, count: int = 400_000) -> tuple[np.ndarray, np.ndarray]:
    """Points, each the sizes of the coefficients and then the noise sd, and weights that sum to 1."""
    rng = np.random.default_rng(seed)

    def from_mixture(mixture: _Mixture, count: int) -> tuple[np.ndarray, np.ndarray]:
        points, log_weights = zip(*(_weighted(regression, mixture, rng) for _ in range(count // _BLOCK)), strict=True)
        return np.concatenate(points), softmax(np.concatenate(log_weights))

    # Much of the prior overflows, or gives a size below zero. Such points have no weight.
    with np.errstate(all="ignore"):
        mixture = optima = _optima(regression, rng)
        for _ in range(_ROUNDS):
            points, weights = from_mixture(mixture, _ROUND_POINTS)
            mixture = _refitted(optima, np.log(points[:, _nonlinear(regression)]), weights, rng)
        return from_mixture(mixture, count)
