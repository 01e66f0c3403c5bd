"""The compiled loop over generations.

A generation's random numbers depend on the key and its number alone, and the loop's length is an argument and not
a shape. So one program serves tuning and draws, and the draws are the same to the bit however the run is cut.
"""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import numpy_for, put, put_row
from .._base.checks import is_traced
from .._base.compiling import optimised, quick
from .._base.devices import on_accelerator, on_every_device, replicated
from .._base.keys import KeyWords
from .._methods.pooled import Rows, Trace
from .._methods.protocol import Generation, Kernel, Method, Step, Walkers
from .._problem.model.target import Point, Target
from ..moves._archive import Archive


class Span(NamedTuple):
    """The generations to make."""

    first: Generation
    stop: Generation
    warmup: Generation
    """Those before it are tuned."""
    runs: Int[Array, ""]
    """No generation starts that could pass this many model runs."""
    enough: Int[Array, ""]
    """Nor any once this many have been made."""


class Advance(NamedTuple):
    tuning: Any
    walkers: Walkers
    rows: Rows
    count: Int[Array, ""]  # type: ignore[assignment]  # It hides tuple.count.


def trace_of(target: Target, step: Step, chains: Point) -> Trace:
    # A move counts its gradients, and by forward mode each takes many passes.
    passes = step.cost.derivatives * getattr(target.derivatives, "passes", 1)
    cost = step.cost._replace(derivatives=passes)
    return Trace(step.move, step.accepted, step.diverged, cost, chains.misfit, chains.log_density)


@optimised
def advance(
    target: Target,
    kernel: Kernel,
    walkers: Walkers,
    key: KeyWords,
    span: Span,
    *,
    method: Method,
    capacity: int,
    tunes: bool,
) -> Advance:
    def goes_on(carry: tuple[Advance, Array]) -> Array:
        (tuning, _, _, count), runs = carry
        fits = target.chains * method.most_runs(kernel._replace(tuning=tuning)) <= span.runs - runs
        return (count < jnp.minimum(span.stop - span.first, capacity)) & fits & (runs < span.enough)

    def one(carry: tuple[Advance, Array]) -> tuple[Advance, Array]:
        (tuning, walkers, rows, count), runs = carry
        own = Kernel(kernel.learned, tuning, (generation := span.first + count) < span.warmup)
        if tunes:
            tuning, walkers, step = method._warm(target, own, walkers, key, generation, span.warmup)
        else:
            walkers, step = method.step(target, own._replace(adapting=np.False_), walkers, key, generation)
        row = Rows(trace_of(target, step, walkers.chains), walkers.chains.position)
        return Advance(tuning, walkers, put_row(rows, count, row), count + 1), runs + step.cost.evaluations

    empty, zero = jax.tree.map(jnp.zeros_like, Rows.idle(walkers.chains, capacity)), jnp.int32(0)
    return replicated(
        jax.lax.while_loop(goes_on, one, (Advance(kernel.tuning, walkers, empty, zero), zero))[0], target.mesh
    )


# It compiles in a quarter of the time and runs at a third of the speed. Its last bits may differ.
advance_unoptimised = quick(inspect.unwrap(advance))


def generations(
    target: Target,
    method: Method,
    kernel: Kernel,
    walkers: Walkers,
    key: KeyWords,
    span: Span,
    capacity: int,
    optimise: bool = True,
) -> Advance:
    """`advance`, by the program that suits. A CPU tests a loop for nothing, and keeps its tuning's for the draws."""
    tunes = is_traced(span) or span.first < span.warmup or not (method._warms_apart or on_accelerator())
    if not tunes and on_accelerator():
        method = method._without_waits(kernel)
    elif not is_traced(span) and span.first < span.warmup and on_accelerator():
        span = span._replace(stop=min(span.stop, span.warmup))
    arguments = (target, kernel, walkers, key, span)
    arguments = arguments if target.mesh is None else on_every_device(arguments, target.mesh)
    return (advance if optimise else advance_unoptimised)(
        *arguments, method=method, capacity=capacity, tunes=bool(tunes)
    )


def remembered(
    history: Archive, positions: Float[Array, "rows chains k"], first: Any, count: Any, stride: int
) -> Archive:
    """With the states of every `stride`th generation, in place of the oldest."""
    xp, (rows, chains, k), size = numpy_for(history, positions, first, count), positions.shape, len(history.states)
    positions, numbers = xp.asarray(positions), np.arange(rows, dtype=np.int32)
    due = (numbers < count) & ((first + numbers) % stride == 0)
    order, added = ((xp.cumsum(due) - 1)[:, None] * chains + np.arange(chains)).ravel(), due.sum() * chains
    places = xp.where(xp.repeat(due, chains) & (order >= added - size), (history.offered + order) % size, size)
    return Archive(put(history.states, places, positions.reshape(-1, k)), (history.offered + added).astype("int32"))
