"""The archive of past states, and the differential moves over all chains with their crossover tuning."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import int32, numpy_for, put
from .._base.control import when
from .._base.random import Bits
from ._differential import parallel_jump, snooker_jump
from ._metropolis import Proposal

Positions = Float[Array, "chains k"]


class Archive(NamedTuple):
    states: Float[Array, "capacity k"]
    offered: Int[Array, ""]
    """How many states were ever added."""

    @staticmethod
    def starting_with(states: Float[Array, "count k"], capacity: int) -> "Archive":
        return Archive(numpy_for(states).pad(states, ((0, capacity - len(states)), (0, 0))), int32(len(states)))

    @property
    def size(self) -> Int[Array, ""]:
        return jnp.minimum(self.offered, len(self.states))

    def add_evenly(self, bits: Bits, positions: Positions, due: Bool[Array, ""]) -> "Archive":
        """Once full, stay a uniform sample of the whole history, so that adaptation still dies away."""

        def add(archive: Archive) -> Archive:
            order = archive.offered + jnp.arange(len(positions), dtype=jnp.int32)
            lottery = (bits % (order + 1).astype(jnp.uint32)).astype(jnp.int32)
            rows = jnp.where(order < len(archive.states), order, lottery)
            # Two writes to one row have no defined order on a GPU, so only the later is made.
            writer = jnp.full(len(archive.states), -1, jnp.int32).at[rows].max(order, mode="drop")
            rows = jnp.where(writer.at[rows].get(mode="clip") == order, rows, len(archive.states))
            return Archive(put(archive.states, rows, positions), archive.offered + len(positions))

        return when(due, add, self)

    def add_latest(self, positions: Positions, due: Bool[Array, ""]) -> "Archive":
        """Once full, forget the oldest states."""
        rows = ring_rows(self.offered, len(positions), len(self.states), due)
        return Archive(put(self.states, rows, positions), self.offered + due * len(positions))


def ring_rows(written: Int[Array, ""], count: int, capacity: int, due: Any) -> Int[Array, " count"]:
    """Where a ring buffer's next rows go; past the end, so that `put` drops them, unless `due`."""
    return jnp.where(due, (written + jnp.arange(count, dtype=jnp.int32)) % capacity, capacity)


class Crossover(NamedTuple):
    """How far each crossover value has carried the chains (Vrugt and others 2009)."""

    distance: Float[Array, " values"]
    tries: Float[Array, " values"]

    @staticmethod
    def untried(values: int) -> "Crossover":
        return Crossover(*np.zeros((2, values), jnp.result_type(float)))

    @property
    def probabilities(self) -> Float[Array, " values"]:
        mean = self.distance / jnp.maximum(self.tries, 1)
        # The floor keeps a value that started unluckily in play.
        weights = jnp.where((self.distance > 0).all(), mean + 0.05 * mean.mean(), 1)
        return weights / weights.sum()

    def learn(self, used: Int[Array, " chains"], before: Positions, after: Positions) -> "Crossover":
        variance = before.var(axis=0)
        moved = jnp.sum((after - before) ** 2 / jnp.where(variance > 0, variance, 1), axis=1)
        uses = used[:, None] == jnp.arange(len(self.tries))
        return Crossover(self.distance + jnp.sum(uses * moved[:, None], axis=0), self.tries + uses.sum(axis=0))


def parallel_directions(
    bits: Bits,
    positions: Positions,
    archive: Archive,
    crossovers: Float[Array, " chains"],
    scales: Float[Array, " chains"],
    unit_jumps: Float[Array, " chains"],
    uniform: Bool[Array, "chains k"] | None = None,
    **settings: Any,
) -> Proposal:
    def one(bits: Bits, position: Array, *own: Any) -> Proposal:
        return parallel_jump(bits, position, archive.states, archive.size, *own, **settings)

    return jax.vmap(one)(bits, positions, crossovers, scales, unit_jumps, uniform)


def snookers(bits: Bits, positions: Positions, archive: Archive, **settings: Any) -> Proposal:
    def one(bits: Bits, position: Array) -> Proposal:
        return snooker_jump(bits, position, archive.states, archive.size, **settings)

    return jax.vmap(one)(bits, positions)
