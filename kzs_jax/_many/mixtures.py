"""A mixture with a fixed number of slots, so that every data set's has one shape. An empty slot has no weight."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from .._base.arrays import host_zeros, matmul, put_row, select, take
from .._base.random import Bits, as_normal, pick, unit_interval
from .._geometry.mixture_em import NEGLIGIBLE, PRIOR_SHARE, WIDENING
from .._problem.model.target import Point
from ..moves._mixture import Mixture, freedom
from ..moves._whole_numbers import FLATTENING

# Where the posterior exceeds the mixture by the first factor, a search adds a component. Beyond the second, chains
# would seldom come and then stick, so a fit counts that mass as missed.
_THIN, _MISSED = 3, 10
# A local Gaussian with less than this share of the mass earns no slot.
_FAINT = 1e-4
_ADDED_EACH_ROUND = 3
# In sds, squared: mass this far out counts double. None counts for more than the second number of times.
_USUAL_SQUARE, _MOST_BEARING = 4, 300
# In its sds: how far from a component a valley is sought.
_BEYOND = (2, 5)
# A dip of this much log density parts two modes. It is sought at these shares of the way between two centres.
_DIP, _SHARES = 1.5, np.array([0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97])


def empty(slots: int, k: int, dtype: np.dtype) -> Mixture:
    zeros, axes = host_zeros((slots, k), dtype), np.tile(np.eye(k, dtype=dtype), (slots, 1, 1))
    return Mixture._make((zeros, axes, zeros + 1, zeros[:, 0] - np.inf, np.zeros(slots, np.int32)))


def _log_bearing(mixture: Mixture, positions: Array) -> Float[Array, " points"]:
    """What mass there counts for. A thousandth of it, thirty sds out, is half of a parameter's variance."""
    weights, own = (
        jax.nn.softmax(mixture.log_weights),
        jnp.sum((mixture.sds[..., None] * mixture.directions) ** 2, axis=1),
    )
    mean = matmul(weights, mixture.centres)
    variance = matmul(weights, (mixture.centres - mean) ** 2 + own)
    squares = jnp.nan_to_num((positions - mean) ** 2 / variance).max(axis=1)
    return jnp.log1p(jnp.minimum(squares / _USUAL_SQUARE, _MOST_BEARING))


def _log_worth(mixture: Mixture) -> Float[Array, " components"]:
    return mixture.log_weights + _log_bearing(mixture, mixture.centres)


def proposal(mixture: Mixture) -> Mixture:
    """With the prior in one more slot, and with more tries for the light and the far components."""
    weights, prior = FLATTENING * _log_worth(mixture), empty(1, mixture.sds.shape[1], mixture.sds.dtype)
    weights = jnp.where(weights > -jnp.inf, jax.nn.log_softmax(weights) + np.log1p(-PRIOR_SHARE), -jnp.inf)
    prior = prior._replace(log_weights=jnp.full(1, np.log(PRIOR_SHARE), weights.dtype), modes=prior.modes - 1)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), mixture._replace(log_weights=weights), prior)


def words(k: int) -> int:
    return 1 + k + freedom(k)


def draw(mixture: Mixture, bits: Bits) -> Float[Array, "points k"]:
    """Each component gets its share of the draws, to within one."""
    count, k = len(bits), mixture.sds.shape[1]
    chosen = take(mixture, pick((jnp.arange(count) + unit_interval(bits[0, 0])) / count, jnp.exp(mixture.log_weights)))
    normals = as_normal(bits[:, 1:])
    z = normals[:, :k] / jnp.sqrt(jnp.mean(normals[:, k:] ** 2, axis=1, keepdims=True))
    return chosen.centres + jnp.sum((z * chosen.sds)[..., None] * chosen.directions, axis=1)


