"""The hmodel's interception store, in closed form.

With y = exp(50 S_I / I_max), k = 50 / I_max and ε = exp(−50), the store obeys the Riccati equation

    dy/dt = k ((P − E_p) y + E_p − ε P y²)

So y = u / v for a linear system in (u, v), and a day maps y to (a y + b) / (c y + d). Throughfall
integrates to ln(v) / k, and the evaporation that the store leaves unmet follows likewise from ln(u).
Only terms of relative size ε are dropped.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .special import decay_moments

SHARPNESS = 50.0
# The state is y times this, which keeps the state and its square within the range of float32.
_CENTRE = math.exp(-SHARPNESS / 2)


class Flux(NamedTuple):
    total: Float[Array, " days"]
    first_rate: Float[Array, " days"]
    last_rate: Float[Array, " days"]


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

    def advance(state: Array, day: tuple[Array, ...]) -> tuple[Array, Array]:
        a, b, c, d = day
        return (a * state + b) / (c * state + d), state

    _, before = jax.lax.scan(advance, _CENTRE * jnp.exp(k * initial), (a, b, c, d))
    u, v = a * before + b, c * before + d
    unscale = jnp.where(wet, _CENTRE, 1)
    throughfall = jnp.where(wet, surplus, 0) + jnp.log(v * unscale) / k
    demand = jnp.where(wet, 0, surplus) + jnp.log(u * unscale / before) / k
    return Flux(throughfall, precip * _CENTRE * before, precip * _CENTRE * (u / v)), Flux(
        demand, pet * _CENTRE / before, pet * _CENTRE * (v / u)
    )
