"""The contaminant source: how it is spread over cells, and how its rates add up in time."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .spline import Spline

# Damps the two-cell wave, which the grid cannot carry and would show as ripples beside the plume.
RIPPLE_FILTER = 0.007


def source_spline(centres: Float[np.ndarray, " cell"]) -> Spline:
    """Its weights are the share of the mass that each cell receives, along one axis.

    They sum to 1, are centred on the source, have the variance of a box one cell wide wherever the source
    lies, and are twice differentiable in its position.
    """
    identity = np.eye(len(centres))
    difference = np.diff(identity, axis=0)
    curvature = -difference.T @ difference
    return Spline(centres, identity + curvature / 24 - RIPPLE_FILTER * curvature @ curvature)


class Release(eqx.Module):
    """A piecewise constant rate, seen as steps up and down. Transport is linear, so their responses add."""

    position: Float[Array, " 2"]
    steps: Float[Array, " edge"]
    lags: Float[Array, " time*edge"]
    valid: Bool[Array, ""]

    def __init__(
        self,
        source_xy: ArrayLike,
        rates: ArrayLike,
        rate_edges: ArrayLike,
        times: Float[Array, " time"],
        extent: Float[Array, "2 2"],
    ):
        position, rates, edges = (jnp.asarray(value, times.dtype) for value in (source_xy, rates, rate_edges))
        if position.shape != (2,):
            raise ValueError(f"source_xy must have shape (2,), but has shape {position.shape}.")
        if rates.ndim != 1 or not rates.size:
            raise ValueError(f"rates must be a list of one or more rates, but has shape {rates.shape}.")
        if edges.shape != (len(rates) + 1,):
            raise ValueError(f"rate_edges must have shape ({len(rates) + 1},), one more than rates, not {edges.shape}.")
        elapsed = (times[:, None] - edges).ravel()
        self.position = position
        self.steps = jnp.diff(rates, prepend=0, append=0)
        self.lags = jnp.where(elapsed > 0, elapsed, 0)
        self.valid = jnp.all((extent[0] <= position) & (position <= extent[1])) & jnp.all(edges[1:] >= edges[:-1])

    def superpose(self, responses: Float[Array, "time*edge probe"]) -> Float[Array, "time probe"]:
        """Concentrations, from the responses to a unit step at `lags`."""
        by_edge = responses.reshape(-1, len(self.steps), responses.shape[-1])
        # A factor, unlike a selection, also makes the derivatives NaN.
        return jnp.sum(by_edge * self.steps[:, None], axis=1) * jnp.where(self.valid, 1, jnp.nan)
