"""Laying patches over a posterior of few parameters, until proposals from them serve as draws.

A patch starts as the posterior's local Gaussian, shortened wherever the valley curves away from it. From such a
patch the valley is followed, patch after patch, until its mass gives out. Importance sampling then weighs and
reshapes the patches, and adds more where the posterior most exceeds them (Raftery and Bao 2010).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp, softmax

from .._base.arrays import select, take
from .._problem.model.target import Point
from .cover import Cover, Values
from .model import Model, Rows, joined
from .modes import Modes

MOST_PARAMETERS = 20
# With the prior as one more patch, a cover is compiled for this many, or for 5, 10 or 25 times as many. The last is
# too slow with more parameters than this. The one before is then for a cover that has lacked less than this share.
FEW_PATCHES, _SMALL, _NEARLY_WHOLE = 64, 9, 0.05
# An axis is shortened until, this many sds out, the density is within this much of the Gaussian's on some side.
_REACH, _TOLERATED_DROP, _SHORTENINGS = 1.5, 1.0, 6
# An axis that ends up below this share of the local Gaussian's lies along a valley, which is followed in strides of
# this many sds. A patch whose centre is within this squared distance of another adds nothing.
_SHORTENED, _STRIDE, _COVERED = 0.5, 1.9, 2.0
# A valley is followed until a patch holds this little of the mass. If patches or runs give out first, it
# still counts as followed when all the last patches together hold less than the second share.
_LOG_FAINT, _FADED = np.log(2e-5), 0.01
# A proposal takes the patches' masses to one of these powers, so that the light ones are tried too.
_LEARNING, DRAWING = 0.5, 0.8
# A point earns a patch if the posterior exceeds the cover there by this factor.
# The cover lacks it only beyond the second. Less is common between patches, where the draws go too.
_EXCESS, _LACKED = 5.0, 10.0
_DRAWS_PER_PATCH_AND_PARAMETER, _LEAST_DRAWS, _MOST_DRAWS = 8, 256, 4096
# At this ESS per proposal, further rounds would cost more than they save. Below the second, its draws have
# yet to find the posterior, and cannot show what it lacks.
_GOOD_ENOUGH, _HOPELESS = 0.4, 0.01
# A cover that has grown is whole once it has not for this many rounds. It gets this many extra ones to show that.
_QUIET_ROUNDS, _EXTRA_ROUNDS = 2, 20
# A round that follows growth is just large enough for this many effective draws to fall in as much again.
_DRAWS_IN_GROWTH = 100
# A scout takes this many steps, and one more for each parameter. All together they add this share to a round.
_SCOUTING_STEPS, _SCOUTING_SHARE = 6, 0.3


class _Leads(NamedTuple):
    """Places for new patches."""

    positions: Rows
    ways: Rows
    """From the patch that each was reached from; zero if none."""
    modes: Int[np.ndarray, " points"]


class _Growth(NamedTuple):
    """Two shares of the mass for each round, since the first comes at once but overstates, most of all by a wall."""

    claimed: tuple[float, ...] = ()
    """By the round's new patches, as Gaussians."""
    lacked: tuple[float, ...] = ()
    """By the cover of the round before, as this round's draws show."""

    def after(self, claimed: float, lacked: float) -> "_Growth":
        return _Growth((*self.claimed, claimed), (*self.lacked, lacked))

    def draws_to_show(self, efficiency: float) -> float:
        """That the cover is still growing. Large gaps show in few draws, and only the last, small ones take many."""
        share = min(self.claimed[-1], self.lacked[-1]) if efficiency > _HOPELESS else 0
        return max(_LEAST_DRAWS, _DRAWS_IN_GROWTH / (share * efficiency)) if share > _FADED else np.inf

    @property
    def has_stopped(self) -> bool:
        # One heavy draw makes a round's lack, so several rounds' are pooled.
        return min(max(self.claimed[-_QUIET_ROUNDS:]), float(np.mean(self.lacked[-_QUIET_ROUNDS - 1 :]))) < _FADED


def first_cover(model: Model, modes: Modes) -> tuple[Cover, bool]:
    """Also says whether every valley could be followed to its ends."""
    peaks = np.asarray(modes.peaks, float)
    return _followed(model, None, _Leads(peaks, 0 * peaks, np.arange(len(peaks))))


def gaussian_cover(model: Model, modes: Modes) -> Cover:
    """One patch for each mode."""
    shapes, peaks = model.shapes(modes.peaks), np.asarray(modes.peaks, float)
    return Cover(peaks, shapes.directions, shapes.sds, shapes.log_masses, np.arange(len(peaks)))


def round_size(cover: Cover) -> int:
    return int(np.clip(_DRAWS_PER_PATCH_AND_PARAMETER * cover.centres.size, _LEAST_DRAWS, _MOST_DRAWS))


