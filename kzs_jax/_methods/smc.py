"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

Particles go from the prior to the posterior as the likelihood's power rises from 0 to 1. At each power they are
weighed, resampled, and moved along differences of other particles (ter Braak 2006). They owe nothing to the search,
so they can show a wide mode that it skipped. They can also freeze on the wrong part of a thin curve with no sign of
it, and so they only ever add to what is known.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from .._base.arrays import int32, take
from .._base.compiling import quick
from .._base.control import repeat, stage, times
from .._base.keys import KeyWords
from .._geometry.model import Model
from .._problem.model.target import Batched, Cost, Point, Positions, Target, run_first
from .knowledge import Context
from .protocol import (
    Generation,
    Kernel,
    Method,
    Price,
    Step,
    Walkers,
    accept_or_stay,
    generation_key,
    metropolis_step,
)

# A random walk's best acceptance rate (Roberts, Gelman and Gilks 1997).
ACCEPTANCE = 0.234
# For planning: about this many powers are passed on the way.
_USUAL_POWERS = 10


class Particles(NamedTuple):
    points: Point
    power: Float[Array, ""]
    log_evidence: Float[Array, ""]
    """Of the likelihood to that power."""
    log_step: Float[Array, ""]
    sweeps: Int[Array, ""]
    """Made so far."""


class TemperedSMC(Method):
    """Chains that move along differences of particles, which were tempered from the prior.

    The particles are fixed while the chains draw, and each difference is as likely as its negative. So the proposal is
    symmetric, and the Metropolis rule makes it exact wherever they lie. A whole difference jumps between modes.

    Args:
        particles: How many. They double with each trial.
        sweeps: The moves of every particle at each power.
    """

    particles: int = 128
    sweeps: int = 4
    name: ClassVar = "tempered SMC"

    def cost(self, context: Context) -> Price | None:
        """It is the last resort for a black box, since residuals or gradients open far better moves."""
        model, lengths = context.model, context.lengths(few=(100, 200), many=(32, 32))
        if model.has_residuals or model.has_gradient or model.slots is not None:
            return None
        return Price(*lengths, fit=self._count(context) * self.sweeps * _USUAL_POWERS, hope=min(0.1, 0.3 / model.k))

    def _count(self, context: Context) -> int:
        return context.lengths(*[(self.particles, 0)] * 2)[0]

    def affordable(self, runs: float, k: int) -> int:
        """The particles that should reach the posterior in so many runs, by powers of two. Zero if they are too few."""
        count = 2 ** int(np.log2(max(runs / self.sweeps / _USUAL_POWERS, 1)))
        return min(count, 8 * self.particles) * (count >= max(32, 2 * k))

    def fit(self, context: Context) -> Context:
        model = context.model
        found = self.tempered(model, self._count(context), context.generation, model.budget.spare)
        return context._replace(kernel=Kernel(found.points.position, found.log_step))

    def tempered(self, model: Model, count: int, stream: int, runs: float) -> Particles:
        """From the host, until the power is 1 or so many runs are spent."""
        random, last = model.random(12, stream), model.budget.runs + runs
        points, key = model.run(random.normal(size=(count, model.k))), random.integers(2**32, size=2, dtype=np.uint32)
        particles = Particles._make((points, *np.zeros(3, model.dtype), int32(0)))
        most, evaluate = self.sweeps * (count + -count % model.width), model.target.evaluate
        while particles.power < 1 and model.budget.runs + most <= last and not points.failed.all():
            allowed = model.budget.allowance(most, last - model.budget.runs - most)
            particles = model.paid(most, temper, evaluate, key, particles, allowed, sweeps=self.sweeps)
        return particles

    def step(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        proposing, accepting = jax.random.split(generation_key(key, generation))
        candidates = _proposed(proposing, walkers.chains.position, kernel.learned, kernel.tuning)
        return metropolis_step(accepting, target, walkers, candidates)

    def adapt(self, kernel: Kernel, before: Positions, after: Walkers, step: Step) -> Float[Array, ""]:
        return kernel.tuning + 0.2 * (step.feedback.probability.mean() - ACCEPTANCE)


@stage
def temper(
    evaluate: Batched, key: KeyWords, particles: Particles, runs: Array, *, sweeps: int
) -> tuple[Particles, Cost]:
    """Until the power is 1, or `runs` have been passed."""

    def sweep(_: Array, carry: tuple[Particles, Cost]) -> tuple[Particles, Cost]:
        particles, cost = carry
        tried, spent = run_first(evaluate, candidates_for(key, particles), len(particles.points.position))
        return moved(key, particles, tried), cost.plus(spent)

    def next_power(carry: tuple[Particles, Cost]) -> tuple[Particles, Cost]:
        return times(sweeps, sweep, (resampled(key, carry[0]), carry[1]))

    return repeat(
        lambda carry: (carry[0].power < 1) & (carry[1].evaluations < runs), next_power, (particles, Cost.of())
    )


def _keys(key: KeyWords, particles: Particles) -> Any:
    return jax.random.split(generation_key(key, particles.sweeps), 3)


@quick
def resampled(key: KeyWords, particles: Particles) -> Particles:
    """At the highest power whose weights keep half the effective sample (Jasra and others 2011)."""
    values, count = particles.points.log_likelihood, len(particles.points.position)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bounds[0] * bounds[1])
        keeps = 1 / jnp.sum(jax.nn.softmax(middle * values) ** 2) >= jnp.isfinite(values).sum() / 2
        return jnp.where(keeps, middle, bounds[0]), jnp.where(keeps, bounds[1], middle)

    # In logs, since precise data make the first rise tiny.
    rest = 1 - particles.power
    low, high = jax.lax.fori_loop(0, 20, halve, (1e-15 * rest, rest))
    rise = jnp.where(high == rest, rest, low)
    shares = (jnp.arange(count) + jax.random.uniform(_keys(key, particles)[0])) / count
    edges = jnp.cumsum(jax.nn.softmax(rise * values))
    return particles._replace(
        points=take(particles.points, jnp.searchsorted(edges / edges[-1], shares, side="right")),
        power=jnp.where(high == rest, 1, particles.power + rise),
        log_evidence=particles.log_evidence + logsumexp(rise * values) - jnp.log(count),
    )


