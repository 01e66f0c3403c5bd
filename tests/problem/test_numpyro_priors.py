import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._problem.priors.inverse_cdf import InverseCdf

pytestmark = pytest.mark.slow

dist = pytest.importorskip("numpyro.distributions")
transforms = dist.transforms


class Mapped:
    """A SciPy distribution through a monotone function, with the inverse and the log slope of that inverse."""

    def __init__(self, base, forward, inverse, log_slope, rising=True):
        self.ppf = lambda q: forward((base.ppf if rising else base.isf)(q))
        self.isf = lambda q: forward((base.isf if rising else base.ppf)(q))
        self.logpdf = lambda y: base.logpdf(inverse(y)) + log_slope(y)
        self.support = lambda: sorted(forward(np.array(base.support())))


class Cut:
    def __init__(self, base, low, high):
        mass = base.cdf(high) - base.cdf(low)
        self.ppf = lambda q: base.ppf(base.cdf(low) + q * mass)
        self.isf = lambda q: base.isf(base.sf(high) + q * mass)
        self.logpdf = lambda x: base.logpdf(x) - np.log(mass)
        self.support = lambda: (low, high)


def transformed(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


# Each has the distribution, its like in SciPy, and the coordinate up to which SciPy and float32 are both exact.
CASES = {
    "Normal": (lambda: dist.Normal(1, 2), stats.norm(1, 2), 30),
    "Cauchy": (lambda: dist.Cauchy(1, 2), stats.cauchy(1, 2), 11),
    "Laplace": (lambda: dist.Laplace(1, 2), stats.laplace(1, 2), 30),
    "Logistic": (lambda: dist.Logistic(1, 2), stats.logistic(1, 2), 30),
    "SoftLaplace": (lambda: dist.SoftLaplace(1, 2), stats.hypsecant(1, 2), 30),
    "Uniform": (lambda: dist.Uniform(0, 0.3), stats.uniform(0, 0.3), 11),
    "Exponential": (lambda: dist.Exponential(2), stats.expon(scale=0.5), 11),
    "Gompertz": (lambda: dist.Gompertz(2, 4), stats.gompertz(2, scale=0.25), 11),
    "Gumbel": (lambda: dist.Gumbel(1, 2), stats.gumbel_r(1, 2), 30),
    "HalfNormal": (lambda: dist.HalfNormal(2), stats.chi(1, scale=2), 11),
    "HalfCauchy": (lambda: dist.HalfCauchy(1), stats.halfcauchy(), 11),
    "Levy": (lambda: dist.Levy(0, 2), stats.levy(0, 2), 8),
    "AsymmetricLaplace": (lambda: dist.AsymmetricLaplace(1, 2, 0.4), stats.laplace_asymmetric(0.4, 1, 2), 30),
    "AsymmetricLaplaceQuantile": (
        lambda: dist.AsymmetricLaplaceQuantile(1, 2, 0.2),
        stats.laplace_asymmetric(0.5, 1, 5),
        30,
    ),
    "Dagum": (lambda: dist.Dagum(2, 3, 1.5), stats.burr(3, 2, scale=1.5), 11),
    "LogNormal": (lambda: dist.LogNormal(1, 3), stats.lognorm(3, scale=np.e), 20),
    "LogUniform": (lambda: dist.LogUniform(1e-3, 10.0), stats.loguniform(1e-3, 10), 5),
    "Pareto": (lambda: dist.Pareto(2.0, 3.0), stats.pareto(3, scale=2), 11),
    "LowerTruncatedPowerLaw": (lambda: dist.LowerTruncatedPowerLaw(-4.0, 2.0), stats.pareto(3, scale=2), 11),
    "DoublyTruncatedPowerLaw": (lambda: dist.DoublyTruncatedPowerLaw(-3.0, 1.0, 5.0), stats.truncpareto(2, 5), 5),
    "power law from 0": (lambda: dist.DoublyTruncatedPowerLaw(2.0, 0.0, 5.0), stats.powerlaw(3, scale=5), 11),
    "power law of -1": (lambda: dist.DoublyTruncatedPowerLaw(-1.0, 1.0, 5.0), stats.loguniform(1, 5), 5),
    "far TruncatedNormal": (lambda: dist.TruncatedNormal(0.0, 1.0, low=9.0), stats.truncnorm(9, np.inf), 5),
    "TruncatedCauchy": (lambda: dist.TruncatedCauchy(1.0, 2.0, low=-1.0), Cut(stats.cauchy(1, 2), -1, np.inf), 11),
    "truncated Laplace": (
        lambda: dist.TruncatedDistribution(dist.Laplace(1.0, 2.0), high=2.0),
        Cut(stats.laplace(1, 2), -np.inf, 2),
        30,
    ),
    "truncated Logistic": (
        lambda: dist.TruncatedDistribution(dist.Logistic(1.0, 2.0), low=2.0, high=5.0),
        Cut(stats.logistic(1, 2), 2, 5),
        8,
    ),
    "truncated SoftLaplace": (
        lambda: dist.TruncatedDistribution(dist.SoftLaplace(1.0, 2.0), low=-3.0),
        Cut(stats.hypsecant(1, 2), -3, np.inf),
        30,
    ),
    "InverseGamma": (lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2), 11),
    "Beta": (lambda: dist.Beta(2.0, 5.0), stats.beta(2, 5), 11),
    "TruncatedGamma": (lambda: dist.TruncatedGamma(2.0, 0.5, low=1.0), Cut(stats.gamma(2, scale=2), 1, np.inf), 11),
    "Weibull": (lambda: dist.Weibull(3.0, 1.5), stats.weibull_min(1.5, scale=3), 11),
    "Kumaraswamy": (lambda: dist.Kumaraswamy(1.0, 3.0), stats.beta(1, 3), 11),
    "own icdf": (lambda: Triangle(), stats.powerlaw(2), 4),
    "decreasing": (
        lambda: transformed(dist.Exponential(1.0), transforms.AffineTransform(0.0, -1.0)),
        Mapped(stats.expon(), np.negative, np.negative, np.zeros_like, rising=False),
        11,
    ),
    "reciprocal": (
        lambda: transformed(dist.Exponential(1.0), transforms.PowerTransform(-1.0)),
        stats.invweibull(1),
        8,
    ),
    "cube": (
        lambda: transformed(dist.Normal(1.0, 1.0), transforms.PowerTransform(3.0)),
        Mapped(stats.norm(1), lambda x: x**3, np.cbrt, lambda y: -np.log(3 * np.cbrt(y) ** 2)),
        30,
    ),
    "logit-normal": (
        lambda: transformed(dist.Normal(0.0, 0.5), transforms.SigmoidTransform()),
        stats.johnsonsb(0, 2),
        11,
    ),
    "log of a positive": (
        lambda: transformed(dist.Exponential(1.0), transforms.ExpTransform().inv),
        stats.gumbel_l(),
        11,
    ),
}
# Float32 overflows and cancels first. These switch to a series or a limit, whose error only float64 would show.
IN_FLOAT64 = ["Cauchy", "HalfCauchy", "Levy", "Dagum", "power law of -1", "truncated Logistic"]
U = np.arange(-40, 40.01, 0.125)


