"""One data set's evidence from first to last, with the reasons not to trust it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import take
from ..._base.keys import KeyWords
from ..._base.reading import float_type
from ..._geometry.model import Model
from ..._problem.model.posterior import Posterior
from ..._results import lost_modes
from ..._results.approximate import has_roughly_mixed
from ..._results.record import Record
from ..._results.verdict import objections
from ..infer import DEFAULT_CAP
from . import checks
from .checks import Remark
from .draws import draws_of, verified
from .estimate import Bridge, Goal, estimated
from .learned import learned_by
from .proposals import closest
from .runs import Asking, Runs

# Standard errors: the largest to be trusted, and the largest to ask for, beyond which the error itself is unsure.
_TRUSTED_ERROR, LARGEST_ERROR = 0.2, 0.5
# By default the first error is sought up to the cap, the second while runs are cheap, and the third for a few runs.
_ERROR, _FINER_ERROR, _FINEST_ERROR = 0.1, 0.03, 0.015
# Runs are cheap up to this share of the result's own runs and derivative passes, and few up to this many.
_CHEAP_SHARE, _FEW_RUNS = 0.25, 2000
# With fewer, an error could not be told.
LEAST_RUNS = 100


class Settings(NamedTuple):
    """The arguments of `evidence`, checked."""

    key: KeyWords
    error: float | None
    cap: int | None
    batch: int | None
    check: bool | None

    def cap_for(self, record: Record) -> int:
        """By default, an answer that cannot be trusted is worth about what the run itself took."""
        return self.cap or max(_cost(record), _FEW_RUNS if _of_run(record) else DEFAULT_CAP)


class Finding(NamedTuple):
    value: float
    error: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    evaluations: int = 0
    batches: int = 0


def found(
    posterior: Posterior, record: Record, settings: Settings, runs: Runs, model_for: Callable[[], Model] | None = None
) -> Asking[Finding]:
    """`model_for` serves a search for lost modes. The results of `infer_many` need none."""
    # With the run's own key, so that the errors of two results are independent.
    random = np.random.default_rng([*np.asarray(settings.key).tolist(), *np.asarray(record.key).tolist()])
    draws = yield from verified(draws_of(posterior, record, random), record, runs)
    remarks = _of_run(record)
    if not remarks and lost_modes.made(record.findings) is None:
        unsearched = Remark("No search was made for modes that the chains missed.")
        remarks.append(
            checks.of_modes(model_for, draws.positions, runs)
            if model_for and settings.check is not False
            else unsearched
        )
    is_sample = record.plan.sampler.exact and not record.is_ensemble and has_roughly_mixed(record)
    # A proposal is closer to the draws that it was fitted to than to the posterior, so others must judge it.
    fitted = len(draws.positions) // (2 if is_sample else 1)
    proposal = closest(learned_by(record, posterior.size), take(draws, slice(fitted)))
    cheap = max(_FEW_RUNS, int(_CHEAP_SHARE * _cost(record)))
    finer = (_FINER_ERROR, runs.spent + cheap), (_FINEST_ERROR, runs.spent + _FEW_RUNS)
    goal = Goal(settings.error) if settings.error else Goal(_ERROR, finer)
    bridge, _ = bridges = yield from estimated(proposal, take(draws, slice(fitted, None)), goal, runs, random)
    remarks += _of_bridge(bridge, max(_TRUSTED_ERROR, goal.error), runs)
    if bridge.error < LARGEST_ERROR:
        allowed = {True: runs.affordable(), None: min(cheap, runs.affordable()), False: 0}[settings.check]
        remarks += [checks.of_directions(bridge)] if is_sample else []
        remarks.append(
            (yield from checks.of_tempering(proposal, draws.positions[:256], bridges, allowed, runs, random))
        )
    if record.total("failures"):
        remarks.append(Remark("Some model runs failed. Wherever the model fails, the likelihood counts as zero."))
    warnings, notes = (tuple(text for text, is_warning in remarks if is_warning == kind) for kind in (True, False))
    # In float32, the log likelihood of many data has few digits after the point.
    error = float(np.hypot(bridge.error, np.finfo(float_type()).eps * bridge.value))
    return Finding(bridge.value, error, warnings, notes, runs.spent, runs.batches)


def _cost(record: Record) -> int:
    return int(record.evaluations + record.total("derivatives"))


def _of_run(record: Record) -> list[Remark]:
    if doubts := objections(record):
        state = f"The run has not converged ({doubts[0]}), so the evidence may lack mass that it never saw."
        return [Remark(f"{state} Carry it on with kzs.resume, or use kzs.infer.", True)]
    inexact = Remark("The sampler's moves are not exact, so its draws may lack part of the mass. Use kzs.infer.", True)
    return [inexact] * (not record.plan.sampler.exact)


def _of_bridge(bridge: Bridge, most_error: float, runs: Runs) -> list[Remark]:
    if not np.isfinite(bridge.value):
        return [Remark("The model failed at every point that was proposed. Check that it runs near the draws.", True)]
    method, steps = "Bridge" if len(bridge.origins) else "Importance", bridge.schedule.steps
    how = Remark(
        f"{method} sampling with {bridge.count:,} fresh points{f', tempered in {steps:,} steps' * (steps > 1)}."
    )
    size = f"is {bridge.error:.2g}" if bridge.error < LARGEST_ERROR else "may be far more than is stated"
    large = Remark(f"The error {size} after {runs.spent:,} model runs. Raise max_evaluations.", True)
    return [how, *[large] * (bridge.error > most_error)]
