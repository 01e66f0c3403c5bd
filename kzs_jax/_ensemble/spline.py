"""With few parameters: a cubic spline through the runs, which can bend and fold (Bliznyuk and others 2008).

Its posterior is sampled by tempered particles, and stays tempered by as much as its left-out errors require.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import softmax

from .._base.arrays import take
from .._geometry.model import Rows
from .runs import Runs, Values

_MOST_KNOTS, _MOST_READINGS = 500, 24
_RIDGES = 10 ** np.arange(-15.0, -2)
# At each temperature the particles take this many steps. They are resampled once their ESS has halved.
_STEPS, _MOST_TEMPERATURES = 8, 60


class Spline(NamedTuple):
    """Of a few readings z of the residuals, and of what is left, t. The log likelihood is t − |z|²/2."""

    knots: Rows
    coefficients: Float[np.ndarray, "knots outputs"]
    trend: Float[np.ndarray, "k+1 outputs"]
    failures: Rows
    usual_error: float

    def __call__(self, positions: Rows) -> Values:
        """The model is taken to fail wherever the nearest run did."""
        gaps = cdist(positions, self.knots)
        levels = _levels(gaps * gaps * gaps @ self.coefficients + _with_ones(positions) @ self.trend)
        return np.where(cdist(positions, self.failures).min(axis=1, initial=np.inf) < gaps.min(axis=1), -np.inf, levels)

    @property
    def power(self) -> float:
        """On the likelihood."""
        return (1 + self.usual_error**2) ** -0.5

    def particles(self, count: int, random: np.random.Generator) -> list[Rows]:
        """At each temperature, from the prior to the posterior."""
        # A mode far out in the prior's tail is found only by particles that start wider.
        positions = (width := 1 + self.knots.shape[1] ** -0.5) * random.normal(size=(count, self.knots.shape[1]))
        positions[-1] = self.knots[-1]
        levels, left, found = self._gains(positions, width), 1.0, [positions]
        while left > 0:
            step, sound = left, np.isfinite(levels).sum()
            while len(found) < _MOST_TEMPERATURES and sound * np.sum(softmax(step * levels) ** 2) > 2:
                step /= 1.5
            shares, left = np.cumsum(softmax(step * levels)), left - step
            rows = np.searchsorted(shares / shares[-1], (np.arange(count) + random.random()) / count)
            positions, levels = positions[rows], levels[rows]
            for _ in range(_STEPS * (1 if left else 3)):
                positions, levels = self._moved(positions, levels, 1 - left, width, random)
            found.append(random.permutation(positions))
        return found

    def _gains(self, positions: Rows, width: float) -> Values:
        """Of the log density, from a prior of this width to the posterior."""
        return self.power * self(positions) - (1 - width**-2) * np.sum(positions**2, axis=1) / 2

    def _moved(
        self, positions: Rows, levels: Values, power: float, width: float, random: np.random.Generator
    ) -> tuple[Rows, Values]:
        """Differential jumps. Whole ones go between modes, and short ones along a thin valley."""
        count, k = positions.shape
        lengths = np.minimum(10 ** random.uniform(-1.5, 0.2, (count, 1)), 1)
        first, second = positions[random.integers(count, size=(2, count))]
        trials = positions + lengths * (first - second + 0.02 * positions.std(axis=0) * random.normal(size=(count, k)))
        gains = (
            power * ((found := self._gains(trials, width)) - levels)
            + np.sum(positions**2 - trials**2, axis=1) / width**2 / 2
        )
        accepted = gains > -random.exponential(size=count)
        return np.where(accepted[:, None], trials, positions), np.where(accepted, found, levels)


def _with_ones(positions: Rows) -> np.ndarray:
    return np.column_stack([positions, np.ones(len(positions))])


def _levels(outputs: np.ndarray) -> Values:
    return outputs[:, -1] - np.sum(outputs[:, :-1] ** 2, axis=1) / 2


def fitted_spline(runs: Runs, failures: Rows) -> Spline:
    # The nearest runs give the detail, and an even sample of all keeps the spline from inventing modes elsewhere.
    spaced = np.linspace(0, len(runs.positions) - 1, _MOST_KNOTS // 3).astype(int)
    is_chosen = np.isin(np.arange(len(runs.positions)), spaced) | (runs.is_latest & (runs.distances <= 1))
    runs = take(runs, np.sort(np.argsort(np.where(is_chosen, 0, runs.distances))[:_MOST_KNOTS]))
    # In each run's own noise sds, which leaves only the logs of those sds to t.
    residuals = runs.residuals / np.exp(np.clip(runs.log_scales, -50, 50)) if runs.log_scales.size else runs.residuals
    residuals = residuals - np.median(residuals[runs.is_latest], axis=0) * (residuals.shape[1] > _MOST_READINGS)
    spread = residuals / np.sqrt(1 + runs.distances)[:, None]
    readings = residuals @ np.linalg.svd(spread, full_matrices=False)[2][:_MOST_READINGS].T
    outputs = np.column_stack([readings, runs.log_likelihoods + np.sum(readings**2, axis=1) / 2])

    kernel, trend = cdist(runs.positions, runs.positions) ** 3, _with_ones(runs.positions)
    free = np.linalg.qr(trend, mode="complete")[0][:, trend.shape[1] :]
    values, vectors = np.linalg.eigh(free.T @ kernel @ free)
    values, vectors = np.maximum(values, 0), free @ vectors

    def fit(ridge: float) -> tuple[float, np.ndarray]:
        inverse = 1 / (values + ridge * values[-1])
        coefficients = vectors * inverse @ (vectors.T @ outputs)
        # Rippa (1999) gives the left-out errors in closed form.
        return runs.usual_error(_levels(outputs - coefficients / (vectors**2 @ inverse)[:, None])), coefficients

    error, coefficients = min(map(fit, _RIDGES), key=lambda found: found[0])
    return Spline(
        runs.positions, coefficients, np.linalg.lstsq(trend, outputs - kernel @ coefficients)[0], failures, error
    )
