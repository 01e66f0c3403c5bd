"""Methods that make many generations from one wide batch of runs, and the rows in which all generations are kept."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import host_zeros, int32, numpy_for
from .._geometry.model import Model
from .._problem.model.target import Cost, Point
from .knowledge import Context
from .protocol import NO_MOVE, Kernel, Method


class Trace(NamedTuple):
    """The record of each generation."""

    move: Int[Array, " generations"]
    accepted: Bool[Array, "generations chains"]
    diverged: Bool[Array, "generations chains"]
    cost: Cost
    misfit: Float[Array, "generations chains"]
    log_density: Float[Array, "generations chains"]


class Rows(NamedTuple):
    """Buffers of a fixed capacity, of which the caller knows how many rows are filled."""

    trace: Trace
    positions: Float[Array, "capacity chains k"]

    @staticmethod
    def idle(chains: Point, capacity: int) -> "Rows":
        """Generations in which the chains stay where they are, at no cost."""
        xp, no = numpy_for(chains), host_zeros(len(chains.position), bool)
        row = Rows(Trace(int32(NO_MOVE), no, no, Cost.of(), chains.misfit, chains.log_density), chains.position)
        return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (capacity, *leaf.shape)), row)

    def charged(self, cost: Cost) -> "Rows":
        """With `cost` added to the first row."""
        first = np.arange(len(self.trace.move)) == 0
        costs = Cost(*(rows + first * extra for rows, extra in zip(self.trace.cost, cost, strict=True)))
        return self._replace(trace=self.trace._replace(cost=costs))


class Assessment(NamedTuple):
    """Of the present draws."""

    ess: float
    """The least, over the parameters and the modes' weights."""
    progress: float
    """The share of the way to the targets. It is small if more of the same draws would not answer an objection."""


class Pooled(Method):
    """The host calls `pool` in place of compiled steps. A pool's length changes its draws, so counts alone set it."""

    def step(self, *_: Any) -> Any:
        raise TypeError(f"{self.name} moves make whole pools of draws, and no single steps.")

    @abc.abstractmethod
    def pool(self, context: Context, count: int) -> tuple[Context, Rows]:
        """`count` generations."""

    @abc.abstractmethod
    def longest_pool(self, model: Model) -> int:
        """In generations."""

    @abc.abstractmethod
    def extra_runs(self, kernel: Kernel) -> int:
        """That the next pool makes besides its own."""

    @abc.abstractmethod
    def reviewed(self, context: Context, draws: Assessment, cost: float) -> tuple[Kernel | None, bool]:
        """After draws that cost so much: the kernel, or None to withdraw; and whether to fit again at once."""

    @abc.abstractmethod
    def description(self, kernel: Kernel) -> str:
        """For the summary."""

    @abc.abstractmethod
    def as_steps(self, kernel: Kernel) -> tuple[Method, Kernel]:
        """The nearest thing that `jit` can run."""
