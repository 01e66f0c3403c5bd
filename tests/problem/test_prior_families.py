"""Gamma, beta and their kin, and SciPy's distributions, against SciPy's own functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._problem.priors.sources import as_prior

U = np.arange(-40, 40.01, 0.25)[:, None]
SHAPES = np.array([0.02, 0.5, 3, 100, 1e5])
A, B = np.array([0.05, 0.5, 2, 0.1, 1e4]), np.array([0.05, 0.5, 5, 1e3, 3e4])
FAMILIES = {
    "Gamma": (kzs.Gamma, (SHAPES, 2.0), lambda a, rate: stats.gamma(a, scale=1 / rate)),
    "InverseGamma": (kzs.InverseGamma, (SHAPES, 2.0), lambda a, scale: stats.invgamma(a, scale=scale)),
    "Beta": (kzs.Beta, (A, B), stats.beta),
    "StudentT": (kzs.StudentT, (np.array([0.3, 1, 4, 60, 1e6]), 0.0, 2.0), stats.t),
}


def quantiles(reference, u):
    return np.where(u < 0, reference.ppf(stats.norm.cdf(u)), reference.isf(stats.norm.sf(u)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "x64"),
    [("Gamma", False), ("Beta", False), ("StudentT", False), ("InverseGamma", True)],
)
def test_values_derivatives_and_densities_match_scipy_in_both_tails(name, x64):
    make, (first, *others), family = FAMILIES[name]

    @jax.jit
    def survey(u, first):
        values, pull_back = jax.vjp(lambda u, first: make(first, *others).from_normal(u), u, first)
        prior = make(first[0], *others)
        return values, *pull_back(jnp.ones_like(u)), prior.to_normal(values), prior.log_density(values[U.size // 2 - 4])

    with jax.enable_x64(x64):
        outputs = survey(*np.broadcast_arrays(U, first))
    values, slopes, by_setting, back, log_density = (np.asarray(part, float) for part in outputs)
    reference, tolerance = family(first, *others), 1e-9 if x64 else 1e-4
    low, high = reference.support()
    assert np.isfinite([values, slopes, by_setting]).all() and ((low < values) & (values < high)).all()
    assert (np.diff(values, axis=0) >= 0).all()

    expected = quantiles(reference, U)
    held = (np.abs(U) > 11) | (np.abs(expected) < 1e-30) | (np.abs(expected) > 1e30) | (U == 0)
    np.testing.assert_allclose(values[~held], expected[~held], rtol=tolerance)
    resolved = ~held & (high - expected > 1e-2)
    np.testing.assert_allclose(back[resolved], (U + 0 * back)[resolved], atol=2 * tolerance)
    density = np.exp(reference.logpdf(expected))
    np.testing.assert_allclose(slopes[resolved], (stats.norm.pdf(U) / density)[resolved], rtol=10 * tolerance)
    above, below = (quantiles(family(first * factor, *others), U) for factor in (1 + 1e-6, 1 - 1e-6))
    miss = np.abs(by_setting * first - (above - below) / 2e-6) / (np.abs(expected) + np.abs(by_setting * first))
    assert miss[resolved].max() < max(10 * tolerance, 1e-5)
    assert log_density == pytest.approx(reference.logpdf(values[U.size // 2 - 4]).sum(), abs=10 * tolerance)


def test_dirichlet_has_its_moments_and_its_density(float32):
    concentration = np.array([0.3, 4, 1, 25])
    prior, u = kzs.Dirichlet(concentration), np.random.default_rng(0).normal(size=(4000, 3))
    u[:2] = [[9, -9, 9], [-6, 9, -9]]

    @jax.jit
    def survey(prior, u):
        shares = prior.from_normal(u)
        return shares, prior.to_normal(shares), prior.log_density(shares[2])

    shares, back, log_density = (np.asarray(part, float) for part in survey(prior, u))
    assert (shares > 0).all() and np.abs(shares.sum(axis=1) - 1).max() < 1e-6
    np.testing.assert_allclose(back, u, atol=2e-4)
    reference = stats.dirichlet(concentration)
    products = (shares[2:, :, None] * shares[2:, None]).reshape(-1, 16)
    expected = (reference.cov() + np.outer(reference.mean(), reference.mean())).ravel()
    assert np.abs((products.mean(axis=0) - expected) / stats.sem(products)).max() < 4.5
    assert log_density == pytest.approx(reference.logpdf(shares[2] / shares[2].sum()), abs=1e-4)


class Ramp(stats.rv_continuous):
    """A user's own, with a density and a CDF alone."""

    def _pdf(self, x):
        return 2 * x

    def _cdf(self, x):
        return x**2


