"""The simulations so far, and the weighted particles that the nearest of them make.

Each round simulates where the particles of the round before lie (Beaumont and others 2009). A simulation's weight is
the prior over the sum of all the rounds' proposals (Cornuet and others 2012), so none is wasted. And since distances
are worked out afresh, the summaries' scales can follow their spread as the particles close in (Prangle 2017).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, ndtri, softmax

from ..._base.arrays import MOST_VALUES
from ..._geometry.mixture_em import Rows, Values
from .proposals import Proposal

Offsets = Float[np.ndarray, "points summaries"]
"""Simulated summaries less the data's."""
PerSummary = Float[np.ndarray, " summaries"]
# So many of the nearest simulations are weighed for each effective particle that is wanted.
_WEIGHED = 12


class Particles(NamedTuple):
    """The nearest comes first."""

    positions: Rows
    offsets: Offsets
    """In units of the scales."""
    weights: Values

    @property
    def tolerance(self) -> float:
        return float(np.linalg.norm(self.offsets[-1]))

    @property
    def ess(self) -> float:
        return float(1 / np.sum(self.weights**2))

    def blur(self) -> tuple[float, float]:
        """The most that the tolerance shifts a coordinate's mean, in sds, and the largest share that it adds to an sd.

        A linear regression on the offsets says where the particles would lie if those were zero (Beaumont and others
        2002). NaN if the particles are too few for that.
        """
        if (rank := np.count_nonzero(np.ptp(self.offsets, axis=0))) + 2 > self.ess / 3:
            return np.nan, np.nan
        root, mean = np.sqrt(self.weights)[:, None], self.weights @ self.offsets
        features, values = root * (self.offsets - mean), root * (self.positions - self.weights @ self.positions)
        slopes = np.linalg.lstsq(features, values, rcond=1e-6)[0]
        left = np.linalg.norm(values - features @ slopes, axis=0) / np.sqrt(1 - rank / self.ess) + 1e-300
        return float(np.max(np.abs(mean @ slopes) / left)), max(
            float(np.max(np.linalg.norm(values, axis=0) / left)) - 1, 0
        )

    def resampled(self, count: int, random: np.random.Generator) -> Rows:
        """In a random order, but with copies side by side, so that an ESS of the draws sees them."""
        order = random.permutation(len(self.weights))
        edges = np.cumsum(self.weights[order])[:-1]
        return self.positions[order[np.searchsorted(edges, (np.arange(count) + random.uniform()) / count)]]


class Population(NamedTuple):
    """Attributes:
    positions, offsets: Of the simulations that did not fail.
    rounds: Each one's proposal, and its number of simulations.
    scales: Each summary's spread in the latest simulations, and `misses` its median offset there in those units.
    """

    positions: Rows
    offsets: Offsets
    rounds: tuple[tuple[Proposal, int], ...]
    scales: PerSummary
    misses: PerSummary

    @staticmethod
    def empty(k: int, summaries: int) -> "Population":
        return Population(np.zeros((0, k)), np.zeros((0, summaries)), (), np.ones(summaries), np.zeros(summaries))

    def after(self, proposal: Proposal, positions: Rows, offsets: Offsets) -> "Population":
        """With more simulations, where NaN is a failure. They join the last round if that had this proposal."""
        is_sound, rounds = np.isfinite(offsets).all(axis=1), (*self.rounds, (proposal, len(positions)))
        if self.rounds and self.rounds[-1][0] is proposal:
            rounds = (*self.rounds[:-1], (proposal, self.rounds[-1][1] + len(positions)))
        if not len(offsets := offsets[is_sound]):
            return self._replace(rounds=rounds)
        deviations = np.abs(offsets - (middle := np.median(offsets, axis=0)))
        # The median deviation is zero if most values tie, as counts may, and the mean deviation if all do.
        choices = np.median(deviations, axis=0) / ndtri(0.75), deviations.mean(axis=0), self.scales
        scales = np.select([choice > 0 for choice in choices], choices)
        joined = np.concatenate([self.positions, positions[is_sound]]), np.concatenate([self.offsets, offsets])
        return Population(*joined, rounds, scales, middle / scales)

    def _nearest(self, count: int, random: np.random.Generator) -> Int[np.ndarray, " points"]:
        """Ties go in a random order, so that a cut among them favours no parameters."""
        with np.errstate(over="ignore"):
            squares = np.sum((self.offsets / self.scales) ** 2, axis=1)
        last = min(count, len(squares)) - 1
        rows = random.permutation(np.flatnonzero(squares <= np.partition(squares, last)[last]))
        return rows[np.argsort(squares[rows], kind="stable")[:count]]

    def pruned(self, ess: float, random: np.random.Generator) -> "Population":
        """Without the furthest, if they would fill the memory."""
        room = max(MOST_VALUES // (self.positions.shape[1] + len(self.scales)), int(_WEIGHED * ess))
        if len(self.positions) <= room:
            return self
        rows = self._nearest(room, random)
        return self._replace(positions=self.positions[rows], offsets=self.offsets[rows])

    def particles(self, ess: float, random: np.random.Generator) -> Particles:
        """At the least tolerance that leaves this ESS, or else at that which leaves the most."""
        positions = self.positions[rows := self._nearest(int(_WEIGHED * ess), random)]
        log_weights = -logsumexp([np.log(count) + each.log_ratios(positions) for each, count in self.rounds], axis=0)
        sizes = np.exp(2 * np.logaddexp.accumulate(log_weights) - np.logaddexp.accumulate(2 * log_weights))
        kept = slice(1 + np.minimum(sizes * (1 + 1e-9), ess).argmax())
        return Particles(positions[kept], self.offsets[rows[kept]] / self.scales, softmax(log_weights[kept]))
