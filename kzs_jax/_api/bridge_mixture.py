"""A mixture, whose constant is known, that lies close to a set of draws, for bridge sampling."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.arrays import matmul, take
from ..moves._mixture import Mixture, freedom

Draws = Float[Array, "draws k"]
# Beyond this many parameters, draws are too sparse to be clustered.
MOST_PARAMETERS, _MOST_COMPONENTS = 32, 32
# On average a component is fitted to at least this many draws for each parameter.
_DRAWS_PER_PARAMETER = 5
_LLOYD_ITERATIONS = 5


def log_density(mixture: Mixture, points: Draws) -> Float[Array, " draws"]:
    each = jax.lax.map(lambda part: take(part, None).log_densities(points)[:, 0], mixture)
    return logsumexp(each, axis=0)


def draw(mixture: Mixture, key: PRNGKeyArray, count: int) -> Draws:
    k, keys = mixture.centres.shape[1], jax.random.split(key, 3)
    choices = jax.random.categorical(keys[0], mixture.log_weights, shape=(count,))
    z = jax.random.normal(keys[1], (count, k)) / jnp.sqrt(
        jax.random.chisquare(keys[2], freedom(k), (count, 1)) / freedom(k)
    )

    def place(number: Array, points: Draws) -> Draws:
        centre, directions, sds, *_ = take(mixture, number)
        return jnp.where((choices == number)[:, None], centre + matmul(z * sds, directions), points)

    return jax.lax.fori_loop(0, len(mixture.centres), place, z)


def closest_mixture(fitting: Draws, held_out: Draws) -> Mixture:
    """One component, or one for each cluster if that gives `held_out` the higher density."""
    count, k = fitting.shape
    single = _of_clusters(fitting, jnp.ones((1, count), fitting.dtype))
    components = min(_MOST_COMPONENTS, count // (_DRAWS_PER_PARAMETER * (k + 1)))
    if k > MOST_PARAMETERS or components < 2:
        return single
    white = matmul(fitting - single.centres, single.directions[0].T) / single.sds
    several = _of_clusters(fitting, _memberships(white, components))
    is_closer = log_density(several, held_out).mean() > log_density(single, held_out).mean()
    single = single._replace(log_weights=single.log_weights - jnp.log(components))
    return jax.tree.map(lambda first, second: jnp.where(is_closer, first, second), several, single)


def _memberships(points: Draws, clusters: int) -> Float[Array, "clusters draws"]:
    """By k-means. Each seed is the point furthest from the others, so that every separate mode gets one."""

    def seed(distances: Array, _: None) -> tuple[Array, Array]:
        centre = points[distances.argmax()]
        return jnp.minimum(distances, jnp.sum((points - centre) ** 2, axis=1)), centre

    def nearest(centres: Array) -> Array:
        closeness = matmul(centres, points.T) - jnp.sum(centres**2, axis=1, keepdims=True) / 2
        return jax.nn.one_hot(closeness.argmax(axis=0), clusters, dtype=points.dtype, axis=0)

    centres = jax.lax.scan(seed, jnp.full(len(points), jnp.inf, points.dtype), length=clusters)[1]
    return nearest(jax.lax.fori_loop(0, _LLOYD_ITERATIONS, lambda _, old: _means(points, nearest(old)), centres))


def _means(points: Draws, memberships: Float[Array, "clusters draws"]) -> Float[Array, "clusters k"]:
    return matmul(memberships, points) / jnp.maximum(memberships.sum(axis=1, keepdims=True), 1)


def _of_clusters(points: Draws, memberships: Float[Array, "clusters draws"]) -> Mixture:
    (count, k), sizes, means = points.shape, memberships.sum(axis=1), _means(points, memberships)
    offsets = points - matmul(memberships.T, means)
    scatters = jax.lax.map(lambda own: matmul(own * offsets.T, offsets), memberships)
    # A few made-up draws with the usual spread give the smallest cluster a covariance of full rank.
    covariances = (scatters + (k + 1) * scatters.sum(axis=0) / count) / (sizes + k + 1)[:, None, None]
    axes, sds, _ = jnp.linalg.svd(jnp.linalg.cholesky(covariances))
    return Mixture(means, axes.mT, sds, jnp.log(sizes / count), jnp.zeros(len(means), jnp.int32))
