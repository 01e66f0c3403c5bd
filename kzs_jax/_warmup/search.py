"""Getting every chain from the prior to the posterior.

Each chain minimises the negative log likelihood plus half its squared distance from its own starting point
(randomised maximum likelihood). It so keeps its prior draw wherever the data say nothing, and ends in the
mode whose basin it began in. The chains first share one Jacobian, which is cheap and often enough. If that
stalls, each takes its own.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import matmul, select, when
from .._problem.target import Cost, Point, Target, residual_in_units_of
from .linearise import Lineariser, local_step, scores, seen_through

SHARED, OWN, DONE = range(3)
SEARCH_SHARE = 0.15
_MOST_ROUNDS = 40
_SHARED_ROUNDS = 10
_SHARED_STEPS = 2
_SHARED_FROM = 40
_UNEXPLAINED = 0.55
_SHARED_DIFFERENCE = 0.05
_CORRECTIONS = 2
_PATIENCE = 6
_LONGEST_STEP = 1.5
_JACOBIAN_VALUES = 2**24


class Descent(NamedTuple):
    """One chain's Levenberg-Marquardt settings."""

    weight: Float[Array, "*chains"]
    """The least weight of the likelihood in the next round. It rises to 1 as the fit improves."""
    damping: Float[Array, "*chains"]
    stalls: Int[Array, "*chains"]
    settled: Bool[Array, "*chains"]


class Search(NamedTuple):
    stage: Int[Array, ""]
    rounds: Int[Array, ""]
    waited: Int[Array, ""]
    """Rounds in which half the chains, and the best of them, had settled."""
    starts: Point
    descent: Descent


Progress = tuple[Search, Point, Cost]


def start_search(lineariser: Lineariser, chains: Point, warmup: int) -> Search:
    count = len(chains.position)
    stage = DONE if not warmup else SHARED if _shares(lineariser) else OWN
    descent = Descent(jnp.zeros(count), jnp.ones(count), jnp.zeros(count, jnp.int32), jnp.zeros(count, bool))
    return Search(jnp.int32(stage), jnp.int32(0), jnp.int32(0), chains, descent)


def search_on(lineariser: Lineariser, progress: Progress, warmup: int) -> Progress:
    """One generation's share of the search, if any of it is left."""
    last_round = progress[0].rounds + _rounds_per_generation(warmup)
    return jax.lax.while_loop(
        lambda progress: (progress[0].stage != DONE) & (progress[0].rounds < last_round),
        lambda progress: _round(lineariser, progress),
        progress,
    )


def most_search_runs(lineariser: Lineariser, search: Search, warmup: int) -> Int[Array, ""]:
    """A bound on the model runs of the next `search_on`."""
    each = lineariser.most_runs + _attempts(lineariser) * (1 + _CORRECTIONS)
    return (search.stage != DONE) * min(_rounds_per_generation(warmup) * len(search.starts.position) * each, 2**30)


