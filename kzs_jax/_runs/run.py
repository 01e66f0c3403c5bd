"""`kzs.run`: a whole run as one pure function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._base.arrays import take
from .._base.checks import is_traced
from .._base.keys import key_words
from .._base.trees import named_leaves
from .._engine.course import Course
from .._engine.plan import Goal, make_plan
from .._engine.start import Start, as_start
from .._engine.whole import whole_run
from .._problem.model.posterior import Posterior
from .._problem.model.rounding import inspection
from .._problem.plain_fields import plain_fields
from .._problem.problem import Problem
from .._results.own_units import in_own_units
from .._results.record import Record
from .._results.result import Result
from .._samplers.base import Sampler
from .checkpoints import Checkpointer
from .driver import Driver, calling
from .fixed import FixedDriver
from .halving import driven
from .launch import empty_record, first_shapes


@jax.custom_jvp
def _without_derivative(arrays: PyTree) -> PyTree:
    return arrays


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "kzs.run cannot be differentiated: a derivative through accept and reject is biased. Use "
        "kzs.expectation or kzs.log_evidence, whose gradients are correct."
    )


def run(
    problem: Problem,
    key: Any,
    sampler: Sampler | None = None,
    *,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int = 1,
    start: PyTree = None,
    keep_warmup: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """Sample as a pure function. Under `jit`, `vmap` or `jax.export` it is one program, all on the device.

    The arguments are those of `sample`, less the ones that need the host. Under `jit` no value can be
    checked, so a model that always fails shows in `failures` and `converged` and raises nothing.
    """
    lengths: dict[str, Any] = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin}
    return guarded_run(
        _without_derivative, problem, key, sampler, **lengths, start=start, keep_warmup=keep_warmup, mesh=mesh
    )


def guarded_run(
    guard: Callable[[PyTree], PyTree],
    problem: Problem,
    key: Any,
    sampler: Sampler | None = None,
    *,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int = 1,
    start: PyTree = None,
    keep_warmup: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """`guard` gets every array that the run depends on, those that the model closes over too."""
    plan, draws = make_plan(problem, sampler, chains, warmup, draws, thin)
    if is_traced(problem):
        arrays, rest = eqx.partition(problem, eqx.is_array)
        problem = eqx.combine(guard(arrays), rest)
    with calling(problem, mesh, plan.chains) as (posterior, journal):
        words, given, start = key_words(key), start, as_start(posterior, start, plan.chains)
        record = empty_record(posterior, words, plan, Goal(draws), keep_warmup)
        if is_traced((posterior.evaluator(plan.chains), words, start)):
            course, start = guard((Course.of(posterior, plan, words), start))
            return Result(guard(_traced(posterior, course, start, record)), plain_fields(problem))

        # The stages as programs of their own compile sooner, and are shared with `sample`.
        def driver_of(record: Record) -> Driver:
            own = start if posterior.at_once is None else as_start(posterior, given, plan.chains)
            return FixedDriver(posterior, journal, record, Checkpointer(), own)

        return Result(jax.device_put(driven(posterior, record, driver_of, _whole_record)), plain_fields(problem))


def _whole_record(driver: Driver) -> Record:
    record = driver.finish(progress=False)
    if record.interrupted:
        raise ValueError(driver.complaint) if driver.complaint else KeyboardInterrupt
    return record


def _traced(posterior: Posterior, course: Course, start: Start, empty: Record) -> Record:
    plan, draws, keep_warmup = empty.plan, empty.goal.certain_draws, empty.warmup_draws is not None
    first_shapes(course, plan, posterior.size, draws, keep_warmup, on_device=True)
    whole = whole_run(course, start, plan=plan, draws=draws, keep_warmup=keep_warmup)

    def by_chain(positions: Any) -> tuple[PyTree, Any]:
        return in_own_units(posterior.own_units(), positions.swapaxes(0, 1))

    parameters, change = by_chain(whole.positions)
    last = take(whole.state.chains, whole.state.chains.log_density.argmax())
    return dataclasses.replace(
        empty,
        draws=parameters,
        warmup_draws=by_chain(whole.warmup_positions)[0] if keep_warmup else None,
        log_posterior=whole.trace.log_density[plan.warmup + plan.thin - 1 :: plan.thin].T + change,
        trace=whole.trace,
        startup=whole.startup,
        state=named_leaves(whole.state),
        findings=empty.findings | {"data_rounding": inspection(posterior, last.position)[1]},
    )
