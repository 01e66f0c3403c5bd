"""Counts and censored data: their densities, their residuals, and a posterior that has them all."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from kzs_jax._results.fits import fits_of
from posteriors import Z_LIMIT, assert_means, features, sample, z_scores

COUNTS = np.array([0, 0, 1, 3, 20, 20, 1000, np.nan])
MEANS = np.array([1e-3, 6, 0.2, 3, 20.5, 2, 1100, 4])
TRIALS = np.array([1, 8, 1, 10, 20, 90, 4000, 5])
CHANCES = np.array([0.3, 0.6, 0.2, 0.3, 0.97, 0.01, 0.26, 0.5])
LEVELS = np.array([0.25, 0.5, 0, 0.8, 3, 7, 0.5, np.nan])
PREDICTED = np.array([0.1, 0.7, 9, 1, 2.5, 0.6, 0.5, 1])


def censored(distribution, transform=lambda x: x, log_slope=0):
    inside = distribution.logpdf(transform(np.clip(LEVELS, 0.5, 3))) + log_slope
    tails = distribution.logcdf(transform(0.5)), distribution.logsf(transform(3))
    return np.select([LEVELS <= 0.5, LEVELS >= 3], tails, inside)


def limits(noise):
    return kzs.CensoredNoise(noise, lower=0.5, upper=3)


DENSITIES = {
    "Poisson": (kzs.PoissonNoise, COUNTS, MEANS, stats.poisson.logpmf(COUNTS, MEANS)),
    "negative binomial": (
        lambda: kzs.NegativeBinomialNoise(2.5),
        COUNTS,
        MEANS,
        stats.nbinom.logpmf(COUNTS, 2.5, 2.5 / (2.5 + MEANS)),
    ),
    "binomial": (lambda: kzs.BinomialNoise(TRIALS), COUNTS, CHANCES, stats.binom.logpmf(COUNTS, TRIALS, CHANCES)),
    "censored": (lambda: limits(kzs.GaussianNoise(0.2)), LEVELS, PREDICTED, censored(stats.norm(PREDICTED, 0.2))),
    "censored log": (
        lambda: limits(kzs.BoxCoxNoise(0.2, 0)),
        LEVELS,
        PREDICTED,
        censored(stats.norm(np.log(PREDICTED), 0.2), np.log, -np.log(np.clip(LEVELS, 0.5, 3))),
    ),
    "censored t": (lambda: limits(kzs.StudentTNoise(0.2, 3)), LEVELS, PREDICTED, censored(stats.t(3, PREDICTED, 0.2))),
}


@jax.jit
def log_densities_and_slopes(noise, predicted, data):
    def both(predicted):
        errors = noise.errors(None, predicted, data)
        return -(errors.residual**2) / 2 - errors.log_scale - np.log(2 * np.pi) / 2, errors.residual

    (density, _), slopes = jax.jvp(both, (predicted,), (jnp.ones_like(predicted),))
    return density, *slopes


@pytest.mark.parametrize("name", DENSITIES)
def test_density_and_its_slope_match_scipy(name):
    make, data, predicted, expected = DENSITIES[name]
    density, slope, _ = map(np.asarray, log_densities_and_slopes(make(), predicted, data))
    np.testing.assert_allclose(density[:-1], expected[:-1], rtol=1e-7, atol=1e-9)
    above, below = (np.asarray(log_densities_and_slopes(make(), predicted + h, data)[0]) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(slope[:-1], (above - below)[:-1] / 2e-6, rtol=1e-4, atol=1e-6)


def test_squared_slope_of_the_residual_is_the_fisher_information():
    counts = np.array([1.0, 2, 3, 5, 10, 20, 50, 1000])
    chances = counts / (trials := 2 * counts + 3)
    for noise, predicted, information in (
        (kzs.PoissonNoise(), counts, 1 / counts),
        (kzs.NegativeBinomialNoise(2.5), counts, 1 / (counts + counts**2 / 2.5)),
        (kzs.BinomialNoise(trials), chances, trials / (chances * (1 - chances))),
    ):
        np.testing.assert_allclose(np.square(log_densities_and_slopes(noise, predicted, counts)[2]), information)


def test_large_counts_keep_their_digits_in_float32(float32):
    counts, means = np.float32([1e6, 1e7, 1e7]), np.float32([1.001e6, 1e7, 1.0004e7])
    density = log_densities_and_slopes(kzs.PoissonNoise(), means, counts)[0]
    assert density.dtype == np.float32
    np.testing.assert_allclose(density, stats.poisson.logpmf(counts.astype(float), means.astype(float)), atol=1e-4)


def test_impossible_predictions_fail_and_certain_ones_do_not():
    zeros, predicted = np.zeros(8), np.array([0, -1e-3, 1.5, 0, 0, 0, 0, 0])
    for noise, failing in ((kzs.PoissonNoise(), [1]), (kzs.BinomialNoise(TRIALS), [1, 2])):
        density, slope, _ = map(np.asarray, log_densities_and_slopes(noise, predicted, zeros))
        assert np.flatnonzero(np.isnan(density)).tolist() == failing
        assert density[0] == pytest.approx(0, abs=1e-12) and np.isfinite(slope[0])


@pytest.mark.parametrize(
    ("make", "predicted", "distribution"),
    [
        (kzs.PoissonNoise, [3.0, 4e4], stats.poisson([3, 4e4])),
        (lambda: kzs.NegativeBinomialNoise(2), [3.0, 40], stats.nbinom(2, 2 / (2 + np.array([3, 40])))),
        (lambda: kzs.BinomialNoise([5, 200]), [0.1, 0.7], stats.binom([5, 200], [0.1, 0.7])),
    ],
)
@pytest.mark.slow
def test_simulated_counts_follow_the_density(make, predicted, distribution):
    noise, rows = make(), np.tile(predicted, (5000, 1))
    counts = np.asarray(jax.jit(lambda: noise.simulate(jax.random.key(0), None, jnp.asarray(rows)))())
    levels = distribution.cdf(counts) - np.random.default_rng(0).random(rows.shape) * distribution.pmf(counts)
    assert (counts == np.round(counts)).all() and (stats.kstest(levels, "uniform").pvalue > 1e-4).all()


def problem_of(data, noise):
    return kzs.Problem(lambda x: {"cases": x}, kzs.Uniform(0, 1, shape=2), {"cases": data}, noise)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: problem_of([1, 2.5], kzs.PoissonNoise()), "'cases'.*whole numbers.*2.5.*not rates"),
        (lambda: problem_of([1, -1], kzs.NegativeBinomialNoise(1)), "'cases'.*from 0 up"),
        (lambda: problem_of([1, 7], kzs.BinomialNoise(5)), "'cases'.*7.* successes in 5"),
        (lambda: problem_of([1, 2], kzs.BinomialNoise([5, 5, 5])), "'cases'.*trials has shape"),
        (lambda: kzs.BinomialNoise(2.5), "whole number"),
        (lambda: kzs.NegativeBinomialNoise(0), "dispersion must be positive"),
        (lambda: kzs.CensoredNoise(kzs.AR1Noise(1, 0.5), 0), "independent, continuous errors.*not AR1Noise"),
        (lambda: kzs.CensoredNoise(kzs.GaussianNoise(1)), "needs a limit"),
        (lambda: problem_of([1, 2], kzs.CensoredNoise(kzs.GaussianNoise(1), 3, 2)), "'cases'.*lower below the upper"),
    ],
)
def test_bad_input_names_the_variable_and_the_fix(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


X = np.linspace(-1, 1, 5)
DATA = {
    "cases": np.array([0, 1, np.nan, 2, 6]),
    "clumps": np.array([0, 0, 4, 1, 9]),
    "positive": np.array([1, 1, 3, 2, 4]),
    "level": np.array([0, 0, 0, 2.2, 3.1]),
}
LIMIT = 1.5


def model(xp, p):
    rate = xp.exp(p[..., :1] + p[..., 1:] * X)
    return {"cases": rate, "clumps": rate, "positive": rate / (1 + rate), "level": rate}


def survey(forward=functools.partial(model, jnp)):  # noqa: B008
    noise = {
        "cases": kzs.PoissonNoise(),
        "clumps": kzs.NegativeBinomialNoise(2),
        "positive": kzs.BinomialNoise(4),
        "level": kzs.CensoredNoise(kzs.GaussianNoise(0.7), lower=LIMIT),
    }
    return kzs.Problem(forward, kzs.Normal(0, 1, shape=2), DATA, noise)


@functools.cache
def moments(with_limit=True):
    """By quadrature, with SciPy's densities."""
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 4, 140)] * 2), axis=-1).reshape(-1, 2)
    rate, level = model(np, grid)["cases"], DATA["level"]
    is_censored = with_limit & (level <= LIMIT)
    terms = [
        stats.poisson.logpmf(DATA["cases"], rate),
        stats.nbinom.logpmf(DATA["clumps"], 2, 2 / (2 + rate)),
        stats.binom.logpmf(DATA["positive"], 4, rate / (1 + rate)),
        np.where(is_censored, stats.norm.logcdf(LIMIT, rate, 0.7), stats.norm.logpdf(level, rate, 0.7)),
        stats.norm.logpdf(grid),
    ]
    return special.softmax(np.nansum(np.hstack(terms), axis=1)) @ features(grid)


