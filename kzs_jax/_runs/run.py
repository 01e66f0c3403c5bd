"""`kzs.run`: a whole run as one pure function."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._base.devices import check_mesh
from .._base.trees import named_leaves
from .._engine.loop import scan_all
from .._engine.plan import Goal, make_plan
from .._problem.problem import Problem
from .._results.result import Result
from .._samplers.base import Sampler
from .launch import launch

Run = TypeVar("Run", bound=Callable[..., Result])


@jax.custom_jvp
def _without_derivative(arrays: PyTree) -> PyTree:
    return arrays


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "kzs.run cannot be differentiated: a derivative through accept and reject is biased. Use "
        "kzs.expectation or kzs.log_evidence, whose gradients are correct."
    )


def _refusing_derivatives(function: Run) -> Run:
    @functools.wraps(function)
    def guarded(problem: Problem, *arguments: Any, **settings: Any) -> Result:
        arrays, rest = eqx.partition(problem, eqx.is_array)
        result = function(eqx.combine(_without_derivative(arrays), rest), *arguments, **settings)
        # The model may also close over a differentiated value, which shows only in the outputs.
        return _without_derivative(result)

    return cast(Run, guarded)


@_refusing_derivatives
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
    """Sample in one `lax.scan`, all on the device. It composes with `jit`, `vmap` and `jax.export`.

    The arguments are those of `sample`, less the ones that need the host. Under `jit` no value can be
    checked, so a model that always fails shows in `failures` and `converged` and raises nothing.
    """
    plan, draws = make_plan(problem, sampler, chains, warmup, draws, thin)
    check_mesh(mesh, plan.chains)
    target, state, result = launch(problem, key, plan, Goal(draws), start, keep_warmup, mesh, on_device=True)
    state, trace, kept = scan_all(target, plan, result._key, state, draws, keep_warmup)
    earlier = plan.warmup // thin if keep_warmup else 0
    return dataclasses.replace(
        result,
        draws=jax.tree.map(lambda leaf: leaf[:, earlier:], kept),
        warmup_draws=jax.tree.map(lambda leaf: leaf[:, :earlier], kept) if keep_warmup else None,
        _trace=trace,
        _state=named_leaves(state),
    )


run_unguarded: Callable[..., Result] = inspect.unwrap(run)
