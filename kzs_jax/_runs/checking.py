"""The check for lost modes as a stage of a run, whichever sampler made the draws."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.checks import require_positive
from .._planner.mode_check import check_modes
from .._planner.model import Model, Rows
from .._problem.points import coordinates_of
from .._results import lost_modes
from .._results.record import Record
from .driver import Driver

# The draws that stand for the posterior, at most; and their values.
_MOST_DRAWS, _MOST_VALUES = 2048, 2**22


class OutOfRuns(Exception):
    """The cap leaves too few for the next piece of work."""


class _Unhurried(NamedTuple):
    """Limits for the check, which may go right up to the cap."""

    require: Callable[[int], None]

    def is_pressing(self, runs: int) -> bool:
        return False


def asking(record: Record, thoroughness: float | None) -> Record:
    if thoroughness is None:
        return record
    require_positive(thoroughness, "thoroughness")
    return dataclasses.replace(record, findings=record.findings | {lost_modes.ASKED: np.asarray(float(thoroughness))})


def check(driver: Driver, model: Model, draws: Rows, labels: Any, known: Rows, cap: float = math.inf) -> None:
    """Record what it finds. Its runs go to the last generation, so that the draws are as they would be without it."""
    recorder, limits = driver.recorder, model.limits
    model.limits = _Unhurried(limits.require)
    found, spent, thoroughness = None, recorder.evaluations, float(recorder.findings[lost_modes.ASKED])
    try:
        found = check_modes(model, draws, labels, known, spent, cap - spent, thoroughness, recorder.generations)
    except OutOfRuns:
        pass
    finally:
        model.limits = limits
    driver.require_no_interrupt()
    recorder.charge(model.collect())
    if found is not None:
        recorder.amend(findings=lost_modes.with_check(recorder.findings, found))
    driver.journal.clear()
    driver.checkpointer.write_if_due(driver.snapshot)


def check_any_draws(driver: Driver, record: Record) -> None:
    """Of a named sampler, which knows of no modes. The cap, if there is one, was for the draws."""
    posterior, chains = driver.posterior, record.plan.chains
    each = max(1, min(_MOST_DRAWS, _MOST_VALUES // posterior.size) // chains)
    columns = np.linspace(0, record.kept_draws - 1, min(each, record.kept_draws)).astype(int)
    some = jax.tree.map(lambda leaf: leaf[:, columns].swapaxes(0, 1).reshape(-1, *leaf.shape[2:]), record.draws)
    draws = np.asarray(coordinates_of(posterior.problem, some, chains * len(columns))[0], float)
    # A draw that was rounded onto a bound has no coordinates.
    draws = np.concatenate([draws[np.isfinite(draws).all(axis=1)], record.state["chains.position"]])
    limits: Any = _Unhurried(lambda _: driver.require_no_interrupt())
    derivatives = not posterior.evaluator(chains).local.calls_host
    model = Model(
        posterior, record.key, chains, max(chains, posterior.batch), derivatives, limits, driver.journal.tally
    )
    model.check_derivatives(draws[-chains:])
    model.measure_roughness(draws[-1])
    check(driver, model, draws, np.zeros(len(draws), int), draws[:0])
