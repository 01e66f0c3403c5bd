"""The stage in which all points step with one Jacobian, taken at their mean. It serves where Jacobians are dear."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import flag, int32, matmul, select, take
from .._base.compiling import quick
from .._base.control import repeat, stage, times
from .._geometry.jacobians import View, seen_through
from .._problem.model.target import Cost, Point, Positions, residual_in_units_of, run_first
from .gain import Gain, Slopes, pulls
from .optimiser import Optimiser

# With fewer columns than this a Jacobian for each point costs little, and is safer for keeping modes apart.
SHARED_FROM = 40
_STEPS, MOST_ROUNDS = 2, 10
# In prior sds. The chains are spread over the prior, so a secant serves them better than a tangent.
_DIFFERENCE = 0.05
# The model is nearly linear if the line's squared misses, in noise sds, are below these on average and at most.
_MEAN_MISS, _LARGEST_MISS = 0.5, 10
# Sharing has done its job when this share of the chains is within a posterior draw's distance of its optimum.
_ARRIVED_SHARE = 0.75
# It is still paying while a round gains this share of the sum of squares.
_WORTHWHILE_GAIN = 0.1


class Shared(NamedTuple):
    points: Point
    rounds: Int[Array, ""]
    arrived: Bool[Array, ""]
    promising: Bool[Array, ""]
    """Whether another round is worth its cost."""

    @staticmethod
    def at(starts: Point, optimiser: Optimiser) -> "Shared":
        is_dear = bool(optimiser.lineariser.rows) and optimiser.lineariser.passes >= SHARED_FROM
        return Shared(starts, int32(0), flag(False), flag(is_dear))


class _Guide(NamedTuple):
    """The linearisation, with each datum's noise inflated by the line's miss. That tempers the first steps."""

    gain: Gain
    weights: Float[Array, " rows"]
    basis: View
    log_scale: Float[Array, " n_or_0"]
    observed: Bool[Array, " n"]
    anchors: Positions
    nearly_linear: Bool[Array, ""]


class _Heading(NamedTuple):
    points: Point
    steps: Positions
    distances: Float[Array, " chains"]
    """From the optimum, squared, in posterior sds."""
    shares: Float[Array, " chains"]
    """Of the step to try next."""
    trials: Positions


def most_runs(optimiser: Optimiser, count: int) -> int:
    """Of a round."""
    return optimiser.lineariser.most_runs(1) + _STEPS * (count + optimiser.evaluate.width)


@stage
def shared_rounds(optimiser: Optimiser, starts: Point, shared: Shared, runs: Array) -> tuple[Shared, Cost]:
    """While they promise more, or until `runs` have been passed. Each point is anchored at its start."""
    lineariser, count = optimiser.lineariser, len(starts.position)

    def one_round(carry: tuple[Shared, Cost]) -> tuple[Shared, Cost]:
        (points, rounds, _, _), cost = carry
        mean = points.position.mean(axis=0)
        view, viewing = lineariser.view(optimiser.key, mean)
        centre, matrices, spent = lineariser.jacobians(mean[None], _DIFFERENCE, 1, view)
        guide, heading = _guided(take(centre, 0), matrices[0], view, points, starts.position, optimiser.observed)

        def try_step(_: Array, carry: tuple[_Heading, Cost]) -> tuple[_Heading, Cost]:
            trials, spent = run_first(optimiser.evaluate, carry[0].trials, count)
            return _after_trial(guide, carry[0], trials), carry[1].plus(spent)

        heading, cost = times(_STEPS, try_step, (heading, cost.plus(viewing, spent)))
        return _outcome(guide, points, heading, rounds), cost

    return repeat(lambda carry: carry[0].promising & (carry[1].evaluations < runs), one_round, (shared, Cost.of()))


@quick
def _guided(
    centre: Point, matrix: Array, view: View, chains: Point, anchors: Positions, observed: Array
) -> tuple[_Guide, _Heading]:
    n = len(observed)
    predicted = matmul(chains.position - centre.position, matrix.T)
    predicted = predicted if view is None else matmul(predicted, view.T)
    residuals = residual_in_units_of(chains, centre.log_scale)
    misses = residuals - centre.residual + predicted[:, :n]
    miss = jnp.median(misses**2, axis=0)
    weights = jnp.ones(predicted.shape[1]).at[:n].set((1 + miss) ** -0.5)
    if view is None:
        basis, weighted = None, weights[:, None] * matrix
    else:
        basis, triangle = jnp.linalg.qr(weights[:, None] * view)
        weighted = matmul(triangle, matrix)
    nearly_linear = ~centre.failed & (miss.sum() < _MEAN_MISS * observed.sum()) & (miss.max() < _LARGEST_MISS)
    guide = _Guide(Slopes.of(weighted).gain(), weights, basis, centre.log_scale, observed, anchors, nearly_linear)
    return guide, _heading(guide, chains, jnp.ones(len(anchors)))


def _heading(guide: _Guide, points: Point, shares: Array) -> _Heading:
    def one(point: Point, anchor: Array) -> tuple[Array, Array]:
        residual = residual_in_units_of(point, guide.log_scale)
        rows = pulls(point, guide.observed).at[: len(residual)].set(residual)
        return guide.gain.step(seen_through(guide.basis, guide.weights * rows), point.position - anchor)

    steps, distances = jax.vmap(one)(points, guide.anchors)
    return _Heading(points, steps, distances, shares, points.position + shares[:, None] * steps)


@quick
def _after_trial(guide: _Guide, heading: _Heading, trials: Point) -> _Heading:
    """Keep a trial that is nearer its optimum. Otherwise try a third of the step."""
    fresh, shares = _heading(guide, trials, heading.shares), heading.shares / 3
    shorter = heading._replace(shares=shares, trials=heading.points.position + shares[:, None] * heading.steps)
    return select(~trials.failed & (fresh.distances < heading.distances), fresh, shorter)


@quick
def _outcome(guide: _Guide, before: Point, heading: _Heading, rounds: Array) -> Shared:
    after = heading.points
    near = jnp.mean(heading.distances < 1 + guide.gain.informed(after.position.shape[1])) >= _ARRIVED_SHARE
    gain = jnp.median(after.log_density - before.log_density)
    improving = gain > _WORTHWHILE_GAIN * jnp.median(jnp.sum(before.residual**2, axis=1))
    arrived = guide.nearly_linear & near
    promising = ~arrived & (improving | guide.nearly_linear | (rounds == 0)) & (rounds + 1 < MOST_ROUNDS)
    return Shared(after, rounds + 1, arrived, promising)
