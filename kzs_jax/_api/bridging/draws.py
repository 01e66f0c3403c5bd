"""A result's draws in standard normal coordinates, with the log densities that the run has already paid for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._base.arrays import MOST_VALUES, joined, merged, on_host, padded, take
from ..._base.compiling import optimised
from ..._base.reading import float_type
from ..._base.tracing import Traced
from ..._geometry.mixture_em import Rows, Values
from ..._problem.model.posterior import Posterior, floats, own_units_at
from ..._problem.priors.parameters import finite_coordinates, to_normal
from ..._problem.problem import Problem
from ..._results.precision import roughness, rounding
from ..._results.predictive import pooled_leaves
from ..._results.record import MODE_LABELS, Record
from .runs import Asking, Runs

# More draws than this would add time, and little accuracy.
_MOST_DRAWS = 8192
# Rows in a call of a function that runs no model, so that one program serves any number.
_ROWS = 64
_PROBES = 4
# Stored log densities serve if they are within the first of what the model now gives. Beyond the second, and what
# roughness explains, it is another model.
_SAME, _DIFFERENT = 0.01, 1.0


class Draws(NamedTuple):
    """Chain after chain, so that those which are correlated lie together."""

    positions: Rows
    log_density: Values
    """NaN where it is not known."""
    groups: Int[np.ndarray, " points"]
    """One for each mode, or each combination of whole numbers."""


def by_rows(compiled: Callable[..., PyTree], held: PyTree, *rows: PyTree) -> PyTree:
    """`compiled(held, *rows)`, in parts of one size."""
    count, parts = len(jax.tree.leaves(rows)[0]), []
    for start in range(0, count, _ROWS):
        parts.append(on_host(compiled(held, *take(rows, padded(np.arange(start, min(start + _ROWS, count)), _ROWS)))))
    return jax.tree.map(lambda leaf: leaf[:count].astype(float), joined(parts))


def draws_of(posterior: Posterior, record: Record, random: np.random.Generator) -> Draws:
    leaves = on_host(pooled_leaves(posterior.problem, record.draws))
    rows = np.arange(len(leaves[0]))[:: -(-len(leaves[0]) // min(_MOST_DRAWS, MOST_VALUES // posterior.size))]
    leaves, traced = take(leaves, rows), posterior.trace(_placed, take(leaves, 0), floats(posterior.size))
    # The draws do not say where a whole number's coordinate is in its stretch, or what a field's padding holds.
    shares = random.uniform(size=(len(rows), posterior.size)).astype(float_type())
    positions, change = by_rows(_each, traced, leaves, shares)
    stored = np.nan if record.log_posterior is None else merged(np.asarray(record.log_posterior))[rows]
    labels = [leaf.reshape(len(rows), -1) for leaf in leaves if leaf.dtype.kind != "f"]
    if MODE_LABELS in record.findings and not record.is_ensemble:
        labels.append(np.reshape(record.findings[MODE_LABELS], (-1, 1))[rows])
    groups = np.unique(np.hstack([np.zeros((len(rows), 1), int), *labels]), axis=0, return_inverse=True)[1]
    return Draws(positions, stored - change, groups.ravel())


def _placed(problem: Problem, values: list[Array], shares: Float[Array, " k"]) -> tuple[Array, Array]:
    position = finite_coordinates(to_normal(problem, values, shares))
    return position, own_units_at(problem, position)[1]


@optimised
def _each(function: Traced, *rows: PyTree) -> Any:
    return jax.vmap(function)(*rows)


def verified(draws: Draws, record: Record, runs: Runs) -> Asking[Draws]:
    """Code cannot be compared, so the model is run again where the chains ended, and at a few draws.

    A field's stored densities are of a padding that the draws do not hold, and a rough model's do not come back.
    """
    rows = np.linspace(0, len(draws.positions) - 1, _PROBES).astype(int)
    ends = np.asarray(record.state.get("chains.position", draws.positions[:0]))[:_PROBES]
    now, at_ends = np.split((yield from runs.at(np.concatenate([draws.positions[rows], ends])))[0], [_PROBES])
    if len(ends) and not rounding(record) and not _is_same_model(record, at_ends):
        raise ValueError(
            "This result is not of this problem: its model or noise gives other densities where the chains ended. "
            "Pass the problem that made the result, or infer this one."
        )
    are_kept = np.abs(now - draws.log_density[rows]) < _SAME
    return draws if are_kept.all() else draws._replace(log_density=np.full(len(draws.positions), np.nan))


def _is_same_model(record: Record, now: Values) -> bool:
    before, residuals = (np.asarray(record.state[f"chains.{name}"])[:_PROBES] for name in ("log_density", "residual"))
    slack = _DIFFERENT + 10 * roughness(record) * np.linalg.norm(residuals, axis=1)
    # An outside model may fail by chance, so one that is the same is enough.
    return bool(
        np.any((np.abs(now - before) < slack + np.finfo(before.dtype).eps ** 0.5 * np.abs(before)) | (now == before))
    )
