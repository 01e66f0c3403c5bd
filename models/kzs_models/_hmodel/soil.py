"""The hmodel's soil store. Water is measured in units of S_max, so the store's filling lies in [0, 1].

Under steady rain or steady evaporation, the gap d between the filling and its equilibrium obeys

    dd/dt = −λ (1 − exp(−α d)) / α − q d

where q = Q_max / S_max, and λ is the slope of the runoff or evaporation at equilibrium. Each term alone has
an exact solution. Both vanish at equilibrium and they commute near it, so alternating them stays accurate
however stiff the store is, with a fixed number of steps.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .blocks import in_blocks
from .deferred import deferred
from .plan import DayPlan
from .recurrence import Daily, newton, with_derivatives
from .routing import Inflow, cubic, from_store, parabola, pulse
from .special import decay, decay_moments, mean_decay, scaled_log_ratio

# Shares of the spell. The first is short because the store moves fastest as the spell sets in.
_STEPS = (0.2, 0.4, 0.4)
_GAUSS_RULE = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18))
_LIGHT_RAIN = 0.03  # in units of S_max
_HALLEY_STEPS = 5
# One Newton step follows this check and squares the error.
_EQUILIBRIUM_TOLERANCE = 1e-4
# Of every day's filling, where all are found at once. Newton's method is slowest from an empty store.
_FIRST_GUESS = 0.1


class Soil(NamedTuple):
    q: Float[Array, ""]
    alpha_e: Float[Array, ""]
    alpha_f: Float[Array, ""]


class _Spell(NamedTuple):
    """The coefficients of the gap's equation."""

    equilibrium: Array
    alpha: Array
    slope: Array


class _Fade(NamedTuple):
    """The shares kept and lost in an exponential decay, each to full relative precision."""

    kept: Array
    lost: Array


class _Day(NamedTuple):
    """The daily loop's coefficients. They do not depend on the filling, and cost less outside the loop."""

    opening_demand: _Fade
    opening_rain: Array
    opening_drainage: Array  # q times the opening's length
    kept_in_quiet: Array
    wet: Array
    lead_pulse: _Fade
    kept_in_lead: Array
    equilibrium: Array
    alpha: Array
    steps: tuple[tuple[_Fade, Array], ...]  # the last two arguments of _step


class _Trace(NamedTuple):
    """What a day did to the store. Changes are kept apart from the filling, which would round them off."""

    filling: Array  # after the opening demand
    opening_gain: Array  # over what percolation alone would have left
    opening_runoff: Array
    lead_change: Array
    step_changes: tuple[Array, ...]


# The filling, and the day's runoff and percolation so far.
_Routed = tuple[Array, Inflow, Inflow]


def _curve(filling: Array, alpha: Array) -> tuple[Array, Array]:
    """The model's flux curve g(filling, alpha), and its slope."""
    end, mean = decay(alpha * filling)
    scale = 1 / mean_decay(alpha)
    return filling * mean * scale, end * scale


def _fade(exponent: Array) -> _Fade:
    kept, mean = decay(exponent)
    return _Fade(kept, exponent * mean)


def _equilibrium(rain_rate: Array, soil: Soil) -> Array:
    """The filling at which infiltration balances percolation, or NaN if the search did not converge."""

    def imbalance(filling: Array) -> tuple[Array, Array]:
        share, slope = _curve(1 - filling, -soil.alpha_f)
        return rain_rate * share - soil.q * filling, rain_rate * slope

    def halley_step(filling: Array) -> Array:
        net, runoff_slope = imbalance(filling)
        slope = runoff_slope + soil.q
        return filling + net * slope / jnp.maximum(slope**2 - net * soil.alpha_f * runoff_slope / 2, slope**2 / 2)

    guess = rain_rate / (rain_rate + soil.q)
    filling = jax.lax.fori_loop(1, _HALLEY_STEPS, lambda _, filling: halley_step(filling), guess)
    # The last two steps start so near the root that they alone carry its first and second derivatives.
    filling = halley_step(jax.lax.stop_gradient(filling))
    net, runoff_slope = imbalance(filling)
    step = net / (runoff_slope + soil.q)
    return filling + step * jnp.where(jnp.abs(step) < _EQUILIBRIUM_TOLERANCE, 1, jnp.nan)


def _relax(gap: Array, alpha: Array, fade: _Fade) -> Array:
    """The change in the gap without percolation, over a time t. `fade` is that of exp(−λ t)."""
    end, mean = decay(alpha * gap)
    return scaled_log_ratio(-fade.lost * gap * mean, fade.kept + fade.lost * end)


