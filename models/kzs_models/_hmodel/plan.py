"""Each day's throughfall and evaporative demand, recast as a few pulses and steady spells.

The interception store switches sharply, so every day has the same outline. What is left of yesterday's flux
dies away. Nothing reaches the soil until the store has filled (a wet day, P > E_p) or emptied (a dry day).
Then one flux rises to |P − E_p| and stays there. The outline keeps both daily totals exactly, and is laid
out to match the fluxes' timing and mean square.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .interception import SHARPNESS, Flux

# mm/day. Without a floor on rates, the length of a spell with no flux would be 0/0.
_LEAST_RATE = 0.01
# The rise is logistic in time. A step matches its mean square and spread if a volume of up to 1/k goes ahead
# of it, where k = 50 / I_max. These set how that volume grows with k times the day's total, and its lead
# in units of 1 / (k rate). They are set for rises that midnight cuts short, where the outline errs most.
_LEAD_SATURATION = 4.0
_HEAD_START = 3.0
# Keeps the opening short when the leftover is only a sliver above the day's steady rain.
_LEAST_FALL = 0.15


class DayPlan(NamedTuple):
    """The parts of a day, in order. Volumes are in mm, and the four times add up to one day."""

    wet: Bool[Array, " days"]
    opening_demand: Float[Array, " days"]  # a pulse as the day begins
    opening_rain: Float[Array, " days"]  # spread over the opening
    opening_time: Float[Array, " days"]
    quiet_time: Float[Array, " days"]
    lead_pulse: Float[Array, " days"]  # the foot of the rise: rain on a wet day, demand on a dry one
    lead_time: Float[Array, " days"]  # from that pulse to the spell
    spell_rate: Float[Array, " days"]
    spell_time: Float[Array, " days"]

    def in_units_of(self, volume: Float[Array, ""]) -> "DayPlan":
        return self._replace(
            opening_demand=self.opening_demand / volume,
            opening_rain=self.opening_rain / volume,
            lead_pulse=self.lead_pulse / volume,
            spell_rate=self.spell_rate / volume,
        )


def plan_days(wet: Bool[Array, " days"], throughfall: Flux, demand: Flux, i_max: Float[Array, ""]) -> DayPlan:
    k = SHARPNESS / i_max
    main = Flux(*(jnp.where(wet, *pair) for pair in zip(throughfall, demand, strict=True)))
    rate = jnp.sqrt(main.last_rate**2 + _LEAST_RATE**2)

    rise = jnp.maximum(1 - main.first_rate / rate, 0)
    lead_pulse = rise * main.total / jnp.sqrt(_LEAD_SATURATION**2 + (k * main.total) ** 2)
    steady = main.total - lead_pulse
    leftover = jnp.maximum(steady - rate, 0)
    wait = 1 - (steady - leftover) / rate

    # Leftover rain dies away about exponentially. Twice its time constant gives a steady opening the same
    # centre and mean square. The opening shrinks to nothing with the leftover, so the plan has no jumps.
    rain = jnp.where(wet, leftover, throughfall.total)
    fall = throughfall.first_rate - jnp.where(wet, (1 - _LEAST_FALL) * throughfall.last_rate, 0)
    span = 2 * jnp.maximum(rain, 0) / (jnp.maximum(fall, 0) + _LEAST_RATE)
    span = span / jnp.sqrt(jnp.sqrt(1 + span**4))
    taken_from_spell = jnp.where(wet, span, 0)
    taken_from_wait = jnp.where(wet, 0, span * wait)
    wait_left = wait - taken_from_wait
    lead_time = _HEAD_START * wait_left / (k * rate * wait_left + _HEAD_START)
    return DayPlan(
        wet=wet,
        opening_demand=jnp.where(wet, demand.total, leftover),
        opening_rain=rain + rate * taken_from_spell,
        opening_time=taken_from_spell + taken_from_wait,
        quiet_time=wait_left - lead_time,
        lead_pulse=lead_pulse,
        lead_time=lead_time,
        spell_rate=rate,
        spell_time=1 - wait - taken_from_spell,
    )