def beyond(mixture: Mixture, bits: Bits, count: int) -> tuple[Float[Array, "count k"], Float[Array, " count"]]:
    """Points past the components' ends, where a valley would go on; and each one's component's longest sd.

    Each row of `bits` gives one, and those furthest from the centres and from one another are kept. The density is no
    guide, since a valley that curves leaves them on its wall.
    """
    choice, length = unit_interval(bits[:, :2].T)
    chosen = take(mixture, pick(choice, (mixture.log_weights > -jnp.inf).astype(float)))
    longest = chosen.sds.max(axis=1)
    z = as_normal(bits[:, 2:]) * (chosen.sds / longest[:, None]) ** 2
    z *= ((_BEYOND[0] + length * (_BEYOND[1] - _BEYOND[0])) / jnp.linalg.norm(z, axis=1))[:, None]
    points = chosen.centres + jnp.sum((z * chosen.sds)[..., None] * chosen.directions, axis=1)
    gaps = jnp.where(mixture.log_weights > -jnp.inf, jnp.sum((points[:, None] - mixture.centres) ** 2, axis=2), jnp.inf)

    def furthest(gaps: Array, _: None) -> tuple[Array, Array]:
        row = jnp.argmax(gaps / longest**2)
        return jnp.minimum(gaps, jnp.sum((points - points[row]) ** 2, axis=1)), row

    return take((points, longest), jax.lax.scan(furthest, gaps.min(axis=1), length=count)[1])


def _log_height(mixture: Mixture, positions: Array) -> Float[Array, " points"]:
    return logsumexp(_heights(mixture, positions), axis=1)


def _with_component(mixture: Mixture, new: Mixture, is_wanted: Array) -> Mixture:
    """In the slot of least worth, unless that has more."""
    worths = _log_worth(mixture)
    slot, worth = worths.argmin(), new.log_weights + _log_bearing(mixture, new.centres[None])[0]
    return put_row(mixture, slot, select(is_wanted & (worth > worths[slot]), new, take(mixture, slot)))


def _heights(mixture: Mixture, positions: Array) -> Float[Array, "points components"]:
    """A t's tails under a Gaussian's peak. With many parameters a t's own peak is far above the posterior's."""
    power = freedom(positions.shape[1]) + positions.shape[1]
    peaks = mixture.log_weights - jnp.log(mixture.sds).sum(axis=1)
    return peaks - power / 2 * jnp.log(1 + mixture.squares(positions) / power)


def with_missed(mixture: Mixture, found: Mixture) -> tuple[Mixture, Float[Array, " 2"]]:
    """With those of the local Gaussians that it lacks, the heaviest first; and the share of the mass that it missed."""
    among, before = _heights(found, found.centres), _log_height(mixture, found.centres)
    own = jnp.diagonal(among)
    log_mass = jnp.maximum(logsumexp(mixture.log_weights), found.log_weights.max())

    def add(carry: tuple[Mixture, Array], number: Array) -> tuple[tuple[Mixture, Array], Array]:
        mixture, covered = carry
        new, excess = take(found, number), own[number] - covered[number]
        share = jnp.exp(new.log_weights - log_mass + jnp.append(_log_bearing(mixture, new.centres[None]), 0))
        is_wanted = (excess > np.log(_THIN)) & (share[0] > _FAINT)
        covered = jnp.where(is_wanted, jnp.logaddexp(covered, among[:, number]), covered)
        missed = jnp.where(is_wanted, -share * jnp.expm1(-excess), 0)
        return (_with_component(mixture, new, is_wanted), covered), missed

    (mixture, _), missed = jax.lax.scan(add, (mixture, before), jnp.argsort(-found.log_weights))
    return mixture, missed.sum(axis=0)


def _reshaped(one: Mixture, positions: Array, weights: Array) -> Mixture:
    """A step of EM for one component, which changes only as far as its own points can show (Cappé and others 2008)."""
    k, nu = len(one.sds), freedom(len(one.sds))
    z = matmul(positions - one.centres, one.directions.T) / one.sds
    z, weights = jnp.where(weights[:, None] > 0, z, 0), weights / jnp.maximum(weights.sum(), 1e-30)
    count = weights.sum() ** 2 / jnp.maximum(jnp.sum(weights**2), 1e-30)
    weights *= (nu + k) / (nu + jnp.sum(z**2, axis=1))
    mean = count / (count + k) * matmul(weights, z) / jnp.maximum(weights.sum(), 1e-30)
    scatter, trust = WIDENING**2 * matmul((z - mean).T * weights, z - mean), count / (count + 10 + k**2 / 2)
    factor = jnp.linalg.cholesky(trust * scatter + (1 - trust) * jnp.eye(k)).T * one.sds
    _, sds, turn = jnp.linalg.svd(jnp.where(jnp.isfinite(factor).all(), factor, jnp.diag(one.sds)))
    centre = one.centres + matmul(mean * one.sds, one.directions)
    return one._replace(centres=centre, directions=matmul(turn, one.directions), sds=sds)


