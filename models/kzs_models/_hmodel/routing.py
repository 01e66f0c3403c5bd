"""The hmodel's linear routing stores, integrated exactly for a given inflow."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .deferred import deferred
from .recurrence import Daily, linear_store
from .special import decay, decay_moments, mean_decay


class Inflow(NamedTuple):
    """What enters a store in an interval, the part of it still there at the end, and the share of the
    store's earlier content that is."""

    volume: Array
    held: Array
    kept: Array

    def then(self, later: "Inflow") -> "Inflow":
        return Inflow(self.volume + later.volume, self.held * later.kept + later.held, self.kept * later.kept)

    def plus(self, simultaneous: "Inflow") -> "Inflow":
        return Inflow(self.volume + simultaneous.volume, self.held + simultaneous.held, self.kept)


def pulse(volume: Array, time: Array, drain_rate: Array) -> Inflow:
    """All at once, at the start of the interval."""
    kept = jnp.exp(-drain_rate * time)
    return Inflow(volume, volume * kept, kept)


def from_store(content: Array, supply_rate: Array, time: Array, drain_rate: Array) -> Inflow:
    """The outflow of another linear store, which has this content and no inflow."""
    left, mean = decay(supply_rate * time)
    kept = jnp.exp(-drain_rate * time)
    supply_is_slower = supply_rate < drain_rate
    difference = jnp.where(supply_is_slower, drain_rate - supply_rate, supply_rate - drain_rate)
    undiminished = content * supply_rate * time
    held = undiminished * jnp.where(supply_is_slower, left, kept) * mean_decay(difference * time)
    return Inflow(undiminished * mean, held, kept)


def parabola(volume: Array, first: Array, last: Array, time: Array, drain_rate: Array) -> Inflow:
    """A rate that is quadratic in time. `first` and `last` are its end values multiplied by `time`."""
    kept, m0, m1, m2 = decay_moments(drain_rate * time, 3)
    held = 6 * (m1 - m2) * volume + (3 * m2 - 2 * m1) * first + (m0 - 4 * m1 + 3 * m2) * last
    return Inflow(volume, held, kept)


def cubic(volume: Array, first: Array, last: Array, skew: Array, time: Array, drain_rate: Array) -> Inflow:
    """As `parabola`, with `skew` added to the volume times its mean age (as a share of `time`) at the end."""
    kept, m0, m1, m2, m3 = decay_moments(drain_rate * time, 4)
    held = 6 * (m1 - m2) * volume + (3 * m2 - 2 * m1) * first + (m0 - 4 * m1 + 3 * m2) * last
    return Inflow(volume, held - 60 * (m1 - 3 * m2 + 2 * m3) * skew, kept)


def route(daily: Inflow, drain_rate: Float[Array, ""], initial: Float[Array, ""]) -> Float[Array, " days"]:
    """Each day's outflow."""
    _, mean = decay(drain_rate)
    return jax.lax.platform_dependent(
        drain_rate * mean,
        initial,
        daily.volume,
        daily.held,
        cpu=_outflow_in_turn,
        default=partial(deferred, _outflow_at_once, like=daily.held),
    )


def _outflow_in_turn(lost: Array, initial: Array, volume: Daily, held: Daily) -> Daily:
    def advance(store: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        volume, held = day
        return store + (held - lost * store), lost * store + (volume - held)

    return jax.lax.scan(advance, initial, (volume, held))[1]


def _outflow_at_once(lost: Array, initial: Array, volume: Daily, held: Daily) -> Daily:
    return lost * linear_store(jnp.broadcast_to(lost, held.shape), held, initial) + (volume - held)
