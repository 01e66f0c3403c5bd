"""A round of the search in which each chain takes Levenberg-Marquardt steps with a Jacobian of its own."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import numpy_for, padded, select
from .._base.compiling import quick
from .._base.control import times
from .._problem.model.target import Batched, Cost, Point, Positions
from .jacobians import View, seen_through
from .linearise import Lineariser
from .newton import Gain, Slopes, chi_square_limit, pulls

# An attempt is a step and two corrections with the same gain, which bring it back into a curved valley.
_TRIALS_PER_ATTEMPT = 3
_DEAR_PASSES = 32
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
    slopes: Slopes
    """Of the weighted residuals."""

    def at(self, point: Point) -> Array:
        log_likelihood = point.log_density + jnp.sum(point.position**2) / 2
        return jnp.sum((point.position - self.anchor) ** 2) / 2 - self.weight * log_likelihood

    def step(self, data: "_Data", point: Point, base: Point, gain: Gain) -> tuple[Array, Array]:
        """From `point`, damped towards `base`, with its squared length."""
        rows = jnp.sqrt(self.weight) * seen_through(data.view, pulls(point, data.observed))
        offset = point.position - self.anchor + (gain.root**2 - 1) * (point.position - base.position)
        return gain.step(rows, offset)


class _Data(NamedTuple):
    observed: Bool[Array, " n"]
    view: View


class _Attempt(NamedTuple):
    base: Point
    best: Point
    damping: Float[Array, "*chains"]
    next_damping: Float[Array, "*chains"]
    """For another attempt, if this one ends here."""
    trial: Float[Array, "*chains k"]


def trials(lineariser: Lineariser) -> int:
    """Of each chain in a round."""
    return _TRIALS_PER_ATTEMPT * _attempts(lineariser)


def _attempts(lineariser: Lineariser) -> int:
    """The dearer a Jacobian, the more attempts it should serve."""
    return 2 if lineariser.passes < _DEAR_PASSES else 4


def own_round(
    evaluate: Batched,
    lineariser: Lineariser,
    observed: Bool[Array, " n"],
    view: View,
    difference: Float[Array, ""],
    chains: Point,
    anchors: Positions,
    descent: Descent,
    distinct: int | None = None,
) -> tuple[Point, Descent, Cost]:
    """Chains after the first `distinct` are copies of the last of those, and share its Jacobian."""
    data, xp = _Data(observed, view), numpy_for(chains)
    lines = lineariser.at(chains.position[:distinct], xp.full_like(chains.log_density, difference)[:distinct], view)
    objectives = _objectives(chains, anchors, descent, padded(lines.matrices, len(anchors)))

    def attempt(_: Array, carry: tuple[Point, Array, Cost]) -> tuple[Point, Array, Cost]:
        bases, damping, cost = carry
        correct = partial(_corrected, data, objectives, _gains(objectives, damping))

        def try_one(_: Array, carry: tuple[_Attempt, Cost]) -> tuple[_Attempt, Cost]:
            tried = evaluate(carry[0].trial)
            return correct(carry[0], tried), carry[1].plus(Cost.of_running(tried))

        begun = correct(_Attempt(bases, bases, damping, damping, bases.position), bases)
        attempts, cost = times(_TRIALS_PER_ATTEMPT, try_one, (begun, cost))
        return attempts.best, attempts.next_damping, cost

    after, damping, cost = times(_attempts(lineariser), attempt, (chains, descent.damping, lines.cost))
    undamped = _gains(objectives, xp.zeros_like(damping))
    return after, _progress(data, objectives, undamped, chains, after, descent._replace(damping=damping)), cost


@quick
def _objectives(chains: Point, anchors: Positions, descent: Descent, matrices: Array) -> _Objective:
    # The weight starts where likelihood and prior are a match, which smooths away most local optima.
    rows = chains.residual.shape[1] + chains.log_scale.shape[1]
    matched = 2 * min(anchors.shape[1], rows) / jnp.sum(chains.residual**2, axis=1)
    weights = jnp.minimum(1, jnp.maximum(matched, descent.weight))
    return _Objective(weights, anchors, jax.vmap(Slopes.of)(jnp.sqrt(weights)[:, None, None] * matrices))


@quick
def _gains(objectives: _Objective, damping: Array) -> Gain:
    return jax.vmap(Slopes.gain)(objectives.slopes, 1 + damping)


def _trial(data: _Data, objective: _Objective, latest: Point, base: Point, gain: Gain) -> Array:
    step = latest.position + objective.step(data, latest, base, gain)[0] - base.position
    step *= jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max())
    step = jnp.where(latest.failed, (latest.position - base.position) / 3, step)
    return base.position + jnp.nan_to_num(step)


@quick
def _corrected(data: _Data, objectives: _Objective, gains: Gain, attempts: _Attempt, tried: Point) -> _Attempt:
    """With the next trial, which corrects the one that was `tried`."""

    def one(objective: _Objective, gain: Gain, attempt: _Attempt, latest: Point) -> _Attempt:
        base, best, damping, *_ = attempt
        best = select(objective.at(latest) < objective.at(best), latest, best)
        promised = objective.step(data, base, base, gain)[1] / 2
        trusted = objective.at(base) - objective.at(best) > _TRUSTED_GAIN * promised
        adjusted = jnp.clip(jnp.where(trusted, damping / 3, 1 + 8 * damping), 0, 1e15)
        return _Attempt(base, best, damping, adjusted, _trial(data, objective, latest, base, gain))

    return jax.vmap(one)(objectives, gains, attempts, tried)


@quick
def _progress(
    data: _Data, objectives: _Objective, gains: Gain, chains: Point, moved: Point, descent: Descent
) -> Descent:
    def one(objective: _Objective, undamped: Gain, before: Point, after: Point, descent: Descent) -> Descent:
        weight, informed, stalls = objective.weight, undamped.informed(len(after.position)), descent.stalls
        gain, squares = objective.at(before) - objective.at(after), jnp.sum(after.residual**2)
        # A chain that fits need not reach its optimum: the sampler will move it about by more than is left.
        fits = (squares < chi_square_limit(data.observed)) & (not after.log_scale.size)
        negligible = _STALLED_GAIN + _STALLED_GAIN_EACH * informed + fits * len(after.position) ** 0.5 / 2
        stalls = jnp.where((weight == 1) & (gain < negligible), stalls + 1, 0)
        near = (weight == 1) & (objective.step(data, before, before, undamped)[1] < 1 + informed / 2)
        left = jnp.minimum(gain, objective.step(data, after, after, undamped)[1])
        rise = jnp.where(left < 1 + _LITTLE_LEFT * weight * squares, _WEIGHT_RISE, 1)
        return Descent(weight * rise, descent.damping, stalls, near | (stalls + fits >= _MOST_STALLS))

    return jax.vmap(one)(objectives, gains, chains, moved, descent)
