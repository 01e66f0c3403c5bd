"""A stationary, unit-variance AR(p) series along the data's first axis, with gaps.

After p data in a row, the next one's mean is their weighted sum, which needs no scan. Only the start and the stretches
around gaps need a Kalman filter. It forgets its past after p data in a row, so they are filtered side by side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .series import innovations
from .settings import Data

Lags = Float[Array, " p"]
Series = Float[Array, "time columns"]
States = Float[Array, "p ..."]


def as_columns(values: Any) -> Any:
    return values.reshape(len(values) if values.ndim else 1, -1)


def _delayed(values: Array, steps: int) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[:steps]), values[: max(len(values) - steps, 0)]])


def partials_of(phi: Any) -> list[Any]:
    """The partial autocorrelations. The coefficients are stationary if all of those lie between -1 and 1."""
    partials: list[Any] = []
    for _ in range(len(phi)):
        partials.insert(0, last := phi[-1])
        phi = (phi[:-1] + last * phi[:-1][::-1]) / (1 - last**2)
    return partials


class Filtered(NamedTuple):
    """Each datum given the earlier ones."""

    innovation: Series
    """In units of `sd`."""
    sd: Series
    gain: Float[Array, "p time columns"]
    """How far the last p values' means rise with the datum."""


class Process(NamedTuple):
    """Attributes:
    start: Row i holds the first p values' shares in the i-th innovation.
    variance: Of the later innovations; NaN if the process is not stationary.
    """

    phi: Lags
    covariance: Float[Array, "p p"]
    start: Float[Array, "p p"]
    variance: Float[Array, ""]

    @staticmethod
    def of(partials: Lags) -> "Process":
        """By the recursion of Durbin and Levinson."""
        order, phi, correlations, variance = len(partials), partials[:0], jnp.ones(1), jnp.ones(())
        rows = []
        for lag, partial in enumerate(jnp.where(jnp.abs(partials) < 1, partials, jnp.nan)):
            rows.append(jnp.concatenate([-phi[::-1], jnp.ones(1), jnp.zeros(order - lag - 1)]) / jnp.sqrt(variance))
            correlations = jnp.append(correlations, jnp.sum(phi * correlations[:0:-1]) + partial * variance)
            phi, variance = jnp.append(phi - partial * phi[::-1], partial), variance * (1 - partial) * (1 + partial)
        apart = np.abs(np.subtract.outer(np.arange(order), np.arange(order)))
        return Process(phi, correlations[apart], jnp.stack(rows), variance)

    def advanced(self, states: States) -> States:
        """The last p values' means, newest first, one step later."""
        newest = jnp.sum(self.phi.reshape(-1, *(1,) * (states.ndim - 1)) * states, axis=0, keepdims=True)
        return jnp.concatenate([newest, states[:-1]])

    def _expected(self, series: Series) -> Series:
        return jnp.asarray(sum(self.phi[lag] * _delayed(series, lag + 1) for lag in range(len(self.phi))))

    def _kalman(self, series: Series, seen: Bool[Array, "time columns"], fresh: Any) -> tuple[Array, Array, Array]:
        """Each datum's mean, variance and gain. Where it is `fresh`, nothing is known of the past."""
        order, lanes = len(self.phi), series.shape[1]
        newest = np.arange(order) == 0
        shock, stationary = (self.variance * np.outer(newest, newest))[..., None], self.covariance[..., None]

        def step(known: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
            value, is_seen, is_fresh = row
            mean, cov = jnp.where(is_fresh, 0, known[0]), jnp.where(is_fresh, stationary, known[1])
            gain = jnp.where(is_seen, cov[0] / cov[0, 0], 0)
            later = self.advanced(self.advanced(cov - gain[:, None] * cov[0]).swapaxes(0, 1)) + shock
            return (self.advanced(mean + gain * (value - mean[0])), later), (mean[0], cov[0, 0], gain)

        nothing = jnp.zeros((order, lanes), series.dtype), jnp.zeros((order, order, lanes), series.dtype)
        mean, variance, gain = jax.lax.scan(step, nothing, (series, seen, fresh))[1]
        return mean, variance, gain.swapaxes(0, 1)

    def filtered(self, errors: Data, data: Data, missing: tuple[int, ...] | None) -> Filtered:
        """`missing` lists the flat data's gaps. Without it, each series is filtered from end to end."""
        series, seen, order = as_columns(errors), ~jnp.isnan(as_columns(data)), len(self.phi)
        if order == 1:
            white, log_sd = innovations(series, jnp.broadcast_to(self.phi, series.shape), as_columns(data))
            return Filtered(white, jnp.exp(log_sd), seen[None].astype(series.dtype))
        if missing is None:
            mean, variance, gain = self._kalman(series, seen, np.arange(len(series)) == 0)
        else:
            entries, fresh, place = _stretches(missing, series.shape, order)
            parts = self._kalman(series.ravel()[entries], seen.ravel()[entries], fresh)
            usual = self._expected(series), self.variance, (np.arange(order) == 0)[:, None, None] & seen
            mean, variance, gain = (
                jnp.where(place < 0, other, part.reshape(*part.shape[:-2], -1)[..., np.maximum(place, 0)])
                for part, other in zip(parts, usual, strict=True)
            )
        # The first data's variances do not involve the last coefficient, but must fail with it.
        sd = jnp.sqrt(variance + 0 * self.variance)
        return Filtered((series - mean) / sd, sd, gain)

    def coloured(self, white: Data) -> Data:
        """The series that has these innovations, in log₂ n steps."""
        shocks, order = as_columns(white), len(self.phi)
        count = min(order, len(shocks))
        first = jax.scipy.linalg.solve_triangular(self.start[:count, :count], shocks[:count], lower=True)
        forcing = jnp.concatenate([first - self._expected(first), jnp.sqrt(self.variance) * shocks[count:]])
        states, leap = forcing[..., None] * (np.arange(order) == 0), self.advanced(jnp.eye(order)).T
        for level in range((len(shocks) - 1).bit_length()):
            states = states + jnp.matmul(_delayed(states, 2**level), leap, precision="highest")
            leap = jnp.matmul(leap, leap, precision="highest")
        return states[..., 0].reshape(white.shape)


def _stretches(missing: tuple[int, ...], shape: tuple[int, ...], order: int) -> tuple[np.ndarray, ...]:
    """What the filter must see, packed into lanes.

    Returns:
        The flat data's entry at each step of each lane; whether a stretch begins there; and each datum's place among
        those, or -1 if it follows `order` data in a row.
    """
    seen = np.ones(shape, bool)
    seen.flat[list(missing)] = False

    def windows(flags: np.ndarray, before: int) -> np.ndarray:
        padded = np.pad(flags, ((before, order - before), (0, 0)))
        return np.lib.stride_tricks.sliding_window_view(padded, order + 1, axis=0)

    awkward = seen & ~windows(seen, order).all(axis=-1)
    within = np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]
    needed = within & windows(awkward | (within & ~seen), 0).any(axis=-1)
    columns, times = np.nonzero(needed.T)
    if not len(times):
        return np.zeros((1, 1), int), np.ones((1, 1), bool), np.full(shape, -1)
    fresh = np.append(True, (np.diff(times) != 1) | (np.diff(columns) != 0))
    starts = np.flatnonzero(fresh)
    longest = np.diff(starts, append=len(times)).max()
    begins = starts[np.unique(starts // longest, return_index=True)[1]]
    # In powers of two, so that records with other gaps mostly share the compiled program.
    steps, lanes = (2 ** int(np.ceil(np.log2(n))) for n in (np.diff(begins, append=len(times)).max(), len(begins)))
    taken = np.minimum(np.resize(begins, lanes) + np.arange(steps)[:, None], len(times) - 1)
    place, lane = np.full(shape, -1), np.searchsorted(begins, np.arange(len(times)), side="right") - 1
    place[times, columns] = (np.arange(len(times)) - begins[lane]) * lanes + lane
    return (times * shape[1] + columns)[taken], fresh[taken], np.where(awkward, place, -1)


class Influence(NamedTuple):
    """How each datum's innovation moves those of the data after it, one at a time. Without gaps, it moves p of them."""

    process: Process
    filtered: Filtered
    seen: Bool[Array, "time columns"]
    times: Int[Array, "time columns"]
    """How far each has been followed."""
    shift: Float[Array, "p time columns"]
    """Of the last p values' means at that time."""

    @staticmethod
    def of(process: Process, filtered: Filtered, data: Data) -> "Influence":
        seen = ~jnp.isnan(as_columns(data))
        times = jnp.broadcast_to(jnp.arange(len(seen))[:, None], seen.shape)
        return Influence(process, filtered, seen, times, filtered.gain * filtered.sd)

    def _at(self, values: Array, times: Array) -> Array:
        return values[..., jnp.minimum(times, len(self.seen) - 1), np.arange(self.seen.shape[1])]

    def _is_felt(self, times: Array, shift: Array) -> Array:
        least = jnp.sqrt(jnp.finfo(shift.dtype).eps * self.process.variance)
        return (times < len(self.seen)) & (jnp.abs(shift).max(axis=0) > least)

    def reached(self, values: Array) -> Array:
        """Of the data that each has been followed to. A single value serves them all."""
        return self._at(values, self.times) if values.ndim else values

    def next(self) -> tuple["Influence", Series, Series]:
        """With the next datum's innovation, and how far that rises for each unit that this datum's does."""

        def in_gap(walk: tuple[Array, Array]) -> Array:
            return self._is_felt(*walk) & ~self._at(self.seen, walk[0])

        def onwards(walk: tuple[Array, Array]) -> tuple[Array, Array]:
            moves = in_gap(walk)
            return walk[0] + moves, jnp.where(moves, self.process.advanced(walk[1]), walk[1])

        first = self.times + 1, self.process.advanced(self.shift)
        times, shift = jax.lax.while_loop(lambda walk: in_gap(walk).any(), onwards, first)
        is_felt = self._is_felt(times, shift)
        innovation, sd, gain = (self._at(part, times) for part in self.filtered)
        after = self._replace(times=times, shift=jnp.where(is_felt, shift - gain * shift[0], 0))
        return after, jnp.where(is_felt, innovation, 0), jnp.where(is_felt, -shift[0] / sd, 0)

    def summed(self, term: Callable[["Influence", Series, Series], Array], total: Array) -> Array:
        """`total`, plus the `term` of what `next` gives, for every later datum that is moved."""

        def add(carry: tuple[Influence, Array]) -> tuple[Influence, Array]:
            after, innovation, coupling = carry[0].next()
            return after, carry[1] + term(after, innovation, coupling)

        return jax.lax.while_loop(lambda c: self._is_felt(c[0].times, c[0].shift).any(), add, (self, total))[1]