def refitted(
    mixture: Mixture, points: Point, grows: bool
) -> tuple[Mixture, Float[Array, " points"], Float[Array, " 2"]]:
    """To draws from its `proposal`. Also gives their importance weights, and the share of the mass that it missed."""
    count, each = len(points.position), proposal(mixture).log_densities(points.position)
    log_ratios = points.log_density - logsumexp(each, axis=1)
    log_mass = logsumexp(log_ratios) - np.log(count)
    weights = jnp.nan_to_num(jax.nn.softmax(log_ratios))
    claims = jnp.nan_to_num(jax.nn.softmax(each[:, :-1], axis=1))
    # One huge weight would shrink its component onto that point, so it gets a new one instead.
    capped = jnp.minimum(weights, _MISSED / count)
    fitted = jax.vmap(_reshaped, (0, None, 1))(mixture, points.position, claims * capped[:, None])
    tries, old = claims.sum(axis=0), jnp.exp(jnp.minimum(mixture.log_weights - log_mass, 0))
    shares = (tries * matmul(weights, claims) + 10 * old) / (tries + 10)
    fitted = fitted._replace(log_weights=jnp.where(shares > NEGLIGIBLE, log_mass + jnp.log(shares), -jnp.inf))
    bearings = jnp.exp(_log_bearing(mixture, points.position))
    excess = (weights - jnp.minimum(weights, _MISSED / 2 / count / jnp.sqrt(bearings))) * bearings
    worst = jax.lax.top_k(excess, _ADDED_EACH_ROUND)[1]

    def add(grown: Mixture, row: Array) -> tuple[Mixture, None]:
        new = take(mixture, claims[row].argmax())
        new = new._replace(centres=points.position[row], log_weights=log_mass + jnp.log(weights[row]))
        return _with_component(grown, new, excess[row] > 0), None

    fitted = jax.lax.scan(add, fitted, worst)[0] if grows else fitted
    is_sound = jnp.isfinite(log_mass)
    return (
        select(is_sound, fitted, mixture),
        weights,
        jnp.where(is_sound, jnp.stack([matmul(weights - capped, bearings), jnp.sum(weights - capped)]), 1),
    )


def grouped(mixture: Mixture) -> Mixture:
    """With each component's mode: that of the highest one that it reaches with no dip. The heaviest mode is 0."""
    slots = len(mixture.sds)
    first, second = np.triu_indices(slots, 1)
    heights = _log_height(mixture, mixture.centres)
    heights = jnp.where(mixture.log_weights > -jnp.inf, heights, -jnp.inf)

    def lowest(least: Array, share: Array) -> tuple[Array, None]:
        between = (1 - share) * mixture.centres[first] + share * mixture.centres[second]
        return jnp.minimum(least, _log_height(mixture, between)), None

    least = jax.lax.scan(lowest, jnp.minimum(heights[first], heights[second]), jnp.asarray(_SHARES, heights.dtype))[0]
    passes = jnp.full((slots, slots), -jnp.inf, heights.dtype).at[first, second].set(least)
    passes = jnp.where(np.eye(slots, dtype=bool), heights, jnp.maximum(passes, passes.T))
    # The highest way between each pair, by way of any others (Floyd and Warshall).
    passes = jax.lax.fori_loop(0, slots, lambda i, p: jnp.maximum(p, jnp.minimum(p[:, i, None], p[i])), passes)
    higher = jnp.where(passes >= heights[:, None] - _DIP, heights, -jnp.inf).argmax(axis=1)
    peaks = jax.lax.fori_loop(0, slots.bit_length(), lambda _, higher: higher[higher], higher)
    masses = jnp.sum((peaks == np.arange(slots)[:, None]) * jax.nn.softmax(mixture.log_weights), axis=1)
    ranks: Int[Array, " slots"] = jnp.argsort(jnp.argsort(-masses)).astype(jnp.int32)
    return mixture._replace(modes=jnp.where(heights > -jnp.inf, ranks[peaks], -1))
