"""Draws and their density in the parameters' own units."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.compiling import optimised, quick
from .._base.tracing import Traced
from .._problem.model.posterior import Posterior, floats
from .._problem.priors.parameters import log_prior
from .._problem.problem import Problem
from .predictive import pooled_leaves
from .record import Record

# With no more in a generation, optimising the priors' maps takes longer than it would ever save.
_FEW_VALUES = 1024


def in_own_units(
    own_units: Traced, positions: Float[Array, "rows chains k"]
) -> tuple[PyTree, Float[Array, "rows chains"]]:
    """The parameters, and what turns the log density of each position into that of its parameters."""
    is_small = own_units.is_light and math.prod(positions.shape[1:]) <= _FEW_VALUES
    return (_mapped_unoptimised if is_small else _mapped_optimised)(own_units, positions)


def _mapped(function: Traced, positions: Float[Array, "rows chains k"]) -> PyTree:
    return jax.vmap(jax.vmap(function))(positions)


_mapped_optimised, _mapped_unoptimised = optimised(_mapped), quick(_mapped)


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
