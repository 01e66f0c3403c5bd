"""A density with a known constant that lies close to a set of draws, for bridge sampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.arrays import matmul

Draws = Float[Array, "draws k"]
# Beyond this many parameters, draws are too sparse to be clustered.
_MOST_PARAMETERS, _MOST_COMPONENTS = 32, 32
# On average a component is fitted to at least this many draws for each parameter.
_DRAWS_PER_PARAMETER = 5
_LLOYD_ITERATIONS = 5


class Mixture(NamedTuple):
    log_weights: Float[Array, " components"]
    means: Float[Array, "components k"]
    factors: Float[Array, "components k k"]

    def log_density(self, points: Draws) -> Float[Array, " draws"]:
        """Without the factor of 2π, which a `Point`'s density leaves out too."""

        def one(part: Mixture) -> Array:
            white = solve_triangular(part.factors, (points - part.means).T, lower=True)
            return part.log_weights - jnp.sum(white**2, axis=0) / 2 - jnp.log(jnp.diag(part.factors)).sum()

        return logsumexp(jax.lax.map(one, self), axis=0)

    def draw(self, key: PRNGKeyArray, count: int) -> Draws:
        choice_key, noise_key = jax.random.split(key)
        choices = jax.random.categorical(choice_key, self.log_weights, shape=(count,))
        noise = jax.random.normal(noise_key, (count, self.means.shape[1]))

        def place(number: Array, points: Draws) -> Draws:
            own = self.means[number] + matmul(noise, self.factors[number].T)
            return jnp.where((choices == number)[:, None], own, points)

        return jax.lax.fori_loop(0, len(self.means), place, noise)


def closest_mixture(fitting: Draws, held_out: Draws) -> Mixture:
    """One Gaussian, or one for each cluster if that gives `held_out` the higher density."""
    count, k = fitting.shape
    offsets = fitting - (mean := fitting.mean(axis=0))
    single = Mixture(jnp.zeros(1), mean[None], jnp.linalg.cholesky(matmul(offsets.T, offsets) / (count - 1))[None])
    components = min(_MOST_COMPONENTS, count // (_DRAWS_PER_PARAMETER * (k + 1)))
    if k > _MOST_PARAMETERS or components < 2:
        return single
    white = solve_triangular(single.factors[0], offsets.T, lower=True).T
    several = _of_clusters(fitting, _memberships(white, components))
    is_closer = several.log_density(held_out).mean() > single.log_density(held_out).mean()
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
    return Mixture(jnp.log(sizes / count), means, jnp.linalg.cholesky(covariances))