@pytest.mark.slow
def test_infer_gives_the_posterior_by_quadrature():
    result = kzs.infer(survey(), 0, ess=2000, progress=False)
    assert result.converged and "WARNING" not in result.summary()
    assert_means(features(result.draws), moments())
    assert np.abs(z_scores(features(result.draws), moments(with_limit=False))).max() > 2 * Z_LIMIT


@pytest.mark.slow
def test_surrogate_serves_an_outside_model_of_counts():
    outside = kzs.ExternalModel(functools.partial(model, np), dict.fromkeys(DATA, 5), batched=True)
    result = kzs.infer(survey(outside), 0, batch=64, progress=False)
    assert result.converged and list(result.acceptance) == ["surrogate"] and result.evaluations < 4000
    assert_means(features(result.draws), moments())


@pytest.mark.slow
def test_kalman_moves_serve_counts():
    result = sample(survey(), kzs.ExactKalman())
    assert result.acceptance["exact Kalman"] > 0.5
    # A prediction below the limit is no error beside a non-detect.
    median = np.median(model(np, result.draws)["level"], axis=(0, 1))
    observed, simulated = np.maximum([DATA["level"], median], LIMIT)
    nse = 1 - np.mean((observed - simulated) ** 2) / observed.var()
    assert fits_of(survey(), record_of(result))[-1].scores.nse == pytest.approx(nse, abs=0.05)
    assert_means(features(result.draws), moments())


@pytest.mark.slow
def test_run_infers_a_dispersion_under_jit():
    counts = np.random.default_rng(0).negative_binomial(3, 3 / 8, 40)
    noise = {"catch": kzs.NegativeBinomialNoise(lambda p, _: jnp.exp(p[1]))}

    @jax.jit
    def draws(data):
        problem = kzs.Problem(lambda p: {"catch": jnp.full(40, jnp.exp(p[0]))}, kzs.Normal(1, 1, shape=2), data, noise)
        return kzs.run(problem, 0, kzs.DreamKZS(), chains=8, warmup=400, draws=3000).draws

    grid = np.stack(np.meshgrid(np.linspace(0.5, 3, 100), np.linspace(-2, 6, 100)), axis=-1).reshape(-1, 2)
    mean, size = np.exp(grid.T)[..., None]
    density = stats.nbinom.logpmf(counts, size, size / (size + mean)).sum(axis=1) - np.sum((grid - 1) ** 2, axis=1) / 2
    assert_means(features(np.asarray(draws({"catch": counts}))), special.softmax(density) @ features(grid))
