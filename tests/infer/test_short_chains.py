"""`kzs.infer` with a wide batch: many short chains, and a verdict that is sound for them."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax import diagnostics
from kzs_jax._policy.rules import Choice
from kzs_jax._results import verdict
from posteriors import assert_same_run, banana, features, linear_posterior, plane_moments

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_direct_draws")]

GROUPS = 16


def linear(k=24):
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(16, k)), random.normal(size=16)
    problem = kzs.Problem(lambda x: matrix @ x, kzs.Normal(0, 1, shape=k), data, kzs.GaussianNoise(0.1))
    return problem, *linear_posterior(matrix, data, 0.01 * np.eye(16))


def assert_means_by_groups(values, expected):
    """The groups are independent, so their means give the error. Their t passes 6 once in 40,000 times."""
    means = values.reshape(GROUPS, -1, values.shape[-1]).mean(axis=1)
    assert np.all(np.abs(means.mean(axis=0) - expected) < 6 * means.std(axis=0, ddof=1) / GROUPS**0.5)


def wandering(correlation, length, spread):
    """Autoregressive chains whose target is standard normal, in groups that start together."""
    random = np.random.default_rng(0)
    states = [np.repeat(spread * random.normal(size=(GROUPS, 3)), 32, axis=0)]
    for _ in range(length):
        states.append(correlation * states[-1] + (1 - correlation**2) ** 0.5 * random.normal(size=states[0].shape))
    return np.stack(states[1:], axis=1)


def test_nested_rhat_of_chains_too_short_to_split_follows_its_definition():
    draws = wandering(0.9, 3, 3)
    ranks = draws.reshape(-1, 3).argsort(axis=0).argsort(axis=0) + 1
    folded = np.abs(draws - np.median(draws, axis=(0, 1))).reshape(-1, 3)

    def by_definition(ranks):
        groups = stats.norm.ppf((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(GROUPS, 32, 3, 3)
        within = groups.mean(axis=2).var(axis=1, ddof=1) + groups.var(axis=2, ddof=1).mean(axis=1)
        return np.sqrt(1 + groups.mean(axis=(1, 2)).var(axis=0, ddof=1) / within.mean(axis=0))

    expected = np.maximum(by_definition(ranks), by_definition(stats.rankdata(folded, axis=0)))
    np.testing.assert_allclose(diagnostics.nested_rhat(draws, GROUPS), expected, rtol=1e-4)
    with pytest.raises(ValueError, match="divide the 512 chains"):
        diagnostics.nested_rhat(draws, 7)


def test_one_draw_from_each_chain_shows_whether_they_forgot_their_starts():
    assert diagnostics.nested_rhat(wandering(0.5, 20, 3)[:, -1:], GROUPS).max() < 1.05
    assert diagnostics.nested_rhat(wandering(0.95, 20, 3)[:, -1:], GROUPS).min() > 1.2


def test_chains_that_stay_by_their_starts_count_as_one_draw_for_each_group():
    stuck = wandering(0.9999, 8, 1)
    assert diagnostics.convergence(stuck).ess_bulk.min() > 400
    assert diagnostics.convergence(stuck, GROUPS).ess_bulk.max() < 2 * GROUPS


def test_ess_of_short_chains_counts_stays_that_outlast_their_lags():
    # A tenth of the chains never move. The mean of one has variance 1, and that of any other 1 / 16.
    draws = np.random.default_rng(0).normal(size=(512, 16, 200))
    draws[::10] = draws[::10, :1]
    found, true = diagnostics.convergence(draws, GROUPS).ess_bulk, 512 / (0.1 + 0.9 / 16)
    assert np.quantile(found, 0.9) < 1.25 * true and np.median(found) > 0.8 * true


def assert_judged_by_the_nested_limit(result):
    assert result.rhat.max() <= 1.01 and f"nested R-hat {result.rhat.max():.3f} (limit 1.01)" in result.summary()
    posterior = result.to_arviz().posterior
    np.testing.assert_array_equal(posterior["superchain"], np.repeat(np.arange(GROUPS), len(result.draws) // GROUPS))
    # One group lies apart, by too little for the limit of long chains.
    draws = np.array(result.draws)
    draws[: len(draws) // GROUPS, :, 0] += 0.8 * draws[..., 0].std()
    apart = dataclasses.replace(result._record, draws=draws)
    assert 1.01 < apart.convergence.rhat.max() < 1.05 and not verdict.targets_met(apart)
    assert "above 1.01" in verdict.objections(apart)[0]


def test_a_wide_batch_takes_few_draws_from_many_chains(float32):
    problem, mean, sd = linear()
    result = kzs.infer(problem, 0, batch=256, progress=False)
    assert result.converged and "nested" in result.summary() and result.draws.dtype == np.float32
    assert result.draws.shape[0] == 256 and result.draws.shape[1] < 50 and result.batches < 200
    assert result.batches * 256 >= result.evaluations
    assert_judged_by_the_nested_limit(result)
    standard = (result.draws - mean) / sd
    assert_means_by_groups(standard, 0)
    assert_means_by_groups(standard**2, 1)


def test_many_chains_on_a_curved_posterior_resume_as_if_unbroken(tmp_path):
    whole = kzs.infer(banana(), 0, batch=128, ess=2000, progress=False)
    assert whole.converged
    assert_means_by_groups(features(whole.draws), plane_moments(banana()))
    whole.save(tmp_path / "run.npz")
    longer = kzs.resume(banana(), kzs.load(tmp_path / "run.npz"), draws=10, progress=False)
    assert_same_run(longer, kzs.resume(banana(), whole, draws=10, progress=False))
    assert "nested" in longer.summary()


def test_more_chains_than_the_mixture_has_draws():
    problem, mean, sd = linear(2)
    result = kzs.infer(problem, 0, batch=1024, progress=False)
    assert result.converged and len(result.draws) == 1024
    standard = (result.draws - mean) / sd
    assert_means_by_groups(standard, 0)
    assert_means_by_groups(standard**2, 1)


def test_many_chains_that_hardly_move_are_not_trusted(monkeypatch):
    steps = kzs.KalmanHMC._steps
    monkeypatch.setattr(kzs.KalmanHMC, "_steps", lambda *given: (steps(*given)[0], 1e-3 * steps(*given)[1]))
    monkeypatch.setattr(Choice, "rival", lambda *_: None)
    jax.clear_caches()
    with pytest.warns(kzs.ConvergenceWarning):
        result = kzs.infer(linear(25)[0], 0, batch=256, max_evaluations=30_000, progress=False)
    jax.clear_caches()
    assert not result.converged and result.ess_bulk.min() < 100
