"""An ensemble that stands in for the chains' draws, and what a user is told of it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from . import modes, verdict
from .plan import Automatic
from .record import Record, Verdict

OF_PRIOR = "These are draws from the prior: the run ended before it had learned from the data."
OF_WARMUP = (
    "These are points from the search and the warm-up. They show only roughly where the posterior lies, and their "
    "spread is no measure of the uncertainty."
)


def of_ensemble(runs: int, latest: int, misfit: float, error: float) -> tuple[str, ...]:
    if not np.isfinite(error):
        return (OF_PRIOR,)
    size = f"about {error:.1g} posterior sds" if error < 1 else "a posterior sd or more"
    fit = f" Its last {latest:,} runs have a median misfit of {misfit:.3g}." * bool(np.isfinite(misfit))
    return (
        f"These draws are an ensemble from a regression on {runs:,} model runs, and were not run themselves.{fit}",
        f"Judged by runs that it was not fitted to, a typical parameter's mean or sd is off by {size}.",
    )


def is_exact(record: Record) -> bool:
    """`infer` claims no more than its verdict does."""
    return bool(record.plan.sampler.exact) and not (
        isinstance(record.plan.sampler, Automatic) and verdict.objections(record)
    )


def answer(record: Record) -> str:
    return "exact" if is_exact(record) else "approximate"


def marked(figure: Any, record: Record) -> Any:
    """A figure travels without its summary, so it says for itself if it is approximate."""
    if not is_exact(record):
        figure.supxlabel("Approximate: see the summary", color="firebrick", fontsize=10)
    return figure


def has_roughly_mixed(record: Record) -> bool:
    return record.kept_draws >= verdict.LEAST_DRAWS and modes.rough_ess(record) > 0


def shown(record: Record) -> Record:
    """With the approximation's draws in place of the chains', unless those have come to be better. It cannot go on."""
    if (approximation := record.approximation) is None or has_roughly_mixed(record):
        return record
    shape = jax.tree.leaves(approximation.draws)[0].shape[:2]
    return dataclasses.replace(
        record,
        draws=approximation.draws,
        log_posterior=np.full(shape, np.nan, record.prior_probe.dtype),
        verdict=Verdict(tuple(verdict.objections(record)), tuple(verdict.advice(record))),
        is_ensemble=True,
    )
