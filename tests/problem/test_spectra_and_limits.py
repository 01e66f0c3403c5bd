import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import kzs_jax as kzs
from kzs_jax._problem.problem import log_likelihood_at
from posteriors import assert_means


def spectrum(_, frequency):
    return (frequency + 0.02) ** -1.5 + 30 * jnp.exp(-(((frequency - 0.3) / 0.05) ** 2))


def circulant(size):
    frequencies = np.abs(np.fft.fftfreq(size))
    cosines = np.cos(2 * np.pi * np.outer(np.arange(size), frequencies))
    return linalg.toeplitz(cosines @ np.asarray(spectrum(None, frequencies)) / size)


def problem_of(data, noise):
    return kzs.Problem(lambda x: x, kzs.Normal(0, 1, shape=np.shape(data)), data, noise)


@jax.jit
def density_slope_and_left_out(problem):
    zeros = jnp.zeros(problem.data.shape)
    value, slope = jax.value_and_grad(lambda x: log_likelihood_at(problem, x))(zeros)
    return value, slope, problem.noise.left_out(None, zeros, problem.data)


@pytest.mark.parametrize(("size", "gaps"), [(16, []), (25, [0, 7, 8, 9, 20])])
def test_whittle_density_slope_and_left_out_match_a_dense_gaussian(size, gaps):
    random = np.random.default_rng(0)
    sd, data = random.uniform(0.5, 2, (size, 2)), 5 * random.normal(size=(size, 2))
    data[gaps, 0] = np.nan
    seen = ~np.isnan(data)
    value, slope, left_out = jax.device_get(
        density_slope_and_left_out(problem_of(data, kzs.WhittleNoise(spectrum, sd)))
    )
    cov = (np.kron(circulant(size), np.eye(2)) * np.outer(sd, sd))[seen.ravel()][:, seen.ravel()]
    pull, variance = np.linalg.solve(cov, data[seen]), 1 / np.diag(np.linalg.inv(cov))
    assert value == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(data[seen]), rel=1e-10)
    np.testing.assert_allclose(slope[seen], pull, atol=1e-9)
    np.testing.assert_allclose(left_out[seen], stats.norm(0, variance**0.5).logpdf(pull * variance), atol=1e-9)


def test_whittle_residuals_have_the_right_slope_in_the_spectrum():
    data = np.array([1.0, np.nan, -0.3, 0.8, np.nan, np.nan, 0.2, 2.0])
    noise = problem_of(data, kzs.WhittleNoise(lambda slope, frequency: (frequency + 0.1) ** -slope)).noise

    @jax.jit
    def with_slope(x):
        return jax.jvp(lambda x: jnp.stack(noise.errors(x, jnp.zeros(8), data)[:2]), (x,), (1.0,))

    (_, slope), (after, _), (before, _) = (jax.device_get(with_slope(x)) for x in (1.0, 1.0001, 0.9999))
    np.testing.assert_allclose(slope, (after - before) / 2e-4, atol=1e-6)


def test_whittle_simulates_its_covariance_and_whitens_it_across_gaps(float32):
    count, missing = 20_000, np.isin(np.arange(12), [3, 4, 9])

    @jax.jit
    def both(key):
        noise, zeros = kzs.WhittleNoise(spectrum, gaps=3), jnp.zeros((12, count))
        data = noise.simulate(key, None, zeros)
        return data, noise.errors(None, zeros, jnp.where(missing[:, None], jnp.nan, data)).residual

    (data, white), error, cov = jax.device_get(both(jax.random.key(0))), 4.5 * (2 / count) ** 0.5, circulant(12)
    np.testing.assert_allclose(np.cov(data), cov, atol=error * cov[0, 0])
    np.testing.assert_allclose(np.cov(white[~missing]), np.eye(9), atol=error)


def test_whittle_fails_rather_than_ignore_a_gap_that_it_has_no_room_for():
    def density(data, gaps):
        return log_likelihood_at(problem_of(data, kzs.WhittleNoise(1.0, gaps=gaps)), jnp.zeros(4))

    data = np.array([1.0, np.nan, np.nan, 0.5])
    values = jax.device_get(jax.jit(lambda data: [density(data, gaps) for gaps in range(3)])(data))
    np.testing.assert_allclose(values, [np.nan, np.nan, stats.norm.logpdf([1, 0.5]).sum()])
    with pytest.raises(TypeError, match="Give it gaps="):
        jax.jit(lambda data: density(data, None))(data)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kzs.WhittleNoise([1, 0, 1]), "must be positive"),
        (lambda: kzs.WhittleNoise([1, np.nan, 1]), "must be positive"),
        (lambda: problem_of(np.ones(6), kzs.WhittleNoise(np.ones(6))), r"4 frequencies in np.fft.rfftfreq\(6\)"),
        (lambda: kzs.LimitsOfAcceptability(-1), "must be positive"),
        (lambda: problem_of(np.ones(6), kzs.LimitsOfAcceptability(1, np.ones(5))), "above has shape"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_limits_are_a_uniform_density_that_simulation_follows():
    below, above, data = np.array([0.5, 1, 2]), 0.25, np.array([1.0, np.nan, 3.0])
    problem = problem_of(data, kzs.LimitsOfAcceptability(below, above))
    predictions = np.nan_to_num(data) + np.random.default_rng(0).uniform(-2.5, 0.5, (2000, 3))
    found = np.asarray(jax.jit(jax.vmap(lambda x: log_likelihood_at(problem, x)))(predictions))
    expected = np.nansum(stats.uniform(predictions - above, below + above).logpdf(data), axis=1)
    assert 200 < np.isfinite(expected).sum() < 1800
    np.testing.assert_allclose(np.exp(found), np.exp(expected), rtol=1e-12, atol=1e-40)
    simulated = np.asarray(problem.noise.simulate(jax.random.key(0), None, jnp.zeros((5000, 3))))
    assert stats.kstest(((simulated + above) / (below + above)).ravel(), "uniform").pvalue > 1e-4


def within(data):
    """The first two data allow two boxes, one three times as wide as the other, in a millionth of the prior."""

    def forward(x):
        return jnp.stack([jnp.where(x[0] > 0, x[0], -3 * x[0]), x[1], x[1]])

    return kzs.Problem(forward, kzs.Uniform(-10, 10, shape=2), data, kzs.LimitsOfAcceptability(0.01))


@pytest.mark.slow
def test_infer_finds_a_tiny_behavioural_set_in_two_parts():
    problem = within([3.0, 1.0, 1.005])
    result = kzs.infer(problem, key=0, progress=False)
    first, second = np.moveaxis(np.asarray(result.draws), -1, 0)
    assert result.converged and not result.failures
    assert np.abs(np.where(first > 0, first, -3 * first) - 3).max() <= 0.01 >= np.abs(second - 1.0025).max() + 0.0025
    assert_means(first > 0, 0.75)
    assert_means((second - 1.0025) ** 2, 0.015**2 / 12)


@pytest.mark.slow
def test_an_empty_behavioural_set_is_said_to_be_so(tmp_path):
    with pytest.warns(kzs.ConvergenceWarning):
        kzs.infer(within([3.0, 1.0, 1.03]), key=0, progress=False).save(tmp_path / "run.npz")
    result = kzs.load(tmp_path / "run.npz")
    assert not result.converged and not result.exact
    assert "behavioural set seems to be empty" in result.summary() and "miss 2 of them" in result.summary()
    assert "Widen the limits" in result.summary()
