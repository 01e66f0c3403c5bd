"""Pools of a surrogate's points, from exact posterior draws. The surrogates, modes and transform are wrong."""

import jax
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._base.keys import key_words
from kzs_jax._base.tally import Tally
from kzs_jax._geometry.mixture_em import typed
from kzs_jax._geometry.model import Model
from kzs_jax._methods.surrogate import method, tuning
from kzs_jax._methods.surrogate import posterior as moves
from kzs_jax._problem.model.budget import Budget
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax.moves._geometry import UniformTransform
from posteriors import Z_LIMIT, features

CHAINS, POOLS, LENGTH, SD = 4000, 3, 3, 0.6
DATA = np.array([0.8, -0.4])


def forward(u, xp=jax.numpy):
    return xp.stack([u[..., 0] + 0.5 * u[..., 1] ** 2, xp.sin(u[..., 1]) + u[..., 0]], axis=-1)


def exact_draws(random):
    u = random.normal(size=(40 * CHAINS, 2))
    kept = u[random.uniform(size=len(u)) < np.exp(-np.sum((DATA - forward(u, np)) ** 2, axis=1) / (2 * SD**2))]
    assert len(kept) >= CHAINS
    return kept[:CHAINS]


def drifts(screen=None, pools=POOLS):
    """In standard errors: of the chains' last points, and of the last pool's draws."""
    problem, random = (
        kzs.Problem(forward, kzs.Normal(0, 1, shape=2), DATA, kzs.GaussianNoise(SD)),
        np.random.default_rng(0),
    )
    model = Model(Posterior(problem), key_words(0), CHAINS, CHAINS, False, Budget(Tally()))
    peaks = np.array([[0.9, 0.4], [-0.6, -1.2]])
    fit = method.first_fit(model, model.tangents(peaks))
    wrong = fit.surrogate._replace(
        transform=UniformTransform(np.array([True, True])), transformed=fit.surrogate.mixture
    )
    fit, chains = fit._replace(surrogate=typed(wrong, float)), model.run(before := exact_draws(random))
    for _ in range(pools):
        _, chains, rows = method.draw(model, fit, chains, LENGTH, random, screen)
    assert (chains.position != before).any(axis=1).mean() > 0.5
    changes = [after - features(before) for after in (features(chains.position), features(rows.positions).mean(axis=0))]
    return [np.abs(change.mean(axis=0) / change.std(axis=0)).max() * CHAINS**0.5 for change in changes]


class Biased:
    """A coarse model that is off by two noise sds, and fails on one side."""

    def log_likelihoods(self, u):
        return np.where(u[:, 1] > 1, -np.inf, -np.sum((DATA + 2 * SD - forward(u, np)) ** 2, axis=1) / (2 * SD**2))


@pytest.fixture(autouse=True)
def no_training(monkeypatch):
    monkeypatch.setattr(method.TrainingSet, "after", lambda self, *_: self)


def test_pools_leave_the_posterior_as_it_is():
    assert max(drifts()) < Z_LIMIT


@pytest.mark.slow
def test_so_do_screened_ones_but_only_with_the_screens_chances(monkeypatch):
    monkeypatch.setattr(method, "_SCREENED", 2)
    assert max(drifts(Biased(), pools=1)) < Z_LIMIT
    screened = method.screened
    monkeypatch.setattr(method, "screened", lambda *given: (screened(*given)[0], 0))
    assert min(drifts(Biased(), pools=1)) > Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(("function", "drift"), [("next_point", 0), ("pool_draws", 1)])
def test_they_do_not_without_the_true_models_weights(function, drift, monkeypatch):
    weighted = getattr(method, function)
    monkeypatch.setattr(method, function, lambda ratios, random: weighted(np.zeros(len(ratios)), random))
    assert drifts()[drift] > Z_LIMIT


@pytest.mark.slow
def test_nor_without_the_transforms_correction(monkeypatch):
    monkeypatch.setattr(UniformTransform, "log_stretch", lambda self, u: 0.0)
    # Those jumps would mend much of the harm.
    monkeypatch.setattr(moves, "_MOST_FOR_PRIOR_JUMPS", 0)
    monkeypatch.setattr(tuning, "walk", jax.jit(lambda *given: moves.walk.__wrapped__(*given)))
    assert min(drifts()) > Z_LIMIT
