"""How well a posterior predicts its data: one left out at a time, and as the spread of simulated observations."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._problem.noise.base import LIMITS
from .._problem.problem import Problem, flat_data, variables_of
from .leave_one_out import PerDatum, largest_reliable_k, leave_one_out
from .predictive import pooled_leaves, replicate, spaced

# Fewer leave under five in the tail that is fitted.
LEAST_DRAWS = 25
_TAIL = 0.025


class PredictionScores(NamedTuple):
    """`loo` and `pareto_k` are of the data that are not missing, with the variables end to end."""

    loo: PerDatum
    pareto_k: PerDatum
    unreliable: int
    crps: float
    coverage: float
    runs: int
    failures: int


NO_SCORES = PredictionScores(np.zeros(0), np.zeros(0), 0, np.nan, np.nan, 0, 0)


def crps(simulated: Float[np.ndarray, "draws n"], data: PerDatum) -> PerDatum:
    """The continuous ranked probability score, E|X − y| − E|X − X′| / 2, without bias for any number of draws."""
    errors, draws = np.sort(simulated.astype(float) - data, axis=0), len(simulated)
    return np.abs(errors).mean(axis=0) - (2 * np.arange(draws) - draws + 1) @ errors / (draws * (draws - 1))


def _is_covered(simulated: Float[np.ndarray, "draws n"], data: PerDatum) -> np.ndarray:
    return np.minimum((simulated <= data).mean(axis=0), (simulated >= data).mean(axis=0)) >= _TAIL


def _observed(rows: PyTree, problem: Problem) -> Float[np.ndarray, "draws n"]:
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(rows)])[:, ~np.isnan(flat_data(problem))]


def prediction_scores(problem: Problem, draws: PyTree, count: int, key: Any) -> PredictionScores:
    """From `count` runs of the model. Those that fail are left out."""
    leaves = spaced(pooled_leaves(problem, draws), count)
    rows = replicate(problem, leaves, count, key).predictive
    simulated, log_likelihood = _observed(rows.observations, problem), _observed(rows.log_likelihood, problem)
    sound = ~np.isnan(simulated).any(axis=1) & np.isfinite(log_likelihood).all(axis=1)
    runs, failures = len(sound), int(np.sum(~sound))
    if sound.sum() < LEAST_DRAWS:
        return NO_SCORES._replace(runs=runs, failures=failures)
    variables = variables_of(problem)
    parts = [np.asarray(noise.as_recorded(data))[~np.isnan(data)] for _, data, noise in variables]
    data, simulated, sizes = np.concatenate(parts), simulated[sound], [part.size for part in parts if part.size]
    # Variables differ in their units. Under a geometric mean the order of two models does not depend on those.
    means = [part.mean() for part in np.split(crps(simulated, data), np.cumsum(sizes)[:-1])]
    overall = np.prod(np.maximum(means, 0) ** (np.array(sizes) / data.size))
    loo, pareto_k = leave_one_out(log_likelihood[sound])
    # Without a datum its limits would let in parameters that no draw has, and no weights can stand in for those.
    pareto_k[np.repeat([noise.family == LIMITS for _, _, noise in variables], [p.size for p in parts])] = np.inf
    unreliable = int(np.sum(pareto_k > largest_reliable_k(sound.sum())))
    coverage = float(_is_covered(simulated, data).mean())
    return PredictionScores(loo, pareto_k, unreliable, float(overall), coverage, runs, failures)
