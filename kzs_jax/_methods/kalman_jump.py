"""The paper's Kalman jump as an ingredient of a sampler: its settings, its history and its modes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import (
    MOST_VALUES,
    floats_like,
    in_groups,
    int32,
    largest_divisor,
    matmul,
    merged,
    numpy_for,
    put,
    take,
)
from .._base.checks import require_count, require_positive, require_share
from .._base.devices import over_devices
from .._base.random import Bits, as_normal, pick, random_bits, unit_interval
from .._problem.model.target import Point, Target, residual_in_units_of
from ..moves import Proposal, kalman_gain, kalman_jump
from ..moves._archive import ring_rows
from ..moves._kalman_jump import gain_range, kalman_jump_correction
from .protocol import Generation

# Of a chain's random words: one to choose the move, and two as a key for the jump.
CHOICE_WORDS = 3
_MODES = ("warmup", "always", "symmetric", "hastings")
# A member whose misfit is this many times the best would swamp the covariances.
_OUTLIER_RATIO = 1e4
# The jumps that `stop_below` looks back over.
_ACCEPTANCE_MEMORY = 200


class History(NamedTuple):
    """Past chain states with their residuals, and how the jump has fared."""

    points: Point
    written: Int[Array, ""]
    acceptance: Float[Array, ""]
    """A running mean over about the last `_ACCEPTANCE_MEMORY` jumps."""


class _Reverse(NamedTuple):
    """What the Hastings correction needs, once the candidate's residual is known."""

    view: Float[Array, "chains rank n"]
    noise: Float[Array, "chains rank"]
    log_scale: Float[Array, "chains n_or_0"]


class KalmanJump(eqx.Module):
    """Settings of the paper's Kalman jump, for `DreamKZS`, `AM` and `DRAM`.

    Args:
        probability: The share of generations that use it, p_K.
        mode: "warmup" uses it in warm-up only, so the draws are exact. "hastings" keeps it on with its
            Hastings correction, and is exact too. "always" keeps it on uncorrected, and "symmetric" keeps
            it on with a random sign (the paper's equation 8); neither is exact.
        members: The ensemble's size, m_K. By default 2k, held between 100 and 300.
        start: The first generation that may use it. By default, once the history could fill an ensemble.
        stop: The generation that ends it, T_K. By default `mode` decides.
        rate: The jump rate, γ_K.
        longest: In warm-up, shorten an uncorrected jump until no coordinate moves more than this many prior
            sds. Far from the data, a strongly nonlinear model otherwise throws chains out of the prior.
            None leaves it whole, as in the paper.
        stop_below: End it for good once its recent acceptance rate falls below this in warm-up.
        local: Keep only this share of a larger ensemble: the members that are nearest the chain and fit
            best (Zhang and others 2018). For targets with several modes; 0.1 is usual.
    """

    probability: float = 0.3
    mode: str = "warmup"
    members: int | None = None
    start: int | None = None
    stop: int | None = None
    rate: float = 1.0
    longest: float | None = 1.0
    stop_below: float = 0.0
    local: float | None = None

    def __check_init__(self) -> None:
        require_share(self.probability, "KalmanJump's probability")
        require_share(self.stop_below, "KalmanJump's stop_below")
        require_positive(self.rate, "KalmanJump's rate")
        if self.longest is not None:
            require_positive(self.longest, "KalmanJump's longest")
        if self.mode not in _MODES:
            raise ValueError(f"KalmanJump's mode must be one of {_MODES}, not {self.mode!r}.")
        for name, least in (("members", 2), ("start", 0), ("stop", 0)):
            if getattr(self, name) is not None:
                require_count(getattr(self, name), f"KalmanJump's {name}", least)
        if self.local is not None and not 0 < self.local <= 1:
            raise ValueError(f"KalmanJump's local must be a share above 0 and at most 1, not {self.local!r}.")
        if self.local is not None and self.mode == "hastings":
            raise ValueError(
                "A local ensemble depends on the chain's state, which the Hastings correction does not allow "
                "for. Use local with mode='warmup'."
            )


def is_exact(jump: KalmanJump | None) -> bool:
    return jump is None or jump.mode in ("warmup", "hastings")


def _members(jump: KalmanJump, k: int) -> int:
    return jump.members or min(max(2 * k, 100), 300)


def start_history(jump: KalmanJump | None, chains: Point, warmup: int) -> History | None:
    if jump is None:
        return None
    count, k = chains.position.shape
    affordable = MOST_VALUES // 8 // (k + chains.residual.shape[1] + chains.log_scale.shape[1])
    capacity = max(min(count * (warmup + 1), affordable), 2 * _members(jump, k), count)
    xp = numpy_for(chains)
    points = jax.tree.map(lambda leaf: xp.pad(leaf, [(0, capacity - count)] + [(0, 0)] * (leaf.ndim - 1)), chains)
    return History(points, int32(count), floats_like(chains.position, 1)[0])


def history_for_draws(jump: KalmanJump | None, history: History | None) -> History | None:
    """Without a history there is no jump."""
    return None if jump is None or jump.mode == "warmup" else history


def extend_history(
    jump: KalmanJump | None,
    history: History | None,
    chains: Point,
    jumped: Bool[Array, ""],
    accepted: Bool[Array, " chains"],
    warming: bool,
) -> History | None:
    # The Hastings correction is exact only for an ensemble that no longer follows the chains.
    if history is None or (is_exact(jump) and not warming):
        return history
    count = len(accepted)
    rows = ring_rows(history.written, count, len(history.points.position), True)
    rate = (jumped & warming) * min(count / _ACCEPTANCE_MEMORY, 0.25)
    acceptance = history.acceptance + rate * (accepted.mean(dtype=float) - history.acceptance)
    return History(put(history.points, rows, chains), history.written + count, acceptance)


