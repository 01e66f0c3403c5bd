"""A unit-variance AR(1) series along the data's first axis, with gaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .settings import Data


class Successors(NamedTuple):
    """Of each datum, the next one in time that is not missing."""

    times: Int[Array, "time *others"]
    coupling: Data
    """How far its innovation falls for each unit that this datum's rises; zero if there is none."""

    def take(self, values: Data) -> Data:
        """The successors' `values`. The last datum gets its own series' last entry, to be ignored."""
        return jnp.take_along_axis(jnp.atleast_1d(values), self.times, axis=0).reshape(values.shape)


def _times(series: Array) -> Int[Array, "time *ones"]:
    return jnp.arange(len(series)).reshape(-1, *(1,) * (series.ndim - 1))


def _links(phi: Float[Array, "time *others"], data: Data) -> tuple[Array, Array, Array]:
    """The time of the datum before each, their correlation, and the sd that this leaves.

    Across a gap the correlation is phi to the power of its length, which is exact for Gaussian errors.
    """
    index = _times(phi)
    latest = jax.lax.cummax(jnp.where(jnp.atleast_1d(~jnp.isnan(data)), index, -1))
    previous = jnp.concatenate([jnp.full_like(latest[:1], -1), latest[:-1]])
    carried = jnp.where(previous < 0, 0, phi ** (index - previous))
    return jnp.maximum(previous, 0), carried, jnp.sqrt(1 - carried**2)


def innovations(errors: Data, phi: Data, data: Data) -> tuple[Data, Data]:
    """The series as unit-variance innovations, and their log sd."""
    series, phi = jnp.atleast_1d(errors), jnp.atleast_1d(phi)
    previous, carried, sd = _links(phi, data)
    white = (series - carried * jnp.take_along_axis(series, previous, axis=0)) / sd
    return white.reshape(errors.shape), jnp.where(jnp.abs(phi) < 1, jnp.log(sd), jnp.nan).reshape(errors.shape)


def successors(phi: Data, data: Data) -> Successors:
    _, carried, sd = _links(jnp.atleast_1d(phi), data)
    end = len(sd)
    soonest = jax.lax.cummin(jnp.where(jnp.atleast_1d(~jnp.isnan(data)), _times(sd), end), reverse=True)
    following = jnp.concatenate([soonest[1:], jnp.full_like(soonest[:1], end)])
    index = jnp.minimum(following, end - 1)
    coupling = jnp.where(following < end, sd * jnp.take_along_axis(carried / sd, index, axis=0), 0)
    return Successors(index, coupling.reshape(data.shape))


def correlated(white: Data, phi: Data) -> Data:
    """The series that has these innovations."""

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        error = row[1] * previous + jnp.sqrt(1 - row[1] ** 2) * row[0]
        return error, error

    series, phi = jnp.atleast_1d(white), jnp.atleast_1d(phi)
    return jax.lax.scan(step, jnp.zeros_like(series[0]), (series, phi.at[0].set(0)))[1].reshape(white.shape)
