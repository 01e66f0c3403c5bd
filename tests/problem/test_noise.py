import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._problem.problem import log_likelihood_at
from posteriors import assert_means, sample

PREDICTED = np.array([1.0, 2.5, 1.7, 3.0, 2.2, 0.9])
DATA = np.array([1.3, 2.1, np.nan, np.nan, 2.9, 1.0])
SEEN = ~np.isnan(DATA)
SD = np.linspace(0.3, 0.8, 6)
AR_COV = np.outer(SD, SD) * (-0.7) ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))


def log_likelihood(noise, data=DATA, predicted=PREDICTED):
    problem = kzs.Problem(lambda theta: theta, kzs.Normal(0, 1, shape=len(data)), data, noise)
    return log_likelihood_at(problem, jnp.asarray(predicted))


@jax.jit
def density_and_gradient(noise, predicted):
    return jax.value_and_grad(lambda predicted: log_likelihood(noise, predicted=predicted))(predicted)


@jax.jit
def densities_and_draws(noise, grid):
    density = jnp.exp(jax.vmap(lambda x: log_likelihood(noise, x[None], [0.0]))(grid))
    return density, noise.simulate(jax.random.key(0), None, jnp.zeros(20_000))


def box_cox(power):
    transformed = stats.norm(stats.boxcox(PREDICTED + 0.2, power), SD).logpdf(
        stats.boxcox(np.nan_to_num(DATA) + 0.2, power)
    )
    return (transformed + (power - 1) * np.log(DATA + 0.2))[SEEN].sum()


