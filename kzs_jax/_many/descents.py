"""Trust-region descents that need only model runs, and a local Gaussian where each ends.

Differences are taken along the axes of the last curvature, in steps that follow the local sds. That keeps them accurate
in float32, and lets one stencil serve every model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import in_groups, matmul, put, select, take
from .._problem.model.target import Point, residual_in_units_of
from ..moves._mixture import Mixture
from .passes import Request

# So many descents step together, and one that settles makes room for the next. Steps are for each, passes for all.
AT_ONCE, _MOST_STEPS, MOST_PASSES = 8, 40, 96
PROBES = 3
# In local sds. Second differences of a plain log-likelihood lose twice the digits, so they take the longer step.
_DIFFERENCE, _SECOND_DIFFERENCE = 0.02, 0.1
# In prior sds for each coordinate. A longer step lands where the prior has no mass.
_LONGEST_STEP = 1.0
# A descent has settled once its next step promises less log density than this.
_SETTLED = 0.2
# In noise sds.
_MISSES = 3


class Descents(NamedTuple):
    """Each minimises its negative log likelihood plus its pull times half its squared distance from its anchor."""

    anchors: Float[Array, "*starts k"]
    pull: Float[Array, "*starts"]
    position: Float[Array, "*starts k"]
    log_density: Float[Array, "*starts"]
    slope: Float[Array, "*starts k"]
    """Of the negative log likelihood, whose `curvatures` lie along the rows of `directions`."""
    curvatures: Float[Array, "*starts k"]
    directions: Float[Array, "*starts k k"]
    is_blind: Bool[Array, "*starts"]
    """Whether the model is flat here, as between steps: altogether, or for a datum that it misses."""
    radius: Float[Array, "*starts"]
    steps: Int[Array, "*starts"]
    settled: Bool[Array, "*starts"]

    @staticmethod
    def starting(positions: Float[Array, "starts k"], anchors: Float[Array, "starts k"], pull: Array) -> "Descents":
        (count, k), zeros = positions.shape, jnp.zeros_like(positions)
        axes, radius = jnp.broadcast_to(jnp.eye(k), (count, k, k)), jnp.full(count, _LONGEST_STEP * k**0.5, float)
        no = jnp.zeros(count, bool)
        return Descents(
            anchors, pull, positions, radius - jnp.inf, zeros, zeros, axes, no, radius, no.astype(jnp.int32), no
        )


def stencil(k: int, has_residuals: bool) -> Float[np.ndarray, "rows k"]:
    axes, (first, second) = np.eye(k), np.triu_indices(k, 1)
    return np.concatenate([0 * axes[:1], axes, *([] if has_residuals else [-axes, axes[first] + axes[second]])])


def _step(one: Descents) -> tuple[Array, Array]:
    """With the gain that it promises. The damping that meets the radius comes from Hebden's iteration (Moré 1978)."""
    slope = matmul(one.directions, one.slope + one.pull * (one.position - one.anchors))
    slope = jnp.where(jnp.isfinite(one.log_density), slope, 0)

    def damped(_: Array, stiffness: Array) -> Array:
        squares = (slope / stiffness) ** 2
        excess = jnp.sqrt(squares.sum()) / one.radius - 1
        return stiffness + jnp.where(excess > 0, excess / jnp.sum(squares / squares.sum() / stiffness), 0)

    step = -slope / jax.lax.fori_loop(0, 5, damped, one.pull + one.curvatures)
    step /= jnp.maximum(jnp.linalg.norm(step) / one.radius, 1)
    return matmul(step, one.directions), -jnp.sum(step * (slope + (one.pull + one.curvatures) * step / 2))


def _ask(descents: Descents, has_residuals: bool) -> Request:
    turn = jnp.argsort(descents.settled, stable=True)[:AT_ONCE]
    descents = take(descents, turn)
    offsets = stencil(descents.position.shape[1], has_residuals)
    steps, promised = jax.vmap(_step)(descents)
    lengths = (_DIFFERENCE if has_residuals else _SECOND_DIFFERENCE) / jnp.sqrt(
        descents.pull[:, None] + descents.curvatures
    )
    lengths = jnp.maximum(lengths, jnp.finfo(lengths.dtype).eps ** 0.5)
    rows = (descents.position + steps)[:, None] + matmul(offsets * lengths[:, None], descents.directions)
    return Request(
        rows.reshape(-1, rows.shape[-1]), jnp.repeat(~descents.settled, len(offsets)), (turn, lengths, promised)
    )


def ask_residuals(descents: Descents) -> Request:
    return _ask(descents, True)


def ask_densities(descents: Descents) -> Request:
    return _ask(descents, False)


def _gauss_newton(points: Point, lengths: Array) -> tuple[Array, Array]:
    """The slope and the curvature along the stencil's axes."""
    centre, near = take(points, 0), take(points, slice(1, None))
    sound, residual = ~near.failed[:, None], centre.residual
    rise = near.log_scale - centre.log_scale
    errors = near.residual * jnp.exp(rise) if rise.size else near.residual
    jacobian = jnp.where(sound, errors - residual, 0) / lengths[:, None]
    slope, curvature = matmul(jacobian, residual), matmul(jacobian, jacobian.T)
    if not rise.size:
        return slope, curvature
    # The noise's curvature is the logarithmic mean that takes a lone sd to its best value in one step, from any other.
    scales, squares = jnp.where(sound, rise, 0) / lengths[:, None], centre.misfit**2
    stiffness = jnp.where(jnp.abs(squares - 1) > 0.01, 2 * (squares - 1) / jnp.log(squares + 1e-30), 2)
    return slope + matmul(scales, 1 - residual**2), curvature + stiffness * matmul(scales, scales.T)