def _rounds_per_generation(warmup: int) -> int:
    return -(-_MOST_ROUNDS // max(1, int(SEARCH_SHARE * warmup)))


def _round(lineariser: Lineariser, progress: Progress) -> Progress:
    stage = progress[0].stage
    if _shares(lineariser):
        progress = when(stage == SHARED, lambda p: _shared_round(lineariser, *p), progress)
    search, chains, cost = when(stage == OWN, lambda p: _own_round(lineariser, *p), progress)
    rounds = search.rounds + 1
    return (
        search._replace(rounds=rounds, stage=jnp.where(rounds < _MOST_ROUNDS, search.stage, DONE)),
        chains,
        cost,
    )


def strays(target: Target, chains: Point, optimised: Bool[Array, ""]) -> Bool[Array, " chains"]:
    """Chains in local optima that hold no share of the posterior worth having.

    Either the density is so far below the best that no difference in the volumes of modes is likely to make
    up for it, or it is well below, and the chain fits much worse than one that passes a chi-square test.
    Chains that have been sampling scatter in their fit, so unless just `optimised` it must also fail that test.
    """
    k = target.size
    gap = chains.log_density.max() - chains.log_density
    chi_square = jnp.sum(chains.residual**2, axis=1)
    limit = _chi_square_limit(target)
    unfit = (chi_square.min() < limit) & (chi_square > jnp.maximum(~optimised * limit, chi_square.min() + 30))
    return ~(gap <= 12 + min(k, 60) / 2 + 7 * (k / 2) ** 0.5) | (unfit & (gap > 15))


def hosts_of(lost: Bool[Array, " chains"]) -> Int[Array, " chains"]:
    """The chain that each stray joins: a different sound one in turn, so that the modes keep their shares."""
    return jnp.argsort(lost, stable=True)[(jnp.cumsum(lost) - 1) % jnp.maximum(jnp.sum(~lost), 1)]


def _chi_square_limit(target: Target) -> Float[Array, ""]:
    n = target.observed.sum()
    return n + 2 * jnp.sqrt(2.0 * n)


def _attempts(lineariser: Lineariser) -> int:
    """The dearer a Jacobian, the more steps it should serve."""
    return 2 if lineariser.passes < 32 else 4


def _shares(lineariser: Lineariser) -> bool:
    # Where it costs little, a Jacobian for each chain is safer for keeping modes apart.
    return lineariser.passes >= _SHARED_FROM


def _pulls(point: Point, observed: Bool[Array, " n"]) -> Float[Array, " rows"]:
    """`scores`, with the noise rows scaled so that a step reaches the right noise level from afar."""
    if not point.log_scale.size:
        return point.residual
    mean_square = jnp.maximum(jnp.sum(point.residual**2) / observed.sum(), 1e-3)
    excess = mean_square - 1
    factor = jnp.where(jnp.abs(excess) < 1e-3, 1, jnp.log(mean_square) / excess)
    return scores(point).at[len(observed) :].multiply(factor)


def _newton(svd: tuple[Array, ...], pulls: Array, offset: Array, shift: Array | float) -> tuple[Array, Array]:
    """The step (GᵀG + shift)⁻¹ (Gᵀ pulls − offset), and twice the gain that it predicts."""
    left, values, right = svd
    along = matmul(right, offset)
    across = offset - matmul(along, right)
    slope = values * matmul(pulls, left) - along
    step = slope / (values**2 + shift)
    return matmul(step, right) - across / shift, jnp.sum(step * slope) + jnp.sum(across**2) / shift


def _informed(values: Float[Array, " rank"]) -> Float[Array, ""]:
    """How many directions the data pin down. A posterior draw is about this far, squared, from the optimum."""
    return jnp.sum(values**2 / (1 + values**2))


def _shared_round(lineariser: Lineariser, search: Search, chains: Point, cost: Cost) -> Progress:
    """Gauss-Newton steps with the Jacobian at the chains' mean."""
    target = lineariser.target
    mean = chains.position.mean(axis=0)
    view, view_cost = lineariser.view(mean)
    centre, matrix, spent = lineariser.at(mean, _SHARED_DIFFERENCE, view)
    n = len(centre.residual)

    # Where the linearisation misses a datum, that datum's noise is inflated by the miss. This tempers the
    # first steps.
    predicted = matmul(chains.position - mean, matrix.T)
    predicted = predicted if view is None else matmul(predicted, view.T)
    residuals = residual_in_units_of(chains, centre.log_scale)
    misses = residuals - centre.residual + predicted[:, :n]
    miss = jnp.median(misses**2, axis=0)
    # A datum that a line hardly explains over the prior may have mirrored modes, and shared steps would
    # gather every chain in one of them.
    mirrored = (search.rounds == 0) & jnp.any(misses.var(axis=0) > 1 + _UNEXPLAINED * residuals.var(axis=0))
    weights = jnp.ones(lineariser.rows).at[:n].set((1 + miss) ** -0.5)
    if view is None:
        basis, weighted = None, weights[:, None] * matrix
    else:
        basis, triangle = jnp.linalg.qr(weights[:, None] * view)
        weighted = matmul(triangle, matrix)
    svd = tuple(jnp.linalg.svd(weighted, full_matrices=False))

    @jax.vmap
    def towards(point: Point, anchor: Array) -> tuple[Array, Array]:
        pulls = _pulls(point, target.observed).at[:n].set(residual_in_units_of(point, centre.log_scale))
        return _newton(svd, seen_through(basis, weights * pulls), point.position - anchor, 1.0)

    def try_step(_: Array, carry: tuple[Point, Array, Array, Array, Cost]) -> tuple[Point, Array, Array, Array, Cost]:
        points, steps, distances, lengths, cost = carry
        trials = target.evaluate(points.position + lengths[:, None] * steps)
        fresh = (trials, *towards(trials, search.starts.position))
        better = ~trials.failed & (fresh[2] < distances)
        kept = select(better, fresh, (points, steps, distances))
        return *kept, jnp.where(better, lengths, lengths / 3), cost.plus(Cost.of_running(trials))

    steps, distances = towards(chains, search.starts.position)
    carry = (chains, steps, distances, jnp.ones(len(steps)), cost.plus(view_cost).plus(spent))
    moved, *_, cost = jax.lax.fori_loop(0, ~mirrored * _SHARED_STEPS, try_step, carry)

    nearly_linear = ~centre.failed & (miss.sum() < target.observed.sum() / 2) & (miss.max() < 10)
    arrived = nearly_linear & (jnp.mean(distances < 1 + _informed(svd[1])) >= 0.75)
    gain = jnp.median(moved.log_density - chains.log_density)
    improving = gain > 0.1 * jnp.median(jnp.sum(chains.residual**2, axis=1))
    goes_on = (improving | nearly_linear | (search.rounds == 0)) & (search.rounds + 1 < _SHARED_ROUNDS)
    stage = jnp.select([mirrored, arrived, goes_on], [OWN, DONE, SHARED], OWN)
    # Where the shared Jacobian was a poor guide, it may have led chains onto a plateau. They begin again.
    misled = (stage == OWN) & (moved.misfit > jnp.maximum(3, search.starts.misfit / 100))
    return search._replace(stage=stage.astype(jnp.int32)), select(misled, search.starts, moved), cost


def _own_round(lineariser: Lineariser, search: Search, chains: Point, cost: Cost) -> Progress:
    target, local = lineariser.target, dataclasses.replace(lineariser, spread=False)
    at_once = max(1, _JACOBIAN_VALUES // (lineariser.rank * target.size))
    chains, descent, spent = target.over_chains(
        eqx.Partial(_descend, local),
        chains,
        search.starts.position,
        search.descent,
        at_once=at_once,
    )
    waited = search.waited + ((descent.settled.mean() >= 0.5) & descent.settled[chains.log_density.argmax()])
    stage = jnp.where(descent.settled.all() | (waited > _PATIENCE), DONE, OWN).astype(jnp.int32)
    return search._replace(stage=stage, waited=waited, descent=descent), chains, cost.plus(spent)


def _descend(lineariser: Lineariser, chain: Point, anchor: Array, descent: Descent) -> tuple[Point, Descent, Cost]:
    """Damped steps with one Jacobian. Each is corrected with the same gain, to follow a curved valley."""
    target = lineariser.target
    view, cost = lineariser.view(chain.position)
    _, matrix, spent = lineariser.at(chain.position, local_step(), view)
    # The weight starts where likelihood and prior are a match, which smooths away most local optima.
    matched = 2 * min(target.size, lineariser.rows) / jnp.sum(chain.residual**2)
    weight = jnp.minimum(1, jnp.maximum(matched, descent.weight))
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    svd = (left, jnp.sqrt(weight) * values, right)

    def objective(point: Point) -> Array:
        log_likelihood = point.log_density + jnp.sum(point.position**2) / 2
        return jnp.sum((point.position - anchor) ** 2) / 2 - weight * log_likelihood

    def towards(point: Point, base: Point, damping: Array | float) -> tuple[Array, Array]:
        pulls = jnp.sqrt(weight) * seen_through(view, _pulls(point, target.observed))
        return _newton(svd, pulls, point.position - anchor + damping * (point.position - base.position), 1 + damping)

    def attempt(_: Array, carry: tuple[Point, Array, Cost]) -> tuple[Point, Array, Cost]:
        base, damping, cost = carry

        def correct(_: Array, carry: tuple[Point, Point, Cost]) -> tuple[Point, Point, Cost]:
            latest, best, cost = carry
            step = latest.position + towards(latest, base, damping)[0] - base.position
            step *= jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max())
            step = jnp.where(latest.failed, (latest.position - base.position) / 3, step)
            trial = target.at(base.position + jnp.nan_to_num(step))
            return (
                trial,
                select(objective(trial) < objective(best), trial, best),
                cost.plus(Cost.of_running(trial)),
            )

        _, best, cost = jax.lax.fori_loop(0, 1 + _CORRECTIONS, correct, (base, base, cost))
        gained = objective(base) - objective(best) > 0.1 * towards(base, base, damping)[1] / 2
        return best, jnp.clip(jnp.where(gained, damping / 3, 1 + 8 * damping), 0, 1e15), cost

    best, damping, cost = jax.lax.fori_loop(
        0, _attempts(lineariser), attempt, (chain, descent.damping, cost.plus(spent))
    )
    informed = _informed(svd[1])
    # A chain that fits need not reach its optimum: the sampler will move it about by more than is left.
    fits = (jnp.sum(best.residual**2) < _chi_square_limit(target)) & (not target.problem.noise.inferred)
    gain = objective(chain) - objective(best)
    stalled = (weight == 1) & (gain < 0.3 + 0.02 * informed + fits * target.size**0.5 / 2)
    stalls = jnp.where(stalled, descent.stalls + 1, 0)
    near = (weight == 1) & (towards(chain, chain, 0.0)[1] < 1 + informed / 2)
    # The weight rises once little is left to gain at this one, or little could be gained.
    little = 1 + 0.1 * weight * jnp.sum(best.residual**2)
    slowed = (gain < little) | (towards(best, best, 0.0)[1] < little)
    return best, Descent(weight * jnp.where(slowed, 5, 1), damping, stalls, near | (stalls + fits >= 3)), cost
