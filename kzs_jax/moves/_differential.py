"""DREAM(ZS)'s moves, which jump along differences of archived states (ter Braak and Vrugt 2008)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._base.random import Bits, as_normal, unit_interval
from ._geometry import UniformTransform
from ._metropolis import Proposal

SNOOKER_WORDS = 5


def parallel_words(k: int, pairs: int) -> int:
    """The random words that one parallel direction jump takes."""
    return k + 2 * pairs + 2


def _distinct_rows(bits: Int[Array, " count"], size: ArrayLike) -> list[Int[Array, ""]]:
    """Rows below `size`, drawn without replacement in time that does not depend on `size`."""
    rows: list[Array] = []
    for drawn, word in enumerate(bits):
        # Each row is a position among those left, which the earlier rows push up, latest first.
        rows.append((word % jnp.asarray(size - drawn, jnp.uint32)).astype(jnp.int32))
    for later in reversed(range(len(rows))):
        for earlier in reversed(range(later)):
            rows[later] = rows[later] + (rows[later] >= rows[earlier])
    return rows


def parallel_direction(
    key: PRNGKeyArray,
    position: Float[Array, " k"],
    archive: Float[Array, "capacity k"],
    size: ArrayLike,
    *,
    crossover: ArrayLike = 1.0,
    pairs: int = 1,
    unit_jump: ArrayLike = 0.2,
    scale: ArrayLike = 1.0,
    spread: float = 0.05,
    jitter: float = 1e-6,
    uniform: Bool[Array, " k"] | None = None,
) -> Proposal:
    """A `Proposal` for one chain, parallel to the differences of `pairs` pairs among the archive's first `size` rows.

    Each coordinate takes part with probability `crossover`, and at least one does. With probability
    `unit_jump` the jump is instead one whole difference in every coordinate (γ = 1), which carries a chain
    from one mode to another. `scale` multiplies the other jumps' rate γ. `spread` and `jitter` are the
    paper's ν and the square root of its β. Coordinates marked `uniform` jump in the units of a uniform
    prior, and fold round its bounds.

    Example:
        ```python
        archive = np.random.default_rng(0).normal(size=(50, 2))
        position, (jump_key, accept_key) = jnp.zeros(2), jax.random.split(jax.random.key(0))
        candidate, correction = kzs.moves.parallel_direction(jump_key, position, jnp.asarray(archive), 50)
        accepted, _ = kzs.moves.metropolis(accept_key, -position @ position / 2, -candidate @ candidate / 2, correction)
        position = jnp.where(accepted, candidate, position)
        ```
    """
    bits = jax.random.bits(key, (parallel_words(len(position), pairs),), jnp.uint32)
    return parallel_jump(bits, position, archive, size, crossover, scale, unit_jump, uniform, pairs, spread, jitter)


def parallel_jump(
    bits: Bits,
    position: Float[Array, " k"],
    archive: Float[Array, "capacity k"],
    size: ArrayLike,
    crossover: ArrayLike,
    scale: ArrayLike,
    unit_jump: ArrayLike,
    uniform: Bool[Array, " k"] | None,
    pairs: int = 1,
    spread: float = 0.05,
    jitter: float = 1e-6,
) -> Proposal:
    (k,) = position.shape
    words, rows, (unit, fallback) = jnp.split(bits[: parallel_words(k, pairs)], [k, k + 2 * pairs])
    # Random bits are most of this move's cost, so one word serves for a coordinate's ζ, its λ and its label.
    zeta = jitter * as_normal(words, kept=11)
    stretch = ((words >> 11 & 0x3FF).astype(float) + 0.5) * 2.0**-10
    label = ((words & 0x7FF).astype(float) + 0.5) * 2.0**-11

    whole = unit_interval(unit) < unit_jump
    chosen = (label <= crossover) | whole
    chosen = chosen | (~chosen.any() & (jnp.arange(k, dtype=jnp.uint32) == fallback % k))
    transform = UniformTransform(jnp.zeros(0, bool) if uniform is None else uniform)
    members = [transform.enter(archive[row]) for row in _distinct_rows(rows, size)]
    differences = [first - second for first, second in zip(members[::2], members[1::2], strict=True)]
    rate = scale * 2.38 / jnp.sqrt(2.0 * pairs * chosen.sum())
    jump = jnp.where(whole, differences[0], rate * sum(differences))
    jump = (1 + spread * (2 * stretch - 1)) * jump + zeta
    candidate = transform.leave(transform.folded(transform.enter(position) + jump))
    # Rounding can put a folded coordinate on its bound.
    candidate = jnp.where(chosen & jnp.isfinite(candidate), candidate, position)
    return Proposal(candidate, transform.log_stretch(candidate) - transform.log_stretch(position))


def snooker(
    key: PRNGKeyArray,
    position: Float[Array, " k"],
    archive: Float[Array, "capacity k"],
    size: ArrayLike,
    *,
    rate: tuple[float, float] = (1.2, 2.2),
    spread: float = 0.05,
) -> Proposal:
    """A `Proposal` for one chain, along the line to one archived state, by the projected difference of two others.

    The jump's rate is uniform over `rate`. It has one λ and no jitter, because the correction holds only
    for a candidate that stays on the line.
    """
    return snooker_jump(jax.random.bits(key, (SNOOKER_WORDS,), jnp.uint32), position, archive, size, rate, spread)


def snooker_jump(
    bits: Bits,
    position: Float[Array, " k"],
    archive: Float[Array, "capacity k"],
    size: ArrayLike,
    rate: tuple[float, float] = (1.2, 2.2),
    spread: float = 0.05,
) -> Proposal:
    anchor, first, second = (archive[row] for row in _distinct_rows(bits[:3], size))
    share, stretch = unit_interval(bits[3:SNOOKER_WORDS])
    gamma = (rate[0] + share * (rate[1] - rate[0])) * (1 + spread * (2 * stretch - 1))
    line = position - anchor
    length = jnp.sum(line**2)
    step = gamma * jnp.sum((first - second) * line) / jnp.where(length > 0, length, 1)
    return Proposal(position + step * line, (len(position) - 1) * jnp.log(jnp.abs(1 + step)))
