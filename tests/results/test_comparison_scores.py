"""The parts of a comparison that need no sampler, against ArviZ and against formulas."""

import re

import numpy as np
import pytest
from scipy import signal, special, stats

import kzs_jax as kzs
from kzs_jax._results import ranking_text
from kzs_jax._results.leave_one_out import error_of_sum, leave_one_out
from kzs_jax._results.prediction_scores import NO_SCORES, crps
from kzs_jax._results.ranking import Assessment, contenders, ranked


def test_smoothing_and_pareto_k_are_those_of_arviz():
    arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("This ArviZ has no psislw.")
    log_likelihood = -((np.random.default_rng(0).normal(size=(1000, 600)) * np.geomspace(0.01, 3, 600) + 1) ** 2) / 2
    weights, shapes = arviz.psislw(-log_likelihood.T)
    scores, ours = leave_one_out(log_likelihood)
    assert ours.min() < 0.1 and ours.max() > 2
    np.testing.assert_allclose(ours, shapes, atol=1e-8)
    np.testing.assert_allclose(scores, special.logsumexp(weights + log_likelihood.T, axis=1), atol=1e-8)


def test_equal_weights_are_reliable_and_a_lone_weight_is_not():
    normal = np.random.default_rng(0).normal(size=1000)
    scores, shapes = leave_one_out(np.c_[np.full(1000, -2.0), np.repeat(normal[:50], 20) / 10, -1e4 * normal**2])
    assert scores[0] == pytest.approx(-2) and (shapes[:2] < 0.5).all() and shapes[2] > 1


def test_the_error_of_a_sum_counts_correlation_between_neighbours():
    white = np.random.default_rng(0).normal(size=20_000)
    assert error_of_sum(white) == pytest.approx(white.size**0.5, rel=0.05)
    assert error_of_sum(signal.lfilter([1], [1, -0.8], white)) == pytest.approx(white.size**0.5 / 0.2, rel=0.15)


@pytest.mark.parametrize("z", [0.0, 2.5])
def test_crps_has_no_bias_from_few_draws(z):
    found = crps(np.random.default_rng(0).normal(1e6, 2, size=(5, 20_000)), np.full(20_000, 1e6 + 2 * z))
    exact = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert found.mean() == pytest.approx(exact, abs=4 * stats.sem(found))


def table_of(**models):
    return ranked({name: Assessment(*evidence, (), NO_SCORES, {}, 0) for name, evidence in models.items()})


def test_probabilities_and_their_errors():
    table = table_of(b=(-1e5 - 1, 0.03, True), a=(-1e5, 0.04, True))
    chance = special.expit(1)
    assert list(table) == ["a", "b"] and table["a"].probability == pytest.approx(chance)
    assert table["b"].probability_error == pytest.approx(chance * (1 - chance) * 0.05, rel=0.03)


@pytest.mark.parametrize(
    ("rival", "left", "words"),
    [
        ((-2.5, 0.01, True), "a", "The best model is 'a': it leads 'b' by 2.50"),
        ((-2.5, 0.2, True), "ab", "A tie between 'a' and 'b'"),
        ((-2.1, 0.01, True), "ab", "A tie"),
        ((-50, 0.01, False), "ab", "No decision: the evidence of 'b'"),
        ((50, np.inf, False), "ba", "No decision.*'b' leads"),
        ((np.nan, np.nan, False), "ab", "No decision: the evidence of 'b'.*'a' leads 'c'"),
    ],
)
def test_only_a_sure_and_trusted_lead_rules_a_model_out(rival, left, words):
    table = table_of(a=(0, 0.01, True), b=rival, c=(-100, 0.01, True))
    assert contenders(table) == tuple(left) and re.match(words, ranking_text.verdict(table))
    assert len(ranking_text.cells(table)) == 4


def test_a_leader_that_predicts_worse_is_told():
    problem, white = kzs.Problem(lambda x: x, kzs.Normal(0, 1), 0.0, kzs.GaussianNoise(1)), np.sin(np.arange(100) ** 2)

    def doubts(gain, crps):
        scores = NO_SCORES._replace(loo=np.zeros(100), pareto_k=np.zeros(100), crps=1.0)
        models = {
            name: Assessment(evidence, 0.01, True, (), own, {}, 0)
            for name, evidence, own in [("a", 9, scores), ("b", 0, scores._replace(loo=white + gain, crps=crps))]
        }
        return " ".join(ranking_text.doubts(ranked(models), models, dict.fromkeys(models, problem)))

    assert not doubts(0.05, 0.9)
    assert "'b' predicts data that are left out better" in doubts(0.5, 0.9)
    assert "'b' simulates the data more closely" in doubts(0.05, 0.5)
