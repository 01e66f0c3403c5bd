"""`kzs.run`: a whole run as one pure function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._base.arrays import on_host, take
from .._base.checks import is_traced
from .._base.keys import key_words
from .._base.trees import named_leaves
from .._engine.checkpoints import Checkpointer
from .._engine.halving import driven
from .._engine.loop import Engine, calling
from .._engine.start import Start, as_start
from .._external import Journal
from .._methods.named import Sampler
from .._methods.tuned import Tuned
from .._policy.fixed import Fixed
from .._policy.schedule import Schedule
from .._policy.traced import require_room_to_begin, whole_run
from .._problem.model.posterior import Posterior
from .._problem.model.rounding import inspection
from .._problem.plain_fields import plain_fields
from .._problem.priors.names import unpacked
from .._problem.problem import Problem
from .._results.own_units import in_own_units
from .._results.plan import Goal, make_plan
from .._results.record import Record
from .launch import empty_record
from .result import Result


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
    sampler: Sampler | Tuned | None = None,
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

    Example:
        ```python
        def problem_of(datum):
            return kzs.Problem(jnp.sinh, kzs.Normal(0, 1), datum, kzs.GaussianNoise(0.1))


        tuned = kzs.infer(problem_of(1.0), progress=False).sampler
        means = jax.vmap(lambda datum: kzs.run(problem_of(datum), 0, tuned).draws.mean())(jnp.array([0.5, 2.0]))
        ```
    """
    lengths: dict[str, Any] = {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin}
    return guarded_run(
        _without_derivative, problem, key, sampler, **lengths, start=start, keep_warmup=keep_warmup, mesh=mesh
    )


def guarded_run(
    guard: Callable[[PyTree], PyTree],
    problem: Problem,
    key: Any,
    sampler: Sampler | Tuned | None = None,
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
        as_tuned(posterior, sampler)
        words, tuned = key_words(key), sampler if isinstance(sampler, Tuned) else None
        record, first = (
            empty_record(posterior, words, plan, Goal(draws), keep_warmup),
            _start(posterior, tuned, start, plan.chains),
        )
        if is_traced((posterior.evaluator(plan.chains), words, first, tuned)):
            schedule, first = guard((Schedule.of(posterior, plan, words, tuned), first))
            return Result(guard(_traced(posterior, schedule, first, record)), plain_fields(problem))
        # The stages as programs of their own compile sooner, and are shared with `sample`.
        record, engine = driven(
            posterior, record, fixed_engine(posterior, journal, Checkpointer(), sampler, start), False
        )
        if record.interrupted:
            raise ValueError(engine.complaint) if engine.complaint else KeyboardInterrupt
        return Result(jax.device_put(record), plain_fields(problem))


def as_tuned(posterior: Posterior, sampler: Any) -> None:
    """A sampler that was tuned without residuals goes on without them."""
    if isinstance(sampler, Tuned) and posterior.rows and not sampler.walkers.chains.residual.shape[-1]:
        posterior.sum_residuals()


def fixed_engine(
    posterior: Posterior, journal: Journal, checkpointer: Checkpointer, sampler: Any, start: PyTree
) -> Callable[[Record], Engine]:
    tuned = on_host(sampler) if isinstance(sampler, Tuned) else None

    def engine_of(record: Record) -> Engine:
        first = _start(posterior, tuned, start, record.plan.chains)
        return Engine(posterior, journal, record, functools.partial(Fixed, tuned=tuned), checkpointer, first)

    return engine_of


def _start(posterior: Posterior, tuned: Tuned | None, start: PyTree, chains: int) -> Start:
    """A tuned sampler's chains go on from where they ended."""
    if tuned is None or start is not None:
        return as_start(posterior, start, chains)
    ended = tuned.walkers.chains.position
    return ended[np.arange(chains) % len(ended)]


def _traced(posterior: Posterior, schedule: Schedule, start: Start, empty: Record) -> Record:
    plan, draws, keep_warmup = empty.plan, empty.goal.certain_draws, empty.warmup_draws is not None
    require_room_to_begin(schedule, plan, posterior.size, draws, keep_warmup, on_device=True)
    whole = whole_run(schedule, start, plan=plan, draws=draws, keep_warmup=keep_warmup)

    def by_chain(positions: Any) -> tuple[PyTree, Any]:
        return unpacked(in_own_units(posterior.own_units(), positions.swapaxes(0, 1)))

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
