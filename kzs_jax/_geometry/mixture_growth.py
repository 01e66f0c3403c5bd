"""Growing a mixture over a posterior of few parameters, until its proposals serve as draws.

A component starts as the posterior's local Gaussian, shortened wherever the valley curves away from it. From there the
valley is followed, component after component, until its mass gives out. Importance sampling then weighs and reshapes
the components, and adds more where the posterior most exceeds them (Raftery and Bao 2010).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp, softmax

from .._base.arrays import host_array, joined, select, take
from .._problem.model.target import Point
from ..moves._mixture import Mixture
from .mixture_em import Rows, Values, draw, em_step, log_density, nearest, proposal
from .model import Model

# Importance sampling fails beyond this many.
MOST_PARAMETERS = 20
# With the prior as one more component, moves are compiled for these sizes of mixture.
SIZES = (64, 320, 640, 1600)
# An axis is shortened until, this many sds out, the log density is within 1 of the Gaussian's on some side.
_REACH, _SHORTENINGS = 1.5, 6
# A valley is followed in strides of this many sds. A component within this squared distance of another adds nothing.
_STRIDE, _COVERED = 1.9, 2.0
# A valley is followed until a component holds this little of the mass. If components or runs give out first, it
# still counts as followed when all the last components together hold less than the second share.
_LOG_FAINT, _FADED = np.log(2e-5), 0.01
# A point earns a component if the posterior exceeds the mixture there by this factor.
# The mixture lacks it only beyond the second. Less is common between components, where the draws go too.
_EXCESS, _LACKED = 5.0, 10.0
# A round has 8 draws for each component and parameter, within these bounds.
_LEAST_DRAWS, _MOST_DRAWS = 256, 4096
# At this ESS per proposal, further rounds would cost more than they save. Below the second, its draws have
# yet to find the posterior, and cannot show what it lacks.
_GOOD_ENOUGH, _HOPELESS = 0.4, 0.01
# A first fit has this many rounds. A mixture that has grown is whole once it has not for the second number, and it
# gets the third number of extra ones to show that.
ROUNDS, _QUIET_ROUNDS, _EXTRA_ROUNDS = 4, 2, 20
# A round that follows growth is just large enough for this many effective draws to fall in as much again.
_DRAWS_IN_GROWTH = 100
# A round can close only a few gaps, so it has no more effective draws than this. Far fewer would miss thin tails.
_MOST_EFFECTIVE = 1500
# The walks that look for what the mixture lacks add this share to a round.
_WALKING_SHARE = 0.3


class _Candidates(NamedTuple):
    """Places for new components."""

    positions: Any
    ways: Any
    """From the component that each was reached from; zero if none."""
    modes: Any


class _Growth(NamedTuple):
    """Two shares of the mass for each round, since the first comes at once but overstates, most of all by a wall."""

    claimed: tuple[float, ...] = ()
    """By the round's new components, as Gaussians."""
    lacked: tuple[float, ...] = ()
    """By the mixture of the round before, as this round's draws show."""

    def after(self, claimed: float, lacked: float) -> "_Growth":
        return _Growth((*self.claimed, claimed), (*self.lacked, lacked))

    def draws_to_show(self, efficiency: float) -> float:
        """That the mixture is still growing. Large gaps show in few draws, and only the last, small ones take many."""
        share = min(self.claimed[-1:] + self.lacked[-1:], default=0)
        effective = min(_DRAWS_IN_GROWTH / max(share, _FADED), _MOST_EFFECTIVE)
        return max(_LEAST_DRAWS, effective / efficiency) if efficiency > _HOPELESS else np.inf

    @property
    def has_stopped(self) -> bool:
        # One heavy draw makes a round's lack, so several rounds' are pooled.
        return min(max(self.claimed[-_QUIET_ROUNDS:]), float(np.mean(self.lacked[-_QUIET_ROUNDS - 1 :]))) < _FADED


def along_valleys(model: Model, peaks: Rows) -> tuple[Mixture, bool]:
    """From the peaks. Also says whether every valley could be followed to its ends."""
    peaks = np.asarray(peaks, float)
    return _followed(model, None, _Candidates(peaks, 0 * peaks, np.arange(len(peaks))))


def at_peaks(model: Model, peaks: Rows) -> Mixture:
    """One component for each mode."""
    found, numbers = model.gaussians(peaks), np.arange(len(peaks))
    return Mixture._make((np.asarray(peaks, float), found.directions, found.sds, found.log_masses, numbers))


def round_size(mixture: Mixture) -> int:
    return int(np.clip(8 * mixture.centres.size, _LEAST_DRAWS, _MOST_DRAWS))


