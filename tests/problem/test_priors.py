import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kzs_jax as kzs
from kzs_jax._problem.priors.parameters import log_prior

PRIORS = {
    "normal": (lambda: kzs.Normal(2, 3), stats.norm(2, 3)),
    "uniform": (lambda: kzs.Uniform(-1, 4), stats.uniform(-1, 5)),
    "lognormal": (lambda: kzs.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "loguniform": (lambda: kzs.LogUniform(1e-3, 10), stats.loguniform(1e-3, 10)),
    "truncated": (lambda: kzs.TruncatedNormal(1, 2, 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
    "half": (lambda: kzs.TruncatedNormal(1, 0.5, 0, np.inf), stats.truncnorm(-2, np.inf, 1, 0.5)),
    "far tail": (lambda: kzs.TruncatedNormal(0, 1, 40, 41), stats.truncnorm(40, 41)),
}


@jax.jit
def value_at(prior, u):
    return prior.from_normal(u)


@jax.jit
def values_and_slopes(prior, u):
    return jax.vmap(jax.value_and_grad(prior.from_normal))(u)


@pytest.mark.parametrize("name", PRIORS)
def test_quantiles_match_scipy_and_invert(name):
    make, distribution = PRIORS[name]
    u = np.linspace(-4, 4, 17)
    prior = make()
    values, slopes = values_and_slopes(prior, u)
    np.testing.assert_allclose(values, distribution.ppf(stats.norm.cdf(u)), rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(jax.jit(type(prior).to_normal)(prior, values), u, atol=1e-4)
    np.testing.assert_allclose(slopes, stats.norm.pdf(u) / distribution.pdf(values), rtol=1e-4)


@pytest.mark.parametrize("name", PRIORS)
def test_float32_tails_stay_finite_and_inside(name, float32):
    make, distribution = PRIORS[name]
    values, slopes = np.asarray(values_and_slopes(make(), np.array([-30, -9, -5.5, 0, 5.5, 9, 30])))
    low, high = np.float32(distribution.support())
    assert np.isfinite(values).all() and (values >= low).all() and (values <= high).all()
    assert np.isfinite(slopes).all()


def test_float32_resolves_either_bound_at_zero(float32):
    assert value_at(kzs.Uniform(0, 1), -7.0) == pytest.approx(stats.norm.sf(7), rel=1e-4, abs=0)
    assert value_at(kzs.Uniform(-1, 0), 7.0) == pytest.approx(-stats.norm.sf(7), rel=1e-4, abs=0)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.floats(1e-9, 1e9), st.floats(1e-3, 1e6), st.floats(-40, 40))
def test_bounded_priors_never_leave_their_bounds(low, growth, u):
    high = low * (1 + growth)
    for prior in (kzs.Uniform(low, high), kzs.LogUniform(low, high), kzs.TruncatedNormal(0, high, low, high)):
        assert low <= float(value_at(prior, u)) <= high


EXTREME = {
    "wide lognormal": lambda: kzs.LogNormal(0, 20),
    "wide uniform": lambda: kzs.Uniform(-1e38, 1e38),
    "wide loguniform": lambda: kzs.LogUniform(1e-35, 1e35),
    "bound past float32": lambda: kzs.TruncatedNormal(0, 1, -1e30, 1e300),
}


@pytest.mark.parametrize("name", EXTREME)
def test_extreme_priors_stay_finite_in_float32(name, float32):
    @jax.jit
    def survey(prior, u):
        values = prior.from_normal(u)
        return values, jax.vmap(jax.grad(prior.from_normal))(u), jax.vmap(prior.log_density)(values)

    values, slopes, log_density = survey(EXTREME[name](), np.linspace(-40, 40, 321))
    assert np.isfinite([values, slopes, log_density]).all() and (np.diff(values) >= 0).all()
    assert "log" not in name or (values > 0).all()


@pytest.mark.parametrize(
    ("make", "low"), [(lambda: kzs.TruncatedNormal(0, 1e6, 0, 1), 0), (lambda: kzs.LogUniform(1e4, 1e4 + 1), 1e4)]
)
def test_narrow_priors_are_resolved_in_float32(make, low, float32):
    u = np.linspace(-2, 2, 9)
    values, log_density = jax.jit(lambda p: (p.from_normal(u), p.log_density(jnp.array(low + 0.5))))(make())
    np.testing.assert_allclose(np.asarray(values) - low, stats.norm.cdf(u), atol=1e-6 + 2e-7 * low)
    assert log_density == pytest.approx(0, abs=1e-4)


def test_float32_bounds_are_rounded_inward(float32):
    for prior in (kzs.Uniform(0.7, 1.1), kzs.LogUniform(0.7, 1.1), kzs.TruncatedNormal(1, 1, 0.7, 1.1)):
        low, high = np.asarray(jax.jit(type(prior).from_normal)(prior, np.array([-40.0, 40.0])), float)
        assert 0.7 <= low < 0.7 + 1e-6 and 1.1 - 1e-6 < high <= 1.1
        assert np.isfinite(jax.jit(type(prior).log_density)(prior, np.array([0.7, 1.1])))


@pytest.mark.parametrize(
    "make",
    [
        lambda: kzs.Uniform(5_400_000.1, 5_400_000.2),
        lambda: kzs.TruncatedNormal(0, 1, 1, 1 + 1e-9),
        lambda: kzs.Uniform(-3e38, 3e38),
        lambda: kzs.LogUniform(1e-50, 1),
        lambda: kzs.Normal(0, 1e-50),
        lambda: kzs.Normal(0, 1e38),
        lambda: kzs.LogNormal(100, 1),
        lambda: kzs.MultivariateNormal(0, [[1, 1 - 1e-9], [1 - 1e-9, 1]]),
        lambda: kzs.GaussianNoise(1e-50),
        lambda: kzs.Problem(jnp.sin, kzs.Normal(0, 1), 1e50, kzs.GaussianNoise(1)),
    ],
)
def test_what_only_float64_can_hold_says_so(make):
    make()
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"in float32.*jax_enable_x64"):
        make()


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
    values = jax.jit(kzs.Problem.from_normal)(problem, u)
    np.testing.assert_allclose(values["a"], stats.expon(scale=0.5).ppf(stats.norm.cdf(u[0])))
    np.testing.assert_allclose(values["b"], stats.laplace(1, 2).ppf(stats.norm.cdf(u[1:])))
    np.testing.assert_allclose(jax.jit(kzs.Problem.to_normal)(problem, values), u)
    with pytest.raises(TypeError, match="inverse CDF"):
        kzs.Problem(log_likelihood=lambda _: 0.0, prior=distributions.VonMises(0.0, 1.0))
