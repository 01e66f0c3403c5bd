"""Models in the order of their evidence, and whether that order decides anything."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .leave_one_out import error_of_sum
from .prediction_scores import PredictionScores
from .prior_width import Costs

# Jeffreys's (1961) strong evidence. A lead must pass it by two standard errors.
STRONG_ODDS, SURE = 10, 2
_TRIALS = 10_000


class Assessment(NamedTuple):
    """All that is measured of one model, apart from its rivals."""

    log_evidence: float
    error: float
    trusted: bool
    doubts: tuple[str, ...]
    scores: PredictionScores
    costs_of_width: Costs
    evaluations: int


class Row(NamedTuple):
    """One model's line of the table. Errors are standard errors, and what cannot be had is NaN."""

    log_evidence: float
    log_evidence_error: float
    probability: float
    probability_error: float
    loo: float
    loo_error: float
    loo_difference: float
    loo_difference_error: float
    pareto_k: float
    unreliable: int
    crps: float
    coverage: float
    trusted: bool
    evaluations: int


def ranked(assessments: Mapping[str, Assessment]) -> dict[str, Row]:
    """Those with no evidence come last."""
    names = sorted(assessments, key=lambda name: -np.nan_to_num(assessments[name].log_evidence, nan=-np.inf))
    chances = _probabilities({name: each for name, each in assessments.items() if math.isfinite(each.log_evidence)})
    best = max((each.scores.loo for each in assessments.values() if each.scores.loo.size), key=np.sum, default=None)

    def row(name: str) -> Row:
        each, scores = assessments[name], assessments[name].scores
        loo = [math.nan] * 5
        if best is not None and scores.loo.size:
            pairs = [(float(terms.sum()), error_of_sum(terms)) for terms in (scores.loo, scores.loo - best)]
            loo = [*pairs[0], *pairs[1], float(scores.pareto_k.max())]
        evidence = each.log_evidence, each.error, *chances.get(name, (math.nan, math.nan))
        return Row._make(
            [*evidence, *loo, scores.unreliable, scores.crps, scores.coverage, each.trusted, each.evaluations]
        )

    return {name: row(name) for name in names}


def _probabilities(assessments: Mapping[str, Assessment]) -> dict[str, tuple[float, float]]:
    """Their errors are simulated, since a probability near 0 or 1 is far from linear in the evidence."""
    if not (names := sorted(assessments)):
        return {}
    values, errors = np.array([(assessments[name].log_evidence, assessments[name].error) for name in names]).T
    with np.errstate(invalid="ignore"):
        trials = softmax(values + errors * np.random.default_rng(0).normal(size=(_TRIALS, len(names))), axis=1)
    return dict(zip(names, zip(softmax(values).tolist(), trials.std(axis=0).tolist(), strict=True), strict=True))


def lead(first: Row, second: Row) -> tuple[float, float]:
    """In log evidence, with its error."""
    return first.log_evidence - second.log_evidence, math.hypot(first.log_evidence_error, second.log_evidence_error)


def is_strong(gap: float, error: float) -> bool:
    return gap - SURE * error > math.log(STRONG_ODDS)


def contenders(table: Mapping[str, Row]) -> tuple[str, ...]:
    """The leader, and every model that it does not surely beat. Only trusted evidence can rule a model out."""
    judges = [row for row in table.values() if row.trusted]
    return tuple(name for name, row in table.items() if not (row.trusted and is_strong(*lead(judges[0], row))))