def improved(model: Model, mixture: Mixture, doubtful: Rows, rounds: int, random: Any) -> tuple[Mixture, bool, Rows]:
    """After `rounds` of importance sampling, fewer if they go well and more while the mixture is still growing.

    Also gives whether it stopped growing, and points to start chains from. The `doubtful` points, such as where
    chains have been, may earn components too.
    """
    known = model.run(doubtful)
    earlier: list[tuple[Rows, Values]] = []
    whole, growth, fitted, efficiency = False, _Growth(), None, 0.0
    for number in range(rounds + _EXTRA_ROUNDS):
        count = int(min(round_size(mixture), growth.draws_to_show(efficiency)))
        if earlier and model.budget.is_pressing(count):
            break
        flattened = proposal(mixture, 0.5)
        points = model.run(draw(flattened, random, count + -count % model.width))
        positions = np.asarray(points.position, float)
        earlier = [*earlier[-1:], (positions, _excess(flattened, points))]
        if not np.isfinite(earlier[-1][1]).any():
            break
        weights = softmax(earlier[-1][1])
        lacked = 1.0 if fitted is None else weights @ (_excess(fitted, points) > np.log(_LACKED))
        pooled, log_weights = joined(earlier)
        # A few huge weights would otherwise be all that the fit sees.
        log_weights = np.minimum(log_weights, logsumexp(log_weights) - np.log(len(pooled)) / 2)
        fitted = em_step(mixture, pooled, softmax(log_weights), logsumexp(log_weights) - np.log(len(pooled)))
        seen = joined([points, known]), _walked(model, fitted, points, random)
        places = joined([_candidates(fitted, some, model.width) for some in seen])
        mixture, followed = _followed(model, fitted, places, min((lacked, *growth.lacked)) < 5 * _FADED)
        # The ESS per proposal that the mixture itself would give.
        efficiency = 1 / (weights @ np.exp(np.minimum(_excess(fitted, points), 50)))
        growth = growth.after(_claimed(fitted, mixture), lacked) if efficiency > _HOPELESS else _Growth((1.0,), (1.0,))
        whole = followed and growth.has_stopped
        if not followed or (whole and (efficiency > _GOOD_ENOUGH or number + 1 >= rounds)):
            break
    positions, log_weights = earlier[-1]
    starts = positions[np.argsort(-(log_weights + random.gumbel(size=len(positions))))]
    return mixture, whole, starts


def _claimed(before: Mixture, after: Mixture) -> float:
    """The share of the mass that the added components hold and the others did not."""
    added = take(after, slice(len(before.modes), None))
    held, now = (log_density(mixture, added.centres) for mixture in (before, after))
    return float(softmax(after.log_weights)[len(before.modes) :] @ -np.expm1(held - now))


def _walked(model: Model, mixture: Mixture, points: Point, random: Any) -> Point:
    """Short walks from the least covered points, on the posterior times its excess over the mixture.

    Proposals seldom stray into what the mixture lacks, such as the neck of a funnel. These are drawn to it.
    """
    length = 6 + model.k
    batches = max(1, int(_WALKING_SHARE * len(points.position) / (length * model.width)))
    walkers = take(points, np.argsort(-_excess(mixture, points))[: batches * model.width])
    for _ in range(length):
        positions = np.asarray(walkers.position, float)
        own = nearest(mixture, positions)
        steps = 1.5 / model.k**0.5 * random.normal(size=positions.shape) * own.sds
        tried = model.run(positions + np.einsum("pr,prk->pk", steps, own.directions))
        before, after = (point.log_density + _excess(mixture, point) for point in (walkers, tried))
        walkers = select(after > before - random.exponential(size=len(positions)), tried, walkers)
    return walkers


def _excess(mixture: Mixture, points: Point) -> Values:
    """The log of the posterior's density over the mixture's."""
    return np.asarray(points.log_density) - log_density(mixture, points.position)


def covers(mixture: Mixture, points: Point) -> bool:
    """Whether none of these would earn a component."""
    return bool(np.all(_excess(mixture, points) < np.log(_EXCESS)))


def _candidates(mixture: Mixture, points: Point, most: int) -> _Candidates:
    """The points where the posterior most exceeds the mixture, none close to another."""
    excess = _excess(mixture, points)
    rows = np.argsort(-excess)[: min(8 * most, np.sum(excess > np.log(_EXCESS)))]
    positions = np.asarray(points.position[rows], float)
    parents = nearest(mixture, positions)
    chosen: list[int] = []
    for row in range(len(rows)):
        shaped = take(parents._replace(centres=host_array(positions)), chosen)
        if not chosen or (len(chosen) < most and shaped.squares(positions[[row]]).min() > 2 * positions.shape[1]):
            chosen.append(row)
    return take(_Candidates(positions, positions - parents.centres, parents.modes), chosen)


