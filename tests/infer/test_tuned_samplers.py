"""`result.sampler`: what a run learned, used again under `jit` and `vmap`, also on other data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from posteriors import (
    EVERY_SAMPLER,
    assert_means,
    assert_normal,
    assert_same_run,
    banana,
    features,
    gaussian,
    linear_posterior,
    plane_moments,
    sample,
)
from saved_problems import SAVED

pytestmark = pytest.mark.slow


def with_data(problem, data):
    return eqx.tree_at(lambda problem: problem.data, problem, data)


def each_of(batch):
    return [jax.tree.map(lambda leaf, row=row: leaf[row], batch) for row in range(len(batch.draws))]


@pytest.mark.parametrize(("k", "plain"), [(3, False), (30, False), (30, True)])
@pytest.mark.usefixtures("no_direct_draws")
def test_it_serves_other_data_under_vmap(k, plain):
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(k + 2, k)), random.normal(size=(3, k + 2))

    def problem_of(data):
        prior = kzs.Normal(0, 1, shape=k)
        if plain:
            return kzs.Problem(prior=prior, log_likelihood=lambda x: -jnp.sum((matrix @ x - data) ** 2) / 2 / 0.01)
        return kzs.Problem(lambda x: matrix @ x, prior, data, kzs.GaussianNoise(0.1))

    def one(sampler, data, key):
        return kzs.run(problem_of(data), key, sampler)

    # The other posteriors lie many sds away.
    sampler = kzs.infer(problem_of(data[0]), progress=False).sampler
    for result, own in zip(
        each_of(jax.jit(jax.vmap(one, (None, 0, 0)))(sampler, data, jnp.arange(3))), data, strict=True
    ):
        assert result.converged, result.summary()
        assert_normal(result.draws, *linear_posterior(matrix, own, 0.01 * np.eye(k + 2)))


def test_each_mode_follows_the_data_and_gets_its_new_weight():
    problem = kzs.Problem(jnp.square, kzs.Normal(0.3, 1), 4.0, kzs.GaussianNoise(0.1))
    result = kzs.run(with_data(problem, np.float64(1.0)), 1, kzs.infer(problem, progress=False).sampler, draws=1000)
    x = np.linspace(-3, 3, 60_001)
    weights = np.exp(-((x - 0.3) ** 2) / 2 - (x**2 - 1) ** 2 / 0.02)
    assert result.converged
    assert_means(np.stack([result.draws > 0, result.draws**2], -1), np.average([x > 0, x**2], 1, weights))


def test_on_the_same_data_it_needs_no_warmup_and_is_saved_and_resumed(tmp_path):
    kzs.infer(banana(), progress=False).save(tmp_path / "first.npz")
    sampler = kzs.load(tmp_path / "first.npz").sampler
    assert all(eqx.is_array(leaf) for leaf in jax.tree.leaves(sampler)) and "mixture" in repr(sampler)
    result = kzs.sample(banana(), 1, sampler, chains=4, warmup=0, draws=1000, progress=False)
    assert result.converged and result.evaluations == 4 * 1001 and result.derivative_evaluations == 0
    assert_means(features(result.draws), plane_moments(banana()))
    kzs.sample(banana(), 1, sampler, chains=4, warmup=0, draws=900, progress=False).save(tmp_path / "second.npz")
    assert_same_run(kzs.resume(banana(), kzs.load(tmp_path / "second.npz"), draws=100, progress=False), result)
    assert repr(result.sampler) == repr(sampler)


@pytest.mark.parametrize("name", ["surrogate", "kalman", "whole"])
def test_each_way_that_infer_can_go_leaves_one(name):
    make, settings, scores = SAVED[name]
    sampler = kzs.infer(make(), progress=False, **settings).sampler
    assert_means(scores(jax.jit(lambda key: kzs.run(make(), key, sampler, draws=1000).draws)(1)), 0)


@pytest.mark.parametrize("name", ["ExactKalman", "KalmanHMC", "DreamKZS", "AM"])
def test_a_named_sampler_leaves_one_too(name):
    other = with_data(gaussian(), np.array([-1.0, 0.3]))
    result = kzs.sample(other, 1, sample(gaussian(), EVERY_SAMPLER[name]).sampler, chains=6, draws=3000, progress=False)
    assert_means(features(result.draws), plane_moments(other))


def test_another_problem_and_an_unfinished_warmup_are_refused():
    other = kzs.Problem(jnp.sin, kzs.Normal(0, 1), 0.0, kzs.GaussianNoise(1))
    with pytest.raises(ValueError, match="tuned for 2 parameters and 2 data"):
        kzs.run(other, 0, kzs.infer(banana(), progress=False).sampler)
    with pytest.raises(ValueError, match="ended in warm-up"):
        _ = kzs.infer(banana(), max_evaluations=200, progress=False).sampler
