"""The prior's map from positions to parameters, as the ensemble needs it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arrays import host_array, in_groups, joined, on_host, padded, take
from .._base.compiling import optimised
from .._base.tracing import Traced
from .._geometry.model import Model, Rows
from .line import Features

# Rows go this many at a time, so that one program serves any number.
_GROUP = 64


def parameters_at(model: Model, positions: Rows) -> PyTree:
    """A prior's density can cost more than its map, so it is left out."""
    return _by_groups(model, functools.partial(_own_units, part=0), positions)


def changes_of_units(model: Model, positions: Rows) -> Float[np.ndarray, " points"]:
    """What turns the log density of each position into that of its parameters."""
    return _by_groups(model, functools.partial(_own_units, part=1), positions)


def prior_features(model: Model) -> list[Features]:
    """Models respond most to a correlated prior's broad patterns. These favour them, by its eigenvalues."""
    signs = model.random(12).choice([-1.0, 1.0], (_GROUP, model.k))
    changes = _by_groups(model, _pushed, signs)
    sds = np.sqrt(np.mean(np.asarray(changes, float) ** 2, axis=0))
    if not np.isfinite(sds).all() or np.allclose(np.abs(changes), sds, rtol=1e-3, atol=0):
        return []
    weights = (sds > 0) / np.where(sds > 0, sds, 1)

    def pushed(rows: Rows) -> np.ndarray:
        return _by_groups(model, _pushed, rows) * weights

    def pulled(rows: np.ndarray) -> Rows:
        return np.asarray(_by_groups(model, _pulled, rows * weights), float)

    def both(rows: Rows) -> Rows:
        return pulled(pushed(rows))

    return [Features(pushed, pulled), Features(both, both)]


def _by_groups(model: Model, work: Any, rows: np.ndarray) -> Any:
    groups, centre = in_groups(padded(host_array(rows, model.dtype), _GROUP), _GROUP), np.zeros(model.k, model.dtype)
    return take(
        joined([on_host(work(model.posterior.own_units(), centre, group)) for group in groups]), slice(len(rows))
    )


def _continuous(own_units: Traced, position: Float[Array, " k"]) -> Float[Array, " values"]:
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(own_units(position)[0]) if leaf.dtype == position.dtype]
    return jnp.concatenate([position[:0], *leaves])


@optimised
def _own_units(own_units: Traced, _: Array, positions: Array, *, part: int) -> Any:
    return jax.vmap(own_units)(positions)[part]


@optimised
def _pushed(own_units: Traced, centre: Array, rows: Array) -> Array:
    return jax.vmap(jax.linearize(functools.partial(_continuous, own_units), centre)[1])(rows)


@optimised
def _pulled(own_units: Traced, centre: Array, rows: Array) -> Array:
    return jax.vmap(jax.vjp(functools.partial(_continuous, own_units), centre)[1])(rows)[0]