def _followed(
    model: Model, mixture: Mixture | None, places: _Candidates, is_nearly_whole: bool = False
) -> tuple[Mixture, bool]:
    """With components at the places, and along every valley that they turn out to lie in."""
    # A move's work grows as the components times k². Less room ends a hopeless fit sooner.
    first, frontier, room = True, 0, SIZES[3 if SIZES[3] * model.k**2 <= 2**17 else 1 + is_nearly_whole] - 1
    while len(places.modes):
        if mixture is not None and (len(mixture.modes) + len(places.modes) > room or model.is_pressed):
            return mixture, not first and softmax(mixture.log_weights)[len(mixture.modes) - frontier :].sum() < _FADED
        fresh, shortened = _components_at(model, places)
        onward = []
        for row, way in enumerate(places.ways):
            component = take(fresh, [row])
            if mixture is None:
                mixture = component
            elif component.log_weights[0] > logsumexp(mixture.log_weights) + _LOG_FAINT - 10 * (not way.any()):
                if not first and mixture.squares(component.centres).min() < _COVERED:
                    continue
                mixture = joined([mixture, component])
            else:
                continue
            strides: Any = (_STRIDE * component.sds[0, :, None] * component.directions[0])[shortened[row]]
            strides = np.concatenate([strides, -strides])
            # There is no need to go back.
            strides = strides[first | (strides @ way > -0.7 * np.linalg.norm(strides, axis=1) * np.linalg.norm(way))]
            onward.append(_Candidates(component.centres + strides, strides, np.repeat(component.modes, len(strides))))
        assert mixture is not None
        places, first, frontier = joined([take(places, slice(0)), *onward]), False, len(onward)
        if len(places.modes):
            places = take(places, mixture.squares(places.positions).min(axis=1) > _COVERED)
    assert mixture is not None
    return mixture, True


def _components_at(model: Model, places: _Candidates) -> tuple[Mixture, Bool[np.ndarray, "components k"]]:
    """Each on the valley's floor and no longer than the way that led to it. Also says which axes were halved."""
    local, (count, k) = model.gaussians(places.positions), places.positions.shape
    roots = np.zeros((count, k, k))
    # With fewer data than parameters, the prior alone holds the other directions.
    roots[:, : local.sds.shape[1]] = local.roots
    roots = np.concatenate([roots, np.broadcast_to(np.eye(k), roots.shape)], axis=1)
    lengths = np.sum(places.ways**2, axis=1, keepdims=True)
    holds = (places.ways / np.where(lengths > 0, lengths, 1))[:, None]

    def gaussian(firmness: float) -> tuple[Any, Any]:
        _, values, directions = np.linalg.svd(np.concatenate([roots, firmness * holds], axis=1), full_matrices=False)
        return directions, 1 / values

    # A Newton step that keeps the point's place along the way.
    directions, sds = gaussian(30)
    steps = np.einsum("pr,prk->pk", np.einsum("prk,pk->pr", directions, local.gradients) * sds**2, directions)
    moved = model.run(places.positions + steps)
    centres = select(moved.log_density > local.points.log_density, moved, local.points)
    directions, sds = gaussian(1)
    positions = np.asarray(centres.position, float)
    sds = _shortened(model, positions, np.asarray(centres.log_density), directions, sds)
    unheld = 1 / np.linalg.norm(np.einsum("pjk,prk->prj", roots, directions), axis=2)
    log_masses = centres.log_density + np.log(sds).sum(axis=1)
    return Mixture._make((positions, directions, sds, log_masses, places.modes)), sds < unheld / 2


def _shortened(
    model: Model, centres: Rows, heights: Values, directions: Any, sds: Any
) -> Float[np.ndarray, "components k"]:
    """A valley falls away on both sides of an axis. A skew, or a wall where the model fails, is left to the fit."""
    sds, (rows, axes) = sds.copy(), np.nonzero(np.isfinite(heights)[:, None] & (sds > 0))
    for _ in range(_SHORTENINGS):
        if not rows.size:
            break
        offsets = _REACH * sds[rows, axes, None] * directions[rows, axes]
        sides = model.run(np.concatenate([centres[rows] + offsets, centres[rows] - offsets])).log_density
        drops = heights[rows] - sides.reshape(2, -1).max(axis=0) - _REACH**2 / 2
        rows, axes, drops = take((rows, axes, drops), (drops > 1) & np.isfinite(drops))
        # The drop grows as the fourth power of the length.
        sds[rows, axes] *= np.clip((0.6 / drops) ** 0.25, 0.03, 0.85)
    return sds
