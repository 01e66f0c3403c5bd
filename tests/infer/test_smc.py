"""Tempered SMC: its particles and evidence, its place among `infer`'s methods, and its part in the check."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._base.keys import key_words
from kzs_jax._methods import smc
from kzs_jax._methods.mixture_moves import MixtureMoves
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._search.check import lost_modes
from posteriors import Z_LIMIT, assert_normal

RUNS, PARTICLES = 200, 256


def errors():
    """Over independent runs under `vmap`, in standard errors: of the evidence, and of moments weighted by it."""
    problem = kzs.Problem(jnp.abs, kzs.Normal(0.5, 1), 1.0, kzs.GaussianNoise(0.05))
    evaluate = Posterior(problem).evaluator(PARTICLES)

    def one(number):
        points = evaluate(jax.random.normal(jax.random.key(number), (PARTICLES, 1)))
        first = smc.Particles(points, *jnp.zeros(3), jnp.int32(0))
        last, _ = smc.temper.__wrapped__(evaluate, key_words(RUNS + number), first, 10**6, sweeps=4)
        x = 0.5 + last.points.position[:, 0]
        return jnp.exp(last.log_evidence) * jnp.stack([last.power, jnp.mean(x > 0), jnp.mean((abs(x) - 1) ** 2)])

    found, x = np.asarray(jax.jit(jax.vmap(one))(jnp.arange(RUNS))), np.linspace(-2, 2, 40_001)
    density = stats.norm.pdf(x, 0.5) * stats.norm.pdf(abs(x), 1, 0.05) * (x[1] - x[0])
    expected = np.array([1 + 0 * x, x > 0, (abs(x) - 1) ** 2]) @ density
    return np.abs(found.mean(axis=0) - expected) / found.std(axis=0) * RUNS**0.5


def test_particles_give_the_evidence_and_the_modes_weights_only_with_the_tempering_correction(monkeypatch):
    assert errors().max() < Z_LIMIT
    accept = smc.accept_or_stay
    monkeypatch.setattr(smc, "accept_or_stay", lambda bits, before, tried, _: accept(bits, before, tried, 0.0))
    monkeypatch.setattr(smc, "moved", smc.moved.__wrapped__)
    assert errors().max() > Z_LIMIT


@pytest.mark.slow
def test_infer_falls_back_on_it_for_a_black_box(monkeypatch):
    monkeypatch.setattr(MixtureMoves, "cost", lambda *_: None)
    problem = kzs.Problem(prior=kzs.Normal(0, 1, shape=3), log_likelihood=lambda x: -7.5 * jnp.sum((x - 1) ** 2))
    result = kzs.infer(problem, derivatives=False, progress=False)
    assert result.converged and list(result.acceptance) == ["tempered SMC"]
    assert_normal(result.draws, 15 / 16, 0.25)


def test_a_harder_check_finds_a_mode_by_tempering_alone(monkeypatch):
    monkeypatch.setattr(lost_modes._Look, "around", lambda *_: None)
    problem = kzs.Problem(jnp.abs, kzs.Normal(0.1, 1), 3.0, kzs.GaussianNoise(0.05))
    settings = {"sampler": kzs.ExactKalman(), "chains": 8, "warmup": 600, "draws": 600, "start": 3.0, "progress": False}
    assert kzs.sample(problem, 0, thoroughness=1, **settings).converged
    with pytest.warns(kzs.ConvergenceWarning):
        assert "lack a mode" in kzs.sample(problem, 0, thoroughness=10, **settings).summary()
