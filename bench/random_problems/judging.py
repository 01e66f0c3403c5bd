"""Running `kzs.infer` on a random problem, and comparing its draws with the quadrature."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import kzs_jax as kzs

from ..outside.judging import effective_size
from .families import RandomProblem

RIGHT, UNCONVERGED, WRONG, CRASHED = STATUSES = ("right", "not converged", "wrong", "crashed")
_LEVELS = np.array([0.02, 0.05, *np.arange(1, 10) / 10, 0.95, 0.98])
# The chance that a right run is called wrong: one in fifty over 500 problems. Student's t allows for an estimated ESS.
_FALSE_ALARM, _DEGREES = 4e-5, 50
# A converged run claims at least this ESS, so a lower one is no excuse.
_CLAIMED_ESS = 100
# Draws that seldom pass an outermost level look independent there however they cling, so its ESS is taken to be no
# more than the run aimed for. That still shows a lost mode with 2% of the mass.
_MOST_ESS = np.where(abs(_LEVELS - 0.5) > 0.46, 400, np.inf)


class Outcome(NamedTuple):
    status: str
    note: str
    errors: float = 0.0
    """How far off the worst quantile is, as a share of what Monte Carlo error allows."""
    cost: int = 0


def errors(case: RandomProblem, draws: np.ndarray) -> float:
    edges, probabilities = case.marginals()
    values, found = (draws @ case.rotation.T)[..., : case.size], []
    for axis, below in enumerate(probabilities):
        cells = np.searchsorted(below, _LEVELS)
        inside = (values[..., axis, None] <= edges[cells]).astype(float)
        # The arcsine gives a share an error that does not depend on it.
        gaps = np.arcsin(np.sqrt(inside.mean(axis=(0, 1)))) - np.arcsin(np.sqrt(np.minimum(below[cells], 1)))
        found.append(2 * np.abs(gaps) * np.sqrt(np.clip(effective_size(inside), _CLAIMED_ESS, _MOST_ESS)))
    return float(np.max(found) / stats.t.isf(_FALSE_ALARM / (2 * np.size(found)), _DEGREES))


def judged(case: RandomProblem, result: kzs.Result) -> Outcome:
    cost = int(result.evaluations + result.derivative_evaluations)
    if not result.converged:
        return Outcome(UNCONVERGED, next(x for x in result.summary().splitlines() if "NOT CONVERGED" in x), cost=cost)
    off = errors(case, np.asarray(result.draws, float))
    return Outcome(
        RIGHT if off <= 1 else WRONG, f"{len(result.modes)} modes, {', '.join(result.acceptance)}", off, cost
    )


def outcome(case: RandomProblem) -> Outcome:
    """A capped run may be unconverged at its cap, but not wrong."""
    problem, derivatives = case.problem, None if case.derivatives else False
    with warnings.catch_warnings(action="ignore", category=kzs.ConvergenceWarning):
        try:
            result = kzs.infer(problem, case.seed, max_evaluations=case.cap, derivatives=derivatives, progress=False)
            found = judged(case, result)
            if case.cap and found.status != WRONG:
                found = judged(case, kzs.resume(problem, result, until=kzs.Until(10**6, 1.05), progress=False))
        except Exception as error:
            return Outcome(CRASHED, f"{type(error).__name__}: {error}")
    return found