def _newton(points: Point, lengths: Array) -> tuple[Array, Array]:
    k, drops = len(lengths), points.log_likelihood[0] - points.log_likelihood[1:]
    ahead, behind, both = jnp.split(jnp.where(jnp.isfinite(drops), drops, 0), [k, 2 * k])
    first, second = np.triu_indices(k, 1)
    upper = jnp.zeros((k, k)).at[first, second].set(both - ahead[first] - ahead[second])
    return (ahead - behind) / lengths / 2, (upper + upper.T + jnp.diag(ahead + behind)) / jnp.outer(lengths, lengths)


def _is_flat(points: Point) -> Bool[Array, ""]:
    """Within rounding, which an inferred noise and the prior's share of the density add."""
    values = (
        residual_in_units_of(points, points.log_scale[0]) if points.residual.size else points.log_likelihood[:, None]
    )
    size = jnp.abs(values[0]) + (0 if points.residual.size else jnp.sum(points.position[0] ** 2))
    is_flat = (jnp.abs(values - values[0]) <= 16 * jnp.finfo(values.dtype).eps * size).all(axis=0)
    return is_flat.all() | (is_flat & (size > _MISSES)).any()


def _after(one: Descents, points: Point, lengths: Array, promised: Array) -> Descents:
    slope, curvature = (_gauss_newton if points.residual.size else _newton)(points, lengths)
    is_sound = jnp.isfinite(curvature).all() & jnp.isfinite(slope).all()
    curvatures, axes = jnp.linalg.eigh(jnp.where(is_sound, curvature, 0))
    position, log_density = points.position[0], points.log_density[0]
    step, is_first = position - one.position, one.log_density == -jnp.inf
    middle, length = one.position + step / 2, jnp.linalg.norm(step)
    gain = log_density - one.log_density + matmul(step, middle - one.pull * (middle - one.anchors))
    turned = matmul(slope, one.directions), jnp.abs(curvatures), matmul(axes.T, one.directions), _is_flat(points)
    moved = select(is_sound & (gain > 0), Descents(*one[:2], position, log_density, *turned, *one[-3:]), one)
    wider = jnp.minimum(jnp.maximum(one.radius, 2 * length), _LONGEST_STEP * len(step) ** 0.5)
    radius = jnp.where(gain > promised / 2, wider, length / jnp.where(gain > promised / 10, 1, 4))
    settled = jnp.where(is_first, moved.log_density == -jnp.inf, ~(promised > _SETTLED) | (one.steps >= _MOST_STEPS))
    return moved._replace(
        radius=jnp.where(is_first, one.radius, radius), steps=one.steps + 1, settled=one.settled | settled
    )


def tell(descents: Descents, request: Request, points: Point) -> Descents:
    turn, *notes = request.notes
    return put(
        descents,
        turn,
        jax.vmap(_after)(take(descents, turn), in_groups(points, len(points.position) // AT_ONCE), *notes),
    )


class Probed(NamedTuple):
    """Local Gaussians, whose axes are cut to where the density has fallen as far as a Gaussian's would.

    Along a valley that curves, that is far short of what the curvature says.
    """

    centres: Float[Array, "starts k"]
    directions: Float[Array, "starts k k"]
    sds: Float[Array, "starts k"]
    log_density: Float[Array, " starts"]
    slope: Float[Array, "starts k"]
    """Of the negative log density."""
    probes: Int[Array, ""]

    @staticmethod
    def at_ends(ends: Descents) -> "Probed":
        sds, slope = 1 / jnp.sqrt(1 + ends.curvatures), ends.slope + ends.position
        return Probed(ends.position, ends.directions, sds, ends.log_density, slope, jnp.int32(0))

    @property
    def components(self) -> Mixture:
        """Each with its mass by Laplace's estimate."""
        log_masses = self.log_density + jnp.log(self.sds).sum(axis=1)
        return Mixture(self.centres, self.directions, self.sds, log_masses, jnp.zeros(len(self.sds), jnp.int32))


def ask_probes(probed: Probed) -> Request:
    """The last probe is a Newton step away. An anchor holds a descent far from the peak where the data say little."""
    axes = probed.sds[..., None] * probed.directions
    newton = -matmul(matmul(axes, probed.slope[..., None]).mT, axes)
    rows = probed.centres[:, None] + jnp.where(probed.probes == PROBES - 1, newton, 0)
    rows += jnp.concatenate([0 * axes[:, :1], axes, -axes], axis=1)
    return Request(rows.reshape(-1, rows.shape[-1]), jnp.repeat(probed.log_density > -jnp.inf, rows.shape[1]))


def tell_probes(probed: Probed, request: Request, points: Point) -> Probed:
    count, k = probed.centres.shape
    values = points.log_density.reshape(count, -1)
    drops = (values[:, :1] - values[:, 1:]).reshape(count, 2, k)
    # Where the model fails on one side, the other speaks for both.
    bend = jnp.where(jnp.isfinite(drops).all(axis=1), drops.sum(axis=1), 2 * drops.min(axis=1))
    # Between the power for a wall that is a square and for one that is a fourth power.
    sds = probed.sds / jnp.cbrt(jnp.clip(jnp.nan_to_num(bend, nan=1), 1, 1e3))
    is_kept = (probed.probes < PROBES - 1) | (values[:, 0] > probed.log_density)
    new = request.positions.reshape(count, -1, k)[:, 0], sds, values[:, 0]
    centres, sds, log_density = select(is_kept, new, (probed.centres, probed.sds, probed.log_density))
    return probed._replace(centres=centres, sds=sds, log_density=log_density, probes=probed.probes + 1)
