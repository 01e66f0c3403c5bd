"""A cover of the posterior by patches, on the host: its density, draws from it, and its fit to weighted points."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, logsumexp, softmax

from .._base.arrays import take
from ..moves._patches import Patches, freedom
from .model import Rows, joined

Values = Float[np.ndarray, " points"]
# Of the proposals, for the prior itself. It bounds every point's weight, and may find what the search did not.
_PRIOR_SHARE = 0.02
# Fitted patches are widened by this factor, since one that is too narrow costs far more than one too wide.
_WIDENING = 1.05
# A patch with less than this share of the mass is dropped.
_NEGLIGIBLE = 1e-7
_VALUES_AT_ONCE = 2**16


class Cover(NamedTuple):
    centres: Rows
    directions: Float[np.ndarray, "patches rank k"]
    sds: Float[np.ndarray, "patches rank"]
    log_masses: Float[np.ndarray, " patches"]
    """In the units in which the prior's mass is 1."""
    modes: Int[np.ndarray, " patches"]

    def squares(self, positions: Rows) -> Float[np.ndarray, "patches points"]:
        """The squared distance of each point from each centre, in that patch's sds."""
        is_full = self.sds.shape[1] == positions.shape[1]

        def some(patches: Cover) -> Float[np.ndarray, "patches points"]:
            offsets = positions - patches.centres[:, None]
            along = offsets @ patches.directions.mT
            inside = _squared_length(along / patches.sds[:, None])
            return inside if is_full else inside + _squared_length(offsets) - _squared_length(along)

        step = max(1, _VALUES_AT_ONCE // max(positions.size, 1))
        return np.concatenate([some(take(self, slice(i, i + step))) for i in range(0, len(self.modes), step)])

    def log_densities(self, positions: Rows) -> Float[np.ndarray, "patches points"]:
        """Of each patch times its mass, in the units of a `Point`'s log density."""
        k, nu = self.centres.shape[1], freedom(self.centres.shape[1])
        constant = gammaln((nu + k) / 2) - gammaln(nu / 2) - k / 2 * np.log(nu / 2)
        heights = constant + self.log_masses - np.log(self.sds).sum(axis=1)
        return heights[:, None] - (nu + k) / 2 * np.log1p(self.squares(positions) / nu)

    def modes_of(self, positions: Rows) -> Int[np.ndarray, " points"]:
        return self.modes[self.log_densities(positions).argmax(axis=0)]

    def mode_shares(self, modes: int) -> Float[np.ndarray, " modes"]:
        return np.bincount(self.modes, softmax(self.log_masses), modes)

    def proposal(self, flattening: float, with_prior: bool = True) -> "Cover":
        """With masses that sum to 1. Taken to a power below 1, they give the light patches more tries."""
        weights = flattening * self.log_masses
        own = self._replace(log_masses=weights - logsumexp(weights) + np.log1p(-_PRIOR_SHARE * with_prior))
        if not with_prior:
            return own
        sds, mass, mode = np.ones_like(self.sds[:1]), np.log([_PRIOR_SHARE]), np.array([-1])
        return joined([own, Cover(0 * self.centres[:1], self.directions[:1], sds, mass, mode)])

    def draw(self, random: np.random.Generator, count: int) -> Rows:
        """Only from patches of full rank. Each gets its share of the draws, to within one."""
        k, edges = self.centres.shape[1], np.cumsum(softmax(self.log_masses))
        chosen = take(self, np.searchsorted(edges[:-1], (np.arange(count) + random.uniform()) / count))
        z = random.normal(size=(count, k)) / np.sqrt(random.chisquare(freedom(k), (count, 1)) / freedom(k))
        return chosen.centres + np.einsum("pr,prk->pk", z * chosen.sds, chosen.directions)

    def refitted(self, positions: Rows, weights: Values, log_mass: float, independence: float = 1.0) -> "Cover":
        """One EM step (Cappé and others 2008), in which a patch changes only as far as its own points can show.

        `weights` sum to 1, and stand for `log_mass`. Each point is worth `independence` of an independent one.
        """
        k, nu = self.centres.shape[1], freedom(self.centres.shape[1])
        claims = softmax(self.log_densities(positions), axis=0)
        fitted = []
        for patch, claim in zip(zip(*self[:3], strict=True), claims, strict=True):
            (centre, directions, sds), rows = patch, np.flatnonzero(claim * weights > 1e-4 * np.max(claim * weights))
            own, z = (claim * weights)[rows], (positions[rows] - centre) @ directions.T / sds
            if rows.size > 1:
                own = own / own.sum()
                count = independence / np.sum(own**2)
                own = own * (nu + k) / (nu + np.sum(z**2, axis=1))
                mean = count / (count + k) * (own @ z) / own.sum()
                trust = count / (count + 10 + k**2 / 2)
                scatter = _WIDENING**2 * (z - mean).T * own @ (z - mean)
                factor = np.linalg.cholesky(trust * scatter + (1 - trust) * np.eye(len(sds)))
                centre = centre + mean * sds @ directions
                _, sds, directions = np.linalg.svd(factor.T * sds @ directions, full_matrices=False)
            fitted.append((centre, directions, sds))
        tries = independence * claims.sum(axis=1)
        old = np.exp(np.minimum(self.log_masses - log_mass, 50))
        shares = (tries * (claims @ weights) + 10 * np.minimum(old, 1)) / (tries + 10)
        cover = Cover._make((*map(np.stack, zip(*fitted, strict=True)), log_mass + np.log(shares + 1e-300), self.modes))
        return take(cover, shares > _NEGLIGIBLE)

    def on_device(self, dtype: Any, least: int) -> Patches:
        """With weightless patches added up to one of a few sizes, so that a growing cover seldom compiles anew."""
        count = len(self.modes)
        rows = np.arange(next((least * factor for factor in (1, 5, 10, 25) if least * factor >= count), count))
        cover = take(self, np.minimum(rows, count - 1))
        cover = cover._replace(log_masses=np.where(rows < count, cover.log_masses, -np.inf))
        return Patches._make((*(np.asarray(leaf, dtype) for leaf in cover[:4]), cover.modes.astype(np.int32)))


def _squared_length(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", vectors, vectors)
