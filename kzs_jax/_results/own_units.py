"""Draws and their density in the parameters' own units."""

import dataclasses
import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arrays import joined, on_host, padded, take
from .._base.compiling import optimised, quick
from .._base.devices import on_accelerator
from .._base.tracing import Traced
from .._problem.model.posterior import Posterior, floats
from .._problem.priors.parameters import log_prior
from .._problem.problem import Problem
from .predictive import pooled_leaves
from .record import Record

# With no more values in a generation, optimising the priors' maps takes longer than it would ever save. A CPU then
# takes so many generations at a time.
_FEW_VALUES, _BLOCK = 1024, 128


@optimised
def in_own_units(
    own_units: Traced, positions: Float[Array, "rows chains k"]
) -> tuple[PyTree, Float[Array, "rows chains"]]:
    """The parameters, and what turns the log density of each position into that of its parameters."""
    return jax.vmap(jax.vmap(own_units))(positions)


_in_own_units_unoptimised = quick(inspect.unwrap(in_own_units))


def first_in_own_units(own_units: Traced, positions: Float[Array, "rows chains k"], count: int) -> PyTree:
    """Of the first `count` rows, on the host."""
    if on_accelerator() or not own_units.is_light or math.prod(positions.shape[1:]) > _FEW_VALUES:
        return take(on_host(in_own_units(own_units, positions)), slice(count))
    rows = padded(on_host(positions)[:count], _BLOCK)
    blocks = np.split(rows, len(rows) // _BLOCK)
    return take(joined([_in_own_units_unoptimised(own_units, block) for block in blocks]), slice(count))


def with_log_posterior(posterior: Posterior, record: Record) -> Record:
    """A file of format 1 lacks it, and only the prior can restore it."""
    if record.log_posterior is not None:
        return record
    log_density = record.at_draws(record.trace.log_density)
    if not log_density.size:
        return dataclasses.replace(record, log_posterior=log_density)
    leaves = pooled_leaves(posterior.problem, record.draws)
    change = posterior.trace(_change_of_units, [floats(*leaf.shape[1:]) for leaf in leaves])
    changes = np.asarray(jax.jit(jax.vmap(change))(leaves)).reshape(log_density.shape)
    return dataclasses.replace(record, log_posterior=log_density + changes)


def _change_of_units(problem: Problem, values: list[Array]) -> Float[Array, ""]:
    # A draw that was rounded onto a bound has infinite coordinates.
    return log_prior(problem, values) + jnp.sum(jnp.clip(problem.to_normal(values), -8, 8) ** 2) / 2
