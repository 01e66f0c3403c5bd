"""The rounds of `infer_abc`: how many simulations each makes, and when they end."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._geometry.mixture_em import Rows
from .._methods.abc.particles import Offsets, Particles, PerSummary, Population
from .._methods.abc.proposals import Proposal
from .._problem.model.target import Cost
from .._results.tolerance import SLIGHT, is_blurred
from .abc_simulations import Simulations

LEAST_RUNS = 200
# The first rounds take this share of the cap, up to so many runs. Later ones add the second share to the runs so far.
_FIRST_SHARE, _WIDEST, _GROWTH = 1 / 20, 4096, 0.2
# By default the tolerance falls until it adds this share to the variance of a simulated summary.
_ADDED_VARIANCE = 0.01


class Asked(NamedTuple):
    tolerance: float | None
    ess: float
    cap: int

    @property
    def first_round(self) -> int:
        return int(np.clip(_FIRST_SHARE * self.cap, LEAST_RUNS // 4, _WIDEST))

    def ess_after(self, runs: int) -> float:
        """More runs are shared between more particles and a lower tolerance."""
        return min(self.ess, 4 * runs**0.5)

    def is_met(self, particles: Particles) -> bool:
        if self.tolerance is not None or not particles.tolerance:
            return particles.tolerance <= (self.tolerance or 0)
        # The variance along any axis of a ball.
        added = particles.tolerance**2 / (particles.offsets.shape[1] + 2)
        return added <= _ADDED_VARIANCE and max(particles.blur()) <= SLIGHT


class Round(NamedTuple):
    particles: Particles
    misses: PerSummary
    history: list[tuple[Cost, float]]
    """The cost of each round so far, and the tolerance after it."""


def rounds_of(simulations: Simulations, k: int, asked: Asked, random: np.random.Generator, bar: Any) -> Iterator[Round]:
    """Until what was asked for is met, or the cap leaves no batch."""
    population, proposal = Population.empty(k, len(simulations.names)), Proposal.prior(k)
    width, runs = simulations.width, 0
    history: list[tuple[Cost, float]] = []
    least = math.ceil(asked.first_round / width)

    def simulated(positions: Rows) -> Offsets:
        offsets = simulations(positions, random)
        bar.update(width)
        return offsets

    while left := (asked.cap - runs) // width:
        # No round is left so small that it could not measure the scales.
        batches = max(least, round(_GROWTH * runs / width))
        batches, failures = left if left < batches + least else batches, 0
        # In parts, so that the memory need not hold a whole round.
        for part in np.array_split(np.arange(batches), max(batches // least, 1)):
            positions = proposal.draw(random, len(part) * width)
            offsets = np.concatenate([simulated(rows) for rows in np.split(positions, len(part))])
            population = population.after(proposal, positions, offsets).pruned(asked.ess, random)
            failures += np.sum(~np.isfinite(offsets).all(axis=1))
        runs += batches * width
        if not len(population.positions):
            raise ValueError(
                f"All {runs:,} simulations from the prior failed, or had summaries that are not finite. Call the "
                "simulator and the summaries on one prior draw to see why."
            )
        particles = population.particles(ess := asked.ess_after(runs), random)
        history = [*history, (Cost.of(batches * width, 0, failures, batches), particles.tolerance)]
        bar.set_postfix_str(f"tolerance {particles.tolerance:.3g}")
        yield Round(particles, population.misses, history)
        if particles.ess > asked.ess - 1 and asked.is_met(particles):
            return
        # While there is far to go, the nearer half leads the way. Later the tails need all of them.
        leading = population.particles(ess / 2, random) if is_blurred(particles) else particles
        proposal = Proposal.fitted(leading.positions, leading.weights, random)
