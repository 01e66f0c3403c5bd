"""A whole run as one traced function, for `jit`, `vmap` and `jax.export`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import int32, take
from .._base.compiling import optimised
from .._base.control import repeat, when
from .._base.devices import replicated
from .._engine.generations import Span, trace_of
from .._engine.loop import ENDLESS
from .._engine.memory import require_room
from .._engine.start import Start, start_chains
from .._methods.pooled import Rows, Trace
from .._methods.protocol import Generation, Walkers
from .._problem.model.target import Cost
from .._results.plan import Plan
from .schedule import Phase, Schedule, State, frozen

# Each segment's rows are copied into the log, so they are kept few.
_LONGEST_SEGMENT = 32


class Whole(NamedTuple):
    state: State
    startup: Cost
    trace: Trace
    warmup_positions: Float[Array, "kept chains k"] | None
    positions: Float[Array, "kept chains k"]


@optimised
def whole_run(schedule: Schedule, start: Start, *, plan: Plan, draws: int, keep_warmup: bool) -> Whole:
    schedule = dataclasses.replace(schedule, capacity=min(schedule.capacity, _LONGEST_SEGMENT))
    chains, startup = start_chains(schedule.target, schedule.key, start)
    state, early = _warm_up(schedule, jax.tree.map(jnp.asarray, schedule.begin(chains)), keep_warmup)
    state, trace, positions = _draw(schedule, frozen(plan.sampler, state), draws, plan.thin)
    trace = jax.tree.map(lambda *parts: jnp.concatenate(parts), early.trace, trace)
    kept = early.positions[plan.warmup % plan.thin + plan.thin - 1 :: plan.thin] if keep_warmup else None
    return replicated(Whole(state, startup, trace, kept, positions), schedule.target.mesh)


def require_room_to_begin(
    schedule: Schedule, plan: Plan, k: int, draws: int, keep_warmup: bool, on_device: bool = False
) -> None:
    """A run that cannot fit in memory is refused before any work."""
    state = jax.eval_shape(Schedule.begin, schedule, schedule.target.evaluate.outputs)
    require_room(plan, k, draws, keep_warmup, state, on_device, schedule.warmup_values(k))


def _warm_up(schedule: Schedule, state: State, keep_positions: bool) -> tuple[State, Rows]:
    phases = schedule.phases(state.chains.position.shape[1])

    def wanted(rows: Rows) -> Rows:
        return Rows(rows.trace, rows.positions if keep_positions else rows.positions[:, :0])

    def run(phase: Phase, carry: tuple[State, Rows]) -> tuple[State, Rows]:
        (before, log), warmup = carry, int32(schedule.warmup)
        after, rows, count, cost = phase.run(before, Span(before.generation, warmup, warmup, *[int32(ENDLESS)] * 2))
        # Rows that a segment leaves unfilled are overwritten by the next.
        write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=before.generation, axis=0)
        log, row = jax.tree.map(write, log, wanted(rows)), before.generation - (count == 0)
        costs = Cost(*(column.at[row].add(more) for column, more in zip(log.trace.cost, cost, strict=True)))
        return after, log._replace(trace=log.trace._replace(cost=costs))

    def due_phases(carry: tuple[State, Rows]) -> tuple[State, Rows]:
        for phase in phases:
            carry = when(phase.is_due(carry[0]), functools.partial(run, phase), carry)
        return carry

    log = wanted(Rows.idle(state.chains, schedule.warmup + schedule.capacity))
    if schedule.warmup:
        state, log = repeat(
            lambda c: jnp.stack([phase.is_due(c[0]) for phase in phases]).any(), due_phases, (state, log)
        )
    return state, take(log, slice(schedule.warmup))


def _draw(schedule: Schedule, state: State, draws: int, thin: int) -> tuple[State, Trace, Array]:
    kept, (sampler, kernel) = draws // thin, schedule.mover(state)

    def one(carry: tuple[Walkers, Array], number: Generation) -> tuple[Any, Trace]:
        walkers, step = sampler.step(schedule.target, kernel, carry[0], schedule.key, schedule.warmup + number)
        # Whatever is not kept goes to a spare last row.
        row = jnp.where((number + 1) % thin == 0, number // thin, kept)
        positions = jax.lax.dynamic_update_index_in_dim(carry[1], walkers.chains.position, row, 0)
        return (walkers, positions), trace_of(schedule.target, step, walkers.chains)

    empty = jnp.zeros((kept + 1, *state.chains.position.shape))
    (walkers, positions), trace = jax.lax.scan(one, (state.walkers, empty), jnp.arange(draws, dtype=jnp.int32))
    return state._replace(generation=state.generation + draws, **walkers._asdict()), trace, positions[:kept]
