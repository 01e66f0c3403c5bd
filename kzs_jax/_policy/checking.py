"""The check for lost modes as a stage of a run, whichever sampler made the draws."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.arrays import on_host
from .._base.checks import require_positive
from .._engine.loop import Engine, Segment
from .._geometry.fit import history_capacity
from .._geometry.model import Model, Rows
from .._methods.smc import TemperedSMC
from .._problem.model.budget import OutOfRuns
from .._problem.model.posterior import Posterior
from .._problem.model.target import Point
from .._problem.points import coordinates_of
from .._results import lost_modes, poor_fit
from .._results.record import Record
from .._search.check.lost_modes import check_modes, is_poor_fit


def asking(record: Record, thoroughness: float | None) -> Record:
    if thoroughness is None:
        return record
    require_positive(thoroughness, "thoroughness")
    return dataclasses.replace(record, findings=record.findings | {lost_modes.ASKED: np.asarray(float(thoroughness))})


def checked(
    engine: Engine,
    model: Model,
    draws: Rows,
    labels: Any,
    known: Rows,
    is_proposed: Callable[[Point], bool] | None = None,
) -> dict[str, Any]:
    """The findings with the check's, unless the cap cut it short. Unlike warm-up, it may go right up to the cap."""
    findings, number, since = engine.recorder.findings, engine.recorder.generations, engine.budget.since

    def temper(runs: float) -> Point | None:
        smc = TemperedSMC()
        return smc.tempered(model, count, number, runs).points if (count := smc.affordable(runs, model.k)) else None

    engine.budget.since = None
    try:
        with contextlib.suppress(OutOfRuns):
            found = check_modes(
                model, draws, labels, known, float(findings[lost_modes.ASKED]), number, temper, is_proposed
            )
            return lost_modes.with_check(findings, found) | _residuals_of_a_poor_fit(engine, model)
        return findings
    finally:
        engine.budget.since = since


def _residuals_of_a_poor_fit(engine: Engine, model: Model) -> dict[str, Any]:
    """Where the runs keep none, one more run lets the verdict name the worst observations."""
    chains, posterior = on_host(engine.recorder.state.chains), model.posterior
    if not (posterior.is_summed and is_poor_fit(float(np.median(chains.misfit)), posterior.observations)):
        return {}
    return {
        poor_fit.RESIDUALS: model.paid(1, Posterior(posterior.original).evaluator(1).many, chains.position[:1]).residual
    }


def check_any_draws(engine: Engine, record: Record) -> Segment:
    """Of a named sampler, which knows of no modes. The cap, if there is one, was for the draws."""
    posterior, chains, engine.budget.cap = engine.posterior, record.plan.chains, math.inf
    each = history_capacity(posterior.size, chains) // chains
    columns = np.linspace(0, record.kept_draws - 1, min(each, record.kept_draws)).astype(int)
    some = jax.tree.map(lambda leaf: leaf[:, columns].swapaxes(0, 1).reshape(-1, *leaf.shape[2:]), record.draws)
    draws = np.asarray(coordinates_of(posterior.problem, some, chains * len(columns))[0], float)
    # A draw that was rounded onto a bound has no coordinates.
    draws = np.concatenate([draws[np.isfinite(draws).all(axis=1)], record.state["chains.position"]])
    derivatives = not posterior.evaluator(chains).local.calls_host
    model = Model(posterior, record.key, chains, max(chains, posterior.batch), derivatives, engine.budget)
    model.check_derivatives(draws[-chains:])
    model.measure_roughness(draws[-1])
    return Segment(engine.recorder.state, findings=checked(engine, model, draws, np.zeros(len(draws), int), draws[:0]))
