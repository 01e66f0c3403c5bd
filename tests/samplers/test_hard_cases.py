"""Every sampler on what users of other samplers report. Cases of one shape share a compiled loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from posteriors import EVERY_SAMPLER, HAMILTONIAN, assert_means, assert_normal, linear_posterior, sample

# DreamKZS makes all of DreamZS's moves.
SAMPLERS = {name: sampler for name, sampler in EVERY_SAMPLER.items() if name != "DreamZS"}
pytestmark = [pytest.mark.slow, pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)]

MATRIX = np.array([[1.0, 0.0], [0.0, 2.0], [0.0, 1.0]])
DATA = np.array([0.2, 1.0, 0.0])
COV = 0.25 * np.eye(3)


class Brittle(eqx.Module):
    matrix: jax.Array
    edge: jax.Array
    junk: jax.Array

    def __call__(self, x):
        return jnp.where(x[0] < self.edge, self.junk, self.matrix @ x)


def brittle(matrix=MATRIX, data=DATA, cov=COV, edge=-np.inf, junk=0.0, scale=(1, 1)):
    model = Brittle(*(jnp.asarray(np.asarray(part, float)) for part in (matrix / scale, edge, junk)))
    return kzs.Problem(model, kzs.Normal(0, np.array(scale)), data, kzs.GaussianNoise(cov=cov))


def test_broken_regions_odd_scales_and_missing_data(sampler):
    mean, sd = linear_posterior(MATRIX, DATA, COV)
    truncated = stats.truncnorm(-mean[0] / sd[0], np.inf, mean[0], sd[0])
    # Infinity and 1e30 reach a sampler as NaN does, as a failed run, so those with long paths are spared them.
    for junk in (np.nan, 1e10) if isinstance(sampler, HAMILTONIAN) else (np.nan, np.inf, 1e30, 1e10):
        result = sample(brittle(edge=0, junk=junk), sampler)
        assert_normal(result.draws, [truncated.mean(), mean[1]], [truncated.std(), sd[1]])
        assert result.draws[..., 0].min() >= 0
        assert junk == 1e10 or (result.failures > 0 and "failed and were rejected" in result.summary())

    scale = np.array([1e-6, 1e6])
    assert_normal(sample(brittle(scale=scale), sampler).draws / scale, mean, sd)
    assert_normal(sample(brittle(), sampler, start=np.array([2.0, -2.0])).draws, mean, sd)

    for constant in (MATRIX * [[1], [1], [0]], MATRIX * 0):
        assert_normal(sample(brittle(constant), sampler).draws, *linear_posterior(constant, DATA, COV))

    counts = np.array([1, 2, 0])
    assert_normal(sample(brittle(data=counts), sampler).draws, *linear_posterior(MATRIX, counts, COV))

    correlated, seen = 0.25 * (0.3 * np.eye(3) + 0.7), [0, 2]
    result = sample(brittle(data=[0.2, np.nan, 0.0], cov=correlated), sampler)
    assert_normal(result.draws, *linear_posterior(MATRIX[seen], DATA[seen], correlated[seen][:, seen]))


def test_one_parameter_one_datum_one_chain_in_float32(sampler, float32):
    problem = kzs.Problem(lambda x: 2 * x, kzs.Normal(0, 1), 1, kzs.GaussianNoise(0.5))
    result = sample(problem, sampler, chains=1, draws=8000)
    assert result.draws.shape == (1, 8000) and result.draws.dtype == np.float32
    assert_normal(result.draws, 8 / 17, 17**-0.5)
    assert result.converged


def test_hundred_thousand_data(sampler):
    n = 100_000
    data = 0.7 + np.random.default_rng(0).normal(size=n)
    if isinstance(sampler, kzs.DreamKZS | kzs.AM):
        sampler = type(sampler)(kalman=kzs.KalmanJump(members=10))
    problem = kzs.Problem(lambda x: jnp.full(n, x), kzs.Normal(0, 1), data, kzs.GaussianNoise(1))
    draws = 400 if isinstance(sampler, kzs.ExactKalman | HAMILTONIAN) else 2500
    warmup = 40 if isinstance(sampler, kzs.ManifoldHMC) else 400
    result = sample(problem, sampler, chains=2, warmup=warmup, draws=draws)
    assert_means((result.draws - data.sum() / (n + 1)) ** 2 * (n + 1), 1)
