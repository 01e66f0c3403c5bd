"""The compiled loops over generations, and the rows that they record.

A generation's random numbers depend on the key and its number alone, and a loop's length is an argument and not
a shape. So one program serves every chunk, and the draws are the same to the bit however the run is cut.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import Tree, host_zeros, int32, numpy_for, put_row
from .._base.checks import is_traced
from .._base.compiling import optimised, quick
from .._base.devices import on_accelerator, replicated
from .._base.keys import KeyWords
from .._problem.model.target import Cost, Point, Target
from .._samplers.base import NO_MOVE, Feedback, Generation, Sampler, SelfTuning, Step, Walkers


class Trace(NamedTuple):
    """The record of each generation."""

    move: Int[Array, " generations"]
    accepted: Bool[Array, "generations chains"]
    diverged: Bool[Array, "generations chains"]
    cost: Cost
    misfit: Float[Array, "generations chains"]
    log_density: Float[Array, "generations chains"]

    @staticmethod
    def of(step: Step, chains: Point) -> "Trace":
        return Trace(step.move, step.accepted, step.diverged, step.cost, chains.misfit, chains.log_density)


class Rows(NamedTuple):
    """Buffers of a fixed capacity, of which the caller knows how many rows are filled."""

    trace: Trace
    positions: Float[Array, "capacity chains k"]
    feedback: Feedback | None = None

    @staticmethod
    def idle(chains: Point, capacity: int, feedback: bool = False) -> "Rows":
        """Generations in which the chains stay where they are, at no cost."""
        xp, count = numpy_for(chains), len(chains.position)
        no, zeros = host_zeros(count, bool), host_zeros(count, chains.position.dtype)
        step = Step(int32(NO_MOVE), no, no, Cost.of())
        row = Rows(
            Trace.of(step, chains), chains.position, Feedback(no.astype(np.int32), zeros, zeros) if feedback else None
        )
        return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (capacity, *leaf.shape)), row)

    def charged(self, cost: Cost) -> "Rows":
        """With `cost` added to the first row."""
        first = np.arange(len(self.trace.move)) == 0
        costs = Cost(*(rows + first * extra for rows, extra in zip(self.trace.cost, cost, strict=True)))
        return self._replace(trace=self.trace._replace(cost=costs))


def _loop(
    one: Callable[[Tree, Array], tuple[Tree, Step, Point]], carry: Tree, first: Generation, count: Array, empty: Rows
) -> tuple[Tree, Rows]:
    def record(index: Array, both: tuple[Tree, Rows]) -> tuple[Tree, Rows]:
        carry, step, chains = one(both[0], first + index)
        return carry, put_row(both[1], index, Rows(Trace.of(step, chains), chains.position, step.feedback))

    return jax.lax.fori_loop(jnp.int32(0), count, record, (carry, jax.tree.map(jnp.zeros_like, empty)))


def for_draws(sampler: Sampler, kernel: Any) -> Sampler:
    """For `advance`, once the kernel is frozen. A CPU tests a loop for nothing, and keeps the program that it has."""
    return sampler.without_waits(kernel) if on_accelerator() and not is_traced(kernel) else sampler


@optimised
def advance(
    target: Target,
    kernel: Any,
    walkers: Walkers,
    key: KeyWords,
    first: Generation,
    count: Int[Array, ""],
    *,
    sampler: Sampler,
    capacity: int,
) -> tuple[Walkers, Rows]:
    """`count` generations with a fixed kernel: the moves and the Metropolis rule, and nothing else."""

    def one(walkers: Walkers, generation: Generation) -> tuple[Walkers, Step, Point]:
        walkers, step = sampler.move(target, kernel, walkers, key, generation)
        if target.derivatives is not None and target.derivatives.passes > 1:
            # A move counts its gradients, and by forward mode each takes many passes.
            passes = step.cost.derivatives * target.derivatives.passes
            step = step._replace(cost=step.cost._replace(derivatives=passes))
        return walkers, step, walkers.chains

    empty = Rows.idle(walkers.chains, capacity, sampler.gives_feedback)
    return replicated(_loop(one, walkers, first, count, empty), target.mesh)


# It compiles in a quarter of the time and runs at a third of the speed. Its last bits may differ.
advance_unoptimised = quick(inspect.unwrap(advance))


@optimised
def advance_warming(
    target: Target,
    kernel: Any,
    walkers: Walkers,
    key: KeyWords,
    first: Generation,
    count: Int[Array, ""],
    *,
    sampler: SelfTuning,
    capacity: int,
    warmup: int,
) -> tuple[tuple[Any, Walkers], Rows]:
    """`count` generations of a sampler that adapts its own kernel."""

    def one(carry: tuple[Any, Walkers], generation: Generation) -> tuple[tuple[Any, Walkers], Step, Point]:
        kernel, walkers, step = sampler.warm(target, *carry, key, generation, warmup)
        return (kernel, walkers), step, walkers.chains

    return replicated(_loop(one, (kernel, walkers), first, count, Rows.idle(walkers.chains, capacity)), target.mesh)
