import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kzs_jax as kzs
from kzs_jax._problem.problem import log_prior

PRIORS = {
    "normal": (lambda: kzs.Normal(2, 3), stats.norm(2, 3)),
    "uniform": (lambda: kzs.Uniform(-1, 4), stats.uniform(-1, 5)),
    "lognormal": (lambda: kzs.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "loguniform": (lambda: kzs.LogUniform(1e-3, 10), stats.loguniform(1e-3, 10)),
    "truncated": (lambda: kzs.TruncatedNormal(1, 2, 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
    "half": (lambda: kzs.TruncatedNormal(1, 0.5, 0, np.inf), stats.truncnorm(-2, np.inf, 1, 0.5)),
    "far tail": (lambda: kzs.TruncatedNormal(0, 1, 40, 41), stats.truncnorm(40, 41)),
}


@pytest.mark.parametrize("name", PRIORS)
def test_quantiles_match_scipy_and_invert(name):
    make, distribution = PRIORS[name]
    u = np.linspace(-4, 4, 17)
    values = make().from_normal(jnp.asarray(u))
    np.testing.assert_allclose(values, distribution.ppf(stats.norm.cdf(u)), rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(make().to_normal(values), u, atol=1e-4)
    slopes = jax.vmap(jax.grad(make().from_normal))(jnp.asarray(u))
    np.testing.assert_allclose(slopes, stats.norm.pdf(u) / distribution.pdf(values), rtol=1e-4)


@pytest.mark.parametrize("name", PRIORS)
def test_float32_tails_stay_finite_and_inside(name, float32):
    make, distribution = PRIORS[name]
    u = jnp.array([-30, -9, -5.5, 0, 5.5, 9, 30.0])
    values, (low, high) = make().from_normal(u), np.float32(distribution.support())
    assert np.isfinite(values).all() and (values >= low).all() and (values <= high).all()
    assert np.isfinite(jax.vmap(jax.grad(make().from_normal))(u)).all()


def test_float32_resolves_either_bound_at_zero(float32):
    assert kzs.Uniform(0, 1).from_normal(jnp.array(-7.0)) == pytest.approx(stats.norm.sf(7), rel=1e-4, abs=0)
    assert kzs.Uniform(-1, 0).from_normal(jnp.array(7.0)) == pytest.approx(-stats.norm.sf(7), rel=1e-4, abs=0)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.floats(1e-9, 1e9), st.floats(1e-3, 1e6), st.floats(-40, 40))
def test_bounded_priors_never_leave_their_bounds(low, growth, u):
    high = low * (1 + growth)
    for prior in (kzs.Uniform(low, high), kzs.LogUniform(low, high), kzs.TruncatedNormal(0, high, low, high)):
        assert low <= prior.from_normal(jnp.array(u)) <= high


def test_multivariate_normal_has_its_covariance():
    cov = np.array([[2, 0.6], [0.6, 1]])
    prior = kzs.MultivariateNormal([1, -1], cov)
    slope = jax.jacobian(prior.from_normal)(jnp.zeros(2))
    np.testing.assert_allclose(slope @ slope.T, cov)
    np.testing.assert_allclose(prior.to_normal(prior.from_normal(jnp.array([0.3, 2]))), [0.3, 2])


@pytest.mark.parametrize("name", PRIORS)
def test_log_density_matches_scipy_up_to_the_bounds(name):
    make, distribution = PRIORS[name]
    log_density = jax.jit(jax.vmap(make().log_density))
    values = distribution.ppf([1e-6, 0.3, 0.9])
    np.testing.assert_allclose(log_density(values), distribution.logpdf(values), rtol=1e-9)
    for bound, outward in zip(distribution.support(), (-1, 1), strict=True):
        if np.isfinite(bound):
            on, beyond, _ = log_density(np.array([bound, bound + outward, bound]))
            assert np.isfinite(on) and beyond == -np.inf


def test_log_prior_adds_up_a_tree_with_or_without_its_functions():
    cov = [[2, 0.6], [0.6, 1]]
    prior = {"b": kzs.Uniform(0, 4, shape=3), "f": jnp.tanh, "a": kzs.MultivariateNormal([1, -1], cov)}
    problem = kzs.Problem(log_likelihood=lambda _: 0.0, prior=prior)
    values = {"a": np.array([0.5, 0.2]), "b": np.array([0.0, 1.0, 4.0])}
    expected = stats.multivariate_normal([1, -1], cov).logpdf(values["a"]) - 3 * np.log(4)
    for function in (jnp.tanh, None):
        assert log_prior(problem, values | {"f": function}) == pytest.approx(expected, rel=1e-12)


def test_arguments_broadcast():
    assert kzs.Normal([0, 1, 2], 1).shape == (3,)
    assert kzs.Uniform(0, [1, 2], shape=(4, 2)).shape == (4, 2)


def test_numpyro_distribution_is_a_prior():
    distributions = pytest.importorskip("numpyro.distributions")
    prior = {"a": distributions.Exponential(2.0), "b": distributions.Laplace(1.0, 2.0).expand([2]).to_event(1)}
    problem = kzs.Problem(log_likelihood=lambda _: 0.0, prior=prior)
    u = np.array([0.5, -1, 2])
    values = problem.from_normal(jnp.asarray(u))
    np.testing.assert_allclose(values["a"], stats.expon(scale=0.5).ppf(stats.norm.cdf(u[0])))
    np.testing.assert_allclose(values["b"], stats.laplace(1, 2).ppf(stats.norm.cdf(u[1:])))
    np.testing.assert_allclose(problem.to_normal(values), u)
    with pytest.raises(TypeError, match="inverse CDF"):
        kzs.Problem(log_likelihood=lambda _: 0.0, prior=distributions.Dirichlet(jnp.ones(3)))
