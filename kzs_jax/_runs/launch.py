"""What every run does before its first generation."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._base.arrays import host_zeros, numpy_for, on_host
from .._base.caution import caution
from .._base.checks import is_traced
from .._base.keys import KeyWords
from .._engine.course import Course
from .._engine.generations import Trace
from .._engine.memory import require_room
from .._engine.plan import Goal, Plan
from .._engine.state import State
from .._problem.data.layout import Labels
from .._problem.model.posterior import Posterior
from .._problem.model.rounding import inspection
from .._problem.model.target import Cost
from .._problem.priors.parameters import fixed_names, prior_description
from .._problem.problem import flat_data, infers_noise, layout_of, parameter_names
from .._results import poor_fit, precision
from .._results.record import Record


def first_shapes(course: Course, plan: Plan, k: int, draws: int, keep_warmup: bool, on_device: bool = False) -> State:
    """Of the draw stage's state. A run that cannot fit in memory is refused here, before any work."""
    state = jax.eval_shape(Course.begin, course, course.target.evaluate.outputs)
    require_room(plan, k, draws, keep_warmup, state, on_device, course.warmup_values(k))
    return course.frozen(state)


def empty_record(posterior: Posterior, key: KeyWords, plan: Plan, goal: Goal, keep_warmup: bool) -> Record:
    problem, (parameters, density) = posterior.problem, posterior.own_units().outputs
    xp = numpy_for(key, posterior.own_units())
    probe, rounding = inspection(posterior, xp.zeros(posterior.size, density.dtype))
    no_draws = jax.tree.map(lambda leaf: np.zeros((plan.chains, 0, *leaf.shape), leaf.dtype), parameters)
    counts, values = host_zeros(0, np.int32), host_zeros((0, plan.chains), density.dtype)
    trace = Trace(counts, values.astype(bool), values.astype(bool), Cost(counts, counts, counts), values, values)
    # An inferred noise level is known only at the end.
    findings: dict[str, Any] = {} if problem.noise is None or infers_noise(problem) else {"data_rounding": rounding}
    if description := prior_description(problem):
        # Findings are saved as arrays.
        findings["prior_description"] = np.frombuffer(description.encode(), np.uint8)
    if isinstance(names := getattr(problem.forward, poor_fit.NAMES, None), tuple) and np.shape(problem.data) == (
        len(names),
    ):
        findings[poor_fit.NAMES] = np.frombuffer("\n".join(map(str, names)).encode(), np.uint8)
    layout = None if problem.data is None else layout_of(problem)
    if layout is not None and is_traced(problem.data):
        # The program that is being traced may later serve data with other labels.
        layout = dataclasses.replace(layout, labels=Labels())
    if fixed := fixed_names(problem):
        findings["fixed"] = np.isin(parameter_names(problem), fixed)
    record = Record(
        draws=no_draws,
        warmup_draws=no_draws if keep_warmup else None,
        data=flat_data(problem) if layout and layout.is_tree else on_host(problem.data),
        log_posterior=values.T,
        trace=trace,
        startup=Cost.of(),
        state={},
        key=on_host(key),
        prior_probe=probe,
        findings=findings,
        journal={},
        plan=plan,
        goal=goal,
        names=parameter_names(problem),
        layout=layout,
    )
    if not is_traced(probe) and (doubts := precision.data_rounding(record) + precision.prior_rounding(record)):
        caution(f"Rounding may spoil this run: {'; '.join(doubts)}. {precision.remedy(probe.dtype)}")
    return record
