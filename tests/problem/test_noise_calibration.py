"""Data that each noise model simulates, fitted under that model, give ranks that are uniform."""

import pytest

import kzs_jax as kzs
from bench.noise_models import NOISES, problem_with


@pytest.mark.slow
@pytest.mark.parametrize("name", NOISES)
def test_a_noise_model_is_calibrated(name):
    found = kzs.calibration(problem_with(name), key=0, data_sets=50, progress=False)
    assert found.passed and found.results.converged.mean() > 0.9
