"""The loop over generations: compiled, or on the host where that saves compiling a heavy model again.

A generation's random numbers depend on the key and its number alone, and the loop's length is an argument and not
a shape. So one program serves tuning and draws, and the draws are the same to the bit however the run is cut.
"""

import dataclasses
import functools
import inspect
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import int32, numpy_for, on_host, put, put_row
from .._base.checks import is_traced
from .._base.compiling import optimised, quick
from .._base.devices import on_accelerator, on_every_device, replicated
from .._base.keys import KeyWords
from .._methods.pooled import Rows, Trace
from .._methods.protocol import Generation, Kernel, Method, Step, Walkers
from .._problem.model.target import Batched, Point, Positions, Target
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


def _first_generation(
    target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, span: Span, method: Method, tunes: bool
) -> tuple[Any, Walkers, Rows]:
    tuning, kernel = kernel.tuning, kernel._replace(adapting=span.first < span.warmup if tunes else np.False_)
    if tunes:
        tuning, walkers, step = method._warm(target, kernel, walkers, key, span.first, span.warmup)
    else:
        walkers, step = method.step(target, kernel, walkers, key, span.first)
    return tuning, walkers, Rows(trace_of(target, step, walkers.chains), walkers.chains.position)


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
        own, now = kernel._replace(tuning=tuning), span._replace(first=span.first + count)
        tuning, walkers, row = _first_generation(target, own, walkers, key, now, method, tunes)
        return Advance(tuning, walkers, put_row(rows, count, row), count + 1), runs + row.trace.cost.evaluations

    empty, zero = jax.tree.map(jnp.zeros_like, Rows.idle(walkers.chains, capacity)), jnp.int32(0)
    return replicated(
        jax.lax.while_loop(goes_on, one, (Advance(kernel.tuning, walkers, empty, zero), zero))[0], target.mesh
    )


# It compiles in a quarter of the time and runs at a third of the speed. Its last bits may differ.
advance_unoptimised = quick(inspect.unwrap(advance))


@dataclasses.dataclass
class _Given:
    """In the model's place: it notes the positions that it is asked for, and answers with points that are at hand."""

    points: Point
    width: int
    mesh: None = None
    asked: Positions | None = None

    def __call__(self, positions: Positions) -> Point:
        self.asked = positions
        return self.points


@optimised
def _around_the_model(
    target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, span: Span, candidates: Point, *, method: Method
) -> tuple[Positions, tuple[Any, Walkers, Rows]]:
    """A generation's proposals, and its outcome if they gave `candidates`."""
    given: Any = _Given(candidates, len(candidates.position))
    outcome = _first_generation(target._replace(evaluate=given), kernel, walkers, key, span, method, tunes=True)
    return given.asked, outcome


def _advance_from_the_host(
    target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, span: Span, method: Method, capacity: int
) -> Advance:
    """With the model's own program, which the search has compiled. Each generation's moves are worked out twice."""
    bare, tuning = target._replace(evaluate=cast(Batched, None)), kernel.tuning
    rows, walkers = jax.tree.map(np.zeros_like, Rows.idle(on_host(walkers.chains), capacity)), on_host(walkers)
    first, stop, _, runs, enough = map(int, span)
    count = max(0, min(stop - first, capacity, runs // target.chains, -(-enough // target.chains)))
    for number in range(count):
        now = span._replace(first=int32(first + number))
        move = functools.partial(
            _around_the_model, bare, kernel._replace(tuning=tuning), walkers, key, now, method=method
        )
        tuning, walkers, row = on_host(move(target.evaluate(move(walkers.chains)[0]))[1])
        rows = put_row(rows, int32(number), row)
    return Advance(tuning, walkers, rows, int32(count))


def starts_sooner(target: Target, method: Method) -> bool:
    """Whether `generations` has a way to make these moves that compiles in less time, and runs more slowly."""
    model = target.evaluate.local
    if on_accelerator() or target.derivatives is not None:
        return False
    return model.is_light or (model.is_heavy and method._runs_once and target.mesh is None and not model.calls_host)


def generations(
    target: Target,
    method: Method,
    kernel: Kernel,
    walkers: Walkers,
    key: KeyWords,
    span: Span,
    capacity: int,
    soon: bool = False,
) -> Advance:
    """`advance`, by the program that suits. A CPU tests a loop for nothing, and keeps its tuning's for the draws."""
    if soon and not target.evaluate.local.is_light:
        return _advance_from_the_host(target, kernel, walkers, key, span, method, capacity)
    tunes = is_traced(span) or span.first < span.warmup or not (method._warms_apart or on_accelerator())
    if not tunes and on_accelerator():
        method = method._without_waits(kernel)
    elif not is_traced(span) and span.first < span.warmup and on_accelerator():
        span = span._replace(stop=min(span.stop, span.warmup))
    arguments = (target, kernel, walkers, key, span)
    arguments = arguments if target.mesh is None else on_every_device(arguments, target.mesh)
    return (advance_unoptimised if soon else advance)(*arguments, method=method, capacity=capacity, tunes=bool(tunes))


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
