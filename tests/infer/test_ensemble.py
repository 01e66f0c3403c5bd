"""The approximate answer at a small budget: close to known posteriors, and honest about its error."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import kzs_jax as kzs
from bench.ensemble.scores import scores
from bench.problems import Reference
from kzs_jax import plots
from kzs_jax._api.result import record_of
from kzs_jax._ensemble import line
from posteriors import assert_same_run, banana, features, plane_moments

pytestmark = pytest.mark.filterwarnings("ignore::kzs_jax.ConvergenceWarning", "ignore:A model run failed")


def infer(problem, cap, **settings):
    return kzs.infer(problem, 0, max_evaluations=cap, progress=False, **settings)


def outside(function, prior, data, sd):
    """`function` takes whole batches, and their sizes are kept."""
    sizes = []
    model = kzs.ExternalModel(lambda x: sizes.append(len(x)) or function(x), np.shape(data), batched=True)
    return kzs.Problem(model, prior, data, kzs.GaussianNoise(sd)), sizes


def footprints(k, n):
    return np.exp(-np.abs(np.arange(k) - np.linspace(0, k, n)[:, None]) / 3)


def linear(k, n, correlated=False):
    random, places, matrix = np.random.default_rng(0), np.arange(k), footprints(k, n)
    covariance = np.exp(-np.abs(places - places[:, None]) / 40) if correlated else np.eye(k)
    data = matrix @ np.linalg.cholesky(covariance) @ random.normal(size=k) + 0.1 * random.normal(size=n)
    gain = np.linalg.solve(matrix @ covariance @ matrix.T + 0.01 * np.eye(n), matrix @ covariance).T
    prior = kzs.MultivariateNormal(np.zeros(k), covariance) if correlated else kzs.Normal(0, 1, shape=k)
    reference = Reference(gain @ data, np.sqrt(np.diag(covariance - gain @ matrix @ covariance)))
    return *outside(lambda x: x @ matrix.T, prior, data, 0.1), reference


def judged(result, reference):
    return scores(result.draws.reshape(-1, len(reference.mean)), reference)


def test_a_linear_model_is_right_to_monte_carlo_error_in_a_few_batches():
    problem, sizes, reference = linear(40, 20)
    result = infer(problem, 120)
    assert sum(sizes) == result.evaluations == 120 and len(sizes) == result.batches <= 11
    assert not result.converged and not result.exact
    # 1,024 exact draws have an error of √(2/1024), which scatters by a tenth over 40 parameters.
    assert judged(result, reference).error < 1.5 * (2 / 1024) ** 0.5


def test_too_few_runs_stay_honest_because_of_the_left_out_errors(monkeypatch):
    problem, _, reference = linear(150, 40)
    result = infer(problem, 80)
    found = judged(result, reference)
    assert found.coverage > 0.85 and 0.5 < record_of(result).approximation.error / found.error < 2
    assert "far from the straight line" in result.summary()

    posterior = line.Line.posterior
    monkeypatch.setattr(line.Line, "posterior", lambda self, observed, random, _: posterior(self, observed, random, 0))
    assert judged(infer(problem, 80), reference).coverage < 0.85


def test_a_correlated_prior_is_used_and_more_runs_carry_the_ensemble_on(tmp_path):
    problem, sizes, reference = linear(300, 15, correlated=True)
    (first := infer(problem, 20)).save(tmp_path / "run.npz")
    loaded = kzs.load(tmp_path / "run.npz")
    assert loaded.summary() == first.summary() and not loaded.exact
    np.testing.assert_array_equal(loaded.draws, first.draws)
    more = kzs.resume(problem, loaded, until=kzs.Until(120), batch=5, progress=False)
    # One run shows that the problem is the same.
    assert sum(sizes) - 1 == more.evaluations == 120 and max(sizes[-15:]) == 5
    said = [record_of(result).approximation.error for result in (first, more)]
    assert judged(more, reference).error < 0.1 < judged(first, reference).error and said[1] < said[0] / 3


def test_inferred_noise_is_found():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(200, 25))
    data = matrix @ random.normal(size=25) + 0.3 * random.normal(size=200)
    prior = {"x": kzs.Normal(0, 1, shape=25), "sd": kzs.LogNormal(0, 2)}
    result = infer(kzs.Problem(lambda p: matrix @ p["x"], prior, data, kzs.GaussianNoise(lambda p, _: p["sd"])), 200)
    best, squares = np.linalg.lstsq(matrix, data)[:2]
    sd = np.sqrt(squares[0] / 175)
    assert abs(np.log(result.draws["sd"] / sd).mean()) < 0.5 / np.sqrt(2 * 175)
    assert (
        scores(
            result.draws["x"].reshape(-1, 25), Reference(best, sd * np.diag(np.linalg.inv(matrix.T @ matrix)) ** 0.5)
        ).error
        < 0.15
    )


def test_two_modes_are_shown_and_warned_of():
    result = infer(kzs.Problem(lambda x: x**2, kzs.Normal(0.3, 1), 4.0, kzs.GaussianNoise(0.1)), 100)
    assert abs(np.mean(result.draws > 0) - 1 / (1 + np.exp(-1.2))) < 0.08
    assert abs(np.std(np.abs(result.draws)) / 0.025 - 1) < 0.15 and "several modes" in result.summary()


def test_a_second_mode_among_many_parameters_is_warned_of():
    def folded(x):
        return np.column_stack([np.abs(x[:, 0]), x[:, 1:]])

    problem, _ = outside(folded, kzs.Normal(np.eye(24)[0], 1), np.ones(24), np.append(0.02, np.ones(23)))
    assert "modes" in infer(problem, 300).summary()
    assert "modes" not in infer(linear(24, 10)[0], 80).summary()


@pytest.fixture(scope="module")
def curved():
    return infer(banana(), 150)


def test_a_curved_posterior_is_shown_and_resumes_to_the_exact_one(curved):
    values = features(curved.draws)
    # The particles share ancestors, so they are worth about a quarter of their number.
    assert np.all(np.abs(values.mean(axis=(0, 1)) - plane_moments(banana())) < 4 * values.std(axis=(0, 1)) / 16)
    assert "curved" in curved.summary() and np.isnan(curved.log_posterior).all()
    onward = kzs.resume(banana(), curved, until=kzs.Until(10**5), progress=False)
    assert onward.converged and onward.exact and "pproximate" not in onward.summary()


def test_every_figure_and_file_says_approximate(curved):
    assert (
        "approximate" in curved.summary() and "approximate" in curved.summary().html and "approximate" in repr(curved)
    )
    assert curved.to_dataframe().attrs["answer"] == curved.to_arviz().posterior.attrs["answer"] == "approximate"
    assert kzs.predictive(banana(), curved, 20).predictions.shape == (20, 2)
    for figure in (plots.overview(curved), plots.predictive(banana(), curved)):
        assert "Approximate" in figure.get_supxlabel()
        plt.close(figure)


@pytest.mark.parametrize("cap", [1, 5, 13])
def test_the_least_caps_give_draws_too(cap):
    problem, sizes, _ = linear(40, 20)
    result = infer(problem, cap)
    assert sum(sizes) <= cap and result.best.shape == (40,) and result.draws.size and not result.exact
    assert ("from the prior" in result.summary()) == (cap < 13)


def test_a_plain_log_likelihood_with_failures():
    def log_likelihood(x):
        return -((x - 1) ** 2).sum() / 0.08 + 0 * (x[0] + 0.5) ** 0.5

    result = infer(kzs.Problem(prior=kzs.Normal(0, 1, shape=2), log_likelihood=log_likelihood), 120)
    assert result.failures and judged(result, Reference(np.full(2, 25 / 26), np.full(2, 26**-0.5))).error < 0.15


def test_ctrl_c_leaves_the_ensemble_so_far_and_loses_no_run():
    problem, _, reference = linear(40, 20)
    calls, matrix = [], footprints(40, 20)

    def stopping(x):
        if len(calls) == 7:
            calls.append(0)
            raise KeyboardInterrupt
        calls.append(len(x))
        return x @ matrix.T

    cut, _ = outside(stopping, problem.prior, problem.data, 0.1)
    with pytest.warns(UserWarning, match="Stopped"):
        result = infer(cut, 120)
    assert not result.finished and judged(result, reference).error < 0.1
    assert_same_run(kzs.resume(cut, result, progress=False), infer(problem, 120))
    assert sum(calls) == 121
