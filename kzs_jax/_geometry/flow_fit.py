"""Fitting a flow to states and their gradients, by the Fisher divergence (Seyboldt, Carlson and Carpenter 2026).

A linear map comes first, in closed form. Adam then learns how it should change with the scales.
"""

from typing import Any

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from .._base.arrays import host_array, int32, on_host
from .._base.compiling import optimised
from ..moves._flow import Flow, Weights
from .flow_near_prior import near_prior, principal_axes
from .model import Rows

POINTS = 512
_STEPS, _BATCH, _RATE = 600, 32, 0.02
# Weights that have few points to learn from, or that act on all else, move this much more slowly.
_SLOW = 0.3
# Coordinates that keep this share of the prior's width are hardly informed.
_LIKE_PRIOR = 0.7
Indices = Int[np.ndarray, " scales"]


def fitted(
    like: Flow, rank: int, positions: Rows, gradients: Rows, groups: Indices, random: np.random.Generator, effort: float
) -> Flow:
    """With the types and the scales of another, and at most `rank` directions.

    `groups` numbers each coordinate's prior. `effort` multiplies the steps of Adam.
    """
    scales = _ordered(np.asarray(like.scales), positions, gradients)
    if (flow := _linear(scales, rank, positions, gradients)) is None:
        flow = near_prior(scales, rank, groups, positions, gradients)
    elif len(scales):
        flow.weights.hidden[:] = random.normal(size=flow.weights.hidden.shape)
        flow = flow._replace(weights=_trained(flow, positions, gradients, random, like.centre.dtype, effort))
    return jax.tree.map(lambda leaf, old: host_array(leaf, old.dtype), flow, like)


def _ordered(scales: Indices, positions: Rows, gradients: Rows) -> Indices:
    """Those that set the steepness of others come before them."""
    if len(scales) < 2:
        return scales
    with np.errstate(invalid="ignore", divide="ignore"):
        links = np.corrcoef(positions[:, scales].T, np.log(np.abs(gradients[:, scales].T) + 1e-30))
    links = np.nan_to_num(links[: len(scales), len(scales) :]) ** 2
    return scales[np.argsort(links.sum(axis=0) - links.sum(axis=1))]


def _linear(scales: Indices, rank: int, positions: Rows, gradients: Rows) -> Flow | None:
    """None if directions are left out, and all of those are much as in the prior."""
    count, k = positions.shape
    flow, rest = Flow.identity(scales, k, rank, float), ~np.isin(np.arange(k), scales)
    centre, spread = positions.mean(axis=0), positions.std(axis=0) + 1e-12
    inputs = np.column_stack([np.ones(count), (positions[:, scales] - centre[scales]) / spread[scales]])
    offsets, slopes = (positions - centre)[:, rest], gradients[:, rest]
    line = np.linalg.lstsq(inputs, offsets)[0]
    offsets -= inputs @ line
    slopes -= slopes.mean(axis=0)
    # A few points in a funnel's neck would otherwise set every width.
    sizes = np.linalg.norm(slopes / (slopes.std(axis=0) + 1e-30), axis=1)
    slopes *= np.minimum(1, 2 * np.median(sizes) / (sizes + 1e-30))[:, None]
    each = np.minimum(np.sqrt((offsets.std(axis=0) + 1e-12) / (slopes.std(axis=0) + 1e-12)), 2)
    units = np.full_like(each, np.median(each))
    if offsets.shape[1] > rank:
        # Unequal units spread a few stiff directions over all the coordinates, so they must be plainly better.
        if 1.2 * _left_out(offsets / each + slopes * each, rank) < _left_out(offsets / units + slopes * units, rank):
            units = each
        elif units[0] > _LIKE_PRIOR:
            return None
    directions, widths = _low_rank(offsets / units, slopes * units, rank)
    spread[rest] = units
    flow.directions[: len(directions), rest] = directions
    flow.weights.of_directions[1, 0, : len(widths)] = np.log(widths)
    flow.weights.of_directions[0, : len(line), : len(widths)] = (line / units) @ directions.T
    return flow._replace(centre=centre, units=spread)


def _left_out(misses: Rows, rank: int) -> float:
    """The Fisher divergence outside the directions in which it is largest."""
    return float(np.abs(np.linalg.eigvalsh(misses @ misses.T)[:-rank]).sum())


