"""The one loop over generations: whole, as a scan, or a chunk at a time."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._base.keys import KeyWords, key_of
from .._problem.problem import parameter_arrays
from .._problem.target import Cost, Target
from .._samplers.base import Generation
from .plan import Plan
from .start import Start, start_chains


class Trace(NamedTuple):
    """The record of each generation."""

    move: Int[Array, " generations"]
    accepted: Bool[Array, "generations chains"]
    diverged: Bool[Array, "generations chains"]
    cost: Cost
    misfit: Float[Array, "generations chains"]
    log_density: Float[Array, "generations chains"]

    @staticmethod
    def blank(generations: int, chains: int) -> "Trace":
        counts, values = jnp.zeros(generations, jnp.int32), jnp.zeros((generations, chains))
        flags = jnp.zeros((generations, chains), bool)
        return Trace(counts, flags, flags, Cost(counts, counts, counts), values, values)


def _stream(key: KeyWords, number: Any) -> PRNGKeyArray:
    return jax.random.fold_in(key_of(key), number)


@eqx.filter_jit
def begin(target: Target, plan: Plan, key: KeyWords, start: Start) -> tuple[Any, Cost]:
    """The sampler's first state, and what it cost."""
    start_key, sampler_key = jax.random.split(_stream(key, 0))
    chains, cost = start_chains(target, start_key, plan.chains, start)
    state = plan.sampler.init(target, sampler_key, chains, plan.warmup)
    # Weak types would not survive a saved file, and the resumed loop would compile differently.
    return target.replicated((jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), state), cost))


def advance(target: Target, plan: Plan, key: KeyWords, state: Any, generation: Generation) -> tuple[Any, Trace]:
    """One generation. Its random numbers depend on the key and its number alone, so chunks change no draw."""
    state, step = plan.sampler.step(target, _stream(key, generation + 1), state, generation, plan.warmup)
    return state, Trace(*step, state.chains.misfit, state.chains.log_density)


def is_kept(plan: Plan, generation: Any) -> Any:
    """Thinning keeps every `thin`th generation, counted both ways from the end of warm-up."""
    return ((generation - plan.warmup + 1) % plan.thin == 0) & (generation >= plan.warmup % plan.thin)


@eqx.filter_jit
def scan_all(
    target: Target, plan: Plan, key: KeyWords, state: Any, draws: int, keep_warmup: bool
) -> tuple[Any, Trace, PyTree]:
    """The last state, the trace, and the kept parameters as (chains, kept, ...)."""
    earlier = plan.warmup // plan.thin if keep_warmup else 0
    kept = earlier + draws // plan.thin

    def body(carry: tuple[Any, Array], generation: Generation) -> tuple[tuple[Any, Array], Trace]:
        state, trace = advance(target, plan, key, carry[0], generation)
        row = earlier + (generation - plan.warmup) // plan.thin
        # Whatever is not kept goes to a spare last row.
        row = jnp.where(is_kept(plan, generation) & (row >= 0), row, kept)
        return (state, jax.lax.dynamic_update_index_in_dim(carry[1], state.chains.position, row, 0)), trace

    empty = jnp.zeros((kept + 1, plan.chains, target.size))
    (state, positions), trace = jax.lax.scan(body, (state, empty), jnp.arange(plan.warmup + draws, dtype=jnp.int32))
    return target.replicated((state, trace, parameter_arrays(target.problem, positions[:kept].swapaxes(0, 1))))


class Chunk(NamedTuple):
    state: Any
    length: Int[Array, ""]
    """How many rows of the trace and the parameters are filled."""
    trace: Trace
    parameters: PyTree


@eqx.filter_jit
def scan_chunk(
    target: Target,
    plan: Plan,
    key: KeyWords,
    state: Any,
    first: Generation,
    wanted: Int[Array, ""],
    runs_left: Int[Array, ""],
    capacity: int,
) -> Chunk:
    """Up to `wanted` generations, stopping before one that might spend more than `runs_left`.

    The length is an argument and not a shape, so one compiled program serves every chunk, and the draws
    are the same to the bit however the run is cut.
    """

    def record(state: Any, generation: Generation) -> tuple[Any, tuple[Trace, Array]]:
        state, trace = advance(target, plan, key, state, generation)
        return state, (trace, state.chains.position)

    def goes_on(carry: tuple[Any, Array, Array, Any]) -> Array:
        state, count, spent, _ = carry
        return (count < wanted) & (
            plan.sampler.most_runs(target, state, first + count, plan.warmup) <= runs_left - spent
        )

    def body(carry: tuple[Any, Array, Array, Any]) -> tuple[Any, Array, Array, Any]:
        state, count, spent, rows = carry
        state, row = record(state, first + count)
        rows = jax.tree.map(lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, count, 0), rows, row)
        return state, count + 1, spent + row[0].cost.evaluations, rows

    empty = (Trace.blank(capacity, plan.chains), jnp.zeros((capacity, plan.chains, target.size)))
    state, count, _, (trace, positions) = jax.lax.while_loop(goes_on, body, (state, jnp.int32(0), jnp.int32(0), empty))
    return target.replicated(Chunk(state, count, trace, parameter_arrays(target.problem, positions)))
