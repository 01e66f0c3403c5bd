"""The observations that the prior cannot reach, and those that the others contradict."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from .observations import Observation
from .reports import residuals_of

Outputs = Float[np.ndarray, "runs data"]
# Of naming any observation of a sound model, however many there are.
_FALSE_ALARM = 0.01
FEWEST_RUNS = 4
# The share of an observation's variance that the fit leaves is a small difference of two estimates, so it has a floor.
_LEAST_SHARE = 0.25


def _tail(data: list[Observation]) -> float:
    return _FALSE_ALARM / 2 / sum(each.is_fitted for each in data)


def _named(data: list[Observation], distances: Float[np.ndarray, " data"], limit: float) -> dict[str, float]:
    rows = [row for row in np.flatnonzero(np.abs(distances) > limit) if data[row].is_fitted]
    return {data[row].name: float(distances[row]) for row in sorted(rows, key=lambda row: -abs(distances[row]))}


def with_the_prior(data: list[Observation], outputs: Outputs) -> dict[str, float]:
    """By name, worst first: how many sds each lies above what runs from the prior give, with its noise.

    The outputs may be far from normal, so it must also lie beyond every run.
    """
    if (count := len(outputs)) < FEWEST_RUNS:
        return {}
    sds, each_run = np.array([each.sd for each in data]), residuals_of(data, outputs)
    spread = np.sqrt(outputs.var(axis=0, ddof=1) * (1 + 1 / count) + sds**2)
    is_beyond = (each_run > 0).all(axis=0) | (each_run < 0).all(axis=0)
    distances = np.where(is_beyond, residuals_of(data, outputs.mean(axis=0)) / spread, 0)
    return _named(data, distances, -stdtrit(count - 1, _tail(data)))


def with_the_rest(data: list[Observation], outputs: Outputs, is_trusted: bool) -> dict[str, float]:
    """By name, worst first: how many sds each lies above what the others predict for it, from posterior runs.

    In a linear model that is the mean residual over √(noise variance − the prediction's variance): the fit bends
    towards an observation, and so hides a part of its error. Where the ensemble's spread is not to be trusted, it is
    added instead, which names fewer.
    """
    if (count := len(outputs)) < FEWEST_RUNS:
        return {}
    noise, spread = np.array([each.sd for each in data]) ** 2, outputs.var(axis=0, ddof=1)
    left = np.maximum(noise - spread, _LEAST_SHARE * noise) if is_trusted else noise + spread
    distances = residuals_of(data, outputs.mean(axis=0)) / np.sqrt(left + spread / count)
    return _named(data, distances, -ndtri(_tail(data)))
