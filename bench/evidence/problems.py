"""Problems whose log evidence follows from a formula or a quadrature, which shares no code with the package."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import logsumexp

import kzs_jax as kzs


class Known(NamedTuple):
    problem: kzs.Problem
    log_evidence: float


def _grid(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of a standard normal prior, with their log masses."""
    x = np.linspace(-7, 7, count)
    return x, stats.norm.logpdf(x) + np.log(x[1] - x[0])


def curved(k: int, seed: int = 0, sd: float = 0.1) -> Known:
    """Two parameters bend every datum, and the rest enter linearly, so they can be integrated out."""
    random, n = np.random.default_rng([k, seed]), max(3, 2 * k // 3)
    matrix, loads = random.normal(size=(n, k)) / k**0.5, random.normal(size=(2, n)) / n**0.5
    matrix[:, :2] *= 0.3

    def forward(x: np.ndarray) -> np.ndarray:
        return x @ matrix.T + x[..., :1] ** 2 * loads[0] + x[..., :1] * x[..., 1:2] * loads[1]

    data, (x, log_masses) = forward(random.normal(size=k)) + sd * random.normal(size=n), _grid(1401)
    covariance = matrix[:, 2:] @ matrix[:, 2:].T + sd**2 * np.eye(n)
    # The misses are linear in five functions of the two parameters.
    terms = np.stack([data, -matrix[:, 0], -matrix[:, 1], -loads[0], -loads[1]])
    a, b = np.meshgrid(x, x)
    features = np.stack([np.ones_like(a), a, b, a**2, a * b], axis=-1)
    squares = np.sum(features @ (terms @ np.linalg.solve(covariance, terms.T)) * features, axis=-1)
    value = logsumexp(log_masses + log_masses[:, None] - squares / 2) - np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    return Known(kzs.Problem(forward, kzs.Normal(0, 1, shape=k), data, kzs.GaussianNoise(sd)), value)


def bananas(k: int, seed: int = 0, sd: float = 0.3, bend: float = 0.5) -> Known:
    """Each pair of parameters bends, and a rotation hides which the pairs are."""
    random = np.random.default_rng([k, seed])
    rotation = stats.ortho_group.rvs(k, random_state=random)

    def forward(x: np.ndarray) -> np.ndarray:
        along, across = (rotation @ x).reshape(2, -1)
        return across - bend * along**2

    data, (x, log_masses) = forward(random.normal(size=k)) + sd * random.normal(size=k // 2), _grid(2001)
    each = logsumexp(log_masses + stats.norm.logpdf(data[:, None], -bend * x**2, np.hypot(1, sd)), axis=1)
    return Known(kzs.Problem(forward, kzs.Normal(0, 1, shape=k), data, kzs.GaussianNoise(sd)), each.sum())


def warped(k: int, seed: int = 0, sd: float = 0.2) -> Known:
    """Every direction is seen, through a curve that skews its posterior."""
    random = np.random.default_rng([k, seed])
    rotation, (x, log_masses) = stats.ortho_group.rvs(k, random_state=random), _grid(4001)
    data = np.expm1(0.5 * random.normal(size=k)) + sd * random.normal(size=k)
    each = logsumexp(log_masses + stats.norm.logpdf(data[:, None], np.expm1(0.5 * x), sd), axis=1)
    problem = kzs.Problem(
        lambda x: jnp.expm1(0.5 * rotation @ x), kzs.Normal(0, 1, shape=k), data, kzs.GaussianNoise(sd)
    )
    return Known(problem, each.sum())


def sharp_modes(k: int, seed: int = 0, sd: float = 0.005) -> Known:
    """Three parameters are seen through their squares, which makes eight modes of unequal weight."""
    random, folded = np.random.default_rng([k, seed]), np.arange(k) < 3
    means, data, (x, log_masses) = random.uniform(-0.5, 0.5, k), random.uniform(0.5, 2, k), _grid(100_001)
    values = x + means[:, None]
    each = log_masses + stats.norm.logpdf(data[:, None], np.where(folded[:, None], values**2, values), sd)
    problem = kzs.Problem(lambda x: jnp.where(folded, x**2, x), kzs.Normal(means, 1), data, kzs.GaussianNoise(sd))
    return Known(problem, logsumexp(each, axis=1).sum())
