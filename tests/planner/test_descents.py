"""What the search spares where Jacobians are dear, or the model is linear."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._planner import descent
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._problem.model.target import Point
from kzs_jax._warmup.linearise import Lineariser
from kzs_jax._warmup.own_search import Descent, own_round

POSITIONS = np.random.default_rng(0).normal(size=(4, 40))


@pytest.fixture
def posterior():
    return Posterior(kzs.Problem(jnp.sinh, kzs.Normal(0, 1, shape=40), np.ones(40), kzs.GaussianNoise(0.1)))


def test_copies_that_fill_a_batch_share_a_jacobian(posterior):
    lineariser, evaluate = Lineariser.by_derivatives(posterior, 4, 512), posterior.evaluator(4)
    chains = evaluate(POSITIONS[[0, 1, 1, 1]])
    model = (evaluate, lineariser, np.ones(40, bool), None, 1e-3)
    settings = (*model, chains, chains.position, Descent.starting_at(chains))
    (each, _, full_cost), (shared, _, cost) = own_round(*settings), own_round(*settings, 2)
    np.testing.assert_allclose(shared.position, each.position)
    assert 0 < 2 * cost.derivatives == full_cost.derivatives


@pytest.mark.parametrize(("passes", "straggler", "expected"), [(100, "worst", 11), (100, "best", 50), (3, "worst", 50)])
def test_a_straggler_is_left_only_if_it_is_dear_and_not_the_best(monkeypatch, posterior, passes, straggler, expected):
    points, rounds = posterior.evaluator(4)(POSITIONS), []
    order = np.argsort(descent.log_likelihood(points))

    def one_never_settles(active):
        rounds.append(active)
        return np.arange(4) != order[0 if straggler == "worst" else -1]

    monkeypatch.setattr(descent, "_GaussNewton", lambda *_: SimpleNamespace(round=one_never_settles))
    model = SimpleNamespace(
        is_frugal=False, is_pressed=False, has_residuals=True, dtype=float, lineariser=SimpleNamespace(passes=passes)
    )
    descent.descend(model, points, POSITIONS, 50)
    assert len(rounds) == expected


def optima_of(residuals, log_likelihood=lambda residual: -np.sum(residual**2, axis=1) / 2, starts=32):
    def run(positions):
        residual = residuals(positions)
        density = log_likelihood(residual) - np.sum(positions**2, axis=1) / 2
        return Point(positions, density, residual, residual[:, :0], density)

    points = run(np.random.default_rng(0).normal(size=(starts, 3)))
    return points, descent.linear_optima(SimpleNamespace(has_residuals=True, k=3, dtype=float, run=run), points)


def test_a_line_goes_straight_to_each_starts_optimum():
    starts, optima = optima_of(lambda x: 10 * (5 - x))
    np.testing.assert_allclose(optima.position, (starts.position + 500) / 101)


@pytest.mark.parametrize(
    "case",
    [
        {"residuals": lambda x: 10 * (5 - x) + 0.1 * x**2},
        {"residuals": lambda x: 10 * (5 - np.minimum(x, 8 - x))},
        {"residuals": lambda x: 10 * (5 - x), "log_likelihood": lambda r: -np.log1p(r**2).sum(axis=1)},
        {"residuals": lambda x: x**2, "starts": 4},
    ],
    ids=["bent", "straight only over the prior", "heavy-tailed noise", "too few starts to tell"],
)
def test_anything_else_is_left_to_the_descents(case):
    assert optima_of(**case)[1] is None
