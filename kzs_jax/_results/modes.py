"""What `infer` found and chose: the modes with their weights, its own objections, and its reasons."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from . import lost_modes
from .record import MODE_LABELS, Record

# Findings: the cap, if that hurried the search; and a mark that the check has added to the modes.
HURRIED_BY, FED_BACK = "hurried_by", "fed_back"
# A mode's weight must be as well known as a parameter, unless it is this close to 0 or 1.
_SLIGHT = 0.02
# Beyond these, the ESS itself cannot be trusted.
_ROUGH_RHAT, _ROUGH_ESS = 1.2, 50
# A ratio of variances that slow chains in one mode do not reach by chance.
_APART = 50


class Mode(NamedTuple):
    weight: float
    """Its share of the draws."""
    error: float
    """The Monte Carlo standard error of the weight."""
    best: PyTree
    """Its draw of highest `log_posterior`."""


def modes(record: Record) -> list[Mode]:
    record.require_single()
    if record.report is None or not record.kept_draws or record.is_ensemble:
        return []
    membership = record.membership
    weights = membership.mean(axis=(0, 1))
    errors = np.sqrt(weights * (1 - weights) / record.ess_of_modes)

    def best(mode: int) -> PyTree:
        densities = np.where(membership[..., mode], record.log_posterior, -np.inf)
        where = np.unravel_index(densities.argmax(), densities.shape)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[where], record.draws)

    return [Mode(float(weights[i]), float(errors[i]), best(i)) for i in np.argsort(-weights) if weights[i]]


def weights_ess(record: Record) -> float:
    """The least ESS of a mode's weight. It is 1 if the draws lack a mode that the search found heavy."""
    if record.report is None or MODE_LABELS not in record.findings:
        return np.inf
    membership = record.membership
    weights, shares = membership.mean(axis=(0, 1)), np.array(record.report.shares)
    if np.any((shares > _SLIGHT) & (weights < shares / 20)):
        return 1.0
    return float(np.min(record.ess_of_modes, where=np.minimum(weights, 1 - weights) > _SLIGHT, initial=np.inf))


def are_apart(record: Record) -> bool:
    """Whether, in some parameter, the chains differ from one another far more than their own two halves do."""
    if not record.convergence.rhat.max() > _ROUGH_RHAT:
        return False
    for leaf in record.unwrapped.values():
        first, second = (half.mean(axis=1) for half in np.array_split(leaf, 2, axis=1))
        if np.any(np.var(first + second, axis=0) > _APART * np.mean((first - second) ** 2, axis=0)):
            return True
    return False


def search_objections(record: Record) -> list[str]:
    """Those that no more draws would answer."""
    if record.report is None or record.report.complete:
        return []
    return [f"the search was still finding new modes after {record.report.starts:,} starts"]


def weight_objections(record: Record, least_ess: float) -> list[str]:
    if (ess := weights_ess(record)) == 1:
        return ["the search found a mode that is heavier than the draws show"]
    return [f"the chains seldom move between the modes: ESS is {ess:.0f} for their weights"] * (ess < least_ess)


def method_objections(record: Record) -> list[str]:
    """Moves on a mixture or a surrogate mix well within it, whatever it lacks."""
    return [] if record.report is None else list(record.report.doubts)


def advice(record: Record) -> list[str]:
    if search_objections(record) and HURRIED_BY not in record.findings:
        return ["Narrow the priors, or remove a symmetry between the parameters, so that there are fewer modes."]
    steps = ["Carry on with kzs.resume(problem, result, until=kzs.Until(more_model_runs))."]
    if search_objections(record) or lost_modes.has_found(record.findings):
        return steps
    if record.kept_draws and (record.approximation is None or rough_ess(record)):
        steps.insert(0, _trust(record))
    if record.report is not None and not record.report.derivatives:
        steps.append("A model that JAX can differentiate opens faster moves.")
    return [*steps, "Narrower priors, or parameters that trade off less against one another, help most."]


def rough_ess(record: Record) -> float:
    """Zero unless the chains have mixed well enough for it to be trusted."""
    rhat, bulk, _ = record.convergence
    ess = min(bulk.min(), weights_ess(record))
    return float(ess) if rhat.max() < _ROUGH_RHAT and ess >= _ROUGH_ESS and not method_objections(record) else 0.0


def _trust(record: Record) -> str:
    """How far the draws of a run that ended early can be relied on."""
    if not (ess := rough_ess(record)):
        return (
            "So far they show only roughly where the posterior lies. Their means may be off by a posterior sd or more, "
            "and their spread is no measure of the uncertainty."
        )
    return (
        f"They are worth about {ess:.0f} independent draws: a mean may be off by {2 / ess**0.5:.1f} posterior sds, "
        "and the intervals by more."
    )


def reasons(record: Record) -> list[str]:
    """Two lines for the summary."""
    if (report := record.report) is None:
        return []
    found = modes(record)
    weights = ", ".join(f"{mode.weight:.3f} ± {mode.error:.3f}" for mode in found[:6])
    count = len(found) or len(report.shares)
    search = "one mode that matters" if count == 1 else f"{count} modes" + f", weighted {weights}" * bool(found)
    finders = f"{report.starts:,} starts" if report.starts else "unknown scales leave no useful peak; variational fits"
    finders += " and the check" * (FED_BACK in record.findings)
    return [f"Search: {finders} found {search}.", f"Moves: {report.moves}"]
