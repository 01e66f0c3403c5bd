"""With very many data, the runs keep no residuals."""

import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from posteriors import assert_normal, linear_posterior

pytestmark = pytest.mark.slow
N = 100_000
MATRIX = np.stack([np.ones(N), np.linspace(0, 3, N)], axis=1)
DATA = MATRIX @ [0.5, -1] + np.random.default_rng(0).normal(size=N)


def problem_of(data, sd=1.0):
    return kzs.Problem(lambda x: jnp.asarray(MATRIX) @ x, kzs.Normal(0, 1, shape=2), data, kzs.GaussianNoise(sd))


def posterior_of(data):
    # The same likelihood from two numbers.
    basis, triangle = np.linalg.qr(MATRIX)
    return linear_posterior(triangle, basis.T @ data, np.eye(2))


def test_many_data_are_inferred_saved_resumed_and_reused_without_residuals(tmp_path):
    problem = problem_of(DATA)
    kzs.infer(problem, 0, progress=False).save(tmp_path / "run.npz")
    result = kzs.resume(problem, kzs.load(tmp_path / "run.npz"), draws=50, progress=False)
    assert result.converged and not record_of(result).state["chains.residual"].size
    assert np.median(result.misfit[:, -50:]) == pytest.approx(1, abs=0.01) and "POOR FIT" not in result.summary()
    assert_normal(result.draws, *posterior_of(DATA))
    again = kzs.sample(problem_of(DATA + 0.1), 1, result.sampler, draws=200, progress=False)
    assert_normal(again.draws, *posterior_of(DATA + 0.1))


def test_a_poor_fit_still_names_its_worst_observation():
    result = kzs.infer(problem_of(DATA + 500 * (np.arange(N) == 777)), 0, progress=False)
    assert "POOR FIT" in result.summary() and "y[777] +50" in result.summary()
