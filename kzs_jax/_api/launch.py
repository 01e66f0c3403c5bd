"""What every run does before its first generation, and after its last."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.arrays import host_zeros, numpy_for, on_host
from .._base.caution import caution
from .._base.checks import is_traced
from .._base.keys import KeyWords
from .._engine.halving import driven
from .._engine.loop import Engine
from .._methods.pooled import Trace
from .._problem.data.layout import Labels, Layout
from .._problem.model.posterior import Posterior
from .._problem.model.rounding import inspection
from .._problem.model.target import Cost
from .._problem.plain_fields import plain_fields
from .._problem.priors.names import unpacked
from .._problem.priors.parameters import fixed_names, prior_description
from .._problem.problem import Problem, flat_data, infers_noise, layout_of, parameter_names
from .._results import poor_fit, precision
from .._results.approximate import is_exact
from .._results.circular import circle_findings
from .._results.plan import Goal, Plan
from .._results.record import SUMMED, Record
from .._results.verdict import ConvergenceWarning, plainly_unconverged
from .result import Result


def concluded(posterior: Posterior, record: Record, engine_of: Callable[[Record], Engine], progress: bool) -> Result:
    """The run's result, with the warnings that a user should see."""
    record, engine = driven(posterior, record, engine_of, progress)
    limit = engine.budget.limit
    if engine.complaint:
        caution(f"{engine.complaint} The {record.generations:,} generations so far are kept, for kzs.resume.")
    elif record.interrupted:
        why = "Stopped" if limit.left else f"The limit of {limit.seconds:g} seconds was reached"
        caution(f"{why} after {record.generations:,} generations. kzs.resume(problem, result) carries on.")
    elif plainly_unconverged(record):
        state = "The chains have not converged" + ", so the answer is approximate" * (not is_exact(record))
        caution(f"{state}. result.summary() says why, and what to try next.", ConvergenceWarning)
    return Result(record, plain_fields(posterior.problem))


def recorded_data(problem: Problem) -> tuple[Any, Layout | None]:
    layout = None if problem.data is None else layout_of(problem)
    if layout is not None and is_traced(problem.data):
        # The program that is being traced may later serve data with other labels.
        layout = dataclasses.replace(layout, labels=Labels())
    return flat_data(problem) if layout and layout.is_tree else on_host(problem.data), layout


def empty_record(posterior: Posterior, key: KeyWords, plan: Plan, goal: Goal, keep_warmup: bool) -> Record:
    problem, (parameters, density) = posterior.problem, posterior.own_units().outputs
    xp = numpy_for(key, posterior.own_units())
    probe, rounding = inspection(posterior, xp.zeros(posterior.size, density.dtype))
    no_draws = unpacked(jax.tree.map(lambda leaf: np.zeros((plan.chains, 0, *leaf.shape), leaf.dtype), parameters))
    counts, values = host_zeros(0, np.int32), host_zeros((0, plan.chains), density.dtype)
    trace = Trace(counts, values.astype(bool), values.astype(bool), Cost(*[counts] * 4), values, values)
    # An inferred noise level is known only at the end.
    findings: dict[str, Any] = {} if problem.noise is None or infers_noise(problem) else {"data_rounding": rounding}
    if description := prior_description(problem):
        # Findings are saved as arrays.
        findings["prior_description"] = np.frombuffer(description.encode(), np.uint8)
    if isinstance(names := getattr(problem.forward, poor_fit.NAMES, None), tuple) and np.shape(problem.data) == (
        len(names),
    ):
        findings[poor_fit.NAMES] = np.frombuffer("\n".join(map(str, names)).encode(), np.uint8)
    if posterior.is_summed:
        findings[SUMMED] = np.True_
    data, layout = recorded_data(problem)
    if fixed := fixed_names(problem):
        findings["fixed"] = np.isin(parameter_names(problem), fixed)
    record = Record(
        draws=no_draws,
        warmup_draws=no_draws if keep_warmup else None,
        data=data,
        log_posterior=values.T,
        trace=trace,
        startup=Cost.of(),
        state={},
        key=on_host(key),
        prior_probe=probe,
        findings=findings | circle_findings(problem),
        journal={},
        plan=plan,
        goal=goal,
        names=parameter_names(problem),
        layout=layout,
    )
    if not is_traced(record) and (doubts := precision.data_rounding(record) + precision.prior_rounding(record)):
        caution(f"Rounding may spoil this run: {'; '.join(doubts)}. {precision.remedy(probe.dtype)}")
    return record
