"""A ranking of models in words: its table, its verdict, and the reasons to doubt it."""

import math
from collections.abc import Iterable, Mapping

import equinox as eqx
import numpy as np

from .._problem.noise.counts import Counts
from .._problem.priors.values import named_priors
from .._problem.problem import Problem, variables_of
from .ranking import STRONG_ODDS, SURE, Assessment, Row, contenders, is_strong, lead
from .tables import in_words

_HEADER = ["model", "log evidence", "probability", "leave-one-out", "less the best", "Pareto k", "CRPS", "in 95% band"]
# A smaller difference in the leave-one-out score has no reliable error (Sivula, Magnusson, Matamoros and Vehtari).
_LEAST_LOO_DIFFERENCE = 4
_NOTABLE_CRPS_RATIO = 1.2


def _listed(names: Iterable[str]) -> str:
    return in_words(list(map(repr, names)))


def _shown(form: str, value: float, error: float = math.nan) -> str:
    return "-" if math.isnan(value) else format(value, form) + f" ± {error:{form}}" * (not math.isnan(error))


def cells(table: Mapping[str, Row]) -> list[list[str]]:
    return [_HEADER] + [
        [
            name,
            _shown(",.2f", row.log_evidence, row.log_evidence_error) + " (!)" * (not row.trusted),
            _shown(".3f", row.probability, row.probability_error),
            _shown(",.1f", row.loo, row.loo_error),
            _shown(",.1f", row.loo_difference, row.loo_difference_error or math.nan),
            _shown(".2f", row.pareto_k) + f" ({row.unreliable:,} high)" * bool(row.unreliable),
            _shown("#.3g", row.crps),
            _shown(".1%", row.coverage),
        ]
        for name, row in table.items()
    ]


def verdict(table: Mapping[str, Row]) -> str:
    (first, leader), (second, runner_up), *_ = table.items()
    gap = _shown(",.2f", *lead(leader, runner_up))
    if doubted := [name for name, row in table.items() if not row.trusted]:
        standing = f" As it stands, {first!r} leads {second!r} by {gap} in log evidence." * (gap != "-")
        return f"No decision: the evidence of {_listed(doubted)} cannot be trusted.{standing}"
    if len(tied := contenders(table)) > 1:
        return f"A tie between {_listed(tied)}: the evidence does not surely give odds of {STRONG_ODDS} to 1."
    return f"The best model is {first!r}: it leads {second!r} by {gap} in log evidence."


def doubts(
    table: Mapping[str, Row], assessments: Mapping[str, Assessment], problems: Mapping[str, Problem]
) -> list[str]:
    own = [f"{name!r}: {doubt}" for name in table for doubt in assessments[name].doubts]
    return own + _of_likelihoods(problems) + _of_priors(table, assessments, problems) + _of_predictions(table)


def _of_likelihoods(problems: Mapping[str, Problem]) -> list[str]:
    found = []
    if plain := [name for name, problem in problems.items() if problem.data is None]:
        found.append(
            f"A plain log-likelihood shows no data, so only the evidence is given for {_listed(plain)}. It can be "
            "compared only if each is of the same data and keeps all its constants, any Jacobian among them."
        )
    kinds = {
        tuple(isinstance(getattr(noise, "counts", noise), Counts) for _, _, noise in variables_of(problem)): name
        for name, problem in problems.items()
        if name not in plain
    }
    if len(kinds) > 1:
        found.append(
            f"{_listed(kinds.values())} differ in taking the data for counts. A density stands in for the chance of "
            "a count only where the noise sd is well above 1."
        )
    return found


def _of_priors(
    table: Mapping[str, Row], assessments: Mapping[str, Assessment], problems: Mapping[str, Problem]
) -> list[str]:
    def gains(name: str, other: str) -> dict[str, float]:
        """From narrowing each prior. One that the other model shares is narrowed in both, as far as either allows."""
        ours, theirs = (named_priors(problems[each].prior) for each in (name, other))
        shared = {prior for prior in ours if eqx.tree_equal(ours[prior], theirs.get(prior))}
        return {
            prior: min(cost, max(needless, assessments[other].costs_of_width[prior][1] if prior in shared else 0))
            for prior, (cost, needless) in assessments[name].costs_of_width.items()
        }

    (first, *rivals), found = table, []
    for rival in rivals:
        (gap, error), ours, theirs = lead(table[first], table[rival]), gains(first, rival), gains(rival, first)
        shifts = {prior: ours.get(prior, 0) - theirs.get(prior, 0) for prior in ours | theirs}
        narrowed = gap + sum(shifts.values())
        is_changed = narrowed < 0 or is_strong(narrowed, error) != is_strong(gap, error)
        # Any shift could tip a lead that lies at the very limit.
        if is_changed and abs(narrowed - gap) > math.log(STRONG_ODDS):
            name, extreme = (rival, min) if narrowed < gap else (first, max)
            prior = extreme(shifts, key=shifts.__getitem__)
            found.append(
                f"The {'order of' if narrowed < 0 else 'verdict on'} {_listed([first, rival])} hangs on a wide prior, "
                f"chiefly that of {prior!r} in {name!r}. With priors only as wide as one datum would leave them, the "
                f"lead of {first!r} would be about {narrowed:,.1f}, not {gap:,.1f}. Give that prior a width that you "
                "believe, or go by the leave-one-out score."
            )
    return found


def _of_predictions(table: Mapping[str, Row]) -> list[str]:
    found = [
        f"{name!r}: its leave-one-out score is unreliable, and likely too high: Pareto k is high for "
        f"{row.unreliable:,} of the data. Without one of those, such as an outlier, the posterior would differ much."
        for name, row in table.items()
        if row.unreliable
    ]
    first, leader = next(iter(table.items()))
    if -leader.loo_difference > np.maximum(SURE * leader.loo_difference_error, _LEAST_LOO_DIFFERENCE):
        better = next(name for name, row in table.items() if row.loo_difference == 0)
        found.append(
            f"{first!r} has the most evidence, but {better!r} predicts data that are left out better, by "
            f"{_shown(',.1f', -leader.loo_difference, leader.loo_difference_error)}."
        )
    closest = min(table, key=lambda name: np.nan_to_num(table[name].crps, nan=np.inf))
    if leader.crps > _NOTABLE_CRPS_RATIO * table[closest].crps:
        found.append(
            f"{first!r} has the most evidence, but {closest!r} simulates the data more closely, by their CRPS. "
            "Correlated noise can win the evidence and yet miss the level, and a flexible model can fit its noise. "
            "To tell which, score both on data that are held back."
        )
    return found
