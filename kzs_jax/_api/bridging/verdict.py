"""One data set's evidence from first to last, with its checks and the reasons not to trust it."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import take
from ..._geometry.mixture_em import log_density
from ..._problem.model.posterior import Posterior
from ..._results.approximate import is_exact
from ..._results.record import Record
from ..._results.verdict import objections
from . import from_prior
from .draws import PROBES, draws_of, verified
from .estimate import FEWEST_PATHS, Bridge, Goal, estimated
from .learned import Proposal, learned_by
from .proposals import closest
from .runs import Asking, Runs

LEAST_RUNS = 2 * PROBES + 4 * FEWEST_PATHS - 8
# Standard errors: sought by default, sought while runs are cheap, the largest to be trusted, and the largest that
# may be asked for, beyond which the error itself is unsure.
_ERROR, _FINER_ERROR, _TRUSTED_ERROR, LARGEST_ERROR = 0.1, 0.015, 0.2, 0.5
# By default the finer error and the check may each take this share of the result's own runs, or so many.
_SHARE, _CHEAP_RUNS = 0.25, 2000
# Two estimates differ if they are this many standard errors apart, and by more than the second in logs.
_SIGMAS, _SLIGHT = 4, 0.1


class Finding(NamedTuple):
    value: float
    error: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    evaluations: int = 0
    batches: int = 0


def found(
    posterior: Posterior,
    record: Record,
    error: float | None,
    check: bool | None,
    runs: Runs,
    random: np.random.Generator,
) -> Asking[Finding]:
    draws = yield from verified(draws_of(posterior, record, random), record, runs)
    warnings = _of_run(record)
    # A proposal is closer to the draws that it was fitted to than to the posterior, so others must judge it.
    fitted = len(draws.positions) if warnings else len(draws.positions) // 2
    proposal = closest(learned_by(record, posterior.size), take(draws, slice(fitted)))
    cheap = max(_CHEAP_RUNS, int(_SHARE * record.evaluations))
    goal = Goal(error or _ERROR, error or _FINER_ERROR, cheap)
    bridge, first = yield from estimated(proposal, take(draws, slice(fitted, None)), goal, runs, random)
    steps = bridge.schedule.steps
    method = "Bridge sampling" if len(bridge.origins) else "Importance sampling"
    notes = [f"{method} from {bridge.count:,} points" + f", each tempered in {steps:,} steps" * (steps > 1) + "."]
    if not np.isfinite(bridge.value):
        warnings.append("The model failed at every point that was proposed. Check that it runs near the draws.")
    elif bridge.error > max(_TRUSTED_ERROR, error or 0):
        size = f"is {bridge.error:.2g}" if bridge.error < LARGEST_ERROR else "is too large to be known"
        warnings.append(f"The error {size} after {runs.spent:,} model runs. Raise max_evaluations, or draw more.")
    if not warnings:
        warnings += _of_directions(bridge, notes)
    if np.isfinite(bridge.value):
        allowed = 0 if check is False else runs.affordable() if check else min(cheap, runs.affordable())
        likelihoods = draws.log_density + np.sum(draws.positions**2, axis=1) / 2
        information = np.mean(likelihoods) - bridge.value
        if not np.isfinite(information):
            information = np.mean(
                np.sum(draws.positions**2, axis=1) / 2
                + log_density(proposal.mixture, proposal.chart.points(draws.positions)[0])
                - proposal.chart.points(draws.positions)[1]
            )
        warnings += yield from _of_tempering(proposal, bridge, first, max(information, 0), allowed, runs, random, notes)
    if record.total("failures"):
        notes.append("Some model runs failed. Wherever the model fails, the likelihood counts as zero.")
    return Finding(bridge.value, bridge.error, tuple(warnings), tuple(notes), runs.spent, runs.batches)


def _of_run(record: Record) -> list[str]:
    if doubts := objections(record):
        return [
            f"The run has not converged ({doubts[0]}), so the evidence may lack mass that it never saw. "
            "Carry it on with kzs.resume, or use kzs.infer."
        ]
    return ["The sampler's moves are not exact, so its draws may lack part of the posterior. Use kzs.infer."] * (
        not is_exact(record)
    )


def _of_directions(bridge: Bridge, notes: list[str]) -> list[str]:
    difference, error = bridge.disagreement()
    if abs(difference) > max(_SIGMAS * error, _SLIGHT):
        return [
            f"Fresh points and the result's draws give estimates that differ by {abs(difference):.2g} ± {error:.1g}, "
            "so the draws do not follow this posterior closely. Draw more, or use kzs.infer."
        ]
    notes.append(f"Estimates that lean on those points and on the draws agree: {difference:+.2f} ± {error:.2f}.")
    return []


def _of_tempering(
    proposal: Proposal,
    bridge: Bridge,
    first: Bridge,
    information: float,
    allowed: int,
    runs: Runs,
    random: np.random.Generator,
    notes: list[str],
) -> Asking[list[str]]:
    k = proposal.mixture.centres.shape[1]
    other = yield from from_prior.tempered(k, information, allowed, runs, random)
    if other is None:
        notes.append(
            "Not checked by tempering from the prior, so a mode that the run missed is missing here too. With "
            f"check=True that takes {from_prior.least_runs(k, information):,} more runs, or over."
        )
        return []
    points, log_volumes = proposal.chart.points(np.asarray(other.points.position, float))
    log_ratios = other.points.log_density + log_volumes - log_density(proposal.mixture, points)
    seen = max(paths.log_weights.max() for paths in first.directions)
    outside = np.mean(log_ratios > max(seen, bridge.value) + _SIGMAS)
    gap, spread = other.value - bridge.value, _SIGMAS * np.hypot(other.error, bridge.error)
    said = f"Tempering from the prior gives {other.value:.2f} ± {other.error:.2f}"
    if gap > spread or np.log(outside) + gap > np.log(_SLIGHT):
        return [
            f"{said}, with {outside:.0%} of its particles where the run has no draws. A mode may be missing: use "
            "kzs.infer, with a higher thoroughness."
        ]
    notes.append(
        said
        + (", which agrees." if gap > -spread else ". It falls short when its particles stick, so this is no check.")
    )
    return []
