"""The surrogate method: learn a stand-in from every run so far, tune moves on it, and draw by pools of its points."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import host_array, in_groups, int32, on_host, padded, stacked, take
from .._engine.generations import Rows, Trace
from .._problem.model.target import Cost, Point
from .._samplers.stand_in import StandIn, log_likelihoods
from .._warmup.surrogate import Tangent, learned, straight
from ..moves._geometry import Chart
from ..moves._patches import Patches
from ..moves._pool import next_point, path_order, pool_draws
from .cover import Cover
from .covering import MOST_PARAMETERS
from .experience import Experience
from .model import CURVATURE_RANK, Model, joined, log_likelihood
from .model import Rows as Positions
from .rehearsal import modes_of, scouts, step, tuned
from .showing import Showing, shown

MOST_MODES = 8
# A mode's network is trained once it has this many runs, and two more for each parameter.
_LEAST_LESSONS = 30
# The proposals are widened until a perfect surrogate would lose about this share of its ESS.
_WIDENING_COST = 0.1
_MOST_SWEEPS = 100


class Apprentice(NamedTuple):
    experience: Experience
    stand_in: StandIn
    showing: Showing
    best: Float[np.ndarray, " 2"]
    """The least divergence of the earlier surrogates, and the least loss in their draws."""
    stalls: Int[np.ndarray, ""]
    """How many in a row have failed to lower either."""
    scouts: Positions
    """Points that are still to be run, beside the present surrogate's first proposals."""
    unused: Rows | None = None
    """The draws of the last pool that have not been asked for yet."""

    def first_draws(self, count: int) -> tuple["Apprentice", Rows]:
        """Up to `count` of the unused ones, and what is left."""
        assert self.unused is not None
        rest = take(self.unused, slice(count, None)) if count < len(self.unused.positions) else None
        return self._replace(unused=rest), take(self.unused, slice(count))


def first_apprentice(model: Model, cover: Cover, peaks: Any) -> Apprentice:
    """With the tangent at each peak for its surrogate. `cover` has a patch for each."""
    experience = Experience.at(model.lines(peaks), Chart(on_host(model.target.uniform)))
    directions, sds = cover.directions, cover.sds
    if model.k <= CURVATURE_RANK:
        directions = np.stack([np.linalg.svd(rows)[2] for rows in directions])
        directions[:, : sds.shape[1]] = cover.directions
        sds = np.pad(sds, ((0, 0), (0, model.k - sds.shape[1])), constant_values=1)
    patches = Patches._make(cover._replace(directions=directions, sds=sds).proposal(0.5, with_prior=False))
    informed = max(float(np.sum(1 - sds**2, axis=1).max()), 1)
    surrogates = stacked([straight(take(experience.tangents, mode)) for mode in range(len(peaks))])
    levels, power = experience.levels - experience.levels.max(), 1 - (2 * _WIDENING_COST / max(informed, 2)) ** 0.5
    stand_in = StandIn._make((surrogates, levels, patches, power, 0.5, int32(1), experience.chart, None, None))
    if experience.chart.flat.size and model.k <= MOST_PARAMETERS:
        stand_in = stand_in._replace(charted=patches._replace(centres=host_array(experience.tangents.peak)))
    return Apprentice(experience, stand_in, Showing.fresh(0), np.full(2, np.inf), np.asarray(0), peaks[:0])


def refitted(model: Model, apprentice: Apprentice, chains: Point, random: np.random.Generator) -> Apprentice:
    experience, stand_in = apprentice.experience, apprentice.stand_in

    def surrogate(mode: int) -> Any:
        tangent: Tangent = take(experience.tangents, mode)
        lessons = experience.lessons(mode)
        return (
            learned(tangent, lessons, random)
            if len(lessons.weights) > _LEAST_LESSONS + 2 * model.k
            else straight(tangent)
        )

    stand_in = stand_in._replace(surrogates=stacked([surrogate(mode) for mode in range(len(stand_in.levels))]))
    stand_in, visited = tuned(stand_in, np.asarray(chains.position), random)
    ahead = scouts(stand_in, visited, len(chains.position), random)
    # Tuning may have missed what held the chains back in the last trials.
    stand_in = stand_in._replace(sweeps=int32(min(int(stand_in.sweeps) << int(apprentice.stalls), _MOST_SWEEPS)))
    showing = Showing.fresh(len(experience.modes))
    return apprentice._replace(stand_in=stand_in, showing=showing, scouts=ahead, unused=None)


def draw(
    model: Model, apprentice: Apprentice, chains: Point, count: int, random: np.random.Generator
) -> tuple[Apprentice, Point, Rows]:
    """`count` draws for each chain, from as many runs of the model, which all go at once."""
    stand_in, width, ahead = jax.device_put(apprentice.stand_in), len(chains.position), apprentice.scouts
    turns, positions, steps = random.integers(count + 1, size=width), chains.position, []
    for number in range(count):
        steps.append(step(stand_in, np.where((turns == number)[:, None], chains.position, positions), random))
        positions = steps[-1].points.position
    runs = model.run(np.concatenate([*(walked.points.position for walked in steps), ahead]))
    points, end = joined([_without_residuals(chains), _without_residuals(runs)]), (count + 1) * width
    groups = in_groups(padded(points.position, width), width)
    cheap = np.concatenate([log_likelihoods(stand_in, group) for group in groups])[: len(points.position)]
    errors = log_likelihood(points) - apprentice.experience.levels.max() - cheap
    log_ratios = errors + (1 - float(stand_in.power)) * cheap

    # Rows of `points`, in each chain's path.
    paths = path_order(turns, count) * width + np.arange(width)[:, None]
    drawn = np.stack([path[pool_draws(log_ratios[path], random)] for path in paths], axis=1)
    onward = np.array([path[next_point(log_ratios[path], random)] for path in paths])
    chains = joined([take(chains, [row]) if row < width else take(runs, [row - width]) for row in onward])

    kept, counts = take(points, drawn), np.zeros(count, np.int32)
    moved = drawn != np.concatenate([np.arange(width)[None], drawn[:-1]])
    diverged = np.stack([walked.diverged for walked in steps])
    trace = Trace._make((counts, moved, diverged, Cost._make([counts] * 3), kept.misfit, kept.log_density))
    modes = modes_of(apprentice.stand_in.patches, runs.position)
    showing = shown(apprentice.showing, errors[width:end], log_ratios[width:end], errors[end:])
    experience = apprentice.experience.after(runs, modes, float(np.median(chains.log_density)))
    apprentice = apprentice._replace(experience=experience, showing=showing, scouts=ahead[:0])
    return apprentice, chains, Rows(trace, kept.position)


def _without_residuals(points: Point) -> Point:
    return points._replace(residual=points.residual[:, :0], log_scale=points.log_scale[:, :0])
