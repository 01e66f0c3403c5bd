"""Posteriors whose shape depends on unknown scales."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import kzs_jax as kzs
from kzs_jax._base.keys import key_words
from kzs_jax._base.tally import Tally
from kzs_jax._geometry.model import Model
from kzs_jax._problem.model.budget import Budget
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._search.scales import find_scales
from posteriors import assert_means, assert_same_run

GROUPS, NOISE = 20, 0.3
DATA = np.random.default_rng(0).normal(size=GROUPS) * np.hypot(1, NOISE)
PRIOR = {"effects": kzs.Normal(0, 1, shape=GROUPS), "mean": kzs.Normal(0, 1), "spread": kzs.LogNormal(0, 1)}


def effects(p):
    return p["mean"] + p["spread"] * p["effects"]


def hierarchy(data=DATA):
    return kzs.Problem(effects, PRIOR, data, kzs.GaussianNoise(NOISE))


def exact_moments(data=DATA):
    """Of the mean, the log spread and their squares. The effects are integrated out, and the rest is a grid."""
    mean, log_spread = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-3, 3, 300)] * 2))
    variance = np.exp(2 * log_spread) + NOISE**2
    misfit = ((data - mean[:, None]) ** 2).sum(axis=1) / variance + GROUPS * np.log(variance)
    return softmax(-(misfit + mean**2 + log_spread**2) / 2) @ features({"mean": mean, "spread": np.exp(log_spread)})


def features(draws):
    both = np.stack([draws["mean"], np.log(draws["spread"])], axis=-1)
    return np.concatenate([both, both**2], axis=-1)


def scales_of(problem):
    posterior = Posterior(problem)
    model = Model(posterior, key_words(0), 8, 8, True, Budget(Tally()))
    return find_scales(model, model.run(np.zeros((8, problem.size))))


def test_a_scale_is_told_from_a_shift():
    scales = scales_of(hierarchy())
    assert scales.spoil_peak and list(scales.coordinates) == [GROUPS, GROUPS + 1]
    shifted = kzs.Problem(lambda p: p["mean"] + p["spread"] + p["effects"], PRIOR, DATA, kzs.GaussianNoise(NOISE))
    assert scales_of(shifted) is None


@pytest.mark.parametrize(("repeats", "spoils"), [(1, True), (3, False)])
def test_unknown_noise_spoils_the_peak_only_if_the_data_can_be_fitted_exactly(repeats, spoils):
    noise = kzs.GaussianNoise(lambda p, _: p["spread"])
    problem = kzs.Problem(
        lambda p: jnp.tile(p["effects"], repeats), PRIOR, np.resize(DATA[1:], repeats * GROUPS), noise
    )
    assert scales_of(problem).spoil_peak == spoils


@functools.cache
def inferred():
    return kzs.infer(hierarchy(), key=0, progress=False)


@pytest.mark.slow
def test_hierarchy_has_its_known_posterior():
    result = inferred()
    assert result.converged and "Moves: flow" in result.summary() and "no useful peak" in result.summary()
    assert_means(features(result.draws), exact_moments())


@pytest.mark.slow
def test_saved_flow_resumes_to_the_same_draws(tmp_path):
    inferred().save(tmp_path / "run.npz")
    saved = kzs.load(tmp_path / "run.npz", hierarchy())
    assert_same_run(*(kzs.resume(hierarchy(), run, draws=20, progress=False) for run in (inferred(), saved)))


@pytest.mark.slow
def test_tuned_flow_serves_other_data_and_exports():
    sampler = inferred().sampler

    def draws(key, data):
        return kzs.run(hierarchy(data), key=key, sampler=sampler, draws=500).draws

    given = jax.random.key(1), 1.2 * DATA[::-1] + 0.2
    assert_means(features(jax.jit(draws)(*given)), exact_moments(given[1]))
    assert jax.export.export(jax.jit(draws), platforms=("cuda", "tpu"))(*given).platforms == ("cuda", "tpu")


@pytest.mark.slow
def test_many_short_chains_in_float32(float32):
    result = kzs.infer(hierarchy(), key=0, batch=256, progress=False)
    assert result.converged and "Moves: flow" in result.summary()
    # The chains are too short for their own lags, but their means are nearly independent.
    means = features(result.draws).mean(axis=1)
    assert np.all(np.abs(means.mean(axis=0) - exact_moments()) < 4.5 * means.std(axis=0) / len(means) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("centre", [0.3, 1.2])
def test_modes_beside_a_scale_get_their_weights(centre):
    """With a centre of 1.2, most fits from the prior begin on one side."""
    prior = PRIOR | {"root": kzs.Normal(centre, 1)}
    noise = kzs.GaussianNoise(np.append(np.full(GROUPS, NOISE), 0.05))
    problem = kzs.Problem(lambda p: jnp.append(effects(p), p["root"] ** 2), prior, np.append(DATA, 1), noise)
    result = kzs.infer(problem, key=0, progress=False)
    assert result.converged
    assert_means(result.draws["root"] > 0, 1 / (1 + np.exp(-2 * centre)))
