"""Recurrences from day to day, solved for all days at once.

A CPU takes the days in turn. On other devices each turn would be a kernel launch with almost nothing to do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Daily = Float[Array, " days"]
# From each day's state and the coefficients to the next day's state, for all days at once.
Advance = Callable[[Daily, Any], Daily]


def day_before(initial: Float[Array, ""], ends: Daily) -> Daily:
    """The state as each day begins."""
    return jnp.concatenate([initial[None], ends[:-1]])


class _Leak(NamedTuple):
    """The map from x to x − lost x + added. The share that is kept would round off a slow leak."""

    lost: Array
    added: Array

    def __call__(self, content: Array) -> Array:
        return content + (self.added - self.lost * content)

    def then(self, later: "_Leak") -> "_Leak":
        return _Leak(self.lost + later.lost * (1 - self.lost), later(self.added))


def linear_store(lost: Daily, added: Daily, initial: Float[Array, ""]) -> Daily:
    """The content as each day begins, of a store that loses a share of it and then gains."""
    return day_before(initial, jax.lax.associative_scan(_Leak.then, _Leak(lost, added))(initial))


def _with_slopes(advance: Advance, states: Daily, coefficients: Any) -> tuple[Daily, Daily]:
    return jax.jvp(lambda states: advance(states, coefficients), (states,), (jnp.ones_like(states),))


def newton(advance: Advance, guess: Daily, coefficients: Any, initial: Array) -> tuple[Daily, Int[Array, ""]]:
    """The state as each day begins, which must lie in [0, 1], and how many passes over the record that took.

    Each pass linearises every day about the last answer. It makes at least one more day exact, so the method ends.
    """
    # The last step is still taken, and squares this error.
    tolerance = jnp.finfo(guess.dtype).eps ** 0.5 / 4

    def improve(carry: tuple[Daily, Array, Array]) -> tuple[Daily, Array, Array]:
        states, _, passes = carry
        ends, slopes = _with_slopes(advance, states, coefficients)
        change = linear_store(1 - slopes, ends - jnp.roll(states, -1), initial - states[0])
        improved = jnp.clip(states + change, 0, 1)
        return improved, jnp.abs(improved - states).max(), passes + 1

    start = guess, jnp.ones_like(guess[0]), jnp.int32(0)
    states, _, passes = jax.lax.while_loop(lambda c: (c[1] > tolerance) & (c[2] <= len(guess)), improve, start)
    return states, passes


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(advance: Advance, solution: Daily, coefficients: Any, initial: Array) -> Daily:
    """What `newton` found, as a function of the coefficients and the initial state."""
    return solution


@with_derivatives.defjvp
def _implicit_jvp(advance: Advance, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Daily, Daily]:
    states, coefficients = with_derivatives(advance, *primals), primals[1]
    pushes = jax.jvp(partial(advance, states), (coefficients,), (tangents[1],))[1]
    return states, linear_store(1 - _with_slopes(advance, states, coefficients)[1], pushes, tangents[2])
