"""The tune stage: blocks of the draw stage's own moves, with the kernel adjusted between them."""

from typing import Any

import jax
from jaxtyping import Array, Float, Int

from .._base.arrays import numpy_for
from .._base.compiling import quick
from .._base.control import when
from .._samplers.base import Block, Staged, Step, Walkers
from ..moves._archive import Archive
from .generations import Rows


def block_length(sampler: Staged, age: Int[Array, ""]) -> Int[Array, ""]:
    """The adjustments shrink as the root of the geometry's age, so blocks may grow as fast and stay stable."""
    xp = numpy_for(age)
    return xp.minimum(1 + xp.sqrt(2.25 * age.astype("float32")).astype("int32"), sampler.longest_block)


def tuned(kernel: Any, tuning: Any, rows: Rows, count: Array, moves: Array, stride: int) -> Any:
    """The kernel after a block. The fit's archive takes every `stride`th of all the `moves` that were made."""
    kernel = kernel._replace(tuning=tuning)
    if kernel.learned is None:
        return kernel
    due = (moves + count - 1) // stride > (moves - 1) // stride
    archive = when(due, lambda old: _archived(old, rows.positions, count, moves, stride), kernel.learned.archive)
    return kernel._replace(learned=kernel.learned._replace(archive=archive))


def adapted(sampler: Any, kernel: Any, before: Walkers, after: Walkers, rows: Rows, count: Array) -> Any:
    """The tuning for the next block."""
    trace = rows.trace
    steps = Step(trace.move, trace.accepted, trace.diverged, trace.cost, rows.feedback)
    return _adapted(kernel, Block(count, before.chains.position, rows.positions, steps, after), sampler=sampler)


@quick
def _adapted(kernel: Any, block: Block, *, sampler: Any) -> Any:
    return sampler.adapt(kernel, block)


@quick
def _archived(
    archive: Archive, positions: Float[Array, "rows chains k"], count: Array, moves: Array, stride: int
) -> Archive:
    def add(row: Array, archive: Archive) -> Archive:
        return archive.add_latest(positions[row], (moves + row) % stride == 0)

    return jax.lax.fori_loop(0, count, add, archive)