def improved(model: Model, cover: Cover, doubtful: Rows, rounds: int, random: Any) -> tuple[Cover, bool, Rows]:
    """After `rounds` of importance sampling, fewer if they go well and more while the cover is still growing.

    Also gives whether it stopped growing, and points to start chains from. The `doubtful` points, such as where
    chains have been, may earn patches too.
    """
    known = model.run(doubtful)
    earlier: list[tuple[Rows, Values]] = []
    whole, growth, fitted, efficiency = False, _Growth(), None, 0.0
    for number in range(rounds + _EXTRA_ROUNDS):
        count = int(min(round_size(cover), growth.draws_to_show(efficiency)))
        if earlier and model.limits.is_pressing(int(model.spent.evaluations) + count):
            break
        proposal = cover.proposal(_LEARNING)
        points = model.run(proposal.draw(random, count + -count % model.width))
        positions = np.asarray(points.position, float)
        earlier = [*earlier[-1:], (positions, _excess(proposal, points))]
        if not np.isfinite(earlier[-1][1]).any():
            break
        weights = softmax(earlier[-1][1])
        lacked = 1.0 if fitted is None else weights @ (_excess(fitted, points) > np.log(_LACKED))
        pooled, log_weights = joined(earlier)
        # A few huge weights would otherwise be all that the fit sees.
        log_weights = np.minimum(log_weights, logsumexp(log_weights) - np.log(len(pooled)) / 2)
        fitted = cover.refitted(pooled, softmax(log_weights), logsumexp(log_weights) - np.log(len(pooled)))
        candidates, scouts = joined([points, known]), _scouts(model, fitted, points, random)
        leads = joined([_leads(fitted, some, model.width) for some in (candidates, scouts)])
        cover, followed = _followed(model, fitted, leads, min((lacked, *growth.lacked)) < _NEARLY_WHOLE)
        # The ESS per proposal that the cover itself would give.
        efficiency = 1 / (weights @ np.exp(np.minimum(_excess(fitted, points), 50)))
        growth = growth.after(_claimed(fitted, cover), lacked) if efficiency > _HOPELESS else _Growth((1.0,), (1.0,))
        whole = followed and growth.has_stopped
        if not followed or (whole and (efficiency > _GOOD_ENOUGH or number + 1 >= rounds)):
            break
    positions, log_weights = earlier[-1]
    starts = positions[np.argsort(-(log_weights + random.gumbel(size=len(positions))))]
    return cover, whole, starts


def _claimed(before: Cover, after: Cover) -> float:
    """The share of the mass that the added patches hold and the others did not."""
    added = take(after, slice(len(before.modes), None))
    held, now = (logsumexp(cover.log_densities(added.centres), axis=0) for cover in (before, after))
    return float(softmax(after.log_masses)[len(before.modes) :] @ -np.expm1(held - now))


def _scouts(model: Model, cover: Cover, points: Point, random: Any) -> Point:
    """Short walks from the least covered points, on the posterior times its excess over the cover.

    Proposals seldom stray into what the cover lacks, such as the neck of a funnel. These are drawn to it.
    """
    length = _SCOUTING_STEPS + model.k
    batches = max(1, int(_SCOUTING_SHARE * len(points.position) / (length * model.width)))
    scouts = take(points, np.argsort(-_excess(cover, points))[: batches * model.width])
    for _ in range(length):
        positions = np.asarray(scouts.position, float)
        patches = take(cover, cover.log_densities(positions).argmax(axis=0))
        steps = 1.5 / model.k**0.5 * random.normal(size=positions.shape) * patches.sds
        tried = model.run(positions + np.einsum("pr,prk->pk", steps, patches.directions))
        before, after = (point.log_density + _excess(cover, point) for point in (scouts, tried))
        scouts = select(after > before - random.exponential(size=len(positions)), tried, scouts)
    return scouts


def _excess(cover: Cover, points: Point) -> Values:
    """The log of the posterior's density over the cover's."""
    return points.log_density - logsumexp(cover.log_densities(np.asarray(points.position, float)), axis=0)


def _leads(cover: Cover, points: Point, most: int) -> _Leads:
    """The points where the posterior most exceeds the cover, none close to another."""
    excess = _excess(cover, points)
    rows = np.argsort(-excess)[: min(8 * most, np.sum(excess > np.log(_EXCESS)))]
    positions = np.asarray(points.position[rows], float)
    parents = take(cover, cover.log_densities(positions).argmax(axis=0))
    chosen: list[int] = []
    for row in range(len(rows)):
        shaped = take(parents._replace(centres=positions), chosen)
        if not chosen or (len(chosen) < most and shaped.squares(positions[[row]]).min() > 2 * positions.shape[1]):
            chosen.append(row)
    return take(_Leads(positions, positions - parents.centres, parents.modes), chosen)


