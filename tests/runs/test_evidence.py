"""The evidence's value is right, or it is refused. Its gradient is tested with the other gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._api.bridge import bridge
from posteriors import Z_LIMIT, compiles, gaussian, sample

pytestmark = pytest.mark.slow

SD = 0.002


def eight_modes():
    return kzs.Problem(jnp.square, kzs.Normal(0, 1, shape=3), np.ones(3), kzs.GaussianNoise(SD))


def evidence_of_eight_modes():
    x = np.linspace(1 - 10 * SD, 1 + 10 * SD, 2001)
    return 3 * np.log(2 * np.trapezoid(stats.norm.pdf(x) * stats.norm.pdf(1, x**2, SD), x))


@jax.jit
def bridged(draws, sd, key):
    """For a posterior of mass 1, with a normal at each of -1 and 1 in every coordinate."""

    def log_density(points):
        return jnp.sum(jnp.logaddexp(*(-(((points - mode) / sd) ** 2) / 2 for mode in (-1, 1))) - jnp.log(2 * sd), 1)

    return bridge(log_density, draws, key)


def corners(k, seed, hold=1):
    """Exact draws, for an sd of `SD`. Each chain keeps its mode for `hold` draws."""
    random = np.random.default_rng(seed)
    return random.choice([-1, 1], (4, 500 // hold, k)).repeat(hold, axis=1) + SD * random.normal(size=(4, 500, k))


def test_sharp_modes_are_weighed_and_the_stated_error_is_the_true_one():
    found = [bridged(corners(3, seed), SD, jax.random.key(seed)) for seed in range(100)]
    values, errors, _ = np.array(found).T
    assert all(estimate.doubt() is None for estimate in found)
    assert abs(values.mean()) < Z_LIMIT * values.std() / 10
    assert 0.7 < values.std() / errors.mean() < 1.4


def test_it_is_refused_with_chains_that_keep_to_their_modes_or_with_more_modes_than_draws():
    for draws, cause in ((corners(3, 0, hold=500), "chains disagree"), (corners(12, 0), "too unlike")):
        estimate = bridged(draws, SD, jax.random.key(0))
        assert np.isnan(estimate.value) and cause in estimate.doubt()


def test_values_compile_once_and_follow_the_problem(recwarn):
    problem = gaussian()
    result = sample(problem, kzs.DreamZS())
    first = kzs.log_evidence(problem, 0, result=result)
    kzs.expectation(lambda x: x, problem, result=result)
    wider = kzs.Problem(problem.forward, problem.prior, problem.data, kzs.GaussianNoise(0.101))
    with compiles() as compiled:
        other = kzs.log_evidence(wider, 0, result=result)
        kzs.expectation(lambda x: x, gaussian(), result=result)
    assert not compiled and other != first
    assert not [warning for warning in recwarn if warning.category is kzs.ConvergenceWarning]
    # The flat prior's density over the model's determinant.
    assert first == pytest.approx(np.log(0.01 / 0.3), abs=0.02)


def test_eight_sharp_modes_are_refused_from_chains_that_do_not_mix_and_right_from_infer():
    with pytest.warns(kzs.ConvergenceWarning, match="chains disagree"):
        assert np.isnan(kzs.log_evidence(eight_modes(), 0, sampler=kzs.KalmanHMC(), warmup=100, draws=200))
    result = kzs.infer(eight_modes(), progress=False)
    assert kzs.log_evidence(eight_modes(), 0, result=result) == pytest.approx(evidence_of_eight_modes(), abs=0.1)


def test_a_run_that_has_not_converged_is_warned_of():
    with pytest.warns(kzs.ConvergenceWarning, match="has not converged"):
        assert np.isfinite(kzs.log_evidence(gaussian(), 0, result=sample(gaussian(), kzs.DreamZS(), draws=40)))
