"""Three tests of an estimate: of the draws against fresh points, and two for mass that neither has seen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from ..._geometry.mixture_em import Rows
from ..._geometry.model import Model
from ..._problem.model.budget import OutOfRuns
from ..._search.check.lost_modes import check_modes
from ..bridge import variance_of_log_mean
from . import from_prior
from .estimate import Bridge
from .learned import Proposal
from .runs import Asking, Runs

# Two estimates differ if they are this many standard errors apart, and by more than the second in logs.
_SIGMAS, _SLIGHT = 4, 0.1
# The two that are compared lean this far, in logs, towards one direction each.
_LEAN = 2.0
# A point is not covered if its log ratio is this far above that of every draw and every fresh point.
_UNCOVERED = 4.0
_SEARCHED_DRAWS = 512


class Remark(NamedTuple):
    text: str
    is_warning: bool = False


def of_directions(bridge: Bridge) -> Remark:
    """Any weighting of the two directions gives the evidence, but only if the draws are of this very posterior."""
    excess = [paths.log_weights - bridge.value for paths in bridge.directions]
    forth, back = (
        [expit(sign * (logs - lean)) for lean in (_LEAN, -_LEAN)] for sign, logs in zip((1, -1), excess, strict=True)
    )
    difference = 2 * _LEAN + np.log(forth[0].mean() / back[0].mean()) - np.log(forth[1].mean() / back[1].mean())
    fresh, drawn = (1 + first / first.mean() - second / second.mean() for first, second in (forth, back))
    error = np.sqrt(fresh.var() / len(fresh) + variance_of_log_mean(drawn))
    said = f"Leaning on the fresh points, and then on the draws, changes it by {difference:.3f} ± {error:.3f}."
    if abs(difference) > max(_SIGMAS * error, _SLIGHT):
        return Remark(f"{said} So the draws do not follow this posterior closely. Draw more, or use kzs.infer.", True)
    return Remark(said)


def of_modes(model_for: Callable[[], Model], draws: Rows, runs: Runs) -> Remark:
    """`infer`'s check for lost modes, with up to half of the cap, for a run that has not had it."""
    model, some = model_for(), draws[:: -(-len(draws) // _SEARCHED_DRAWS)]
    model.budget.cap, model.budget.since = runs.cap // 2, None
    try:
        model.check_derivatives(some[-model.width :])
        model.measure_roughness(some[-1])
        lost = check_modes(model, some, np.zeros(len(some), int), some[:0], 1.0, 0, lambda _: None).log_shares
    except OutOfRuns:
        return Remark("Too few runs were left to search for modes that the chains missed. Raise max_evaluations.", True)
    finally:
        runs.spent, runs.batches = runs.spent + model.budget.runs, runs.batches + int(model.spent.batches)
    if len(lost):
        share = f"roughly {expit(logsumexp(lost)):.0%} of the mass"
        return Remark(f"The chains missed a mode, with {share}. Use kzs.infer, which finds and weighs the modes.", True)
    return Remark("A search found no mode that the chains missed.")


def of_tempering(
    proposal: Proposal,
    draws: Rows,
    bridges: tuple[Bridge, Bridge],
    allowed: int,
    runs: Runs,
    random: np.random.Generator,
) -> Asking[Remark]:
    """Stuck particles can be far off with no sign of it, so only the mass that they find counts against the bridge."""
    (bridge, direct), k = bridges, draws.shape[1]
    information = max(float(np.median(proposal.log_density(draws) + np.sum(draws**2, axis=1) / 2)), 0)
    if (other := (yield from from_prior.tempered(k, information, allowed, runs, random))) is None:
        least = max(from_prior.least_runs(k, information, runs.width), allowed)
        return Remark(f"Not checked by tempering from the prior, which needs check=True and room for {least:,} runs.")
    log_ratios = other.points.log_density - proposal.log_density(np.asarray(other.points.position, float))
    seen = max(bridge.value, *(paths.log_weights.max() for paths in direct.directions))
    uncovered = np.mean(log_ratios > seen + _UNCOVERED)
    gap, said = other.value - bridge.value, f"Tempering from the prior gives {other.value:.2f} ± {other.error:.2f}"
    agrees = abs(gap) < _SIGMAS * np.hypot(other.error, bridge.error)
    # However it mixes, an unbiased estimate is too high by this gap less than one time in exp(gap).
    if (gap > _UNCOVERED and not agrees) or uncovered * np.exp(gap) > _SLIGHT:
        where = f", with {uncovered:.0%} of its particles where the run has no draws" * bool(uncovered)
        return Remark(f"{said}{where}. A mode may be missing: use kzs.infer, with a higher thoroughness.", True)
    return Remark(f"{said}, which agrees." if agrees else f"{said}. Its particles stuck, and found nothing new.")
