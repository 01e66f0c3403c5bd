import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from kzs_models import cases
from posteriors import (
    EVERY_SAMPLER,
    PLANES,
    Z_LIMIT,
    assert_means,
    assert_normal,
    enough,
    features,
    gaussian,
    plane_moments,
    sample,
    z_scores,
)

pytestmark = pytest.mark.slow

SAMPLERS = EVERY_SAMPLER | {
    "plain AM": kzs.AM(),
    "DRAM with Kalman": kzs.DRAM(kalman=True),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_gaussian_banana_and_mass_against_a_bound(name):
    for make in PLANES.values():
        result = sample(make(), SAMPLERS[name], **enough(SAMPLERS[name]))
        assert_means(features(result.draws), plane_moments(make()))
        assert result.converged and "Converged" in result.summary()
        assert make().prior.low <= result.draws.min() and result.draws.max() <= make().prior.high


def test_kalman_jump_ends_with_warmup():
    result = sample(gaussian(), kzs.DreamKZS())
    assert set(result.warmup_acceptance) == {"parallel direction", "snooker", "Kalman jump"}
    assert set(result.acceptance) == {"parallel direction", "snooker"}


def test_kalman_jump_left_on_is_too_narrow():
    result, moments = sample(gaussian(), kzs.DreamKZS(kalman=kzs.KalmanJump(mode="always"))), plane_moments(gaussian())
    variance = moments[[2, 4]] - moments[:2] ** 2
    assert z_scores((result.draws - moments[:2]) ** 2, variance).max() < -Z_LIMIT
    assert "not exact" in result.summary()


class Wave(eqx.Module):
    frequency: jnp.ndarray

    def __call__(self, x):
        return jnp.sin(self.frequency * x)


def test_kalman_jump_stops_early_only_where_it_fails():
    sampler = kzs.DreamKZS(kalman=kzs.KalmanJump(stop_below=0.1))

    def last_use(problem):
        return np.flatnonzero(record_of(sample(problem, sampler, draws=0)).trace.move == 2).max()

    def folded(frequency):
        return kzs.Problem(Wave(jnp.array(frequency)), kzs.Normal(0, 1, shape=2), [0.2, 0.1], kzs.GaussianNoise(0.01))

    assert last_use(folded(0.5)) > 550
    assert last_use(folded(3000.0)) < 400


def test_shortened_kalman_jumps_stay_in_the_prior():
    """The model is nearly flat over most of the prior, so a whole jump overshoots to where it has saturated."""
    problem = kzs.Problem(lambda x: jnp.tanh(x - 3), kzs.Normal(0, 1, shape=2), [1.0, 1.0], kzs.GaussianNoise(0.001))

    def longest_jump(**settings):
        sampler = kzs.DreamKZS(kalman=kzs.KalmanJump(1.0, members=8, start=0, **settings))
        result = sample(
            problem, sampler, warmup=10, draws=0, keep_warmup=True, start=np.linspace(-1, 1, 16).reshape(8, 2)
        )
        return np.abs(np.diff(result.warmup_draws, axis=1, prepend=np.linspace(-1, 1, 16).reshape(8, 1, 2))).max()

    assert longest_jump() == pytest.approx(1) and longest_jump(longest=None) > 10


def test_local_kalman_jump_serves_every_mode():
    problem = kzs.Problem(jnp.square, kzs.Normal(0, 1, shape=2), [1.0, 1.0], kzs.GaussianNoise(0.1))
    runs = {
        local: sample(problem, kzs.DreamKZS(kalman=kzs.KalmanJump(members=30, local=local)), chains=24, warmup=300)
        for local in (None, 0.1)
    }
    assert runs[0.1].warmup_acceptance["Kalman jump"] > 1.2 * runs[None].warmup_acceptance["Kalman jump"]
    assert_means(runs[0.1].draws > 0, 0.5)


def test_plain_log_likelihood():
    problem = kzs.Problem(log_likelihood=lambda x: -1.5 * (x - 1) ** 2, prior=kzs.Normal(0, 1))
    for sampler in (None, kzs.DRAM()):
        assert_normal(sample(problem, sampler).draws, 0.75, 0.5)
    with pytest.raises(ValueError, match="DreamZS"):
        sample(problem, kzs.ExactKalman())


def test_head_start_arrives_at_once_and_is_counted():
    case = cases.linear(10, 30)
    result = sample(case.problem, kzs.AM(), start=kzs.HeadStart(steps=300), warmup=0, draws=1)
    assert result.misfit.max() < 1.3
    assert (result.evaluations, result.derivative_evaluations) == (8 * (1 + 300 + 1), 8 * 300)
