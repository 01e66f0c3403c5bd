import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import kzs_jax as kzs
from kzs_jax._problem.noise.autoregression import _stretches
from kzs_jax._problem.noise.base import HALF_LOG_TWO_PI

PHI = np.array([1.1, -0.6, 0.25])
RANDOM = np.random.default_rng(0)
SD = RANDOM.uniform(0.5, 2, (40, 3))
DATA = SD * RANDOM.normal(size=SD.shape)
# A late start, a long gap, gaps too close for the filter to forget, an early end; and one series with no data at all.
DATA[[0, 1, 9, *range(16, 22), 28, 30, 32, 39], 0] = DATA[[1, 37], 1] = DATA[:, 2] = np.nan
SEEN = ~np.isnan(DATA)


def correlation_matrix(phi, size):
    """From the impulse response, which shares nothing with the recursions under test."""
    response = linalg.solve_triangular(
        linalg.toeplitz(np.r_[1, -np.asarray(phi), np.zeros(999 - len(phi))], np.zeros(1000)),
        np.eye(1000)[0],
        lower=True,
    )
    covariances = np.correlate(response, response, "full")[999 : 999 + size]
    return linalg.toeplitz(covariances / covariances[0])


def log_skew_t(x, skew, p, q):
    first, second, third = (special.beta(i / p, (q + 1 - i) / p) for i in (1, 2, 3))
    width = first / np.sqrt((1 + 3 * skew**2) * first * third - 4 * skew**2 * second**2)
    x = x + 2 * width * skew * second / first
    fall = (q + 1) / p * np.log1p(np.abs(x / width / (1 + skew * np.sign(x))) ** p)
    return np.log(p / (2 * width * first)) - fall


def joint(noise, data, predicted=0.0):
    residual, log_scale, _ = noise.errors(None, jnp.zeros(data.shape) + predicted, data)
    return jnp.sum(-(residual**2) / 2 - log_scale - HALF_LOG_TWO_PI, where=~jnp.isnan(data))


def dense(phi):
    cov = np.kron(correlation_matrix(phi, len(DATA)), np.eye(3)) * np.outer(SD, SD)
    return cov[SEEN.ravel()][:, SEEN.ravel()]


@pytest.mark.parametrize(("phi", "prepared"), [(PHI, True), (PHI, False), ([-0.8], True)])
def test_density_slope_and_left_out_match_a_dense_gaussian(phi, prepared):
    noise = kzs.ARNoise(SD, phi).prepared(DATA) if prepared else kzs.ARNoise(SD, phi)

    @jax.jit
    def found(zeros):
        return jax.value_and_grad(lambda x: joint(noise, DATA, x))(zeros), noise.left_out(None, zeros, DATA)

    (value, slope), left_out = jax.device_get(found(np.zeros(DATA.shape)))
    precision = np.linalg.inv(dense(phi))
    pull, variance = precision @ DATA[SEEN], 1 / np.diag(precision)
    assert value == pytest.approx(stats.multivariate_normal(cov=dense(phi)).logpdf(DATA[SEEN]), rel=1e-10)
    np.testing.assert_allclose(slope[SEEN], pull, atol=1e-9)
    assert (slope[~SEEN] == 0).all()
    np.testing.assert_allclose(left_out[SEEN], stats.norm(0, variance**0.5).logpdf(pull * variance), atol=1e-6)


def test_lanes_hold_each_awkward_datum_after_all_that_bears_on_it():
    random = np.random.default_rng(1)
    for _ in range(200):
        seen, order = random.random((random.integers(1, 60), 2)) > random.random() ** 2, random.integers(2, 5)
        entries, fresh, place = _stretches(tuple(np.flatnonzero(~seen)), seen.shape, order)
        for time, column in np.argwhere(seen):
            if place[time, column] < 0:
                assert time >= order and seen[time - order : time, column].all()
                continue
            step, lane = divmod(place[time, column], entries.shape[1])
            start = np.flatnonzero(fresh[: step + 1, lane])[-1]
            begin = time - (step - start)
            assert entries[start : step + 1, lane].tolist() == list(range(2 * begin + column, 2 * time + column + 1, 2))
            is_reset = begin + order <= time and seen[begin : begin + order, column].all()
            assert is_reset or not seen[:begin, column].any()
    assert len(_stretches(tuple(range(50, 100_000, 100)), (100_000, 1), 2)[0]) <= 16


def test_float32_holds_near_a_unit_root(float32):
    phi, data = [1.89, -0.9], DATA[:, 0]
    cov = correlation_matrix(phi, len(data))
    data = np.where(SEEN[:, 0], np.linalg.cholesky(cov) @ np.random.default_rng(2).normal(size=len(data)), np.nan)
    expected = stats.multivariate_normal(cov=cov[SEEN[:, 0]][:, SEEN[:, 0]]).logpdf(data[SEEN[:, 0]])
    # With its defaults the universal likelihood is Gaussian.
    assert jax.jit(joint)(kzs.UniversalNoise(1, phi=phi).prepared(data), data) == pytest.approx(expected, abs=2e-3)


def test_simulated_series_have_the_stationary_covariance_from_the_start():
    noise = kzs.ARNoise(1, partial=[0.8, lambda *_: -0.5])
    series = np.asarray(jax.jit(lambda key: noise.simulate(key, None, jnp.zeros((11, 40_000))))(jax.random.key(0)))
    np.testing.assert_allclose(
        np.cov(series), correlation_matrix([0.8 + 0.4, -0.5], 11), atol=4.5 * (2 / 40_000) ** 0.5
    )


