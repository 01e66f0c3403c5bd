"""The hmodel's interception store, in closed form.

With y = exp(50 S_I / I_max), k = 50 / I_max and ε = exp(−50), the store obeys the Riccati equation

    dy/dt = k ((P − E_p) y + E_p − ε P y²)

So y = u / v for a linear system in (u, v), and a day maps y to (a y + b) / (c y + d). Throughfall
integrates to ln(v) / k, and the evaporation that the store leaves unmet follows likewise from ln(u).
Only terms of relative size ε are dropped.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .deferred import deferred
from .recurrence import Daily, day_before
from .special import decay_moments

SHARPNESS = 50.0
# The state is y times this, which keeps the state and its square within the range of float32.
_CENTRE = math.exp(-SHARPNESS / 2)


class Flux(NamedTuple):
    total: Float[Array, " days"]
    first_rate: Float[Array, " days"]
    last_rate: Float[Array, " days"]


class _Map(NamedTuple):
    a: Array
    b: Array
    c: Array
    d: Array

    def __call__(self, state: Array) -> Array:
        return (self.a * state + self.b) / (self.c * state + self.d)

    def then(self, later: "_Map") -> "_Map":
        (a, b, c, d), (p, q, r, s) = self, later
        product = (p * a + q * c, p * b + q * d, r * a + s * c, r * b + s * d)
        # Any factor gives the same map. This one keeps entries, products and cotangents within the range of float32.
        factor = jax.lax.stop_gradient(1 / _CENTRE / sum(product))
        return _Map(*(entry * factor for entry in product))


def _states_in_turn(days: _Map, initial: Array) -> Daily:
    return jax.lax.scan(lambda state, day: (day(state), state), initial, days)[1]


def _states_at_once(days: _Map, initial: Array) -> Daily:
    return day_before(initial, jax.lax.associative_scan(_Map.then, days)(initial))


def intercept(
    precip: Float[Array, " days"], pet: Float[Array, " days"], i_max: Float[Array, ""], initial: float
) -> tuple[Flux, Flux]:
    """What reaches the soil each day: throughfall, and the demand for evaporation."""
    k = SHARPNESS / i_max
    wet = precip > pet
    surplus = jnp.where(wet, precip - pet, pet - precip)
    end, mean, first_moment = decay_moments(k * surplus, 2)
    rain, evaporation = k * precip, k * pet

    # On wet days u and v grow without bound, so both are divided by exp(k (P − E_p)) and by _CENTRE.
    b = evaporation * mean * jnp.where(wet, 1, _CENTRE)
    c = rain * mean * jnp.where(wet, 1, _CENTRE)
    a = jnp.where(wet, 1 / _CENTRE, end + b * c)
    d = jnp.where(wet, end / _CENTRE + rain * evaporation * first_moment * _CENTRE, 1)

    before = jax.lax.platform_dependent(
        _Map(a, b, c, d),
        _CENTRE * jnp.exp(k * initial),
        cpu=_states_in_turn,
        default=partial(deferred, _states_at_once, like=a),
    )
    u, v = a * before + b, c * before + d
    unscale = jnp.where(wet, _CENTRE, 1)
    throughfall = jnp.where(wet, surplus, 0) + jnp.log(v * unscale) / k
    demand = jnp.where(wet, 0, surplus) + jnp.log(u * unscale / before) / k
    return Flux(throughfall, precip * _CENTRE * before, precip * _CENTRE * (u / v)), Flux(
        demand, pet * _CENTRE / before, pet * _CENTRE * (v / u)
    )