def _step(gap: Array, alpha: Array, half: _Fade, drained_in_quarter: Array) -> Array:
    """The change in the gap: Strang splitting in one step and in two, extrapolated to fourth order."""
    drained_in_half = drained_in_quarter * (2 - drained_in_quarter)

    coarse = -drained_in_half * gap
    coarse += _relax(gap + coarse, alpha, _Fade(half.kept**2, half.lost * (1 + half.kept)))
    coarse -= drained_in_half * (gap + coarse)

    fine = -drained_in_quarter * gap
    for drained in (drained_in_half, drained_in_quarter):
        fine += _relax(gap + fine, alpha, half)
        fine -= drained * (gap + fine)
    return fine + (fine - coarse) / 3


def _filling_integral(gap: Array, change: Array, time: Array, spell: _Spell, q: Array) -> Array:
    """The filling integrated over the time of a step.

    The variable of integration is the gap, in which the integrand is smooth even when the store settles in
    a fraction of the step.
    """
    time_constant = sum(
        weight / (q + spell.slope * mean_decay(spell.alpha * (gap + node * change))) for node, weight in _GAUSS_RULE
    )
    return spell.equilibrium * time - time_constant * change


def _opening(filling: Array, rain: Array, drainage: Array, alpha_f: Array) -> tuple[Array, Array]:
    """The gain over what percolation alone would leave, and the runoff.

    The rain is about a millimetre at most, so the runoff curve is linear over the gain.
    """
    share = slope = jnp.zeros_like(filling)
    for node, weight in _GAUSS_RULE:
        node_share, node_slope = _curve(filling * jnp.exp(-drainage * node), alpha_f)
        share, slope = share + weight * node_share, slope + weight * node_slope
    _, m0, m1 = decay_moments(drainage + rain * slope, 2)
    infiltration = rain * (1 - share)
    return infiltration * m0, rain * (share + slope * infiltration * (m0 - m1))


def _prepare(soil: Soil, days: DayPlan) -> tuple[_Spell, _Day]:
    # With no time to percolate, a pulse of rain drives the store towards 1 and a pulse of demand towards 0.
    slope_when_full, slope_when_empty = 1 / mean_decay(-soil.alpha_f), 1 / mean_decay(soil.alpha_e)
    equilibrium = jnp.where(days.wet, _equilibrium(days.spell_rate, soil), 0)
    slope = jnp.where(days.wet, _curve(equilibrium, soil.alpha_f)[1], slope_when_empty)
    spells = _Spell(equilibrium, jnp.where(days.wet, soil.alpha_f, soil.alpha_e), days.spell_rate * slope)
    return spells, _Day(
        opening_demand=_fade(days.opening_demand * slope_when_empty),
        opening_rain=days.opening_rain,
        opening_drainage=soil.q * days.opening_time,
        kept_in_quiet=jnp.exp(-soil.q * days.quiet_time),
        wet=days.wet,
        lead_pulse=_fade(days.lead_pulse * jnp.where(days.wet, slope_when_full, slope_when_empty)),
        kept_in_lead=jnp.exp(-soil.q * days.lead_time),
        equilibrium=spells.equilibrium,
        alpha=spells.alpha,
        steps=tuple(
            (_fade(spells.slope * time / 2), _fade(soil.q * time / 4).lost)
            for time in (share * days.spell_time for share in _STEPS)
        ),
    )


def _advance(soil: Soil, filling: Array, day: _Day) -> tuple[Array, _Trace]:
    first = filling + _relax(filling, soil.alpha_e, day.opening_demand)
    gain, runoff = _opening(first, day.opening_rain, day.opening_drainage, soil.alpha_f)
    filling = (first * jnp.exp(-day.opening_drainage) + gain) * day.kept_in_quiet
    lead = _relax(filling - day.wet, day.alpha, day.lead_pulse)
    filling = (filling + lead) * day.kept_in_lead

    def take_step(filling: Array, step: tuple[_Fade, Array]) -> tuple[Array, Array]:
        change = _step(filling - day.equilibrium, day.alpha, *step)
        return filling + change, change

    steps = jax.tree.map(lambda *parts: jnp.stack(parts), *day.steps)
    filling, changes = jax.lax.scan(jax.checkpoint(take_step, prevent_cse=False), filling, steps)
    return filling, _Trace(first, gain, runoff, lead, tuple(changes))


def _trace_in_turn(soil: Soil, days: _Day, initial: Array) -> _Trace:
    return jax.lax.scan(jax.checkpoint(partial(_advance, soil), prevent_cse=False), initial, days)[1]


