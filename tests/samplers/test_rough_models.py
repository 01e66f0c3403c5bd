"""Solver tolerances and text files make a model's output rough."""

import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from posteriors import assert_normal, linear_posterior

pytestmark = pytest.mark.slow

N, K, SD, JITTER = 20, 10, 0.05, 0.1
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


def least_ess(result):
    return min(result.ess_bulk.min(), result.ess_tail.min())


@pytest.fixture(scope="module")
def smooth():
    return kzs.sample(rough_problem(N, "smooth")[0], 0, progress=False)


@pytest.mark.parametrize("kind", KINDS)
def test_rough_model_converges_as_fast_as_its_roughness_allows_and_is_reported(kind, smooth):
    problem, mean, sd = rough_problem(N, kind)
    result = kzs.sample(problem, 0, progress=False)
    # The Metropolis rule sees the noise in the N residuals, and that in the K directions of the drift.
    ceiling = math.erfc(roughness(kind) * (N + K) ** 0.5 / 2)
    # The rate follows the errors of the fitted slopes, by about 1% from key to key and from processor to processor.
    rates = [
        run.acceptance["exact Kalman"]
        for run in (result, *(kzs.sample(problem, key, progress=False) for key in range(1, 6)))
    ]
    assert result.converged and np.mean(rates) > 0.95 * ceiling
    assert least_ess(result) > least_ess(smooth) * (1 / 2 if kind == "five digits" else 1 / 4)
    assert_normal(result.draws, mean, sd)
    (reported,) = re.findall(r"rough.*?(\d\.\d+)", result.summary())
    assert float(reported) == pytest.approx(roughness(kind), rel=0.4) and "rough" not in smooth.summary()


def test_infer_does_not_trust_the_derivatives_of_a_rough_model():
    for kind in ("pseudo-random", "five digits"):
        problem, mean, sd = rough_problem(N, kind)
        result = kzs.infer(problem, 0, progress=False)
        assert result.converged and "without derivatives" in result.summary()
        assert_normal(result.draws, mean, sd)
