"""Pools of a surrogate's points, from exact posterior draws. The surrogates, their modes and their chart are wrong."""

import types

import jax
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._base.keys import key_words
from kzs_jax._base.tally import Tally
from kzs_jax._planner import apprentice, covering, rehearsal
from kzs_jax._planner.model import Model
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._samplers import stand_in as moves
from kzs_jax.moves._geometry import Chart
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


def drifts():
    """In standard errors: of the chains' last points, and of the last pool's draws."""
    problem, random = (
        kzs.Problem(forward, kzs.Normal(0, 1, shape=2), DATA, kzs.GaussianNoise(SD)),
        np.random.default_rng(0),
    )
    unlimited = types.SimpleNamespace(require=lambda runs: None)
    model = Model(Posterior(problem), key_words(0), CHAINS, CHAINS, False, unlimited, Tally())
    peaks = np.array([[0.9, 0.4], [-0.6, -1.2]])
    pupil = apprentice.first_apprentice(
        model, covering.gaussian_cover(model, types.SimpleNamespace(peaks=peaks)), peaks
    )
    wrong = pupil.stand_in._replace(chart=Chart(np.array([True, True])), charted=pupil.stand_in.patches)
    pupil, chains = pupil._replace(stand_in=rehearsal.typed(wrong, float)), model.run(before := exact_draws(random))
    for _ in range(POOLS):
        _, chains, rows = apprentice.draw(model, pupil, chains, LENGTH, random)
    assert (chains.position != before).any(axis=1).mean() > 0.5
    changes = [after - features(before) for after in (features(chains.position), features(rows.positions).mean(axis=0))]
    return [np.abs(change.mean(axis=0) / change.std(axis=0)).max() * CHAINS**0.5 for change in changes]


@pytest.fixture(autouse=True)
def no_lessons(monkeypatch):
    monkeypatch.setattr(apprentice.Experience, "after", lambda self, *_: self)


def test_pools_leave_the_posterior_as_it_is():
    assert max(drifts()) < Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(("function", "drift"), [("next_point", 0), ("pool_draws", 1)])
def test_they_do_not_without_the_true_models_weights(function, drift, monkeypatch):
    weighted = getattr(apprentice, function)
    monkeypatch.setattr(apprentice, function, lambda ratios, random: weighted(np.zeros(len(ratios)), random))
    assert drifts()[drift] > Z_LIMIT


@pytest.mark.slow
def test_nor_without_the_charts_correction(monkeypatch):
    monkeypatch.setattr(Chart, "log_stretch", lambda self, u: 0.0)
    monkeypatch.setattr(rehearsal, "walk", jax.jit(lambda *given: moves.walk.__wrapped__(*given)))
    assert min(drifts()) > Z_LIMIT
