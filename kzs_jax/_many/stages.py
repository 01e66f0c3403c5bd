"""The three stages of a data set: search, fit and draw. Each keeps its shapes, and leaves what comes next to the host.

A search after the first is the check for lost modes. Its starts are fresh, and only its ends meet the mixture.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import host_zeros, matmul, put_row, select, take
from .._base.keys import KeyWords
from .._base.random import Bits, as_normal, pick, random_bits, unit_interval
from .._geometry.mixture_em import typed
from .._geometry.mixture_growth import MOST_PARAMETERS
from .._methods.mixture_moves import MixtureMoves, Tuning
from .._methods.protocol import Kernel
from .._problem.model.target import Cost, Point
from ..moves._mixture import Mixture
from . import descents, mixtures
from .descents import Descents, Probed
from .passes import Request, Runner
from .spread import POWERS, Spread

CHAINS, GENERATIONS = 8, 64
# The points of a search's scatter, and of a round of importance sampling.
POINTS, _ROUNDS = 512, 3
# A search's starts: peaks of the scatter, mirror images of what is known, prior draws that anchor their descents, and
# some of so many points past the ends of the mixture.
_PEAKS, _MIRRORS, _ANCHORED, _ONWARD, _BEYOND = 9, 3, 12, 8, 128
STARTS = _PEAKS + _MIRRORS + _ANCHORED + _ONWARD
# Beyond these a dense curvature costs more than `infer` does: with residuals, and for a plain log-likelihood.
MOST_WITH_RESIDUALS, MOST_WITHOUT = 128, 12
# Far from the streams of any generations that `resume` may add.
_FIRST_STREAM = 2**30


class Fitted(NamedTuple):
    """All that the stages know of one data set."""

    key: KeyWords
    stream: Int[Array, ""]
    given: Float[Array, "CHAINS k"]
    """The user's starts until they have been used, and otherwise NaN."""
    mixture: Mixture
    chains: Point
    tuning: Tuning
    spread: Spread
    adapting: Bool[Array, ""]
    missed: Float[Array, " 2"]
    """The share of the mass that the last stage found outside the mixture: with far mass counting more, and without."""
    blind: Float[Array, ""]
    """The share of the last search's descents that ended where the model is flat."""

    @staticmethod
    def at_first(key: Any, point: Point, given: Any) -> "Fitted":
        """`point` has the shapes of one run's outputs."""
        (k,), dtype = point.position.shape, point.position.dtype
        chains = jax.tree.map(lambda leaf: host_zeros((CHAINS, *leaf.shape), dtype), point)
        # Few components are affordable among many parameters, and few can be fitted there.
        mixture = mixtures.empty(int(np.clip(256 // k, 6, 32)), k, dtype)
        tuning, spread = Tuning._make((-1.0, 0.5, 0.2)), Spread._make((np.zeros(2 * k), np.zeros((2, POWERS, 2 * k))))
        rest = (_FIRST_STREAM, chains.position + given, mixture, chains, tuning, spread, False, np.zeros(2), 0.0)
        return Fitted(key, *typed(rest, dtype))

    def bits(self, *shape: int) -> Bits:
        return random_bits(self.key, self.stream, shape)

    def onward(self, **changes: Any) -> "Fitted":
        return self._replace(stream=self.stream + 1, **changes)


class Block(NamedTuple):
    """The generations of one stage of draws."""

    positions: Float[Array, "generations chains k"]
    log_density: Float[Array, "generations chains"]
    misfit: Float[Array, "generations chains"]
    accepted: Bool[Array, "generations chains"]
    failures: Int[Array, " generations"]
    modes: Int[Array, "generations chains"]


def widest(k: int, has_residuals: bool) -> int:
    """The most rows in a pass."""
    return max(POINTS, descents.AT_ONCE * len(descents.stencil(k, has_residuals)), STARTS * (2 * k + 1))


def most_runs(k: int, has_residuals: bool) -> tuple[int, int, int]:
    """Of a search, a fit and a stage of draws."""
    descending = descents.MOST_PASSES * descents.AT_ONCE * len(descents.stencil(k, has_residuals))
    return POINTS + descending + STARTS * descents.PROBES * (2 * k + 1), _ROUNDS * POINTS, CHAINS * GENERATIONS


def search(runner: Runner, fitted: Fitted) -> tuple[Fitted, Cost, None]:
    ask = descents.ask_residuals if fitted.chains.residual.size else descents.ask_densities
    work = runner.apply(_before_scatter, fitted)
    (fitted, starts), scattering = runner.passes(_ask_scatter, _tell_scatter, work, 1, residuals=False)
    ends, descending = runner.passes(ask, descents.tell, starts, descents.MOST_PASSES)
    work = runner.apply(Probed.at_ends, ends)
    probed, probing = runner.passes(descents.ask_probes, descents.tell_probes, work, descents.PROBES, residuals=False)
    return (
        runner.apply(_after_search, fitted, ends, probed),
        runner.apply(Cost.plus, scattering, descending, probing),
        None,
    )


def _before_scatter(fitted: Fitted) -> tuple[Fitted, Descents]:
    nowhere = jnp.zeros((STARTS, fitted.given.shape[1]))
    return fitted, Descents.starting(nowhere, nowhere, nowhere[:, 0])


def _ask_scatter(work: tuple[Fitted, Descents]) -> Request:
    """Every third is twice as wide as the prior, since data may come from its tails. The last is its centre."""
    widths = np.where(np.arange(POINTS) % 3, 1, 2) * (np.arange(POINTS) < POINTS - 1)
    return Request(widths[:, None] * as_normal(work[0].bits(POINTS, work[0].given.shape[1])), jnp.ones(POINTS, bool))


def _peaks(points: Point) -> Float[Array, "_PEAKS k"]:
    """The points that are furthest from any better one (Preuss 2010), among the better half."""
    points = take(points, jax.lax.top_k(points.log_density, POINTS // 2)[1])
    rows, positions = jnp.arange(POINTS // 2), points.position.astype(jnp.float32)
    lengths = jnp.sum(positions**2, axis=1)
    squares = jnp.maximum(lengths[:, None] + lengths - 2 * matmul(positions, positions.T), 0)
    # In units of the usual gap there, or the sparse tails would hold all the peaks.
    isolation = jnp.where(rows < rows[:, None], squares, jnp.inf).min(axis=1)
    isolation /= jnp.where(rows == rows[:, None], jnp.inf, squares).min(axis=1) + 0.1 * isolation
    return points.position[
        jax.lax.top_k(jnp.where(points.failed, -1, jnp.nan_to_num(isolation, nan=jnp.inf)), _PEAKS)[1]
    ]


def _tell_scatter(work: tuple[Fitted, Descents], _: Request, scatter: Point) -> tuple[Fitted, Descents]:
    fitted, mixture = work[0], work[0].mixture
    bits, is_known = fitted.onward().bits(1 + _BEYOND, 2 + mixture.sds.shape[1]), (mixture.log_weights > -jnp.inf).any()
    mirrors = -mixture.centres[pick(unit_interval(bits[0, :_MIRRORS]), jax.nn.softmax(mixture.log_weights))]
    drawn = scatter.position[jnp.argsort(scatter.failed, stable=True)[: _ANCHORED + _ONWARD]]
    drawn = drawn.at[:CHAINS].set(jnp.where(jnp.isfinite(fitted.given), fitted.given, drawn[:CHAINS]))
    # These are held as firmly as their components are long, so that they reach the valley's floor and stay there.
    beyond, lengths = mixtures.beyond(mixture, bits[1:], _ONWARD)
    onward = select(is_known, (beyond, lengths**-2), (drawn[_ANCHORED:], jnp.ones(_ONWARD)))
    starts = jnp.concatenate([_peaks(scatter), mirrors, drawn[:_ANCHORED], onward[0]])
    anchors = starts * (np.arange(STARTS) >= _PEAKS + _MIRRORS)[:, None]
    pull = jnp.concatenate([jnp.ones(STARTS - _ONWARD), onward[1]])
    return fitted.onward().onward(given=fitted.given * jnp.nan), Descents.starting(starts, anchors, pull)


def _after_search(fitted: Fitted, ends: Descents, probed: Probed) -> Fitted:
    mixture, missed = mixtures.with_missed(fitted.mixture, probed.components)
    blind = ends.is_blind.sum(dtype=float) / jnp.maximum(jnp.sum(ends.log_density > -jnp.inf), 1)
    return fitted._replace(mixture=mixtures.grouped(mixture), missed=missed, blind=blind)


def fit(runner: Runner, fitted: Fitted) -> tuple[Fitted, Cost, None]:
    return *runner.passes(_ask_round, _tell_round, fitted, _ROUNDS, residuals=False), None


def _ask_round(fitted: Fitted) -> Request:
    bits = fitted.bits(POINTS, mixtures.words(fitted.given.shape[1]))
    return Request(mixtures.draw(mixtures.proposal(fitted.mixture), bits), jnp.ones(POINTS, bool))


def _tell_round(fitted: Fitted, _: Request, points: Point) -> Fitted:
    """The chains go to points in proportion to their weights. Their residuals follow with their first moves."""
    mixture, weights, missed = mixtures.refitted(fitted.mixture, points, fitted.given.shape[1] <= MOST_PARAMETERS)
    starts = take(points, pick(unit_interval(fitted.onward().bits(CHAINS)), weights))
    chains = starts._replace(residual=fitted.chains.residual, log_scale=fitted.chains.log_scale)
    # Earlier rounds count too, for less and less, since one may miss a thin tail by chance.
    missed = (missed + jnp.minimum(fitted.missed, 0.1) / 2) / 1.5
    return fitted.onward().onward(mixture=mixture, chains=chains, missed=missed)


class _Drawing(NamedTuple):
    fitted: Fitted
    kernel: Kernel
    block: Block
    generation: Int[Array, ""]


def draw(runner: Runner, fitted: Fitted) -> tuple[Fitted, Cost, tuple[Block, Kernel]]:
    work, cost = runner.passes(_ask_move, _tell_move, runner.apply(_before_draws, fitted), GENERATIONS)
    return work.fitted, cost, (runner.apply(_with_modes, work), work.kernel)


def _before_draws(fitted: Fitted) -> _Drawing:
    counts = jnp.zeros((GENERATIONS, CHAINS), jnp.int32)
    positions, values = jnp.zeros((GENERATIONS, *fitted.given.shape)), counts.astype(float)
    kernel = Kernel(mixtures.proposal(fitted.mixture), fitted.tuning, jnp.zeros((), bool))
    return _Drawing(fitted, kernel, Block(positions, values, values, counts > 0, counts[:, 0], counts), jnp.int32(0))


def _ask_move(work: _Drawing) -> Request:
    proposed = MixtureMoves().proposed(work.kernel, work.fitted.chains, work.fitted.key, work.fitted.stream)
    return Request(proposed.proposal.position, jnp.ones(CHAINS, bool), proposed)


def _tell_move(work: _Drawing, request: Request, points: Point) -> _Drawing:
    fitted, kernel, block, generation = work
    walkers, step = MixtureMoves().decided(fitted.chains, request.notes, points)
    adapted = MixtureMoves().adapt(kernel, fitted.chains.position, walkers, step)
    tuning = jax.tree.map(lambda new, old: jnp.where(fitted.adapting, new, old), adapted, kernel.tuning)
    chains = walkers.chains
    row = Block(chains.position, chains.log_density, chains.misfit, step.accepted, step.cost.failures, block.modes[0])
    spread = fitted.spread.added(fitted.chains.position, request.positions, step.feedback.probability, chains.position)
    spread = select(fitted.adapting, Spread(Spread.features(chains.position).mean(axis=0), 0 * spread.sums), spread)
    fitted = fitted.onward(chains=chains, tuning=tuning, spread=spread)
    return _Drawing(fitted, kernel._replace(tuning=tuning), put_row(block, generation, row), generation + 1)


def _with_modes(work: _Drawing) -> Block:
    return work.block._replace(modes=work.kernel.learned.mode_of(work.block.positions))