# Each with the coordinate up to which SciPy is exact, and the error allowed in a coordinate.
SCIPY = {
    "one bound": (stats.weibull_min(1.5, scale=3), 11, 1e-4),
    "upper bound": (stats.weibull_max(2.5), 7, 1e-4),
    "heavy tails": (stats.cauchy(1, 2), 11, 1e-4),
    "a corner": (stats.triang(0.3, loc=-1, scale=4), 3, 1e-4),
    "a gap": (stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=False), 3, 2e-4),
    "own": (Ramp(a=0, b=1)(), 3, 1e-4),
}


@pytest.mark.parametrize("name", SCIPY)
def test_scipy_distribution_is_followed_in_both_tails(name, float32):
    reference, reach, tolerance = SCIPY[name]
    u = U[:, 0] + 0.0137
    values, slopes, log_density, back = (np.asarray(part, float) for part in tabulated(as_prior(reference), u))
    low, high = reference.support()
    assert np.isfinite([values, slopes, log_density]).all() and ((low < values) & (values < high)).all()
    near, x = np.abs(u) < reach, values[np.abs(u) < reach]
    reached = np.where(u[near] < 0, stats.norm.ppf(reference.cdf(x)), stats.norm.isf(reference.sf(x)))
    np.testing.assert_allclose([reached, back[near]], [u[near]] * 2, atol=tolerance)
    np.testing.assert_allclose(log_density[near], reference.logpdf(x), atol=5e-3)
    np.testing.assert_allclose(slopes[near], stats.norm.pdf(u[near]) / reference.pdf(x), rtol=5e-3)


@jax.jit
def tabulated(prior, u):
    values, slopes = jax.vmap(jax.value_and_grad(prior.from_normal))(u)
    return values, slopes, jax.vmap(prior.log_density)(values), prior.to_normal(values)


def test_scipy_arguments_broadcast():
    reference = stats.gamma([[1.0], [3.0]], [0, 1, 2], scale=2)
    prior, u = as_prior(reference), np.linspace(-3, 3, 6).reshape(2, 3)
    assert prior.shape == (2, 3) and len(prior.knots) == 2
    np.testing.assert_allclose(jax.jit(lambda u: prior.from_normal(u))(u), quantiles(reference, u), rtol=1e-6)


BAD = {
    "Gamma's rate must be positive": lambda: kzs.Gamma(1, -1),
    "Beta's a must be positive": lambda: kzs.Beta(0, 1),
    "StudentT's df must be positive and finite": lambda: kzs.StudentT(np.inf, 0, 1),
    "two or more shares": lambda: kzs.Dirichlet(1.0),
    "Integer's low must be a whole number": lambda: kzs.Integer(0.5, 3),
    "low ≤ high": lambda: kzs.Integer(3, 2),
    "too many in float32": lambda: kzs.Integer(0, 10**6),
    "sum to 3. Divide": lambda: kzs.Categorical([1, 2]),
    "not negative": lambda: kzs.Categorical([1.5, -0.5]),
    "Fixed's value must be finite": lambda: kzs.Fixed(np.nan),
    "'a' .* scipy.stats.poisson is discrete. Use kzs.Integer": lambda: stats.poisson(3),
    "'a' .* no quantiles with these arguments": lambda: stats.gamma(-1),
    "'a' is a family .* Call it": lambda: stats.gamma,
    "'a' .* is multivariate": lambda: stats.wishart(3, np.eye(2)),
    "'a' is 3.0.*kzs.Fixed": lambda: 3.0,
}


@pytest.mark.parametrize("message", BAD)
def test_bad_prior_is_refused_with_its_fix(message, float32):
    with pytest.raises((TypeError, ValueError), match=message):
        kzs.Problem(log_likelihood=jnp.sum, prior={"a": BAD[message]()})
