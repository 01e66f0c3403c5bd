"""The ensemble smoother with multiple data assimilation: exact only for a linear model and endless members."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from kzs_jax._problem.model.target import Point

from ..catalogue import Row
from ..clock import Clock
from ..posterior import Posterior
from .run import Run

_MEMBERS, ASSIMILATIONS = 1000, 8
_CPU_BATCH = 20


def sample(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    settings.update(
        members=_MEMBERS,
        assimilations=ASSIMILATIONS,
        inflation=ASSIMILATIONS,
        coordinates="standard normal",
        source="our own implementation, with equal inflations and no localisation",
    )
    members = smoothed(posterior.point, posterior.size, _MEMBERS, posterior.seed)
    clock.warmed_up = True
    return Run(np.asarray(jax.jit(jax.vmap(posterior.natural))(members))[None], _MEMBERS * ASSIMILATIONS)


def smoothed(point_at: Callable[[Array], Point], k: int, count: int, seed: int = 0) -> Float[Array, "count k"]:
    batch = _CPU_BATCH if jax.default_backend() == "cpu" else count

    def run_model(u: Float[Array, " k"]) -> tuple[Float[Array, ""], Float[Array, " n"]]:
        point = point_at(u)
        return point.log_density, point.residual

    @jax.jit
    def assimilate(key: PRNGKeyArray, members: Float[Array, "m k"]) -> Float[Array, "m k"]:
        log_density, residuals = jax.lax.map(run_model, members, batch_size=batch)
        # A member whose run failed becomes a copy of the best, and its own noise then moves it apart.
        source = jnp.where(jnp.isneginf(log_density), jnp.argmax(log_density), jnp.arange(count))
        members, residuals = members[source], residuals[source]
        spread, response = ((x - x.mean(axis=0)) / np.sqrt(count - 1) for x in (members, residuals))
        perturbed = residuals + np.sqrt(ASSIMILATIONS) * jax.random.normal(key, residuals.shape)
        covariance = response.T @ response + ASSIMILATIONS * jnp.eye(residuals.shape[1])
        return members - perturbed @ jnp.linalg.solve(covariance, response.T @ spread)

    first, *keys = jax.random.split(jax.random.key(seed), 1 + ASSIMILATIONS)
    members = jax.random.normal(first, (count, k))
    for key in keys:
        members = assimilate(key, members).block_until_ready()
    return members
