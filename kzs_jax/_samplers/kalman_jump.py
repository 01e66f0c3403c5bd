"""The paper's Kalman jump as an ingredient of a sampler: its settings, its history and its modes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import matmul, put, take
from .._base.checks import require_count, require_positive, require_share
from .._problem.target import Point, Target, residual_in_units_of
from ..moves import Proposal, kalman_gain, kalman_jump, mixture
from ..moves._archive import ring_rows
from ..moves._kalman_jump import gain_range, kalman_jump_correction
from .base import Generation

_MODES = ("warmup", "always", "symmetric", "hastings")
_HISTORY_VALUES = 2**22
_OUTLIER_RATIO = 1e4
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
    affordable = _HISTORY_VALUES // (k + chains.residual.shape[1] + chains.log_scale.shape[1])
    capacity = max(min(count * (warmup + 1), affordable), 2 * _members(jump, k), count)
    points = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape[1:])).at[:count].set(leaf), chains)
    return History(points, jnp.int32(count), jnp.ones(()))


def extend_history(
    jump: KalmanJump | None,
    history: History | None,
    chains: Point,
    jumped: Bool[Array, ""],
    accepted: Bool[Array, " chains"],
    warming: Bool[Array, ""],
) -> History | None:
    if jump is None or history is None:
        return None
    count = len(accepted)
    # The Hastings correction is exact only for an ensemble that no longer follows the chains.
    due = warming | (not is_exact(jump))
    rows = ring_rows(history.written, count, len(history.points.position), due)
    rate = (jumped & warming) * min(count / _ACCEPTANCE_MEMORY, 0.25)
    acceptance = history.acceptance + rate * (accepted.mean(dtype=float) - history.acceptance)
    return History(put(history.points, rows, chains), history.written + due * count, acceptance)


def _ensemble(jump: KalmanJump, key: PRNGKeyArray, history: History, chain: Point) -> Point:
    """Half from the later half of the history and half from all of it, as in the authors' code."""
    members = _members(jump, len(chain.position))
    drawn = members if jump.local is None else round(members / jump.local)
    capacity = len(history.points.position)
    span = jnp.minimum(history.written, capacity)
    age = jax.random.randint(key, (drawn,), 0, jnp.where(jnp.arange(drawn) % 2, span, (span + 1) // 2), jnp.int32)
    rows = (history.written - 1 - age) % capacity
    misfit = history.points.misfit[rows]
    # One huge output would swamp the covariances, so the best member stands in for it.
    rows = jnp.where(misfit <= _OUTLIER_RATIO * jnp.maximum(misfit.min(), 1), rows, rows[misfit.argmin()])
    if jump.local is not None:
        fit = history.points.misfit[rows] ** 2
        distance = jnp.sum((history.points.position[rows] - chain.position) ** 2, axis=1)
        rows = rows[jax.lax.top_k(-(fit / fit.max() + distance / distance.max()), members)[1]]
    return take(history.points, rows)


def _jump(
    jump: KalmanJump, history: History, warming: Bool[Array, ""], key: PRNGKeyArray, chain: Point
) -> tuple[Array, _Reverse | None]:
    ensemble_key, noise_key, sign_key = jax.random.split(key, 3)
    ensemble = _ensemble(jump, ensemble_key, history, chain)
    noise = jax.random.normal(noise_key, chain.residual.shape)
    if jump.mode != "hastings":
        outputs = -residual_in_units_of(ensemble, chain.log_scale)
        sign = jax.random.rademacher(sign_key, ()) if jump.mode == "symmetric" else 1
        step = jump.rate * sign * kalman_jump(ensemble.position, outputs, chain.residual + noise)
        if jump.longest is not None:
            step /= jnp.maximum(1, warming * jnp.abs(step).max() / jump.longest)
        return chain.position + step, None
    # The reverse jump must have the same gain, so the noise level cannot be the chain's own.
    log_scale = ensemble.log_scale.mean(axis=0)
    reach, view = gain_range(kalman_gain(ensemble.position, -residual_in_units_of(ensemble, log_scale)))
    noise = matmul(view, noise)
    step = matmul(reach, matmul(view, residual_in_units_of(chain, log_scale)) + noise)
    return chain.position + jump.rate * step, _Reverse(view, noise, log_scale)


def _correction(reverse: _Reverse, chain: Point, candidate: Point) -> Float[Array, ""]:
    before, after = (matmul(reverse.view, residual_in_units_of(p, reverse.log_scale)) for p in (chain, candidate))
    return kalman_jump_correction(before, reverse.noise, after)


def _probability(jump: KalmanJump, history: History, chains: Point, generation: Generation, warmup: int) -> Array:
    count, k = chains.position.shape
    start = -(-_members(jump, k) // count) if jump.start is None else jump.start
    active = (generation >= start) & (history.acceptance >= jump.stop_below)
    if jump.mode == "warmup":
        active &= generation < warmup
    if jump.stop is not None:
        active &= generation < jump.stop
    return jump.probability * active


def propose_and_run(
    target: Target,
    key: PRNGKeyArray,
    chains: Point,
    moves: Sequence[Callable[[PRNGKeyArray], Proposal]],
    weights: Sequence[float],
    jump: KalmanJump | None,
    history: History | None,
    generation: Generation,
    warmup: int,
) -> tuple[Int[Array, ""], Point, Float[Array, " chains"]]:
    """One of `moves`, or the Kalman jump after them: its index, the evaluated candidates and the correction."""
    shares = jnp.asarray(weights, float) / sum(weights)
    if jump is None or history is None:
        index, proposal = mixture(key, shares, moves)
        return index, target.evaluate(proposal.position), proposal.log_correction

    def kalman(key: PRNGKeyArray) -> tuple[Proposal, Any]:
        count = len(chains.position)
        at_once = max(1, _HISTORY_VALUES // (_members(jump, target.size) * (target.size + chains.residual.shape[1])))
        positions, reverse = target.over_chains(
            eqx.Partial(_jump, jump, history, generation < warmup),
            jax.random.split(key, count),
            chains,
            at_once=at_once,
        )
        return Proposal(positions, jnp.zeros(count)), reverse

    def unused() -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(kalman, key)[1]) if jump.mode == "hastings" else None

    def plain(move: Callable[[PRNGKeyArray], Proposal]) -> Callable[[PRNGKeyArray], tuple[Proposal, Any]]:
        return lambda key: (move(key), unused())

    probability = _probability(jump, history, chains, generation, warmup)
    shares = jnp.append(shares * (1 - probability), probability)
    index, (proposal, reverse) = mixture(key, shares, [*map(plain, moves), kalman])
    candidates = target.evaluate(proposal.position)
    # For the other moves `reverse` is zero, and so is its correction.
    extra = 0 if reverse is None else jax.vmap(_correction)(reverse, chains, candidates)
    return index, candidates, proposal.log_correction + jnp.where(index == len(moves), extra, 0)
