"""`kzs.compare`: checking that models can be compared, and measuring each."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._base.caution import caution
from .._base.checks import require_count
from .._base.keys import key_of, key_words
from .._problem.model.posterior import Posterior, require_problem
from .._problem.problem import Problem, flat_data
from .._results.prediction_scores import LEAST_DRAWS, NO_SCORES, prediction_scores
from .._results.predictive import REPLICATES, require_draws
from .._results.prior_width import costs_of_width
from .._results.ranking import Assessment
from .._results.verdict import ConvergenceWarning
from .bridging.verdict import LEAST_RUNS
from .comparison import Comparison, Models, about
from .evidence import evidence
from .result import Result, record_of
from .same_data import require_same_data
from .same_problem import change_since, refuse_result, require_same_precision

LEAST_CAP = 2 * max(LEAST_RUNS, LEAST_DRAWS)
_DRAWS = 1000
# Of draws × data, or draws × coordinates: each such array then takes 160 MB.
_MOST_VALUES = 20_000_000
# A plain log-likelihood does not say how many data it has.
_ASSUMED_OBSERVATIONS = 100


def compare(
    models: Models, *, key: Any = 0, draws: int | None = None, max_evaluations: int | None = None
) -> Comparison:
    """Rank models of the same data by their evidence, and score their predictions.

    The models count as equally likely beforehand. It refuses models of different data, and a result that is not its
    problem's. Each of the comparison's `warnings` is issued as well.

    Args:
        models: Two or more, as `{name: (problem, result)}`.
        key: An integer or a JAX key.
        draws: The posterior draws to score, at one model run each. By default 1,000, or 200 of an outside model.
        max_evaluations: The cap on further runs of each model, of which the scores take at most half.
            Without it the evidence has its own default.

    Example:
        ```python
        x, y = np.arange(5.0), np.array([0.1, 0.9, 2.2, 2.9, 4.1])
        curves = {"line": lambda a: a * x, "parabola": lambda a: a * x**2}
        problems = {name: kzs.Problem(f, kzs.Normal(0, 1), y, kzs.GaussianNoise(0.2)) for name, f in curves.items()}
        comparison = kzs.compare({name: (p, kzs.infer(p, progress=False)) for name, p in problems.items()})
        assert comparison.best == "line"
        ```
    """
    _require_models(models)
    draws = None if draws is None else require_count(draws, "draws", LEAST_DRAWS)
    cap = None if max_evaluations is None else require_count(max_evaluations, "max_evaluations", LEAST_CAP)
    require_same_data({name: problem for name, (problem, _) in models.items()})
    for name, (problem, result) in models.items():
        with about(name):
            _require_own_result(problem, result)
    assessments = {}
    for name, (problem, result) in models.items():
        with about(name):
            assessments[name] = assess(problem, result, key, draws, cap)
    comparison = Comparison(models, assessments)
    for warning in comparison.warnings:
        caution(warning)
    return comparison


def _require_models(models: Any) -> None:
    form = 'as in kzs.compare({"first": (problem, result), "second": (other_problem, other_result)})'
    if not isinstance(models, Mapping):
        raise TypeError(f"models must be a dict, {form}, not a {type(models).__name__}.")
    if len(models) < 2:
        raise ValueError(f"Give two or more models, {form}. For one alone, use kzs.evidence.")
    for name, pair in models.items():
        if not isinstance(name, str):
            raise TypeError(f"A model is named {name!r}. Name each with text, {form}.")
        if not isinstance(pair, tuple | list) or len(pair) != 2 or isinstance(pair[0], Result):
            raise TypeError(f"The model {name!r} must be a problem and then its result, {form}.")
        with about(name):
            record_of(pair[1]).require_likelihood("no evidence. Compare a Problem, with its result from kzs.infer.")
            require_problem(pair[0])


def _require_own_result(problem: Problem, result: Result) -> None:
    """As far as that shows without a run of the model. `evidence` makes those."""
    posterior, record = Posterior(problem), record_of(result)
    record.require_single()
    require_same_precision(record)
    refuse_result(change_since(posterior, record))
    require_draws(record.draws)


def _within_memory(draws: int, size: int) -> int:
    return min(draws, max(_MOST_VALUES // size, 4 * LEAST_DRAWS))


def draws_to_score(problem: Problem) -> int:
    is_outside = Posterior(problem).evaluator(1).local.calls_host
    return _within_memory(REPLICATES if is_outside else _DRAWS, flat_data(problem).size)


def assess(problem: Problem, result: Result, key: Any, draws: int | None = None, cap: int | None = None) -> Assessment:
    record, (evidence_key, noise_key) = record_of(result), jax.random.split(key_of(key_words(key)))
    count = 0 if problem.forward is None else draws or draws_to_score(problem)
    count = count if cap is None else min(count, cap // 2)
    # Its warnings are given with the model's name.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = evidence(problem, result, key=evidence_key, max_evaluations=cap and cap - count)
    scores = prediction_scores(problem, record.draws, count, noise_key) if count else NO_SCORES
    doubts = list(found.warnings)
    if scores.failures:
        doubts.append(f"The model failed at {scores.failures:,} of {scores.runs:,} draws, which its scores leave out.")
    observations = int(np.sum(~np.isnan(flat_data(problem)))) or _ASSUMED_OBSERVATIONS
    widths = costs_of_width(problem, record, _within_memory(_DRAWS, problem.size), observations)
    runs = int(found.evaluations) + scores.runs
    return Assessment(float(found.value), float(found.error), found.trusted, tuple(doubts), scores, widths, runs)
