"""Moves that change whole numbers: one at a time, or by a jump that takes the other parameters along.

A jump reads a point as an offset from one entry of a table, in slots and in that entry's standard coordinates, and
writes it out at another entry. That is reversible for the table's mixture, as a mixture move is for its own, so the
Metropolis rule makes it exact however poor the table is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import take
from .._base.random import Bits, pick, unit_interval
from .._problem.priors.slots import Choice, Slots
from ._metropolis import Proposal
from ._mixture import Mixture, Vector, carried_over, mixture_words

STEP_WORDS = 4
# Of the steps: those that stay in their slot, to move about within it, and those that may go anywhere.
_STAYING, _ANYWHERE = 0.1, 0.45
# An entry's log claim on a point falls by this for each whole number that is not its own, and more with the distance.
_AWAY = 5.0
# Entries are tried by their masses to this power, so that the light ones are tried too.
FLATTENING = 0.8


class ChoiceTable(NamedTuple):
    """Good choices of the whole numbers, each with the other parameters' Gaussian. The heaviest comes first."""

    slots: Slots
    homes: Int[Array, "entries d"]
    mixture: Mixture
    """Over the other parameters alone. Their weights are the masses, by Laplace's estimate."""
    hits: Int[Array, " entries"]
    """The descents that ended at each. An entry with none only holds a place."""

    @property
    def log_weights(self) -> Float[Array, " entries"]:
        return jax.nn.log_softmax(FLATTENING * (self.mixture.log_weights - self.mixture.log_weights.max()))

    def log_nearness(self, choice: Choice) -> Float[Array, " entries"]:
        """It depends on the offset alone, counted round a circle, so that a jump keeps it."""
        gaps = jnp.abs(choice - self.homes)
        gaps = jnp.minimum(gaps, self.slots.counts - gaps).astype(float)
        return -jnp.where(gaps > 0, _AWAY + 2 * self.slots.ordered * jnp.log(jnp.maximum(gaps, 1)), 0).sum(axis=1)

    def log_claims(self, choice: Choice, smooth: Vector) -> Float[Array, " entries"]:
        return self.mixture._replace(log_weights=self.log_weights).log_densities(smooth) + self.log_nearness(choice)

    def position(self, entry: Int[Array, ""]) -> Vector:
        return self.slots.position(self.slots.coordinates(self.homes[entry]), self.mixture.centres[entry])


def _rechosen(slots: Slots, position: Vector, old: Choice, new: Choice, drawn: Array, shares: Array) -> Proposal:
    """Where `drawn`, the coordinate is drawn from the prior within its new slot."""
    before, after = position[slots.whole], slots.coordinates(new, shares)
    correction = jnp.where(drawn, slots.log_widths(new, after) - slots.log_widths(old, before), 0).sum()
    return Proposal(position.at[slots.whole].set(jnp.where(drawn, after, before)), correction)


def step(slots: Slots, bits: Bits, position: Vector, which: Int[Array, ""]) -> Proposal:
    """One whole number goes to any other slot, or if it is ordered, more often to a near one."""
    kind, length, side, share = unit_interval(bits[:STEP_WORDS])
    count, old = slots.counts[which], slots.choice_at(position)
    is_near = slots.ordered[which] & (kind > _STAYING + _ANYWHERE)
    distance = jnp.where(is_near, (count / 2 + 1) ** (length**2), 1 + length * (count - 1)).astype(jnp.int32)
    shift = (kind > _STAYING) * jnp.where(side < 0.5, -distance, distance)
    drawn = jnp.arange(len(old)) == which
    return _rechosen(slots, position, old, (old + drawn * shift) % slots.counts, drawn, share)


def jump_words(slots: Slots) -> int:
    return len(slots.whole) + mixture_words(len(slots.smooth))


def jump(table: ChoiceTable, bits: Bits, position: Vector, refreshed: Array, leaves: Bool[Array, ""]) -> Proposal:
    """The arguments are those of `mixture_move`."""
    slots, (shares, bits) = table.slots, jnp.split(bits[: jump_words(table.slots)], [len(table.slots.whole)])
    old, smooth, (reading, writing) = slots.choice_at(position), position[slots.smooth], unit_interval(bits[:2])
    here = table.log_claims(old, smooth)
    source = pick(reading, jax.nn.softmax(here))
    destination = jnp.where(leaves, pick(writing, jnp.exp(table.log_weights)), source)
    new = (old - table.homes[source] + table.homes[destination]) % slots.counts
    smooth = carried_over(take(table.mixture, source), take(table.mixture, destination), bits[2:], smooth, refreshed)
    position, correction = _rechosen(slots, position, old, new, new != old, unit_interval(shares))
    correction += jax.nn.logsumexp(here) - jax.nn.logsumexp(table.log_claims(new, smooth))
    return Proposal(position.at[slots.smooth].set(smooth), correction)
