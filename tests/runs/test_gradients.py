import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import multivariate_normal, norm
from scipy import stats

import kzs_jax as kzs
from posteriors import Z_LIMIT, gaussian, sample

pytestmark = pytest.mark.slow

SETTINGS = {
    "data": np.array([1.0, -0.5, 0.3]),
    "sd": 0.6,
    "loc": 0.2,
    "scale": 1.3,
    "matrix": np.array([[1.0, 0.3], [-0.4, 0.9], [0.2, 0.2]]),
}
REPEATS = 40
# The error bar is estimated from the repeats, so the normal limit becomes Student's.
T_LIMIT = stats.t.isf(stats.norm.sf(Z_LIMIT), REPEATS - 1)


def linear(s):
    return kzs.Problem(
        lambda x: s["matrix"] @ x, kzs.Normal(s["loc"], s["scale"], shape=2), s["data"], kzs.GaussianNoise(s["sd"])
    )


def exact_moment(s):
    cov = jnp.linalg.inv(jnp.eye(2) / s["scale"] ** 2 + s["matrix"].T @ s["matrix"] / s["sd"] ** 2)
    mean = cov @ (s["loc"] / s["scale"] ** 2 + s["matrix"].T @ s["data"] / s["sd"] ** 2)
    return mean[0] ** 2 + cov[0, 0] + mean[1]


def exact_evidence(s):
    cov = s["scale"] ** 2 * s["matrix"] @ s["matrix"].T + s["sd"] ** 2 * jnp.eye(len(s["data"]))
    return multivariate_normal.logpdf(s["data"], s["loc"] * s["matrix"].sum(axis=1), cov)


def assert_value_and_gradient(estimate, exact, at):
    keys = jax.random.split(jax.random.key(0), REPEATS)
    found = jax.jit(jax.vmap(lambda key: ravel_pytree(jax.value_and_grad(estimate)(at, key))[0]))(keys)
    error = found.std(axis=0, ddof=1) / REPEATS**0.5
    assert error.max() < 0.02
    assert np.abs((found.mean(axis=0) - ravel_pytree(jax.value_and_grad(exact)(at))[0]) / error).max() < T_LIMIT


def test_expectation_has_the_closed_form_gradients():
    def estimate(s, key):
        return kzs.expectation(lambda x: x[0] ** 2 + x[1], linear(s), key, chains=4, warmup=100, draws=1500)

    assert_value_and_gradient(estimate, exact_moment, SETTINGS)


def test_log_evidence_has_the_closed_form_value_and_gradients():
    def estimate(s, key):
        return kzs.log_evidence(linear(s), key, sampler=kzs.KalmanHMC(), chains=4, warmup=60, draws=1000)

    assert_value_and_gradient(estimate, exact_evidence, SETTINGS)


def test_gradient_with_respect_to_a_bound():
    def estimate(high, key):
        problem = kzs.Problem(lambda x: x, kzs.Uniform(0, high), 0.9, kzs.GaussianNoise(0.5))
        return kzs.expectation(lambda x: x, problem, key, sampler=kzs.DreamZS(), chains=4, warmup=200, draws=2000)

    def exact(high):
        a, b = -0.9 / 0.5, (high - 0.9) / 0.5
        return 0.9 + 0.5 * (norm.pdf(a) - norm.pdf(b)) / (norm.cdf(b) - norm.cdf(a))

    assert_value_and_gradient(estimate, exact, 1.0)


def test_a_finished_result_can_be_reused():
    result = sample(gaussian(), kzs.DreamZS())
    np.testing.assert_allclose(kzs.expectation(lambda x: x, gaussian(), result=result), result.draws.mean(axis=(0, 1)))


@pytest.mark.parametrize("name", ["data", "matrix"])
def test_differentiating_through_the_sampler_is_refused(name):
    def naive(value):
        return kzs.run(linear(SETTINGS | {name: value}), 0, kzs.AM(), warmup=2, draws=2).draws.mean()

    with pytest.raises(TypeError, match=r"biased.*kzs\.expectation"):
        jax.grad(naive)(SETTINGS[name])
