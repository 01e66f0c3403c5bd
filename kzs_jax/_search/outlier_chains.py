"""Chains that the search or the moves have left in an optimum that holds no share of the posterior."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._base.compiling import quick
from .._problem.model.target import Point
from .gain import chi_square_limit

# A mode is given up if its density is this much lower in the log, and its sum of squares this much higher than
# that of a chain that fits.
_LOW_DENSITY, _POOR_FIT = 15, 30


def _hopeless_gap(k: int) -> float:
    """A drop in log density that no difference in the volumes of modes is likely to make up for.

    Its terms allow for a minor mode, for a wider one, and for the scatter of the density within a mode.
    """
    return 12 + min(k, 60) / 2 + 7 * (k / 2) ** 0.5


@quick
def replacements(chains: Point, observed: Bool[Array, " n"], optimised: Bool[Array, ""]) -> Int[Array, " chains"]:
    """The chain whose place each takes: its own, or for an outlier a sound one, in turn so that modes keep shares.

    Chains that have been sampling scatter in their fit. So unless they were just `optimised`, a poor fit must also
    fail a chi-square test.
    """
    gap = chains.log_density.max() - chains.log_density
    squares, limit = jnp.sum(chains.residual**2, axis=1), chi_square_limit(observed)
    unfit = (squares.min() < limit) & (squares > jnp.maximum(~optimised * limit, squares.min() + _POOR_FIT))
    lost = ~(gap <= _hopeless_gap(chains.position.shape[1])) | (unfit & (gap > _LOW_DENSITY))
    sound = jnp.argsort(lost, stable=True)[(jnp.cumsum(lost) - 1) % jnp.maximum(jnp.sum(~lost), 1)]
    return jnp.where(lost, sound, jnp.arange(len(lost))).astype(jnp.int32)
