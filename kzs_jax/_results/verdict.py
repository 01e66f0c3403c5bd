"""Whether a run can be trusted, and what to try if not."""

import dataclasses

import numpy as np

from .. import diagnostics
from .._methods.named import Sampler
from .._methods.saved import state_of
from . import limits, lost_modes, modes, precision, short_chains
from .plan import Automatic
from .record import CAPPED, Record, Verdict

LARGEST_RHAT = 1.05
# Margossian and others (2024). Their wider limit for chains of one draw never applies, since those are not judged.
LARGEST_NESTED_RHAT = 1.01
LEAST_ESS = 100
LEAST_DRAWS = 8
_DIVERGENT_SHARE = 0.005
_SCREENED_VALUES = 200_000


class ConvergenceWarning(UserWarning):
    """A run has not converged, its chains plainly disagree, or its evidence cannot be trusted."""


def rhat_limit(record: Record) -> float:
    return LARGEST_RHAT if record.superchains is None else LARGEST_NESTED_RHAT


def rhat_target(record: Record, asked: float) -> float:
    """The R-hat to stop at. One that was asked for with long chains in mind is too lax for the nested one."""
    return asked if record.superchains is None else min(asked, LARGEST_NESTED_RHAT)


def rhat_name(record: Record) -> str:
    return "R-hat" if record.superchains is None else "nested R-hat"


def objections(record: Record) -> list[str]:
    """Every reason not to trust the draws; none if the run has converged."""
    record.require_single()
    if record.verdict is not None:
        return list(record.verdict.objections)
    if not record.kept_draws and record.approximation is not None:
        return ["the run ended before it made exact draws"]
    if record.kept_draws < LEAST_DRAWS:
        return [f"{record.kept_draws} draws per chain are too few to judge"]
    if not np.isfinite(record.at_draws(record.trace.log_density)).all():
        return ["the model failed at every point that some chain tried"]
    if outside := limits.objections(record):
        return outside
    lasting = precision.rounding(record) + precision.roughness_objections(record) + modes.search_objections(record)
    found = lost_modes.objections(record) + lasting + mixing_objections(record)
    is_unchecked = lost_modes.is_due(record.findings) and lost_modes.made(record.findings) is None
    return found or ["the draws have yet to be checked for lost modes"] * is_unchecked


def settled(record: Record) -> Record:
    """With its verdict stored, unless it is still to go on."""
    if record.interrupted:
        return record
    found = tuple(objections(record))
    judged = dataclasses.replace(record, verdict=Verdict(found, tuple(advice(record)) if found else ()))
    judged.share_diagnostics(record)
    return judged


def mixing_objections(record: Record) -> list[str]:
    """Those that more draws, or better moves, could answer."""
    rhat, ess, found = record.convergence.rhat, record.ess, []
    name, limit = rhat_name(record), rhat_limit(record)
    if not np.isfinite(rhat).all():
        found.append(f"{record.labels[np.argmin(np.isfinite(rhat))]} never moved")
    elif rhat.max() > limit:
        found.append(f"{name} is {rhat.max():.3f} for {record.labels[rhat.argmax()]}, above {limit}")
    # Chains at different levels of fit can hide among many parameters that each look fine.
    elif (level := record.level_rhat) > limit:
        found.append(f"{name} is {level:.3f} for the log density, above {limit}")
    if np.isfinite(ess).all() and ess.min() < LEAST_ESS:
        found.append(f"ESS is {ess.min():.0f} for {record.labels[ess.argmin()]}, below {LEAST_ESS}")
    if (share := np.asarray(record.trace.diverged)[record.warmup :].mean()) > _DIVERGENT_SHARE:
        found.append(f"{share:.1%} of the trajectories diverged")
    found += short_chains.objections(record) if not found else []
    return found + modes.weight_objections(record, LEAST_ESS) + modes.method_objections(record)


def plainly_diverges(record: Record) -> bool:
    """More often than the verdict allows, by two standard errors."""
    diverged = np.asarray(record.trace.diverged)[record.warmup :]
    allowed = _DIVERGENT_SHARE * diverged.size
    return bool(diverged.sum() > allowed + 2 * allowed**0.5)


