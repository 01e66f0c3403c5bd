"""The plume model for a known conductivity field, read from a table."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._model import Model
from .source import Release
from .spline import Spline


def table_lags(horizon: float, nodes: int) -> Float[np.ndarray, " node"]:
    """Closer together at first, when the response near a well changes fastest."""
    return horizon * np.linspace(0, 1, nodes) ** 2


class TabulatedPlume(Model):
    """Made by `Plume.tabulate`. A source that begins before the table's `start` gives NaN."""

    times: Float[Array, " time"]
    heads: Float[Array, " well"]
    _coefficients: Float[Array, "col row lag well"]
    _source: tuple[Spline, Spline]
    _lag: Spline
    _extent: Float[Array, "2 2"]

    def __init__(
        self,
        responses: Float[Array, "well lag col row"],
        lags: Float[np.ndarray, " lag"],
        source: tuple[Spline, Spline],
        times: Float[Array, " time"],
        extent: Float[Array, "2 2"],
        heads: Float[Array, " well"],
    ):
        self.times, self.heads, self._source, self._extent = times, heads, source, extent
        self._lag = Spline(lags)
        filters = (spline.to_coefficients for spline in (*source, self._lag))
        self._coefficients = jnp.einsum("wlcr,ic,jr,kl->ijkw", responses, *filters, precision="highest")

    @eqx.filter_jit
    def __call__(
        self,
        source_xy: Float[ArrayLike, " 2"],
        rates: Float[ArrayLike, " period"],
        rate_edges: Float[ArrayLike, " period+1"],
    ) -> tuple[Float[Array, "time well"], Float[Array, " well"]]:
        release = Release(source_xy, rates, rate_edges, self.times, self._extent)
        (col, along), (row, across) = map(Spline.local, self._source, release.position)
        horizon = self._lag.nodes[-1] * (1 + 4 * jnp.finfo(self.times.dtype).eps)

        def response(lag: Float[Array, ""]) -> Float[Array, " well"]:
            node, when = self._lag.local(lag)
            near = lax.dynamic_slice(self._coefficients, (col, row, node, 0 * node), (4, 4, 4, len(self.heads)))
            weights = along[:, None, None] * across[:, None] * when
            return jnp.sum(near * weights[..., None], axis=(0, 1, 2)) * jnp.where(lag <= horizon, 1, jnp.nan)

        return release.superpose(jax.vmap(response)(release.lags)), self.heads
