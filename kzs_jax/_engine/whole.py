"""A whole run as one traced function, for `jit`, `vmap` and `jax.export`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import take
from .._base.compiling import optimised
from .._base.control import repeat, when
from .._base.devices import replicated
from .._problem.model.target import Cost
from .._samplers.base import Generation, Walkers
from .course import Course, Part
from .generations import Rows, Trace
from .plan import Plan
from .start import Start, start_chains
from .state import State

# No leg of a staged warm-up needs more generations than this.
_LONGEST_LEG = 32


class Whole(NamedTuple):
    state: State
    startup: Cost
    trace: Trace
    warmup_positions: Float[Array, "kept chains k"] | None
    positions: Float[Array, "kept chains k"]


@optimised
def whole_run(course: Course, start: Start, *, plan: Plan, draws: int, keep_warmup: bool) -> Whole:
    course = dataclasses.replace(course, capacity=min(course.capacity, _LONGEST_LEG))
    chains, startup = start_chains(course.target, course.key, start)
    state, early = _warm_up(course, jax.tree.map(jnp.asarray, course.begin(chains)), keep_warmup)
    state, trace, positions = _draw(course, course.frozen(state), draws, plan.thin)
    trace = jax.tree.map(lambda *parts: jnp.concatenate(parts), early.trace, trace)
    kept = early.positions[plan.warmup % plan.thin + plan.thin - 1 :: plan.thin] if keep_warmup else None
    return replicated(Whole(state, startup, trace, kept, positions), course.target.mesh)


def _warm_up(course: Course, state: State, keep_positions: bool) -> tuple[State, Rows]:
    def wanted(rows: Rows) -> Rows:
        return Rows(rows.trace, rows.positions if keep_positions else rows.positions[:, :0])

    def run(part: Part, carry: tuple[State, Rows]) -> tuple[State, Rows]:
        before, log = carry
        after, rows, _ = part.run(before, jnp.int32(course.capacity))
        # Rows that a leg leaves unfilled are overwritten by the next.
        write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=before.generation, axis=0)
        return after, jax.tree.map(write, log, wanted(rows))

    def due_parts(carry: tuple[State, Rows]) -> tuple[State, Rows]:
        for part in course.warmup_parts:
            due = part.is_due(carry[0]) & (carry[0].generation < course.warmup)
            carry = when(due, functools.partial(run, part), carry)
        return carry

    log = wanted(Rows.idle(state.chains, course.warmup + course.capacity))
    if course.warmup:
        state, log = repeat(lambda carry: carry[0].generation < course.warmup, due_parts, (state, log))
    return state, take(log, slice(course.warmup))


def _draw(course: Course, state: State, draws: int, thin: int) -> tuple[State, Trace, Array]:
    kept, (sampler, kernel) = draws // thin, course.mover(state)

    def one(carry: tuple[Walkers, Array], number: Generation) -> tuple[Any, Trace]:
        walkers, step = sampler.move(course.target, kernel, carry[0], course.key, course.warmup + number)
        # Whatever is not kept goes to a spare last row.
        row = jnp.where((number + 1) % thin == 0, number // thin, kept)
        positions = jax.lax.dynamic_update_index_in_dim(carry[1], walkers.chains.position, row, 0)
        return (walkers, positions), Trace.of(step, walkers.chains)

    empty = jnp.zeros((kept + 1, *state.chains.position.shape))
    (walkers, positions), trace = jax.lax.scan(one, (state.walkers, empty), jnp.arange(draws, dtype=jnp.int32))
    return state.with_walkers(walkers)._replace(generation=state.generation + draws), trace, positions[:kept]
