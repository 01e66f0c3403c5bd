"""A round of the search in which each chain takes Levenberg-Marquardt steps with a Jacobian of its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import numpy_for, select
from .._base.compiling import quick
from .._base.control import times
from .._problem.target import Batched, Cost, Point, Positions
from .jacobians import BATCH, View, seen_through
from .linearise import Lineariser
from .newton import Gain, chi_square_limit, pulls

# An attempt is a step and two corrections with the same gain, which bring it back into a curved valley.
_TRIALS_PER_ATTEMPT = 3
# In prior sds, in any coordinate. A longer step lands where the prior has no mass.
_LONGEST_STEP = 1.5
# An attempt that gains this share of what the linearisation promised earns less damping.
_TRUSTED_GAIN = 0.1
# The likelihood's weight rises by this factor once less than this share of the weighted squares is left to gain.
_WEIGHT_RISE, _LITTLE_LEFT = 5, 0.1
# A round has stalled if it gains less log density than this, plus this for each informed direction.
_STALLED_GAIN, _STALLED_GAIN_EACH = 0.3, 0.02
_MOST_STALLS = 3


class Descent(NamedTuple):
    """Each chain's settings."""

    weight: Float[Array, "*chains"]
    """The least weight of the likelihood in the next round. It rises to 1 as the fit improves."""
    damping: Float[Array, "*chains"]
    stalls: Int[Array, "*chains"]
    settled: Bool[Array, "*chains"]

    @staticmethod
    def starting_at(chains: Point) -> "Descent":
        zeros = numpy_for(chains).zeros_like(chains.log_density)
        return Descent(zeros, zeros + 1, zeros.astype("int32"), zeros.astype(bool))


class _Objective(NamedTuple):
    """One chain's weighted negative log likelihood, plus half its squared distance from its anchor."""

    weight: Float[Array, "*chains"]
    anchor: Float[Array, "*chains k"]
    gain: Gain

    def at(self, point: Point) -> Array:
        log_likelihood = point.log_density + jnp.sum(point.position**2) / 2
        return jnp.sum((point.position - self.anchor) ** 2) / 2 - self.weight * log_likelihood

    def step(self, data: "_Data", point: Point, base: Point, damping: Array | float) -> tuple[Array, Array]:
        """From `point`, damped towards `base`, with its squared length."""
        rows = jnp.sqrt(self.weight) * seen_through(data.view, pulls(point, data.observed))
        offset = point.position - self.anchor + damping * (point.position - base.position)
        return self.gain.step(rows, offset, 1 + damping)


class _Data(NamedTuple):
    observed: Bool[Array, " n"]
    view: View


class _Attempt(NamedTuple):
    base: Point
    best: Point
    damping: Float[Array, "*chains"]
    trial: Float[Array, "*chains k"]


def trials(lineariser: Lineariser) -> int:
    """Of each chain in a round. The dearer a Jacobian, the more attempts it should serve."""
    return _TRIALS_PER_ATTEMPT * (2 if lineariser.passes < BATCH else 4)


def own_round(
    evaluate: Batched,
    lineariser: Lineariser,
    observed: Bool[Array, " n"],
    view: View,
    difference: Float[Array, ""],
    chains: Point,
    anchors: Positions,
    descent: Descent,
) -> tuple[Point, Descent, Cost]:
    data, xp = _Data(observed, view), numpy_for(chains)
    lines = lineariser.at(chains.position, xp.full_like(chains.log_density, difference), view)
    objectives, attempts = _first_trials(data, chains, anchors, descent, lines.matrices)

    def try_one(number: Array, carry: tuple[_Attempt, Cost]) -> tuple[_Attempt, Cost]:
        tried = evaluate(carry[0].trial)
        ends = (number + 1) % _TRIALS_PER_ATTEMPT == 0
        return _next_trials(data, objectives, carry[0], tried, ends), carry[1].plus(Cost.of_running(tried))

    attempts, cost = times(trials(lineariser), try_one, (attempts, lines.cost))
    return attempts.best, _progress(data, objectives, chains, attempts, descent.stalls), cost


@quick
def _first_trials(
    data: _Data, chains: Point, anchors: Positions, descent: Descent, matrices: Array
) -> tuple[_Objective, _Attempt]:
    def one(chain: Point, anchor: Array, descent: Descent, matrix: Array) -> tuple[_Objective, _Attempt]:
        # The weight starts where likelihood and prior are a match, which smooths away most local optima.
        matched = 2 * min(len(anchor), chain.residual.size + chain.log_scale.size) / jnp.sum(chain.residual**2)
        weight, gain = jnp.minimum(1, jnp.maximum(matched, descent.weight)), Gain.of(matrix)
        objective = _Objective(weight, anchor, gain._replace(values=jnp.sqrt(weight) * gain.values))
        trial = _trial(data, objective, chain, chain, descent.damping)
        return objective, _Attempt(chain, chain, descent.damping, trial)

    return jax.vmap(one)(chains, anchors, descent, matrices)


def _trial(data: _Data, objective: _Objective, latest: Point, base: Point, damping: Array) -> Array:
    step = latest.position + objective.step(data, latest, base, damping)[0] - base.position
    step *= jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max())
    step = jnp.where(latest.failed, (latest.position - base.position) / 3, step)
    return base.position + jnp.nan_to_num(step)


@quick
def _next_trials(data: _Data, objectives: _Objective, attempts: _Attempt, tried: Point, ends: Array) -> _Attempt:
    """Correct the latest trial, or if the attempt `ends`, begin another from its best point."""

    def one(objective: _Objective, attempt: _Attempt, latest: Point) -> _Attempt:
        base, best, damping, _ = attempt
        best = select(objective.at(latest) < objective.at(best), latest, best)
        promised = objective.step(data, base, base, damping)[1] / 2
        trusted = objective.at(base) - objective.at(best) > _TRUSTED_GAIN * promised
        adjusted = jnp.clip(jnp.where(trusted, damping / 3, 1 + 8 * damping), 0, 1e15)
        base, latest, damping = select(ends, (best, best, adjusted), (base, latest, damping))
        return _Attempt(base, best, damping, _trial(data, objective, latest, base, damping))

    return jax.vmap(one)(objectives, attempts, tried)


@quick
def _progress(data: _Data, objectives: _Objective, chains: Point, attempts: _Attempt, stalls: Array) -> Descent:
    def one(objective: _Objective, before: Point, attempt: _Attempt, stalls: Array) -> Descent:
        weight, informed, after = objective.weight, objective.gain.informed, attempt.best
        gain, squares = objective.at(before) - objective.at(after), jnp.sum(after.residual**2)
        # A chain that fits need not reach its optimum: the sampler will move it about by more than is left.
        fits = (squares < chi_square_limit(data.observed)) & (not after.log_scale.size)
        negligible = _STALLED_GAIN + _STALLED_GAIN_EACH * informed + fits * len(after.position) ** 0.5 / 2
        stalls = jnp.where((weight == 1) & (gain < negligible), stalls + 1, 0)
        near = (weight == 1) & (objective.step(data, before, before, 0.0)[1] < 1 + informed / 2)
        left = jnp.minimum(gain, objective.step(data, after, after, 0.0)[1])
        rise = jnp.where(left < 1 + _LITTLE_LEFT * weight * squares, _WEIGHT_RISE, 1)
        return Descent(weight * rise, attempt.damping, stalls, near | (stalls + fits >= _MOST_STALLS))

    return jax.vmap(one)(objectives, chains, attempts, stalls)