def _low_rank(offsets: Rows, slopes: Rows, rank: int) -> tuple[Rows, Float[np.ndarray, " rank"]]:
    """The directions that are least like a standard normal, and their widths."""
    basis = np.eye(offsets.shape[1]) if offsets.shape[1] <= rank else principal_axes(offsets + slopes, rank)[0]
    offsets, slopes = offsets @ basis.T, slopes @ basis.T
    # The best covariance is the geometric mean of the states' and of the inverse of the gradients'.
    values, axes = np.linalg.eigh(slopes.T @ slopes / len(slopes))
    root, inverse_root = (axes * (np.abs(values) + 1e-4) ** power @ axes.T for power in (0.5, -0.5))
    values, axes = np.linalg.eigh(root @ (offsets.T @ offsets / len(offsets)) @ root)
    variances, axes = np.linalg.eigh(inverse_root @ (axes * (np.abs(values) + 1e-4) ** 0.5) @ axes.T @ inverse_root)
    return axes.T @ basis, np.sqrt(np.maximum(variances, 1e-24))


def _trained(
    flow: Flow, positions: Rows, gradients: Rows, random: np.random.Generator, dtype: Any, effort: float
) -> Weights:
    rows = np.resize(np.arange(len(positions)), POINTS)
    batches = random.integers(len(positions), size=(_STEPS, _BATCH)).astype(np.int32)
    flow, *given = jax.tree.map(
        lambda leaf: host_array(leaf, dtype if leaf.dtype.kind == "f" else None),
        (flow, positions[rows], gradients[rows]),
    )
    return on_host(_by_adam(flow, given[0], given[1], host_array(batches), int32(round(effort * _STEPS))))


def _loss(flow: Flow, positions: Array, gradients: Array) -> Float[Array, ""]:
    def one(position: Array, gradient: Array) -> tuple[Array, Array]:
        normal = flow.inverse(position)
        log_determinant, slope = flow.pulled_back(normal, gradient)
        return slope + normal, jnp.sum(normal**2) / 2 + log_determinant

    misses, surprises = jax.vmap(one)(positions, gradients)
    # Chains that are still on their way have scales with a steady slope, which says nothing of the shape.
    drift = jax.lax.stop_gradient(jnp.median(misses[:, flow.scales], axis=0))
    fisher = jnp.sum(misses.at[:, flow.scales].add(-drift) ** 2, axis=1)
    # The divergence has heavy tails, so beyond a few times its median it counts by its log.
    usual = 3 * jax.lax.stop_gradient(jnp.median(fisher)) + 1e-3
    # The likelihood of the states steadies it, but among many coordinates it would learn their noise.
    steadying = 0.5 * min(1, 100 / len(flow.centre)) * surprises
    return jnp.mean(usual * jnp.log1p(fisher / usual) + steadying) / (1 + usual / 30)


@optimised
def _by_adam(flow: Flow, positions: Array, gradients: Array, batches: Array, steps: Array) -> Weights:
    first, inputs, is_used = flow.weights, len(flow.scales) + 1, flow.directions.any(axis=1)

    def weights_of(free: tuple[Weights, Array, Array]) -> Weights:
        # A scale acts on many widths alike, which is learned far sooner as one weight.
        changes, of_all_coordinates, of_all_directions = free
        shifts, log_widths = changes.of_directions
        of_directions = jnp.stack(
            [shifts * jnp.exp(first.of_directions[1, 0]), log_widths + of_all_directions[:, None]]
        )
        changes = changes._replace(
            tails=_SLOW * changes.tails,
            of_scales=changes.of_scales / 2,
            of_coordinates=(_SLOW * changes.of_coordinates).at[1].add(of_all_coordinates[:, None]),
            of_directions=of_directions.at[:, inputs:].multiply(_SLOW) * is_used,
        )
        return jax.tree.map(jnp.add, first, changes)

    def rate(count: Any) -> Array:
        return _RATE * jnp.minimum(20 * count / steps, 1) * jnp.cos(jnp.pi / 2 * count / steps) ** 2

    optimiser = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(100.0), optax.adam(rate, b2=0.99))
    zeros = jax.tree.map(jnp.zeros_like, (first, first.hidden[:, 0], first.of_directions[0, :, 0]))
    # One vector makes a far smaller program of the optimiser.
    start, unflattened = jax.flatten_util.ravel_pytree(zeros)

    def step(number: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        rows = batches[number % len(batches)]

        def loss(free: Array) -> Array:
            return _loss(flow._replace(weights=weights_of(unflattened(free))), positions[rows], gradients[rows])

        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return carry[0] + updates, state

    return weights_of(unflattened(jax.lax.fori_loop(0, steps, step, (start, optimiser.init(start)))[0]))