@jax.jit
def survey(prior, u):
    values, pull_back = jax.vjp(prior.from_normal, u)
    return values, pull_back(jnp.ones_like(u))[0], jax.vmap(prior.log_density)(values)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("name", "x64"), [(name, False) for name in CASES] + [(name, True) for name in IN_FLOAT64])
def test_stays_inside_and_matches_scipy(name, x64):
    make, reference, reach = CASES[name]
    with jax.enable_x64(x64):
        values, slopes, log_density = (np.asarray(part, float) for part in survey(InverseCdf(make()), U))
    low, high = reference.support()
    tolerance = 1e-7 if x64 else 5e-4
    assert np.isfinite([values, slopes, log_density]).all()
    assert (low <= values).all() and (values <= high).all()
    assert (np.diff(values) >= -1e-3 * tolerance * np.abs(values[1:])).all()

    u, found = U[np.abs(U) <= reach], values[np.abs(U) <= reach]
    expected = np.where(u < 0, reference.ppf(stats.norm.cdf(u)), reference.isf(stats.norm.sf(u)))
    np.testing.assert_allclose(found[np.abs(u) > 2], expected[np.abs(u) > 2], rtol=tolerance)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 100)

    bulk = (np.abs(U) <= 3) & (values != 0)
    np.testing.assert_allclose(log_density[bulk], reference.logpdf(values[bulk]), atol=tolerance)
    np.testing.assert_allclose(slopes[bulk], np.exp(stats.norm.logpdf(U) - log_density)[bulk], rtol=10 * tolerance)