def _drawn(jump: KalmanJump, k: int) -> int:
    return round(_members(jump, k) / (jump.local or 1))


def _ensemble(jump: KalmanJump, bits: Bits, history: History, chain: Point) -> Point:
    """Half from the later half of the history and half from all of it, as in the authors' code."""
    members = _members(jump, len(chain.position))
    capacity = len(history.points.position)
    span = jnp.minimum(history.written, capacity)
    age = (bits % jnp.where(jnp.arange(len(bits)) % 2, span, (span + 1) // 2).astype(jnp.uint32)).astype(jnp.int32)
    rows = (history.written - 1 - age) % capacity
    misfit = history.points.misfit[rows]
    rows = jnp.where(misfit <= _OUTLIER_RATIO * jnp.maximum(misfit.min(), 1), rows, rows[misfit.argmin()])
    if jump.local is not None:
        fit = history.points.misfit[rows] ** 2
        distance = jnp.sum((history.points.position[rows] - chain.position) ** 2, axis=1)
        rows = rows[jax.lax.top_k(-(fit / fit.max() + distance / distance.max()), members)[1]]
    return take(history.points, rows)


def _jump(jump: KalmanJump, warming: bool, history: History, key: Bits, chain: Point) -> tuple[Array, _Reverse | None]:
    n = len(chain.residual)
    bits = random_bits(key, 0, (1 + n + _drawn(jump, len(chain.position)),))
    noise, ensemble = as_normal(bits[1 : n + 1]), _ensemble(jump, bits[n + 1 :], history, chain)
    if jump.mode != "hastings":
        outputs = -residual_in_units_of(ensemble, chain.log_scale)
        sign = jnp.where(bits[0] % 2, 1, -1) if jump.mode == "symmetric" else 1
        step = jump.rate * sign * kalman_jump(ensemble.position, outputs, chain.residual + noise)
        if warming and jump.longest is not None:
            step /= jnp.maximum(1, jnp.abs(step).max() / jump.longest)
        return chain.position + step, None
    # The reverse jump must have the same gain, so the noise level cannot be the chain's own.
    log_scale = ensemble.log_scale.mean(axis=0)
    reach, view = gain_range(kalman_gain(ensemble.position, -residual_in_units_of(ensemble, log_scale)))
    noise = noise[: len(view)]
    step = matmul(reach, matmul(view, residual_in_units_of(chain, log_scale)) + noise)
    return chain.position + jump.rate * step, _Reverse(view, noise, log_scale)


def _correction(reverse: _Reverse, chain: Point, candidate: Point) -> Float[Array, ""]:
    before, after = (matmul(reverse.view, residual_in_units_of(p, reverse.log_scale)) for p in (chain, candidate))
    return kalman_jump_correction(before, reverse.noise, after)


def _probability(jump: KalmanJump, history: History, chains: Point, generation: Generation) -> Array:
    count, k = chains.position.shape
    start = -(-_members(jump, k) // count) if jump.start is None else jump.start
    active = (generation >= start) & (history.acceptance >= jump.stop_below)
    if jump.stop is not None:
        active &= generation < jump.stop
    return jump.probability * active


def _jumps(jump: KalmanJump, warming: bool, history: History, keys: Bits, chains: Point) -> Any:
    """In groups, since each chain holds an ensemble."""
    k, n = chains.position.shape[1], chains.residual.shape[1]
    at_once = largest_divisor(len(keys), MOST_VALUES // 8 // (_members(jump, k) * (k + n)))
    some = jax.vmap(functools.partial(_jump, jump, warming, history))
    return merged(jax.lax.map(lambda group: some(*group), in_groups((keys, chains), at_once)))


def propose_and_run(
    target: Target,
    bits: Bits,
    chains: Point,
    moves: Sequence[Callable[[], Proposal]],
    weights: Sequence[float],
    jump: KalmanJump | None,
    history: History | None,
    generation: Generation,
    warming: bool,
) -> tuple[Int[Array, ""], Point, Float[Array, " chains"]]:
    """One of `moves`, or the Kalman jump after them: its index, the evaluated candidates and the correction."""
    shares, choice = jnp.asarray(weights, float) / sum(weights), unit_interval(bits[0, 0])
    if jump is None or history is None:
        index = pick(choice, shares)
        proposal = jax.lax.switch(index, moves)
        return index, target.evaluate(proposal.position), proposal.log_correction

    def kalman() -> tuple[Proposal, Any]:
        rows = (bits[:, 1:CHOICE_WORDS], chains)
        positions, reverse = over_devices(
            lambda history, rows: _jumps(jump, warming, history, *rows), history, rows, target.mesh
        )
        return Proposal(positions, jnp.zeros(len(positions))), reverse

    def unused() -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(kalman)[1]) if jump.mode == "hastings" else None

    def plain(move: Callable[[], Proposal]) -> Callable[[], tuple[Proposal, Any]]:
        return lambda: (move(), unused())

    probability = _probability(jump, history, chains, generation)
    index = pick(choice, jnp.append(shares * (1 - probability), probability))
    proposal, reverse = jax.lax.switch(index, [*map(plain, moves), kalman])
    candidates = target.evaluate(proposal.position)
    # For the other moves `reverse` is zero, and so is its correction.
    extra = 0 if reverse is None else jax.vmap(_correction)(reverse, chains, candidates)
    return index, candidates, proposal.log_correction + jnp.where(index == len(moves), extra, 0)