def _followed(model: Model, cover: Cover | None, leads: _Leads, is_nearly_whole: bool = False) -> tuple[Cover, bool]:
    """With patches at the leads, and along every valley that they turn out to lie in."""
    first, frontier, room = True, 0, FEW_PATCHES * (25 if model.k <= _SMALL else 10 if is_nearly_whole else 5) - 1
    while len(leads.modes):
        if cover is not None and (len(cover.modes) + len(leads.modes) > room or model.is_pressed):
            return cover, not first and softmax(cover.log_masses)[len(cover.modes) - frontier :].sum() < _FADED
        fresh, shortened = _patches_at(model, leads)
        onward = []
        for row, way in enumerate(leads.ways):
            patch = take(fresh, [row])
            if cover is None:
                cover = patch
            elif patch.log_masses[0] > logsumexp(cover.log_masses) + _LOG_FAINT - 10 * (not way.any()):
                if not first and cover.squares(patch.centres).min() < _COVERED:
                    continue
                cover = joined([cover, patch])
            else:
                continue
            strides = (_STRIDE * patch.sds[0, :, None] * patch.directions[0])[shortened[row]]
            strides = np.concatenate([strides, -strides])
            # There is no need to go back.
            strides = strides[first | (strides @ way > -0.7 * np.linalg.norm(strides, axis=1) * np.linalg.norm(way))]
            onward.append(_Leads(patch.centres + strides, strides, np.repeat(patch.modes, len(strides))))
        assert cover is not None
        leads, first, frontier = joined([take(leads, slice(0)), *onward]), False, len(onward)
        if len(leads.modes):
            leads = take(leads, cover.squares(leads.positions).min(axis=0) > _COVERED)
    assert cover is not None
    return cover, True


def _patches_at(model: Model, leads: _Leads) -> tuple[Cover, Bool[np.ndarray, "patches k"]]:
    """Each on the valley's floor and no longer than the way that led to it. Also says which axes were shortened."""
    shapes, (count, k) = model.shapes(leads.positions), leads.positions.shape
    roots = np.zeros((count, k, k))
    # With fewer data than parameters, the prior alone holds the other directions.
    rank = shapes.sds.shape[1]
    roots[:, :rank] = np.sqrt(shapes.sds**-2 - 1)[..., None] * shapes.directions
    roots = np.concatenate([roots, np.broadcast_to(np.eye(k), roots.shape)], axis=1)
    lengths = np.sum(leads.ways**2, axis=1, keepdims=True)
    holds = (leads.ways / np.where(lengths > 0, lengths, 1))[:, None]

    def gaussian(firmness: float) -> tuple[Any, Any]:
        _, values, directions = np.linalg.svd(np.concatenate([roots, firmness * holds], axis=1), full_matrices=False)
        return directions, 1 / values

    # A Newton step that keeps the point's place along the way.
    directions, sds = gaussian(30)
    steps = np.einsum("pr,prk->pk", np.einsum("prk,pk->pr", directions, shapes.gradients) * sds**2, directions)
    moved = model.run(leads.positions + steps)
    centres = select(moved.log_density > shapes.points.log_density, moved, shapes.points)
    directions, sds = gaussian(1)
    positions = np.asarray(centres.position, float)
    sds = _shortened(model, positions, np.asarray(centres.log_density), directions, sds)
    unheld = 1 / np.linalg.norm(np.einsum("pjk,prk->prj", roots, directions), axis=2)
    log_masses = centres.log_density + np.log(sds).sum(axis=1)
    return Cover(positions, directions, sds, log_masses, leads.modes), sds < _SHORTENED * unheld


def _shortened(
    model: Model, centres: Rows, heights: Values, directions: Any, sds: Any
) -> Float[np.ndarray, "patches k"]:
    """A valley falls away on both sides of an axis. A skew, or a wall where the model fails, is left to the fit."""
    sds, (patches, axes) = sds.copy(), np.nonzero(np.isfinite(heights)[:, None] & (sds > 0))
    for _ in range(_SHORTENINGS):
        if not patches.size:
            break
        offsets = _REACH * sds[patches, axes, None] * directions[patches, axes]
        sides = model.run(np.concatenate([centres[patches] + offsets, centres[patches] - offsets])).log_density
        drops = heights[patches] - sides.reshape(2, -1).max(axis=0) - _REACH**2 / 2
        patches, axes, drops = take((patches, axes, drops), (drops > _TOLERATED_DROP) & np.isfinite(drops))
        # The drop grows as the fourth power of the length.
        sds[patches, axes] *= np.clip((0.6 * _TOLERATED_DROP / drops) ** 0.25, 0.03, 0.85)
    return sds