@jax.jit
def densities_and_draws(noise, grid):
    return -noise.left_out(None, jnp.zeros_like(grid), grid), noise.simulate(jax.random.key(0), None, jnp.zeros(20_000))


GRID = 2 * np.sinh(np.linspace(-9, 9, 20_001))


@pytest.mark.parametrize("shape", [(0.5, 1.2, 6), (-0.7, 4, 5), (0.2, 0.7, 40)])
def test_innovations_have_the_papers_density_with_zero_mean_and_unit_variance(shape):
    surprise, simulated = jax.device_get(densities_and_draws(kzs.UniversalNoise(1.5, *shape), GRID))
    density = np.exp(-surprise)
    np.testing.assert_allclose(-surprise, log_skew_t(GRID / 1.5, *shape) - np.log(1.5), rtol=1e-9)
    np.testing.assert_allclose([np.trapezoid(density * GRID**i, GRID) for i in range(3)], [1, 0, 1.5**2], atol=1e-4)
    cdf = np.cumsum(density * np.gradient(GRID))
    assert stats.kstest(simulated, lambda x: np.interp(x, GRID, cdf)).pvalue > 1e-4


def test_innovations_include_students_t():
    found = -densities_and_draws(kzs.UniversalNoise(1.5, df=4), GRID)[0]
    np.testing.assert_allclose(found, stats.t(4, scale=1.5 / 2**0.5).logpdf(GRID), rtol=1e-10)


def test_generalised_noise_is_the_limit_of_many_degrees_of_freedom():
    universal = kzs.UniversalNoise(SD, skew=(2**2 - 1) / (2**2 + 1), power=2 / (1 + 0.5), phi=0.6)
    values = jax.jit(lambda *each: [joint(noise, DATA) for noise in each])(
        universal, kzs.GeneralisedNoise(SD, 0.5, 2, 0.6)
    )
    assert float(values[0]) == pytest.approx(float(values[1]), rel=1e-7)


def test_universal_density_is_that_of_the_dense_gaussians_innovations():
    factor = np.linalg.cholesky(dense(PHI))
    expected = np.sum(log_skew_t(np.linalg.solve(factor, DATA[SEEN]), 0.4, 1.3, 5) - np.log(np.diag(factor)))
    assert jax.jit(joint)(kzs.UniversalNoise(SD, 0.4, 1.3, 5, PHI).prepared(DATA), DATA) == pytest.approx(expected)


SHORT = np.array([0.3, 0.5, 0.1, np.nan, -0.4, np.nan, 0.2, 0.6, 9.0, 1.1, 0.7, 0.9, 7.0, 8.0, 5.5])


@jax.jit
def left_out(noise):
    return noise.left_out(None, jnp.zeros(len(SHORT)), SHORT)


@pytest.mark.parametrize("shape", [(0.0, 2, 3), (0.5, 0.8, 2.5), (-0.4, 1, 1e6), (0.3, 3, 1e6), (0.6, 6, 8)])
def test_universal_left_out_is_the_joint_over_its_integral_in_that_datum(shape):
    seen, skew = ~np.isnan(SHORT), shape[0] * np.linspace(0.5, 1, len(SHORT))
    whitening = np.linalg.inv(np.linalg.cholesky(correlation_matrix([1.2, -0.4], len(SHORT))[seen][:, seen]))

    def log_joint(changes):
        return log_skew_t((SHORT[seen] + changes) @ whitening.T, skew[seen], *shape[1:]).sum(axis=-1)

    lines = [log_joint(np.outer(np.arange(-20, 20, 2e-3), place)) for place in np.eye(seen.sum())]
    found = np.asarray(left_out(kzs.UniversalNoise(1, skew, *shape[1:], phi=[1.2, -0.4])))
    np.testing.assert_allclose(found[seen], log_joint(0) - special.logsumexp(lines, axis=1, b=2e-3), atol=5e-3)


def test_inferred_settings_out_of_range_fail_the_run():
    noise = kzs.UniversalNoise(1, lambda x, _: x[0], df=lambda x, _: x[1], phi=lambda x, _: x[2:])
    settings = np.array([[0, 5, 0.5, 0.3], [1.5, 5, 0.5, 0.3], [0, 1.9, 0.5, 0.3], [0, 5, 0.8, 0.3], [0, 5, 0, -1.2]])
    residuals = jax.jit(jax.vmap(lambda x: noise.errors(x, jnp.zeros(2), jnp.ones(2)).residual))(settings)
    assert np.isfinite(residuals).all(axis=1).tolist() == [True, False, False, False, False]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kzs.ARNoise(1), "needs phi or partial"),
        (lambda: kzs.ARNoise(1, []), "needs phi or partial"),
        (lambda: kzs.ARNoise(1, 0.5, partial=0.5), "not both"),
        (lambda: kzs.ARNoise(1, [0.8, 0.3]), "not stationary"),
        (lambda: kzs.ARNoise(1, [0.5, np.nan]), "holds NaN"),
        (lambda: kzs.ARNoise(1, np.zeros((2, 2))), "one number for each lag"),
        (lambda: kzs.ARNoise(1, partial=[0.5, 1]), "between -1 and 1"),
        (lambda: kzs.ARNoise(1, partial=kzs.Uniform(-1, 1)), "is a distribution"),
        (lambda: joint(kzs.ARNoise(1, lambda _, predicted: predicted), DATA[:, 0]), "not for each datum"),
        (lambda: kzs.UniversalNoise(1, skew=1), "0 is symmetric"),
        (lambda: kzs.UniversalNoise(1, df=2), "above 2"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
