"""Interpolation along one axis, for wells, sources and tabulated responses."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.interpolate import BSpline, make_interp_spline


class Spline(eqx.Module):
    """The not-a-knot cubic spline through values at `nodes`, as B-splines, so a point needs four numbers."""

    nodes: Float[Array, " node"]
    first: Int[Array, " interval"]
    powers: Float[Array, "interval 4 4"]
    to_coefficients: Float[Array, "node node"]

    def __init__(self, nodes: Float[np.ndarray, " node"], smoothing: Float[np.ndarray, "node node"] | None = None):
        """`smoothing` is applied to the values before they are interpolated."""
        identity = np.eye(len(nodes))
        spline = make_interp_spline(nodes, identity if smoothing is None else smoothing)
        first = np.searchsorted(spline.t, nodes[:-1], side="right") - 4
        basis = BSpline(spline.t, identity, 3)
        taylor = np.stack([basis(nodes[:-1], nu=n) / factorial for n, factorial in enumerate((1, 1, 2, 6))], 1)
        self.nodes = jnp.asarray(nodes)
        self.first = jnp.asarray(first)
        self.powers = jnp.asarray(np.take_along_axis(taylor, first[:, None, None] + np.arange(4), axis=2))
        self.to_coefficients = jnp.asarray(spline.c)

    def local(self, point: Float[Array, ""]) -> tuple[Int[Array, ""], Float[Array, " 4"]]:
        """The first of the four coefficients that matter at `point`, and their weights."""
        interval = jnp.sum(point >= self.nodes[1:-1])
        offset = point - self.nodes[interval]
        c0, c1, c2, c3 = self.powers[interval]
        return self.first[interval], c0 + offset * (c1 + offset * (c2 + offset * c3))

    def weights(self, point: Float[Array, ""]) -> Float[Array, " node"]:
        """The weight of each node's value at `point`."""
        first, weights = self.local(point)
        return jnp.sum(weights[:, None] * lax.dynamic_slice_in_dim(self.to_coefficients, first, 4), axis=0)


def nearest_polynomial(
    nodes: Float[np.ndarray, " node"], points: Float[np.ndarray, " point"], count: int
) -> tuple[Int[np.ndarray, "point count"], Float[np.ndarray, "point count"]]:
    """Indices and Lagrange weights of the `count` nodes round each point."""
    count = min(count, len(nodes))
    first = np.clip(np.searchsorted(nodes, points) - count // 2, 0, len(nodes) - count)
    indices = first[:, None] + np.arange(count)
    near = nodes[indices]
    own = np.eye(count, dtype=bool)
    factors = (points[:, None, None] - near[:, None, :]) / (near[:, :, None] - near[:, None, :] + own)
    return indices, np.where(own, 1, factors).prod(axis=2)