def _trace_at_once(soil: Soil, days: _Day, initial: Array) -> _Trace:
    daily = days.opening_rain
    fillings = deferred(_fillings, *jax.lax.stop_gradient((soil, days, initial)), like=daily)
    like = _Trace(daily, daily, daily, daily, (daily,) * len(_STEPS))
    return deferred(_trace_from, fillings, soil, days, initial, like=like)


def _next_fillings(fillings: Daily, coefficients: tuple[Soil, _Day]) -> Daily:
    return _advance(coefficients[0], fillings, coefficients[1])[0]


def _fillings(soil: Soil, days: _Day, initial: Array) -> Daily:
    return newton(_next_fillings, jnp.full_like(days.opening_rain, _FIRST_GUESS), (soil, days), initial)[0]


def _trace_from(fillings: Daily, soil: Soil, days: _Day, initial: Array) -> _Trace:
    return _advance(soil, with_derivatives(_next_fillings, fillings, (soil, days), initial), days)[1]


def _before_spell(trace: _Trace, days: DayPlan, q: Array, fast_rate: Array, slow_rate: Array) -> _Routed:
    """The filling as the spell begins, and the runoff and percolation until then."""
    runoff, gain, time = trace.opening_runoff, trace.opening_gain, days.opening_time
    fast = parabola(runoff, runoff, runoff, time, fast_rate)
    passed_through = days.opening_rain - runoff - gain
    slow = from_store(trace.filling, q, time, slow_rate)
    slow = slow.plus(parabola(passed_through, jnp.zeros_like(gain), q * gain * time, time, slow_rate))
    filling = trace.filling * jnp.exp(-q * time) + gain

    none = jnp.zeros_like(runoff)
    lead_runoff = jnp.where(days.wet, days.lead_pulse - trace.lead_change, 0)
    for time, runoff, change in (
        (days.quiet_time, none, none),
        (days.lead_time, lead_runoff, trace.lead_change),
    ):
        fast = fast.then(pulse(runoff, time, fast_rate))
        slow = slow.then(from_store(filling + change, q, time, slow_rate))
        filling = (filling + change) * jnp.exp(-q * time)
    return filling, fast, slow


def _inflows(
    soil: Soil, fast_rate: Array, slow_rate: Array, days: DayPlan, spells: _Spell, trace: _Trace
) -> tuple[Inflow, Inflow]:
    def add_step(state: _Routed, step: tuple[Array, Array]) -> tuple[_Routed, None]:
        (filling, fast, slow), (share, change) = state, step
        time = share * days.spell_time
        first, last, drainage = filling, filling + change, soil.q * time
        integral = _filling_integral(first - spells.equilibrium, change, time, spells, soil.q)
        percolation = soil.q * integral
        slow = slow.then(parabola(percolation, drainage * first, drainage * last, time, slow_rate))

        rain = jnp.where(days.wet, days.spell_rate * time, 0)
        runoff = jnp.where(days.wet, rain - change - percolation, 0)
        first_runoff, last_runoff = (rain * _curve(end, soil.alpha_f)[0] for end in (first, last))
        # A storm can fill the soil in mid-step. The water balance then dates the runoff better than its end
        # rates do. The correction fades out in light rain, where it would be only rounding error.
        implied = time * (first + change / 2 + (drainage * change + last_runoff - first_runoff) / 12)
        skew = (implied - integral) * days.spell_rate * rain / (rain**2 + _LIGHT_RAIN**2)
        fast = fast.then(cubic(runoff, first_runoff, last_runoff, skew, time, fast_rate))
        return (last, fast, slow), None

    before = _before_spell(trace, days, soil.q, fast_rate, slow_rate)
    steps = jnp.array(_STEPS, soil.q.dtype), jnp.stack(trace.step_changes)
    (_, fast, slow), _ = jax.lax.scan(jax.checkpoint(add_step, prevent_cse=False), before, steps)
    return fast, slow


def drain_soil(
    days: DayPlan, soil: Soil, fast_rate: Float[Array, ""], slow_rate: Float[Array, ""], initial: Array
) -> tuple[Inflow, Inflow]:
    """Each day's runoff into the fast store, and percolation into the slow one."""
    spells, coefficients = in_blocks(partial(_prepare, soil), days)
    trace = jax.lax.platform_dependent(soil, coefficients, initial, cpu=_trace_in_turn, default=_trace_at_once)
    return in_blocks(partial(_inflows, soil, fast_rate, slow_rate), days, spells, trace)
