import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from bench import problems
from kzs_models import cases
from posteriors import assert_means, assert_normal, banana, features, gaussian, plane_moments, sample

pytestmark = pytest.mark.slow

both = pytest.mark.parametrize("sampler", [kzs.ExactKalman(), kzs.KalmanHMC()], ids=lambda s: type(s).__name__)


@both
def test_linear_model_gives_nearly_independent_draws(sampler):
    case = cases.linear(60, 25)
    result = sample(case.problem, sampler, warmup=300, draws=500)
    assert_normal(result.draws, case.posterior_mean, case.posterior_sd)
    assert np.median(result.ess_bulk) / (result.evaluations - result.warmup_evaluations) > 0.7


def test_default_sampler_keeps_to_one_run_per_chain_and_generation():
    result = sample(gaussian(), None)
    assert "ExactKalman" in result.summary() and result.derivative_evaluations == 0
    assert abs(result.evaluations - 8 * (1 + 600 + 4000)) <= 8


def test_mode_weights_are_right_and_come_faster_than_dreams():
    problem = problems.two_modes()
    exact, dream = (sample(problem, sampler, chains=16, draws=6000) for sampler in (kzs.ExactKalman(), kzs.DreamZS()))
    assert_means(exact.draws[..., 0] > 0, 0.75)
    assert exact.ess_bulk.min() > 0.5 * dream.ess_bulk.min()


def test_hamiltonian_warmup_keeps_both_modes_and_says_that_they_do_not_mix():
    # With this many parameters the chains begin by sharing one Jacobian, which suits only one of the modes.
    with pytest.warns(kzs.ConvergenceWarning):
        result = sample(problems.two_modes(k=50), kzs.KalmanHMC(), chains=24, warmup=150, draws=100)
    assert 0.3 < (result.draws[..., 0] > 0).mean() < 0.97
    assert np.median(result.misfit[:, -50:], axis=1).max() < 1.2
    assert not result.converged and "ExactKalman" in result.summary()


@both
def test_warmup_reaches_a_sharp_and_strongly_nonlinear_posterior(sampler):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(40, 20)) / 20**0.5, rng.normal(size=(30, 40)) / 40**0.5

    def forward(x):
        return second @ jnp.exp(first @ x)

    data = forward(rng.normal(size=20)) + 1e-4 * rng.normal(size=30)
    result = sample(
        kzs.Problem(forward, kzs.Normal(0, 1, shape=20), data, kzs.GaussianNoise(1e-4)), sampler, warmup=300, draws=1000
    )
    assert result.misfit[:, 0].min() > 100 and result.misfit[:, 300:].mean(axis=1).max() < 1.3
    assert result.converged


@both
def test_every_model_run_is_counted(sampler):
    seen = []
    matrix = np.random.default_rng(0).normal(size=(42, 41))

    def forward(x):
        jax.debug.callback(lambda _: seen.append(1), jax.lax.stop_gradient(x))
        return jnp.sinh(matrix @ x / 15)

    result = sample(
        kzs.Problem(forward, kzs.Normal(0, 1, shape=41), np.ones(42), kzs.GaussianNoise(0.1)),
        sampler,
        chains=2,
        warmup=30,
        draws=5,
    )
    jax.effects_barrier()
    assert result.evaluations == result.evaluation_trace[-1] == len(seen)
    assert (result.derivative_evaluations > result.evaluations) == isinstance(sampler, kzs.KalmanHMC)


def test_hamiltonian_sampler_holds_no_k_by_k_matrix():
    k = 30_000
    problem = kzs.Problem(
        lambda x: jnp.tanh(x).reshape(600, -1).sum(axis=1),
        kzs.Normal(0, 1, shape=k),
        np.zeros(600),
        kzs.GaussianNoise(1),
    )
    program = jax.jit(lambda p: kzs.run(p, 0, kzs.KalmanHMC(), warmup=50, draws=5).draws).lower(problem).as_text()
    assert f"512x{k}x" in program and f"{k}x{k}x" not in program


def test_low_rank_metric_of_a_model_with_reverse_mode_alone():
    scales = 100.0 * 0.3 ** np.arange(12)

    @jax.custom_vjp
    def forward(x):
        return scales * x

    forward.defvjp(lambda x: (scales * x, None), lambda _, cotangent: (scales * cotangent,))
    result = sample(
        kzs.Problem(forward, kzs.Normal(0, 1, shape=12), np.ones(12), kzs.GaussianNoise(1)), kzs.KalmanHMC(max_rank=7)
    )
    assert_normal(result.draws, scales / (1 + scales**2), (1 + scales**2) ** -0.5)
    assert np.median(result.ess_bulk) / (result.evaluations - result.warmup_evaluations) > 0.3


def test_banana_whose_arms_run_into_a_bound():
    """Hamiltonian paths cannot follow the arms to their ends, so that sampler must own up."""
    assert_means(features(sample(banana(5), kzs.ExactKalman()).draws), plane_moments(banana(5)))
    assert "diverged" in sample(banana(5), kzs.KalmanHMC()).summary()


def test_divergences_are_reported():
    sharp = eqx.tree_at(lambda p: p.noise.sd, gaussian(), jnp.array(1e-3))
    result = sample(sharp, kzs.KalmanHMC(), warmup=0, draws=50, start=jnp.array([0.48, 0.18]))
    assert result.divergences > 100 and "diverged" in result.summary() and not result.converged


@pytest.mark.parametrize(
    "forward",
    [kzs.ExternalModel(np.sin, 1), lambda x: jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")],
    ids=["outside", "callback"],
)
def test_model_without_derivatives_is_pointed_to_exact_kalman(forward):
    with pytest.raises(TypeError, match="ExactKalman"):
        sample(kzs.Problem(forward, kzs.Normal(0, 1, shape=1), [0.0], kzs.GaussianNoise(1)), kzs.KalmanHMC())