CORRELATED = stats.multivariate_normal(PREDICTED[SEEN], AR_COV[SEEN][:, SEEN]).logpdf(DATA[SEEN])
CASES = {
    "sd": (lambda: kzs.GaussianNoise(SD), stats.norm(PREDICTED, SD).logpdf(DATA)[SEEN].sum()),
    "sd from data": (lambda: kzs.GaussianNoise(DATA / 5), stats.norm(PREDICTED, DATA / 5).logpdf(DATA)[SEEN].sum()),
    "inferred sd": (
        lambda: kzs.GaussianNoise(lambda _, predicted: 0.1 + 0.2 * predicted),
        stats.norm(PREDICTED, 0.1 + 0.2 * PREDICTED).logpdf(DATA)[SEEN].sum(),
    ),
    "cov": (lambda: kzs.GaussianNoise(cov=AR_COV), CORRELATED),
    "AR(1)": (lambda: kzs.AR1Noise(SD, -0.7), CORRELATED),
    "Box-Cox": (lambda: kzs.BoxCoxNoise(SD, 0.3, 0.2), box_cox(0.3)),
    "log": (lambda: kzs.BoxCoxNoise(SD, 0.0, 0.2), box_cox(0.0)),
    "Student": (lambda: kzs.StudentTNoise(SD, 3.5), stats.t(3.5, PREDICTED, SD).logpdf(DATA)[SEEN].sum()),
    "generalised as AR(1)": (lambda: kzs.GeneralisedNoise(SD, phi=-0.7), CORRELATED),
    "generalised as Laplace": (
        lambda: kzs.GeneralisedNoise(SD, kurtosis=1),
        stats.laplace(PREDICTED, SD / 2**0.5).logpdf(DATA)[SEEN].sum(),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_density_with_missing_data_matches_scipy(name):
    make, expected = CASES[name]
    value, gradient = map(np.asarray, density_and_gradient(make(), PREDICTED))
    assert value == pytest.approx(expected, rel=1e-10)
    assert np.isfinite(gradient).all() and (gradient[~SEEN] == 0).all()


def phi_of(_, predicted):
    return jnp.tanh(predicted - 1.2)


# Two series. The first has a gap and the second an outlier, and neither has both its ends.
SERIES = np.stack([np.append(np.nan, DATA[1:]), PREDICTED + np.array([0.2, -0.3, 12, 0.4, -0.1, np.nan])], axis=1)
CORRELATED_NOISE = {
    "cov": lambda: kzs.GaussianNoise(cov=np.kron(AR_COV, [[1, 0.4], [0.4, 1]])),
    "AR(1)": lambda: kzs.AR1Noise(lambda _, predicted: 0.1 + 0.2 * predicted, phi_of),
    "generalised": lambda: kzs.GeneralisedNoise(SD[:, None], np.array([-0.6, 0.0]), 0.6, phi_of),
    "generalised, with kinks": lambda: kzs.GeneralisedNoise(SD[:, None], np.array([0.5, 1.0]), 2.0, phi_of),
    "generalised, independent": lambda: kzs.GeneralisedNoise(SD[:, None], 0.5, 2.0),
}


@pytest.mark.parametrize("name", CORRELATED_NOISE)
def test_pointwise_density_is_the_joint_over_its_integral_in_that_datum(name):
    noise, predicted = CORRELATED_NOISE[name](), np.stack([PREDICTED] * 2, axis=1)
    seen, step = ~np.isnan(SERIES), 1e-3

    @jax.jit
    def both(noise, changes, places):
        def joint(data):
            residual, log_scale, _ = noise.errors(None, predicted, data)
            return jnp.sum(-(residual**2) / 2 - log_scale, where=seen)

        lines = jax.lax.map(lambda place: jax.vmap(lambda change: joint(SERIES + change * place))(changes), places)
        return noise.left_out(None, predicted, SERIES), joint(SERIES) - jax.nn.logsumexp(lines, axis=1) - np.log(step)

    found, expected = both(noise, np.arange(-25, 25, step), np.eye(12).reshape(12, 6, 2)[seen.ravel()])
    np.testing.assert_allclose(np.asarray(found)[seen], expected, atol=2e-3)


@pytest.mark.parametrize(("kurtosis", "skew"), [(-0.6, 0.5), (0.0, 2.0), (0.8, 1.4)])
def test_generalised_density_integrates_to_its_moments(kurtosis, skew):
    noise, grid = kzs.GeneralisedNoise(1.5, kurtosis, skew), np.linspace(-40, 40, 40_001)
    density, simulated = map(np.asarray, densities_and_draws(noise, grid))
    total, mean, variance, third = (np.trapezoid(density * grid**power, grid) for power in range(4))
    np.testing.assert_allclose([total, mean, variance], [1, 0, 1.5**2], atol=1e-5)
    assert np.sign(third) == np.sign(skew - 1)
    assert stats.kstest(simulated, lambda x: np.interp(x, grid, np.cumsum(density) / density.sum())).pvalue > 1e-4


@pytest.mark.parametrize(
    ("make", "distribution"),
    [
        (lambda: kzs.GaussianNoise(cov=AR_COV), stats.norm()),
        (lambda: kzs.AR1Noise(SD, -0.7), stats.norm()),
        (lambda: kzs.BoxCoxNoise(0.1, 0.3), stats.norm()),
        (lambda: kzs.StudentTNoise(SD, 4), stats.t(4, scale=0.5**0.5)),
    ],
)
def test_simulated_noise_follows_the_density(make, distribution):
    noise, predicted = make(), jnp.asarray(PREDICTED)
    errors = jax.jit(jax.vmap(lambda key: noise.errors(None, predicted, noise.simulate(key, None, predicted))))(
        jax.random.split(jax.random.key(0), 3000)
    )
    white = errors.standardised if isinstance(noise, kzs.StudentTNoise) else errors.residual
    assert stats.kstest(np.ravel(white), distribution.cdf).pvalue > 1e-4


def test_inferred_student_noise_gives_the_posterior_by_quadrature():
    data = 2 + 0.3 * np.random.default_rng(0).standard_t(4, 60)
    data[::7] = np.nan
    prior = {"level": kzs.Normal(0, 5), "scale": kzs.LogNormal(0, 2)}
    noise = kzs.StudentTNoise(lambda parameters, _: parameters["scale"], 4)
    result = sample(kzs.Problem(lambda parameters: jnp.full(60, parameters["level"]), prior, data, noise), None)

    level, log_scale = np.meshgrid(np.linspace(1.5, 2.5, 150), np.linspace(-2.5, 0, 150))
    log_density = np.nansum(stats.t(4, level, np.exp(log_scale)).logpdf(data[:, None, None]), axis=0)
    weights = np.exp(log_density - level**2 / 50 - log_scale**2 / 8)
    for draws, grid in ((result.draws["level"], level), (np.log(result.draws["scale"]), log_scale)):
        mean = np.average(grid, weights=weights)
        assert_means(draws, mean)
        assert_means((draws - mean) ** 2, np.average((grid - mean) ** 2, weights=weights))
