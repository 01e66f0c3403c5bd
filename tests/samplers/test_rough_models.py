"""Solver tolerances and text files make a model's output rough."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import kzs_jax as kzs
from posteriors import linear_posterior

K, SD, JITTER = 10, 0.05, 0.1
KINDS = ("pseudo-random", "random", "five digits")


class Rough(eqx.Module):
    matrix: jax.Array
    jitter: jax.Array
    rounds: jax.Array

    def __call__(self, x):
        smooth = LEVEL + self.matrix @ x
        unit = 10 ** (jnp.floor(jnp.log10(jnp.abs(smooth))) - 4)
        hashed = 2**0.5 * jnp.sin(1e9 * smooth)
        return jnp.where(self.rounds, unit * jnp.round(smooth / unit), smooth + self.jitter * hashed)


# Five digits of this leave steps of a fifth of the noise sd.
LEVEL = 200.0


def rough_problem(n, kind):
    """With the mean and sd of its posterior, in which the roughness counts as a little more noise."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(n, K)) / K**0.5
    data = matrix @ rng.normal(size=K) + SD * rng.normal(size=n)
    model = Rough(
        jnp.asarray(matrix), jnp.array(JITTER * SD * (kind == "pseudo-random")), jnp.array(kind == "five digits")
    )

    def outside(x):
        return LEVEL + np.asarray(x) @ matrix.T + JITTER * SD * rng.normal(size=(*x.shape[:-1], n))

    def random(x):
        return jax.pure_callback(outside, jax.ShapeDtypeStruct((n,), float), x, vmap_method="expand_dims")

    problem = kzs.Problem(
        random if kind == "random" else model, kzs.Normal(0, 1, shape=K), LEVEL + data, kzs.GaussianNoise(SD)
    )
    return problem, *linear_posterior(matrix, data, SD**2 * (1 + roughness(kind) ** 2) * np.eye(n))


def roughness(kind):
    return {"smooth": 0, "five digits": 0.01 / 12**0.5 / SD}.get(kind, JITTER)
