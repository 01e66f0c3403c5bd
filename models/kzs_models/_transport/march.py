"""Sums the series of `series` for one flow field, and gives its derivatives.

The loops are shaped for XLA on a CPU. Terms take turns in three buffers, since a term written over one of
its own inputs needs masked loads. A term is read only after it is written, or it would be copied.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .call import linear_member_call, member_call
from .lockstep import most, unless_done
from .series import Ellipse, enclosing_ellipse, passage_table
from .stencil import Stencil, offsets, transposed

# Terms are weighted in blocks, because a product over many terms costs little more than over one.
BLOCK = 18
# Reverse mode keeps this many states, and recomputes the terms between them.
CHECKPOINTS = 16
ATTEMPTS = 8
WIDENING = 1.15

# Three successive terms, the newest last, each with a halo of zeros.
Terms = tuple[Array, ...]

_matmul = partial(jnp.matmul, precision="highest")


class Probes(NamedTuple):
    """Each probe reads a weighted sum of a few cells."""

    cells: Int[Array, "tap probe"]
    weights: Float[Array, "tap probe"]


class Problem(NamedTuple):
    """dc/dt = stencil c + source from c = 0, read at each lag. Without probes, every cell is read."""

    stencil: Stencil
    source: Float[Array, " cell"]
    lags: Float[Array, " lag"]
    probes: Probes | None


class Record(NamedTuple):
    """What derivatives need from a run."""

    rate: Float[Array, "lag probe"]
    ellipse: Ellipse
    checkpoints: Float[Array, "checkpoint 2 padded"]


class Recurrence:
    """v[k + 1] = (1 + m + h A) v[k] - m v[k - 1], and the reading of its terms."""

    def __init__(self, stencil: Stencil, probes: Probes | None, ellipse: Ellipse, rows: int):
        scaled = [ellipse.step * entry for entry in stencil]
        self.matrix = (scaled[0] + (1 + ellipse.memory), *scaled[1:])
        self.memory, self.probes, self.offsets = ellipse.memory, probes, offsets(rows)
        self.cells = len(scaled[0])
        # The halo makes every neighbour a plain slice. A multiple of 8 aligns the vector loads.
        self.halo = -(-max(self.offsets) // 8) * 8

    def zeros(self, *shape: int) -> Array:
        return jnp.zeros(shape, self.memory.dtype)

    def blank(self) -> Array:
        return self.zeros(self.cells + 2 * self.halo)

    def inner(self, term: Array, offset: int = 0) -> Array:
        return term[self.halo + offset : self.halo + offset + self.cells]

    def step(self, _: object, terms: Terms) -> Terms:
        spare, older, newer = terms
        products = (entry * self.inner(newer, step) for entry, step in zip(self.matrix, self.offsets, strict=True))
        newest = sum(products, -self.memory * self.inner(older))
        return older, newer, lax.dynamic_update_slice(spare, newest, (self.halo,))

    def run(
        self, count: Array | int, step: Callable, keep: Callable, terms: Terms, kept: Array, row: int = 0
    ) -> tuple[Terms, Array]:
        """Takes `count` steps, a multiple of 3, and writes `keep` of each term to `kept` from `row` on."""

        def three(i: Array, state: tuple[Terms, Array]) -> tuple[Terms, Array]:
            terms, kept = state
            for j in range(3):
                terms = step(3 * i + j, terms)
            for j, term in enumerate(terms):
                kept = lax.dynamic_update_index_in_dim(
                    kept, keep(term), row + 3 * i + j, 0, allow_negative_indices=False
                )
            return terms, kept

        return lax.fori_loop(0, count // 3, three, (terms, kept))

    def taps(self, term: Array) -> Array:
        if self.probes is None:
            return self.inner(term)
        cells = self.probes.cells.ravel() + self.halo
        return term.at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def add_to_taps(self, term: Array, values: Array) -> Array:
        if self.probes is None:
            return term + jnp.pad(values, self.halo)
        cells = self.probes.cells.ravel() + self.halo
        return term.at[cells].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    def combine(self, taps: Float[Array, "term taps"]) -> Float[Array, "term probe"]:
        if self.probes is None:
            return taps
        by_tap = taps.reshape(-1, *self.probes.weights.shape)
        return sum((by_tap[:, i] * weight for i, weight in enumerate(self.probes.weights)), self.zeros())

    def spread(self, values: Float[Array, "term probe"]) -> Float[Array, "term taps"]:
        """The transpose of `combine`."""
        if self.probes is None:
            return values
        return (values[:, None] * self.probes.weights).reshape(len(values), -1)


@dataclass(frozen=True)
class March:
    """The static part of the problem."""

    rows: int
    max_terms: int

    @property
    def max_blocks(self) -> int:
        return -(-self.max_terms // BLOCK)

    def schedule(self, ellipse: Ellipse, lags: Array) -> tuple[Array, Array]:
        """The number of blocks, and of blocks between checkpoints. A failed run's derivative does one."""
        terms = ellipse.terms(jnp.max(lags))
        blocks = jnp.where(terms <= self.max_terms, -(-terms // BLOCK), 1)
        return blocks, -(-blocks // CHECKPOINTS)

    def respond(self, problem: Problem) -> Float[Array, "lag probe"]:
        return self.attempt(problem, record=False)[0]

    def record(self, problem: Problem) -> tuple[Float[Array, "lag probe"], Record]:
        return self.attempt(problem, record=True)

    def attempt(self, problem: Problem, record: bool) -> tuple[Float[Array, "lag probe"], Record]:
        """Widens the ellipse until the terms stay bounded. NaN if they never do, or are too many."""
        horizon = lax.stop_gradient(jnp.max(problem.lags))
        guess = enclosing_ellipse(lax.stop_gradient(problem.stencil), self.rows, horizon)
        run = partial(self.sum_terms, problem, record=record)

        def unfinished(state: tuple) -> Array:
            count, ellipse, bounded, *_ = state
            return most(~bounded & (ellipse.terms(horizon) <= self.max_terms)) & (count < ATTEMPTS)

        def again(state: tuple) -> tuple:
            count, ellipse, *_ = state
            bounded, *outcome = run(ellipse)
            bounded &= ellipse.terms(horizon) <= self.max_terms
            return count + 1, unless_done(bounded, ellipse.widened(WIDENING ** (count + 1)), ellipse), bounded, *outcome

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, guess))
        start: tuple = (0, guess, *blank)
        _, _, bounded, response, (rate, ellipse, saved) = lax.while_loop(unfinished, again, start)
        failed = jnp.where(bounded, 1, jnp.nan)
        return response * failed, Record(rate * failed, Ellipse(ellipse.a * failed, ellipse.b), saved)

    def sum_terms(
        self, problem: Problem, ellipse: Ellipse, record: bool = False
    ) -> tuple[Bool[Array, ""], Float[Array, "lag probe"], Record]:
        """Whether the terms stayed bounded, and their sum."""
        recurrence = Recurrence(problem.stencil, problem.probes, ellipse, self.rows)
        memory = ellipse.memory
        blocks, stride = self.schedule(ellipse, problem.lags)
        table, scale = passage_table(ellipse, problem.lags, self.max_blocks * BLOCK)

        def add_products(total: Array, values: Array, weights: Array) -> Array:
            if problem.probes is None:
                return total + _matmul(values.T, weights)
            # Too small a product to repay the set-up of a matrix multiplication.
            return sum((value[:, None] * weight for value, weight in zip(values, weights, strict=True)), total)

        def weigh(chances: Array, taps: Array, response: Array, rate: Array) -> tuple[Array, Array]:
            """`chances` has a row for each term and for the terms on either side."""
            values = recurrence.combine(taps)
            if record:
                slopes = chances[:-2] - (1 + memory) * chances[1:-1] + memory * chances[2:]
                rate = add_products(rate, values, slopes)
            return add_products(response, values, chances[1:-1]), rate

        def block(i: Array, state: tuple) -> tuple:
            before, taps, peak, sums, saved = state
            terms, taps = recurrence.run(BLOCK, recurrence.step, recurrence.taps, before, taps)
            # The chances are zero from there on, but further terms might grow without bound.
            terms = unless_done(i >= blocks, terms, before)
            if record:
                # The last block to write to a slot is the one before the segment that starts from it.
                saved = lax.dynamic_update_index_in_dim(saved, jnp.stack(terms[1:]), i // stride + 1, 0)
            chances = lax.dynamic_slice_in_dim(table, i * BLOCK + 1, BLOCK + 2) * scale
            return terms, taps, jnp.maximum(peak, jnp.abs(terms[-1])), weigh(chances, taps, *sums), saved

        first, blank = jnp.pad(problem.source, recurrence.halo), recurrence.blank()
        taps = recurrence.taps(first)[None]
        total = recurrence.zeros(recurrence.combine(taps).shape[1], len(problem.lags))
        sums = weigh((table[:3] * scale).at[0].set(1), taps, total, total)
        saved = recurrence.zeros(CHECKPOINTS + 1, 2, len(first)).at[0, 1].set(first) if record else recurrence.zeros()
        start = ((blank, blank, first), recurrence.zeros(BLOCK, taps.size), blank, sums, saved)
        terms, _, peak, (response, rate), saved = lax.fori_loop(0, most(blocks), block, start)

        # Large last terms would spoil the truncation, and large terms on the way would spoil the rounding.
        # In still water they rise to the source over 1 - m.
        size = 1.01 * jnp.max(jnp.abs(first)) / (1 - memory)
        bounded = jnp.all((jnp.abs(terms[-1]) <= size) & (peak <= size * jnp.finfo(size.dtype).eps ** -0.25))
        return bounded, ellipse.step * response.T, Record(rate.T, ellipse, saved)

    def push(self, run: tuple[Problem, Record], change: tuple[Stencil, Array]) -> Float[Array, "lag probe"]:
        """The response's derivative along a change of the stencil and the source."""
        problem, record = run

        def response(stencil: Stencil, source: Array) -> Array:
            return self.sum_terms(problem._replace(stencil=stencil, source=source), record.ellipse)[1]

        return jax.jvp(response, (problem.stencil, problem.source), change)[1]

    def pull(self, run: tuple[Problem, Record], cotangent: Float[Array, "lag probe"]) -> tuple[Stencil, Array]:
        """The transpose of `push`: the recurrence of the transposed stencil, from the last term down."""
        problem, (_, ellipse, saved) = run
        forward = Recurrence(problem.stencil, problem.probes, ellipse, self.rows)
        backward = Recurrence(transposed(problem.stencil, self.rows), problem.probes, ellipse, self.rows)
        blocks, stride = self.schedule(ellipse, problem.lags)
        segments = most(-(-blocks // stride))
        table, scale = passage_table(ellipse, problem.lags, self.max_blocks * BLOCK)
        cotangent = (ellipse.step * scale)[:, None] * cotangent

        def forced(terms: Terms, forcing: Array) -> Terms:
            *older, newest = backward.step(None, terms)
            return *older, backward.add_to_taps(newest, forcing)

        def block(index: Array, terms: Float[Array, "term padded"], state: tuple) -> tuple:
            """`terms` are those that the stencil multiplies in this block."""
            adjoints, kept, gradient = state
            chances = lax.dynamic_slice_in_dim(table, index * BLOCK + 2, BLOCK)
            forcing = backward.spread(_matmul(chances, cotangent)[::-1])
            adjoints, kept = backward.run(BLOCK, lambda i, t: forced(t, forcing[i]), backward.inner, adjoints, kept)
            gradient = tuple(
                sum((kept[BLOCK - 1 - k] * forward.inner(terms[k], offset) for k in range(BLOCK)), entry)
                for entry, offset in zip(gradient, forward.offsets, strict=True)
            )
            return adjoints, kept, gradient

        def segment(i: Array, carry: tuple) -> tuple:
            history, state = carry
            slot = segments - 1 - i
            own = jnp.minimum(stride, blocks - slot * stride)
            count = most(own)
            older, newer = saved[slot]
            history = history.at[0].set(newer)
            _, history = forward.run(count * BLOCK, forward.step, lambda term: term, (blank, older, newer), history, 1)

            def descend(j: Array, state: tuple) -> tuple:
                local = count - 1 - j
                terms = lax.dynamic_slice_in_dim(history, local * BLOCK, BLOCK, allow_negative_indices=False)
                adjoints, kept, gradient = block(slot * stride + local, terms, state)
                adjoints, gradient = unless_done(local >= own, (adjoints, gradient), (state[0], state[2]))
                return adjoints, kept, gradient

            return history, lax.fori_loop(0, count, descend, state)

        blank = forward.blank()
        history = forward.zeros(-(-self.max_blocks // CHECKPOINTS) * BLOCK + 1, len(blank))
        state = (
            (blank,) * 3,
            forward.zeros(BLOCK, forward.cells),
            (forward.zeros(forward.cells),) * len(forward.offsets),
        )
        _, (adjoints, _, gradient) = lax.fori_loop(0, segments, segment, (history, state))
        first = forced(adjoints, backward.spread(_matmul(table[1:2], cotangent))[0])[-1]
        return tuple(ellipse.step * entry for entry in gradient), backward.inner(first)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def step_response(march: March, problem: Problem) -> Float[Array, "lag probe"]:
    """The solution of `problem`. Derivatives take the probes to be constant."""
    return member_call(march.respond, problem)


@step_response.defjvp
def _step_response_jvp(march: March, primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    (problem,), (change,) = primals, tangents
    response, record = member_call(march.record, problem)
    record = record._replace(ellipse=lax.stop_gradient(record.ellipse))
    moved = linear_member_call(march.push, march.pull, (problem, record), (change.stencil, change.source))
    return response, moved + record.rate * change.lags[:, None]
