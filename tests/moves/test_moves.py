import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from kzs_jax import moves
from kzs_jax.moves._archive import Archive, Crossover
from kzs_jax.moves._differential import _distinct_rows
from kzs_jax.moves._geometry import Metric, QuadraticMap


def keys(count):
    return jax.random.split(jax.random.key(0), count)


@pytest.mark.parametrize(("members", "n"), [(8, 20), (30, 5)])
def test_kalman_gain_is_the_textbook_formula_in_either_space(members, n):
    rng = np.random.default_rng(0)
    parameters, outputs = rng.normal(size=(2, members, 3)), rng.normal(size=(2, members, n))
    gains = moves.kalman_gain(parameters, outputs)
    for gain, theta, d in zip(gains, parameters, outputs, strict=True):
        cov = np.cov(theta.T, d.T)
        np.testing.assert_allclose(gain, cov[:3, 3:] @ np.linalg.inv(cov[3:, 3:] + np.eye(n)), atol=1e-12)
        np.testing.assert_allclose(moves.kalman_jump(theta, d, np.ones(n)), gain.sum(axis=1), atol=1e-12)


def test_kalman_gain_survives_sharp_data_in_float32(float32):
    parameters = jax.random.normal(jax.random.key(0), (50, 2))
    matrix = 1e5 * jax.random.normal(jax.random.key(1), (2, 80))
    np.testing.assert_allclose(moves.kalman_gain(parameters, parameters @ matrix) @ matrix.T, np.eye(2), atol=0.02)


def test_mixture_follows_its_weights():
    branches = [lambda _, value=value: value for value in (10, 20, 30)]
    index, output = jax.vmap(lambda key: moves.mixture(key, jnp.array([1.0, 0.0, 3.0]), branches))(keys(4000))
    np.testing.assert_array_equal(output, 10 * (index + 1))
    assert (index != 1).all() and stats.binomtest(int((index == 0).sum()), 4000, 0.25).pvalue > 1e-4


def test_metropolis_multiplies_before_it_caps_and_rejects_nan():
    candidates, corrections = jnp.array([2.0, -1.0, jnp.nan, -jnp.inf]), jnp.array([-2.5, 3.0, 0.0, 0.0])
    accepted, probability = jax.vmap(lambda key: moves.metropolis(key, jnp.zeros(4), candidates, corrections))(
        keys(4000)
    )
    np.testing.assert_allclose(probability[0], [np.exp(-0.5), 1, 0, 0])
    assert accepted[:, 1].all() and not accepted[:, 2:].any()
    assert stats.binomtest(int(accepted[:, 0].sum()), 4000, np.exp(-0.5)).pvalue > 1e-4


def test_archive_rows_are_drawn_evenly_without_replacement():
    bits = jax.random.bits(jax.random.key(0), (6000, 3), jnp.uint32)
    drawn, counts = np.unique(np.transpose(jax.vmap(lambda b: _distinct_rows(b, 4))(bits)), axis=0, return_counts=True)
    assert list(map(tuple, drawn)) == list(itertools.permutations(range(4), 3))
    assert stats.chisquare(counts).pvalue > 1e-4


@pytest.mark.parametrize("pairs", [1, 3])
def test_parallel_direction_has_the_papers_rate_and_subspace(pairs):
    archive = jax.random.normal(jax.random.key(1), (3000, 10))

    def jumps(**settings):
        return jax.vmap(
            lambda key: moves.parallel_direction(key, jnp.zeros(10), archive, 3000, pairs=pairs, **settings)
        )(keys(5000)).position

    partial = jumps(crossover=0.3, unit_jump=0)
    assert (partial != 0).any(axis=1).all()
    assert (partial != 0).mean() == pytest.approx(0.3 + 0.7**10 / 10, abs=0.01)
    assert (partial**2).sum(axis=1).mean() == pytest.approx(2.38**2, rel=0.07)
    assert (jumps(crossover=0.3, unit_jump=1) ** 2).mean() == pytest.approx(2, rel=0.05)


def test_crossover_favours_the_value_that_travels():
    before = jnp.array([[0.0], [1.0], [2.0]])
    learned = Crossover.untried(3).learn(jnp.arange(3), before, before + jnp.array([[0.1], [1.0], [0.1]]))
    assert learned.probabilities[1] > 0.9 and learned.probabilities.min() > 0.01


def test_full_archive_stays_a_sample_of_the_whole_history():
    def add(archive, step):
        return archive.add_evenly(step[0], jnp.full((10, 1), step[1]), jnp.array(True)), None

    bits = jax.random.bits(jax.random.key(0), (1000, 10), jnp.uint32)
    archive, _ = jax.lax.scan(add, Archive.starting_with(jnp.zeros((3, 1)), 300), (bits, jnp.linspace(0, 1, 1000)))
    assert stats.kstest(archive.states[:, 0], "uniform").pvalue > 1e-4


def test_metric_is_the_kalman_covariance():
    g = np.random.default_rng(0).normal(size=(3, 7))
    np.testing.assert_allclose(Metric.of(g).power(1, np.eye(7)), np.linalg.inv(np.eye(7) + g.T @ g), atol=1e-12)


def test_shear_inverts_keeps_volume_and_pulls_gradients_back():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(6, 6)))[0][:5]
    later = np.arange(5) > np.arange(3)[:, None]
    curvature = rng.normal(size=(3, 5, 5)) * later[:, :, None] * later[:, None, :]
    shear = QuadraticMap(*map(jnp.asarray, (rng.normal(size=6), 0.5 * axes, 2 * axes[:3], curvature + curvature.mT)))
    x = jnp.asarray(rng.normal(size=6))
    slope = jax.jacobian(shear.bend)(x)
    assert np.abs(shear.bend(x) - x).max() > 0.1
    np.testing.assert_allclose(shear.straighten(shear.bend(x)), x, atol=1e-10)
    assert np.linalg.det(slope) == pytest.approx(1)
    np.testing.assert_allclose(shear.pull_back(shear.bend(x), jnp.eye(6)), slope, atol=1e-10)