def advice(record: Record) -> list[str]:
    """What to try after a run that has not converged."""
    if record.verdict is not None:
        return list(record.verdict.advice)
    if record.kept_draws >= LEAST_DRAWS and limits.is_empty(record):
        return [limits.ADVICE]
    if record.kept_draws >= LEAST_DRAWS and precision.rounding(record):
        return [precision.remedy(record.prior_probe.dtype)]
    if record.interrupted:
        return ["Finish the run with kzs.resume(problem, result), or the command kzs resume."]
    if isinstance(record.plan.sampler, Automatic):
        return modes.advice(record)
    if lost_modes.has_found(record.findings):
        return ["Use kzs.infer, which moves between modes and weighs them."]
    if _still_climbing(record):
        first = "The fit was still improving after warm-up: run again with a longer warmup."
    else:
        first = "Draw more with kzs.resume(problem, result, draws=...), or the command kzs resume --draws."
    if not isinstance(sampler := record.plan.sampler, Sampler):
        return [first, "If these data are far from those that the sampler was tuned on, use kzs.infer."]
    kernel = state_of(sampler, record.state).kernel
    return [first, *(sampler._advice(kernel, bool(record.divergences), record.data is not None) if kernel else [])]


def _still_climbing(record: Record) -> bool:
    log_density = np.asarray(record.trace.log_density)[record.warmup :]
    fifth = len(log_density) // 5
    if not fifth or not np.isfinite(log_density).all():
        return False
    return bool(log_density[-fifth:].mean() - log_density[:fifth].mean() > 2 * log_density[-fifth:].std())


def remarks(record: Record) -> list[str]:
    """What a user should know, converged or not."""
    found = [] if record.is_ensemble else precision.roughness_remarks(record) + short_chains.remarks(record)
    if not record.plan.sampler.exact and record.tolerance is None:
        found.append("This mode of the Kalman jump is not exact: expect an approximate posterior, often too narrow.")
    if record.divergences:
        found.append("Some trajectories diverged, so a narrow part of the posterior may be under-sampled.")
    if failures := record.total("failures"):
        is_unrun = record.is_ensemble and record.tolerance is None
        effect = "The ensemble may reach to where" if is_unrun else "The posterior leaves out wherever"
        share = failures / record.total("evaluations")
        found.append(f"{failures:,} model runs ({share:.1%}) failed and were rejected. {effect} the model fails.")
    if (until := record.goal.until) is not None and not record.interrupted and not targets_met(record):
        target = f"{rhat_name(record)} ≤ {rhat_target(record, until.rhat)}"
        ending = "reached its cap" if record.findings.get(CAPPED, _has_spent_its_cap(record)) else "ended"
        found.append(f"The run {ending} before {target} and ESS ≥ {until.ess:g}.")
    return found


def _has_spent_its_cap(record: Record) -> bool:
    """Nearly, for a run that was saved without a note of it."""
    return record.goal.until is not None and record.evaluations > 0.9 * record.goal.until.max_evaluations


def targets_met(record: Record) -> bool:
    until = record.goal.until
    if until is None or record.is_ensemble or record.kept_draws < LEAST_DRAWS:
        return False
    agree = record.convergence.rhat.max() <= rhat_target(record, until.rhat)
    return bool(agree and min(record.ess.min(), modes.weights_ess(record)) >= until.ess)


def plainly_unconverged(record: Record) -> bool:
    """A screen on a subsample, cheap enough for the end of every run. `objections` is the full test."""
    if isinstance(record.plan.sampler, Automatic) or lost_modes.has_found(record.findings):
        return bool(objections(record))
    if record.kept_draws < LEAST_DRAWS:
        return False
    named = record.unwrapped
    leaves = [leaf.reshape(*leaf.shape[:2], -1) for leaf in named.values()]
    stride = max(1, record.kept_draws // 200)
    every = 1 + sum(leaf[:, ::stride].size for leaf in leaves) // _SCREENED_VALUES
    sample = np.concatenate([leaf[:, ::stride, ::every] for leaf in leaves], axis=2)
    may_rest = [
        np.full(leaf[0, 0, ::every].size, not record.continuous[n]) for n, leaf in zip(named, leaves, strict=True)
    ]
    settled = np.concatenate(may_rest) & (sample == sample[:1, :1]).all(axis=(0, 1))
    return not np.all((diagnostics.rhat(sample) <= 1.1) | settled) or precision.is_plainly_rounded(record)
