"""The frames of the manifold move, which is exact only where they are the surface's true ones.

Automatic derivatives are NaN wherever zero meets infinity, as in sqrt(maximum(x, 0)). The true slope is often zero
there. But the NaN also swallows the other terms of its sum, so only a run of the model can tell.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.control import when
from .._geometry.jacobians import Jacobian, finite, residual_slopes
from .._problem.model.target import Cost, Point, Target
from .._problem.problem import Problem
from ..moves._manifold import Frame

# A residual counts as flat if a step of about this many prior sds changes it by less than this many noise sds.
_PROBE, _FLAT = 1e-2, 1e-4


class Doubt(NamedTuple):
    """The data and the parameters that had a slope that was not finite."""

    data: Bool[Array, "*chains n"]
    parameters: Bool[Array, "*chains k"]


def frame(jacobian: Jacobian, problem: Problem, position: Float[Array, " k"]) -> tuple[Frame, Cost, Doubt]:
    """With zero for each slope that is in doubt."""
    point, matrix = dataclasses.replace(jacobian, raw=True)(problem, position, None)
    unknown = ~jnp.isfinite(matrix)
    doubt = Doubt(unknown.reshape(-1, len(point.residual), len(position)).any(axis=(0, 2)), unknown.any(axis=0))
    return Frame.of(*residual_slopes(point, finite(matrix))), Cost.of(1, jacobian.padded_passes, point.failed), doubt


def frames_at(target: Target, points: Point) -> tuple[Frame, Cost]:
    """A frame that cannot be known has NaN for its `log_area`."""
    assert target.derivatives is not None
    frames, cost, doubt = target.derivatives(points.position)

    def probed(found: tuple[Array, Cost]) -> tuple[Array, Cost]:
        # The steps differ, so that the slopes of two parameters do not cancel.
        steps = _PROBE * (1 + jnp.sin(jnp.arange(points.position.shape[1], dtype=float)) / 2)
        near = target.evaluate(points.position + doubt.parameters * steps)
        change = jnp.abs(near.residual - points.residual)
        change += jnp.abs(near.log_scale - points.log_scale) if near.log_scale.size else 0
        sloping = (doubt.data & (change > _FLAT)).any(axis=1)
        return jnp.where(sloping, jnp.nan, found[0]), found[1].plus(Cost.of_running(near))

    log_area, cost = when(doubt.data.any(), probed, (frames.log_area, Cost.of(batches=1).plus(cost)))
    return frames._replace(log_area=log_area), cost
