"""Many parameters of which few bend. Given those two the rest are linear, so a grid gives the posterior."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from bench.random_problems import judging
from bench.random_problems.families import random_problem
from kzs_jax._base.keys import key_words
from kzs_jax._base.tally import Tally
from kzs_jax._geometry.model import Model
from kzs_jax._problem.model.budget import Budget
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._search.subspace import find_subspace
from posteriors import assert_means, assert_same_run

K, N, SD = 30, 20, 0.1
_random = np.random.default_rng(0)
# The first datum sees little but the ring, and the others tie its two parameters to all the rest.
MATRIX = _random.normal(size=(N, K)) / K**0.5 * np.r_[0.05, np.ones(N - 1)][:, None]
LOADS = np.r_[1, 0.2 * _random.normal(size=N - 1)]
DATA = MATRIX @ _random.normal(size=K) + 2 * LOADS
slow = pytest.mark.slow


def forward(x):
    return x @ MATRIX.T.astype(x.dtype) + LOADS.astype(x.dtype) * (x[..., :1] ** 2 + x[..., 1:2] ** 2)


def ring(data=DATA, plain=False):
    prior = kzs.Normal(0, 1, shape=K)
    if plain:
        return kzs.Problem(prior=prior, log_likelihood=lambda x: -jnp.sum((forward(x) - data) ** 2) / (2 * SD**2))
    return kzs.Problem(forward, prior, data, kzs.GaussianNoise(SD))


def assert_right(draws, data=DATA):
    """The means and the mean squares of all the parameters."""
    axis, rest = np.linspace(-3, 3, 241), MATRIX[:, 2:]
    pairs = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    misses = data - forward(np.pad(pairs, ((0, 0), (0, K - 2))))
    precision = np.linalg.inv(rest @ rest.T + SD**2 * np.eye(N))
    squares = np.sum(misses @ precision * misses, axis=1) + np.sum(pairs**2, axis=1)
    weights, means = np.exp((squares.min() - squares) / 2), np.hstack([pairs, misses @ precision @ rest])
    variances = np.r_[0, 0, 1 - np.diag(rest.T @ precision @ rest)]
    expected = weights @ np.hstack([means, means**2 + variances]) / weights.sum()
    assert_means(np.concatenate([draws, draws**2], axis=-1), expected)


def assert_by_subspace(result):
    assert result.converged and list(result.acceptance) == ["subspace mixture"], result.summary()
    assert_right(np.asarray(result.draws, float))


@functools.cache
def inferred(plain=False):
    return kzs.infer(ring(plain=plain), 0, progress=False)


def subspace_of(problem):
    model = Model(Posterior(problem), key_words(0), 8, 8, True, Budget(Tally()))
    return model, find_subspace(model, np.full((1, K), 0.5))


@pytest.mark.parametrize("plain", [False, True])
def test_the_rest_is_normal_and_independent_of_two_directions_that_are_read_and_one_that_is_moved(plain):
    model, subspace = subspace_of(ring(plain=plain))
    # Away from a peak, a plain log-likelihood curves upwards along two more.
    assert len(subspace.basis) == 3 + 2 * plain
    coordinates, normals = (np.random.default_rng(1).normal(size=(8, size)) for size in subspace.basis.shape)
    inside, beside = (subspace.position(coordinates, size * normals) for size in (0, 1))
    np.testing.assert_allclose(subspace.coordinates(beside), coordinates, atol=1e-6)
    drops = model.run(inside).log_density - model.run(beside).log_density
    np.testing.assert_allclose(drops, np.sum(subspace.scaled(-1, beside - inside) ** 2, axis=1) / 2, rtol=1e-3)


@pytest.mark.parametrize("function", [jnp.tanh, jnp.negative], ids=["bent everywhere", "straight"])
def test_no_subspace(function):
    assert subspace_of(kzs.Problem(function, kzs.Normal(0, 1, shape=K), np.ones(K), kzs.GaussianNoise(SD)))[1] is None


@pytest.mark.parametrize("plain", [False, pytest.param(True, marks=slow)])
def test_a_ring_among_many_parameters(plain):
    assert_by_subspace(inferred(plain))


@slow
def test_in_float32_with_many_short_chains(float32):
    assert_by_subspace(kzs.infer(ring(), 0, batch=128, progress=False))


@slow
@pytest.mark.parametrize("key", range(4))
def test_a_horseshoe_keeps_its_ends(key):
    case = random_problem(410)
    assert judging.judged(case, kzs.infer(case.problem, key, progress=False)).status == judging.RIGHT


def test_a_saved_run_carries_on(tmp_path):
    inferred().save(tmp_path / "run.npz")
    both = inferred(), kzs.load(tmp_path / "run.npz")
    assert_same_run(*(kzs.resume(ring(), each, draws=20, progress=False) for each in both))


@slow
def test_the_tuned_sampler_serves_other_data_under_jit():
    # The rest of the posterior moves by many sds.
    data, sampler = DATA + MATRIX[:, 2:] @ np.linspace(-1, 1, K - 2), inferred().sampler
    draws = jax.jit(lambda data: kzs.run(ring(data), jax.random.key(1), sampler, draws=2000).draws)(data)
    assert_right(np.asarray(draws), data)
    assert kzs.diagnostics.ess_bulk(draws).min() > 200
