"""The surrogate method: learn a stand-in from every run so far, tune moves on it, and draw by pools of its points."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import logsumexp

from .._base.arrays import host_array, int32, on_host, take
from .._engine.generations import Rows, Trace
from .._problem.target import Cost, Point
from .._samplers.stand_in import MOST_STEPS, StandIn, Walked, log_likelihoods, walk
from .._warmup.surrogate import Tangent, learned, straight
from ..moves._geometry import Chart
from ..moves._patches import Patches
from ..moves._pool import next_point, path_order, pool_draws
from .cover import Cover
from .covering import MOST_PARAMETERS
from .experience import Experience
from .model import CURVATURE_RANK, Model, joined, log_likelihood, metric_from

MOST_MODES = 8
# A mode's network is trained once it has this many runs, and two more for each parameter.
_LEAST_LESSONS = 30
# The proposals are widened until a perfect surrogate would lose about this share of its ESS.
_WIDENING_COST = 0.1
# A proposal is plainly wrong if its log ratio is this far below the mean ratio's, and so many usual errors further.
_PLAINLY_WRONG, _SCATTERS = 5.0, 3.5
_LARGEST_ERROR = 20.0
_TOLERATED_WRONG = 0.01
_ACCEPTANCE, _TUNING_ROUNDS, _TUNING_STEPS = 0.85, 3, 40
# A step sweeps until no parameter keeps more than this correlation, if that takes no more gradients than the second.
_CORRELATION, _MOST_GRADIENTS, _MOST_SWEEPS = 0.03, 400, 100


class Showing(NamedTuple):
    """How the present surrogate has done at its own proposals."""

    proposals: Float[np.ndarray, ""]
    errors: Float[np.ndarray, ""]
    wrong: Float[np.ndarray, ""]
    log_sums: Float[np.ndarray, " 2"]
    """Of the ratios, and of their squares."""
    taught: Int[np.ndarray, ""]
    """The runs that it was learned from."""

    @property
    def divergence(self) -> float:
        """Kullback and Leibler's, from the posterior. It is half the variance of a small error in the log density."""
        return float(self.errors / self.proposals) if self.proposals else _LARGEST_ERROR

    @property
    def loss(self) -> float:
        """In the log of the ESS per run. While it is large the divergence shows it, and later the ratios' spread."""
        spread = np.log(self.proposals) + self.log_sums[1] - 2 * self.log_sums[0] if self.proposals else 0
        return max(2 * self.divergence, float(spread))

    @property
    def wrong_share(self) -> float:
        return float(self.wrong / self.proposals) if self.proposals else 1.0

    @property
    def is_wrong(self) -> bool:
        """A valley that it puts in the wrong place leaves the true one unvisited, and no ratio shows that."""
        return self.wrong_share > _TOLERATED_WRONG


class Apprentice(NamedTuple):
    experience: Experience
    stand_in: StandIn
    showing: Showing
    best: Float[np.ndarray, " 2"]
    """The least divergence of the earlier surrogates, and the least loss in their draws."""
    stalls: Int[np.ndarray, ""]
    """How many in a row have failed to lower either."""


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
    surrogates = _stacked([straight(take(experience.tangents, mode)) for mode in range(len(peaks))])
    levels, power = experience.levels - experience.levels.max(), 1 - (2 * _WIDENING_COST / max(informed, 2)) ** 0.5
    stand_in = StandIn._make((surrogates, levels, patches, power, 0.5, int32(1), experience.chart, None))
    if experience.chart.flat.size and model.k <= MOST_PARAMETERS:
        stand_in = stand_in._replace(charted=patches._replace(centres=host_array(experience.tangents.peak)))
    return Apprentice(experience, stand_in, _fresh_showing(0), np.full(2, np.inf), np.asarray(0))


def _fresh_showing(taught: int) -> Showing:
    return Showing(*map(np.asarray, (0.0, 0.0, 0.0, [-np.inf] * 2, taught)))


