"""How rough a model's output is, and the finite-difference step that suits it.

Solver tolerances and rounded text files add noise to a smooth response. High differences of a few runs along a
line cancel the smooth part and leave that noise (Moré and Wild 2011).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import matmul, numpy_for, take
from .._base.compiling import quick
from .._base.keys import KeyWords
from .._base.random import ROUGHNESS, normal
from .._problem.model.target import Cost, Point, Positions
from .derivatives import Lineariser, Units, local_step
from .jacobians import outputs

_ORDER = 6
# In spacings. Even ones would fall in step with the rounding of some predictions, and so miss it.
_NODES = np.array([-3, -(5**0.5), -(2**0.5) + 0.5, 0, 3**0.5 - 0.6, 7**0.5 - 0.7, 3])
_HIGH_DIFFERENCE = 1 / np.prod(_NODES[:, None] - _NODES + np.eye(_ORDER + 1), axis=1)
_HIGH_DIFFERENCE /= np.linalg.norm(_HIGH_DIFFERENCE)
# The close runs, and two far ones that show the curvature.
PROBE_RUNS = _ORDER + 3
# An error this large in a column of G, where the prior or the posterior has precision 1, does no harm.
_HARMLESS_ERROR = 0.02


class Scale(NamedTuple):
    """Lengths, in some `Units`."""

    step: float
    """For a smooth model."""
    spacing: float
    """Of the close runs: far enough apart to cross a rounding step, yet too close to see a bend."""
    reach: float
    """The longest step."""


def prior_scale() -> Scale:
    return Scale(step=local_step(), spacing=0.01, reach=0.5)


class Roughness(NamedTuple):
    size: Float[Array, ""]
    """The RMS noise of a prediction, in noise sds."""
    step: Float[Array, ""]
    span: Float[Array, ""]
    """How far the close runs' predictions get from the middle one's, in noise sds. NaN if a run failed."""


def measure_roughness(
    lineariser: Lineariser, key: KeyWords, number: Int[Array, ""], position: Array, units: Units, scale: Scale
) -> tuple[Roughness, Cost]:
    """Along the `number`th random line through `position`. Exact derivatives need no step, and so no runs."""
    lengths = numpy_for(position, scale).asarray(scale, position.dtype)
    if lineariser.derivative is not None:
        return Roughness(0 * lengths[0], lengths[0], 0 * lengths[0]), Cost.of()
    scale = Scale(*lengths)
    runs, cost = lineariser.near(
        position[None], PROBE_RUNS, lambda _, j: _on_line(key, number, position, units, scale, j)
    )
    return _judged(take(runs, 0), scale), cost


@quick
def _on_line(key: KeyWords, number: Array, position: Array, units: Units, scale: Scale, indices: Array) -> Positions:
    direction = normal(key, ROUGHNESS, number, position.shape)
    direction = units.power(0.5, direction / jnp.linalg.norm(direction))
    far = jnp.where(indices % 2, scale.reach, -scale.reach)
    near = jnp.array(_NODES.tolist())[jnp.minimum(indices, _ORDER)] * scale.spacing
    offsets = jnp.where(indices <= _ORDER, near, far)
    centre = units.transform.inward(position, jnp.minimum(1.05 * scale.reach * jnp.abs(direction), 1.7))
    return units.transform.leave(units.transform.inward(centre + offsets[:, None] * direction, 1e-3))


@quick
def _judged(runs: Point, scale: Scale) -> Roughness:
    middle = _ORDER // 2
    values = outputs(runs, runs.log_scale[middle])
    noise = jnp.linalg.norm(matmul(jnp.array(_HIGH_DIFFERENCE.tolist()), values[: _ORDER + 1]))
    curvature = jnp.linalg.norm(values[_ORDER + 1] - 2 * values[middle] + values[_ORDER + 2]) / scale.reach**2
    # A column's error is √2 noise / step from the noise, and curvature × step / 2 from the bend.
    best = jnp.sqrt(2 * 2**0.5 * noise / curvature)
    step = jnp.clip(jnp.fmin(best, 2**0.5 * noise / _HARMLESS_ERROR), scale.step, scale.reach)
    known = ~runs.failed.any() & jnp.isfinite(noise)
    observed = jnp.maximum(jnp.sum(runs.residual[middle] != 0), 1)
    span = jnp.linalg.norm(values[: _ORDER + 1] - values[middle], axis=1).max()
    size, span = jnp.where(known, noise / jnp.sqrt(observed), 0), jnp.where(known, span, jnp.nan)
    return Roughness(size, jnp.where(known, step, scale.step), span)