@pytest.mark.parametrize("name", ["HalfCauchy", "decreasing"])
def test_to_normal_inverts_both_tails_in_float32(name, float32):
    prior, u = InverseCdf(CASES[name][0]()), np.array([-9, -1, 0.3, 5.3, 9], np.float32)
    values, slopes, _ = survey(prior, u)
    back, back_slopes = jax.jit(lambda x: jax.jvp(prior.to_normal, (x,), (jnp.ones_like(x),)))(
        np.append(values, -values)
    )
    np.testing.assert_allclose(back[:5], u, atol=1e-4)
    np.testing.assert_allclose(back_slopes[:5] * slopes, 1, rtol=1e-3)
    assert not np.isfinite(back[5:]).any()


def test_settings_have_finite_derivatives_in_the_tails(float32):
    def total(setting):
        distributions = [
            dist.HalfCauchy(setting),
            dist.LogNormal(0.0, 4 * setting),
        ]
        u = jnp.array([-40, -13, -5.3, 0, 5.3, 13, 40])
        return sum(jnp.tanh(InverseCdf(distribution).from_normal(u)).sum() for distribution in distributions)

    assert np.isfinite(jax.jit(jax.grad(total))(1.0))


def test_half_cauchy_density_does_not_overflow(float32):
    found = jax.jit(InverseCdf.log_density)(InverseCdf(dist.HalfCauchy(2.0)), np.float32(1e25))
    assert found == pytest.approx(stats.halfcauchy(scale=2).logpdf(1e25))


def test_transform_with_a_vector_of_signs():
    prior = InverseCdf(transformed(dist.Exponential(1.0), transforms.AffineTransform(0.0, np.array([1.0, -2.0]))))
    values = jax.jit(InverseCdf.from_normal)(prior, np.ones(2))
    np.testing.assert_allclose(values, [stats.expon.ppf(stats.norm.cdf(1)), -2 * stats.expon.ppf(stats.norm.cdf(-1))])
    assert jax.jit(InverseCdf.log_density)(prior, np.array([1.0, 1.0])) == -np.inf


class Triangle(dist.Distribution):
    """A user's own distribution, with an inverse CDF alone."""

    support = dist.constraints.unit_interval

    def icdf(self, q):
        return jnp.sqrt(q)


class Mislabelled(Triangle):
    def log_prob(self, value):
        return jnp.zeros_like(value)


class Correlated(dist.MultivariateNormal):
    def icdf(self, q):
        return jax.scipy.special.ndtri(q)


def test_an_inverse_cdf_is_enough():
    values, _, log_density = survey(InverseCdf(Triangle()), np.array([-1.0, 0.5]))
    np.testing.assert_allclose(values**2, stats.norm.cdf([-1, 0.5]))
    np.testing.assert_allclose(log_density, np.log(2 * values))


REFUSED = {
    "DiscreteUniform": (lambda: dist.DiscreteUniform(1, 5), "DiscreteUniform is discrete.*kzs.Integer"),
    "expanded": (lambda: dist.Poisson(2.0).expand([2]).to_event(1), "Poisson is discrete"),
    "scaled": (
        lambda: transformed(dist.DiscreteUniform(1, 5), transforms.AffineTransform(0, 2)),
        "DiscreteUniform is discrete",
    ),
    "folded": (lambda: dist.FoldedDistribution(dist.Normal(1.0, 1.0)), "no usable inverse CDF"),
    "masked": (lambda: dist.Normal(0.0, 1.0).mask(False), "no usable inverse CDF"),
    "mixture": (
        lambda: dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), dist.Normal(np.arange(2.0), 1.0)),
        "no usable inverse CDF",
    ),
    "multivariate": (lambda: dist.ZeroSumNormal(1.0, (3,)), "no usable inverse CDF"),
    "squared": (lambda: transformed(dist.Normal(0.0, 1.0), transforms.PowerTransform(2.0)), "monotone"),
    "wrong icdf": (Mislabelled, "does not rise as its density"),
    "dependent": (lambda: Correlated(np.zeros(2), np.array([[1, 0.9], [0.9, 1]])), "must be independent"),
    "collapsed": (lambda: dist.Uniform(5_400_000.1, 5_400_000.2, validate_args=False), "float32.*jax_enable_x64"),
    "class": (lambda: dist.Normal, "the class Normal"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_right_is_refused(name, float32):
    make, message = REFUSED[name]
    with pytest.raises((TypeError, ValueError), match=message):
        kzs.Problem(log_likelihood=jnp.sum, prior={"a": make()})