def _proposed(key: Array, positions: Positions, others: Positions, log_step: Array) -> Positions:
    """One in ten takes a whole difference. A little noise frees particles that are all copies of a few."""
    (count, k), keys = positions.shape, jax.random.split(key, 3)
    first, second = others[jax.random.randint(keys[0], (2, count), 0, len(others))]
    length = jax.random.uniform(keys[1], (count, 1))
    rate = jnp.where(length < 0.1, 1, 2 * length * jnp.exp(log_step) * 2.38 / (2 * k) ** 0.5)
    noise = 0.01 * jnp.exp(log_step) * others.std(axis=0) * jax.random.normal(keys[2], positions.shape)
    return positions + rate * (first - second) + noise


@quick
def candidates_for(key: KeyWords, particles: Particles) -> Positions:
    positions = particles.points.position
    return _proposed(_keys(key, particles)[1], positions, positions, particles.log_step)


@quick
def moved(key: KeyWords, particles: Particles, tried: Point) -> Particles:
    before, bits = particles.points, jax.random.bits(_keys(key, particles)[2], tried.log_density.shape, jnp.uint32)
    cooling = jnp.where(tried.failed, 0, (particles.power - 1) * (tried.log_likelihood - before.log_likelihood))
    points, _, probability = accept_or_stay(bits, before, tried, cooling)
    log_step = particles.log_step + 2 * (probability.mean() - ACCEPTANCE)
    return particles._replace(points=points, log_step=log_step, sweeps=particles.sweeps + 1)
