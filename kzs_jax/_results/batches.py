"""Running a function of the problem over many draws, in batches as wide as the memory allows."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.arrays import equal_batch, on_host, padded, take
from .._base.compiling import optimised
from .._base.device_memory import free_memory, most_bytes
from .._base.host_memory import host_memory
from .._base.tracing import Traced
from .._external import Journal, notice_models, recording
from .._problem.model.posterior import Posterior
from .._problem.problem import Problem

_SHARE_OF_MEMORY = 0.25


def over_rows(problem: Problem, function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """`function(problem, *row)` for each row, with the user's functions as they are now. They are traced once."""
    rows = on_host(rows)
    count = len(jax.tree.leaves(rows)[0])
    with recording(Journal()) as journal:
        traced = Posterior(problem, keeps_outputs=True).trace(function, *take(rows, 0))
        notice_models(traced.jaxpr)
        # An outside model's executor shares the runs out by itself, and none of them may be padding.
        width = count if journal.in_use else equal_batch(count, most_rows(traced))
        rows = jax.tree.map(lambda leaf: padded(leaf, width), rows)
        parts = [on_host(_mapped(traced, take(rows, slice(start, start + width)))) for start in range(0, count, width)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


@optimised
def _mapped(function: Traced, rows: tuple[PyTree, ...]) -> PyTree:
    return jax.vmap(function)(*rows)


def most_rows(traced: Traced) -> int:
    memory = min(free_memory(), host_memory())
    return max(1, int(_SHARE_OF_MEMORY * memory / max(most_bytes(traced.jaxpr), 1)))
