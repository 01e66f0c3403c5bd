"""Fitting a mixture to weighted points, on the host, and making a proposal of it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from .._base.arrays import host_array, joined, take
from ..moves._mixture import Mixture, freedom

Rows = Float[np.ndarray, "points k"]
Values = Float[np.ndarray, " points"]
# Of the proposals, for the prior itself. It bounds every point's weight, and may find what the search did not.
PRIOR_SHARE = 0.02
# Fitted components are widened by this factor, since one that is too narrow costs far more than one too wide.
WIDENING = 1.05
# A component or a mode with less than this share of the mass is dropped.
NEGLIGIBLE = 1e-7


def log_density(mixture: Mixture, positions: Any) -> Values:
    # SciPy's logsumexp takes several times as long.
    each = mixture.log_densities(np.asarray(positions, float))
    highest = each.max(axis=1)
    return highest + np.log(np.exp(each - highest[:, None]).sum(axis=1))


def nearest(mixture: Mixture, positions: Any) -> Mixture:
    """The component that is highest at each point."""
    return take(mixture, mixture.log_densities(positions).argmax(axis=1))


def proposal(mixture: Mixture, flattening: float, with_prior: bool = True) -> Mixture:
    """With weights that sum to 1. Taken to a power below 1, they give the light components more tries."""
    weights = flattening * mixture.log_weights
    own = mixture._replace(log_weights=weights - logsumexp(weights) + np.log1p(-PRIOR_SHARE * with_prior))
    centre, directions, sds = take(mixture[:3], slice(1))
    prior = Mixture._make((0 * centre, directions, np.ones_like(sds), np.log([PRIOR_SHARE]), np.array([-1])))
    return joined([own, prior]) if with_prior else own


def of_full_rank(mixture: Mixture) -> Mixture:
    """With the prior's sd along the directions that fewer data than parameters leave out."""
    rank, k = mixture.directions.shape[1:]
    directions: Any = np.concatenate([mixture.directions, np.linalg.svd(mixture.directions)[2][:, rank:]], axis=1)
    sds: Any = np.pad(mixture.sds, ((0, 0), (0, k - rank)), constant_values=1)
    return mixture._replace(directions=directions, sds=sds)


def with_room(mixture: Mixture, sizes: Any, dtype: Any) -> Mixture:
    """With weightless components up to the first of `sizes` that holds it, so that few programs serve all mixtures."""
    count = len(mixture.modes)
    rows = np.arange(next((size for size in sizes if size >= count), count))
    mixture = take(mixture, np.minimum(rows, count - 1))
    return typed(mixture._replace(log_weights=host_array(np.where(rows < count, mixture.log_weights, -np.inf))), dtype)


def typed(tree: Any, dtype: Any) -> Any:
    """As the device takes it."""
    types = {"f": dtype, "i": np.int32, "b": bool}
    return jax.tree.map(lambda leaf: np.asarray(leaf, types[np.asarray(leaf).dtype.kind]), tree)


def draw(mixture: Mixture, random: np.random.Generator, count: int) -> Rows:
    """Only from components of full rank. Each gets its share of the draws, to within one."""
    k, edges = mixture.centres.shape[1], np.cumsum(softmax(mixture.log_weights))
    chosen = take(mixture, np.searchsorted(edges[:-1], (np.arange(count) + random.uniform()) / count))
    z = random.normal(size=(count, k)) / np.sqrt(random.chisquare(freedom(k), (count, 1)) / freedom(k))
    return np.asarray(chosen.centres + np.einsum("pr,prk->pk", z * chosen.sds, chosen.directions))


def em_step(mixture: Mixture, positions: Any, weights: Values, log_mass: float, independence: float = 1.0) -> Mixture:
    """A component changes only as far as its own points can show (Cappé and others 2008).

    `weights` sum to 1, and stand for `log_mass`. Each point is worth `independence` of an independent one.
    """
    k, nu = positions.shape[1], freedom(positions.shape[1])
    claims, fitted = softmax(mixture.log_densities(positions).T, axis=0), []
    for (centre, directions, sds), claim in zip(zip(*mixture[:3], strict=True), claims, strict=True):
        rows = np.flatnonzero(claim * weights > 1e-4 * np.max(claim * weights))
        own, z = (claim * weights)[rows], (positions[rows] - centre) @ directions.T / sds
        if rows.size > 1:
            own = own / own.sum()
            count = independence / np.sum(own**2)
            own = own * (nu + k) / (nu + np.sum(z**2, axis=1))
            mean = count / (count + k) * (own @ z) / own.sum()
            trust = count / (count + 10 + k**2 / 2)
            scatter = WIDENING**2 * (z - mean).T * own @ (z - mean)
            factor = np.linalg.cholesky(trust * scatter + (1 - trust) * np.eye(len(sds)))
            centre = centre + mean * sds @ directions
            _, sds, directions = np.linalg.svd(factor.T * sds @ directions, full_matrices=False)
        fitted.append((centre, directions, sds))
    tries = independence * claims.sum(axis=1)
    old = np.exp(np.minimum(mixture.log_weights - log_mass, 50))
    shares = (tries * (claims @ weights) + 10 * np.minimum(old, 1)) / (tries + 10)
    parts = (*map(np.stack, zip(*fitted, strict=True)), log_mass + np.log(shares + 1e-300), mixture.modes)
    return take(Mixture._make(parts), shares > NEGLIGIBLE)
