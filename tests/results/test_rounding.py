"""Rounding that spoils a posterior must be told of, and no other."""

import warnings

import equinox as eqx
import jax
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._base.jax_versions import enable_x64
from posteriors import assert_normal, sample

pytestmark = pytest.mark.slow

NOISE = np.random.default_rng(0).normal(size=20)
JULIAN_DATE = 2_460_000.5


class Level(eqx.Module):
    """The parameter, by way of a sum with `offset`, less `origin`. All these problems share their programs."""

    offset: jax.Array
    origin: jax.Array

    def __call__(self, x):
        return (x + self.offset) - self.origin


def level(truth, sd, prior_mean, prior_sd, offset=0.0, origin=0.0):
    """The problem, with the mean and sd of its posterior."""
    model = Level(*(jax.numpy.full(20, value, float) for value in (offset, origin)))
    data, precision = truth + sd * NOISE, 20 / sd**2 + prior_sd**-2
    problem = kzs.Problem(model, kzs.Normal(prior_mean, prior_sd), data + (offset - origin), kzs.GaussianNoise(sd))
    return problem, prior_mean + (data - prior_mean).sum() / sd**2 / precision, precision**-0.5


def sample_with_warnings(problem):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = sample(problem, None, warmup=200, draws=600)
    return result, [str(warning.message) for warning in caught]


# Each has the settings, whether it can be seen before the run, and what the summary must blame.
SPOILED = {
    "northing": ((3.0, 0.1, 0, 10, 5_400_000.0), True, "rounds the data"),
    "date as a parameter": ((JULIAN_DATE + 0.3, 0.05, JULIAN_DATE, 1, 0, JULIAN_DATE), True, "too few digits"),
    "date with a wide prior": ((JULIAN_DATE + 0.3, 0.05, JULIAN_DATE, 300, 0, JULIAN_DATE), False, "too few digits"),
    "date inside the model": ((0.3, 0.05, 0, 1, JULIAN_DATE, JULIAN_DATE), False, "arithmetic"),
}


@pytest.mark.parametrize("name", SPOILED)
def test_float32_that_is_too_coarse_is_told_of_and_float64_is_the_remedy(name):
    settings, foreseen, blame = SPOILED[name]
    with enable_x64(False):
        result, messages = sample_with_warnings(level(*settings)[0])
    assert not result.converged and "have not converged" in messages[-1]
    assert not foreseen or ("Rounding may spoil" in messages[0] and "jax_enable_x64" in messages[0])
    assert blame in result.summary() and "jax_enable_x64" in result.summary() and "Draw more" not in result.summary()

    problem, mean, sd = level(*settings)
    result, messages = sample_with_warnings(problem)
    assert result.converged and not messages
    assert_normal(result.draws, mean, sd)


@pytest.mark.parametrize(
    "settings",
    [(0.3, 0.1, 0, 1), (0.3, 1e-3, 0, 10), (3e-9, 1e-9, 0, 1e-8), (2.1e11, 1e10, 2e11, 5e10), (15, 0.1, 0, 30, 273.15)],
)
def test_ordinary_float32_problem_raises_no_alarm(settings, float32):
    problem, mean, sd = level(*settings)
    result, messages = sample_with_warnings(problem)
    assert result.converged and not messages and "rough" not in result.summary()
    assert_normal(result.draws, mean, sd)


def test_summary_has_the_digits_to_tell_the_quantiles_apart():
    problem, _, sd = level(JULIAN_DATE + 0.3, 1e-4, JULIAN_DATE, 1)
    result, _ = sample_with_warnings(problem)
    (row,) = (line.split() for line in result.summary().splitlines() if line.startswith("theta"))
    expected = [result.draws.mean(), result.draws.std(), *np.quantile(result.draws, [0.05, 0.95])]
    np.testing.assert_allclose([float(cell) for cell in row[1:5]], expected, rtol=0, atol=sd / 50)
