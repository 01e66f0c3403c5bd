"""The Faber series for the response of dc/dt = A c + s to a source switched on at t = 0.

Take an ellipse through the origin, with centre -a and semi-axes a >= b, round the spectrum of A. With
h = 2 / (a + b) and m = (a - b) / (a + b), the terms

    v[-1] = 0,   v[0] = s,   v[k + 1] = (1 + m + h A) v[k] - m v[k - 1]

stay bounded, and c(t) = h sum_k P_k(t) v[k]. Here P_k(t) is the chance that a random walk, stepping up
at rate 1 / h and down at rate m / h, has passed level k by time t. The sum is exact for any ellipse, and one
set of terms serves every t. So the choice of ellipse decides only the cost, and is not differentiated.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .lockstep import most
from .stencil import Stencil, transposed

# Standard deviations of the walk that are kept. The weights left out are below 3e-6.
TAIL = 4.5
# The bound on the ellipse's height is set by a few fast cells, and is seldom approached. A run for which
# this share of it is too little is repeated.
FIRST_WIDTH = 0.67
# Levels between two tests of the table's loop, each of which makes the host wait for an accelerator.
_RUN = 32


class Ellipse(NamedTuple):
    a: Float[Array, ""]
    b: Float[Array, ""]

    @property
    def step(self) -> Float[Array, ""]:
        return 2 / (self.a + self.b)

    @property
    def memory(self) -> Float[Array, ""]:
        return (self.a - self.b) / (self.a + self.b)

    def highest_level(self, time: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The level that the walk is taken never to pass by `time`."""
        return self.b * time + TAIL * jnp.sqrt(self.a * time) + 4

    def terms(self, time: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
        """How many terms reach `time`. The cap keeps the count of an absurd flow from overflowing."""
        level = self.highest_level(time)
        return jnp.where(level < 1e8, level + 1, 1e8).astype(jnp.int32)

    def widened(self, factor: Float[Array, ""] | float) -> "Ellipse":
        """`factor` times as tall. One that would be taller than it is long becomes a larger circle."""
        radius = (factor * self.b) ** 2 / self.a
        a = jnp.maximum(self.a, radius)
        return Ellipse(a, jnp.sqrt(a * radius))


def enclosing_ellipse(stencil: Stencil, rows: int, horizon: Float[Array, ""]) -> Ellipse:
    """An estimate from the Gershgorin bounds of the operator's symmetric and skew parts."""
    pairs = list(zip(stencil, transposed(stencil, rows), strict=True))
    # The floor gives still water an ellipse too.
    floor = 0.1 / (horizon + 1e-6)
    decay = sum(jnp.abs(entry + mirror) for entry, mirror in pairs) / 4 + floor
    rotation = sum(jnp.abs(entry - mirror) for entry, mirror in pairs) / 2 + floor
    a, radius = jnp.max(decay), jnp.max(rotation**2 / decay)
    return Ellipse(a, jnp.sqrt(a * radius)).widened(FIRST_WIDTH)


def passage_table(ellipse: Ellipse, lags: Float[Array, " lag"], size: int) -> tuple[Array, Array]:
    """`table[k + 1] * scale` is P_k at each lag, for k from 0 to `size`.

    The walk's position has Skellam's distribution, which Miller's backward recurrence gives up to a
    factor. Reflection turns it into chances of passage, and P_-1 = 1 then fixes the factor.
    """
    memory = ellipse.memory
    ups = lags / ellipse.step
    # The recurrence would overflow on a shorter lag, and the response is linear in time there.
    safe_ups = jnp.maximum(ups, 1e-4)
    inverse = 1 / safe_ups
    highest = jnp.minimum(ellipse.highest_level(lax.stop_gradient(lags)), size - 1)
    terms = ellipse.terms(jnp.max(lags))
    # A run that needs more terms than there is room for fails, and should not hold up its batch.
    runs = most(jnp.where(terms <= size, terms + 1, 0) // _RUN + 1)

    def descend(level: Array, here: Array, above: Array, beyond: Array, reflected: Array) -> tuple[Array, ...]:
        # Two levels share the start, so that the result does not jump when the number of terms changes.
        seed = 1e-20 * jnp.maximum(1 - jnp.abs(level - highest), 0)
        below = seed + (level + 1) * inverse * here + memory * above
        return below, here, beyond + below, memory * (here + reflected)

    # Two levels at a time, because the loop's own overhead is most of the cost.
    def descend_twice(top: Array, i: Array, state: tuple) -> tuple:
        level = top - 2 * (i + 1)
        upper = descend(level + 1, *state[0])
        lower = descend(level, *upper)
        rows = jnp.stack([lower[2] + lower[3], upper[2] + upper[3]])
        return lower, lax.dynamic_update_slice_in_dim(state[1], rows, level, 0, allow_negative_indices=False)

    def descend_run(i: Array, state: tuple) -> tuple:
        return lax.fori_loop(0, _RUN // 2, partial(descend_twice, _RUN * (runs - i)), state)

    start = ((jnp.zeros_like(lags),) * 4, jnp.zeros((size + _RUN + 1, len(lags)), lags.dtype))
    _, table = lax.fori_loop(0, runs, descend_run, start)
    return table, ups * inverse / table[0]