def _stacked(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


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

    stand_in = stand_in._replace(surrogates=_stacked([surrogate(mode) for mode in range(len(stand_in.levels))]))
    stand_in = _tuned(model, _typed(stand_in, model.dtype), np.asarray(chains.position), random)
    # Tuning may have missed what held the chains back in the last trials.
    stand_in = stand_in._replace(sweeps=int32(min(int(stand_in.sweeps) << int(apprentice.stalls), _MOST_SWEEPS)))
    return apprentice._replace(stand_in=stand_in, showing=_fresh_showing(len(experience.modes)))


def _typed(stand_in: StandIn, dtype: Any) -> StandIn:
    types = {"f": dtype, "i": np.int32, "b": bool}
    return jax.tree.map(lambda leaf: np.asarray(leaf, types[np.asarray(leaf).dtype.kind]), stand_in)


def _step(stand_in: StandIn, positions: Any, random: np.random.Generator) -> Walked:
    return on_host(walk(stand_in, random.integers(2**32, size=2, dtype=np.uint32), positions))


def _tuned(model: Model, stand_in: StandIn, positions: Any, random: np.random.Generator) -> StandIn:
    """The step size, each mode's metric, and the sweeps in a step."""
    stand_in = stand_in._replace(sweeps=int32(1))
    for number in range(_TUNING_ROUNDS):
        steps, held = [], jax.device_put(stand_in)
        for age in range(_TUNING_STEPS):
            steps.append(walked := _step(held._replace(step_size=stand_in.step_size), positions, random))
            size = stand_in.step_size * np.exp(2 * (walked.probability - _ACCEPTANCE) / (1 + age) ** 0.6)
            positions = walked.points.position
            stand_in = stand_in._replace(step_size=host_array(np.clip(size, 1e-3, 1.5), model.dtype))
        visited = np.stack([walked.points.position for walked in steps[_TUNING_STEPS // 4 :]]).astype(float)
        if number + 1 < _TUNING_ROUNDS:
            gradients = np.concatenate([walked.gradients for walked in steps[_TUNING_STEPS // 4 :]])
            patches = _matched(stand_in.patches, visited.reshape(-1, model.k), gradients.astype(float))
            stand_in = stand_in._replace(patches=patches, charted=_charted(stand_in, visited.reshape(-1, model.k)))
            stand_in = _typed(stand_in, model.dtype)
    return stand_in._replace(sweeps=int32(_sweeps(visited, float(stand_in.step_size))))


def modes_of(patches: Patches, positions: Any) -> Int[np.ndarray, " points"]:
    return Cover._make(patches).modes_of(np.asarray(positions, float))


def _matched(patches: Patches, positions: Any, gradients: Any) -> Patches:
    modes, k = modes_of(patches, positions), positions.shape[1]
    centres, directions, sds = (np.array(leaf, float) for leaf in patches[:3])
    for mode in range(len(centres)):
        if (own := modes == mode).sum() > 10:
            centres[mode] = positions[own].mean(axis=0)
        if k <= CURVATURE_RANK and len(np.unique(positions[own, 0])) > 10 + 2 * k:
            slopes = gradients[own] - gradients[own].mean(axis=0)
            directions[mode], sds[mode] = metric_from(positions[own] - centres[mode], slopes)
    return Patches._make((centres, directions, sds, *patches[3:]))


def _charted(stand_in: StandIn, positions: Any) -> Patches | None:
    if stand_in.charted is None:
        return None
    modes, places = modes_of(stand_in.patches, positions), stand_in.chart.entered(positions)[0]
    centres, directions, sds = (np.array(leaf, float) for leaf in stand_in.charted[:3])
    for mode in range(len(centres)):
        if len(np.unique((own := places[modes == mode])[:, 0])) > 10 + 2 * places.shape[1]:
            centres[mode] = own.mean(axis=0)
            _, spreads, directions[mode] = np.linalg.svd(own - centres[mode], full_matrices=False)
            sds[mode] = np.maximum(spreads, 1e-12) / len(own) ** 0.5
    return Patches._make((centres, directions, sds, *stand_in.charted[3:]))


def _sweeps(visited: Float[np.ndarray, "steps chains k"], step_size: float) -> int:
    squares = (visited - visited.mean(axis=(0, 1))) ** 2
    series = np.concatenate([visited, squares], axis=2)
    kept = 1 - np.mean(np.diff(series, axis=0) ** 2, axis=(0, 1)) / (2 * series.var(axis=(0, 1)) + 1e-300)
    wanted = np.log(_CORRELATION) / np.log(np.clip(kept.max(), _CORRELATION, 0.999))
    return int(np.clip(np.ceil(wanted), 1, _MOST_GRADIENTS // min(np.ceil(2 / step_size), MOST_STEPS)))


def draw(
    model: Model, apprentice: Apprentice, chains: Point, count: int, random: np.random.Generator
) -> tuple[Apprentice, Point, Rows]:
    """`count` draws for each chain, from as many runs of the model, which all go at once."""
    stand_in, width = jax.device_put(apprentice.stand_in), len(chains.position)
    turns, positions, steps = random.integers(count + 1, size=width), chains.position, []
    for number in range(count):
        steps.append(_step(stand_in, np.where((turns == number)[:, None], chains.position, positions), random))
        positions = steps[-1].points.position
    runs = model.run(np.concatenate([walked.points.position for walked in steps]))
    cheap = np.stack([log_likelihoods(stand_in, row) for row in (chains.position, *(w.points.position for w in steps))])
    points = joined([_without_residuals(chains), _without_residuals(runs)])
    true = (log_likelihood(points) - apprentice.experience.levels.max()).reshape(cheap.shape)
    log_ratios = true - float(stand_in.power) * cheap

    # Rows of `points`, in each chain's path.
    paths = path_order(turns, count) * width + np.arange(width)[:, None]
    drawn = np.stack([path[pool_draws(log_ratios.ravel()[path], random)] for path in paths], axis=1)
    onward = np.array([path[next_point(log_ratios.ravel()[path], random)] for path in paths])
    chains = joined([take(chains, [row]) if row < width else take(runs, [row - width]) for row in onward])

    kept, counts = take(points, drawn), np.zeros(count, np.int32)
    moved = drawn != np.concatenate([np.arange(width)[None], drawn[:-1]])
    diverged = np.stack([walked.diverged for walked in steps])
    trace = Trace._make((counts, moved, diverged, Cost._make([counts] * 3), kept.misfit, kept.log_density))
    modes = modes_of(apprentice.stand_in.patches, runs.position)
    showing = _shown(apprentice.showing, (true - cheap)[1:].ravel(), log_ratios[1:].ravel())
    experience = apprentice.experience.after(runs, modes, float(np.median(chains.log_density)))
    return apprentice._replace(experience=experience, showing=showing), chains, Rows(trace, kept.position)


def _without_residuals(points: Point) -> Point:
    return points._replace(residual=points.residual[:, :0], log_scale=points.log_scale[:, :0])


def _shown(showing: Showing, errors: Float[Array, " proposals"], log_ratios: Float[Array, " proposals"]) -> Showing:
    """Failed runs are no fault of the surrogate's. The others count as if the proposals had not been widened."""
    if not (sound := np.isfinite(errors)).any():
        return showing
    log_sums = np.logaddexp(showing.log_sums, logsumexp(np.outer([1, 2], log_ratios[sound]), axis=1))
    errors, log_weights = errors[sound], log_ratios[sound] - errors[sound]
    weights = sound.sum() * np.exp(log_weights - logsumexp(log_weights))
    shortfalls = logsumexp(errors, b=weights / weights.sum()) - errors
    scatter = min(_SCATTERS * np.median(np.abs(errors - np.median(errors))), _PLAINLY_WRONG)
    wrong = shortfalls > _PLAINLY_WRONG + scatter
    sums = (weights.sum(), weights @ np.minimum(shortfalls, _LARGEST_ERROR), weights @ wrong)
    totals = (np.asarray(old + new) for old, new in zip(showing[:3], sums, strict=True))
    return Showing._make((*totals, log_sums, showing.taught))
