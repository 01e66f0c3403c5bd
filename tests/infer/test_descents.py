"""The optimisers, and what the search spares where Jacobians are dear or the model is linear."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._base.keys import key_words
from kzs_jax._base.tally import Tally
from kzs_jax._geometry.model import Model
from kzs_jax._problem.model.budget import Budget
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._problem.model.target import Cost, Point
from kzs_jax._search import descent, gauss_newton
from kzs_jax._search.linear import linear_optima

POSITIONS = np.random.default_rng(0).normal(size=(4, 40))


def model_of(problem, derivatives=True):
    return Model(Posterior(problem), key_words(0), 4, 4, derivatives, Budget(Tally()))


def rosenbrock(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]) / 0.01


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("residuals", [True, False], ids=["Levenberg-Marquardt", "L-BFGS"])
@pytest.mark.parametrize("on_host", [True, False], ids=["looping on the host", "as one program"])
def test_both_optimisers_follow_a_curved_valley_to_its_peak(monkeypatch, on_host, residuals, derivatives):
    monkeypatch.setattr(Model, "_may_loop_on_host", on_host)
    prior = kzs.Normal(0, 1, shape=2)
    problem = kzs.Problem(rosenbrock, prior, np.zeros(2), kzs.GaussianNoise(1))
    problem = (
        problem if residuals else kzs.Problem(prior=prior, log_likelihood=lambda x: -jnp.sum(rosenbrock(x) ** 2) / 2)
    )
    model = model_of(problem, derivatives)
    model.difference = 1e-6
    peaks = descent.descend(model, model.run(POSITIONS[:, :2]), np.zeros((4, 2)), 300, precise=True)
    # Within one posterior sd along the valley.
    np.testing.assert_allclose(peaks.position, 1, atol=0.02)


def test_copies_that_fill_a_batch_take_no_jacobian():
    model = model_of(kzs.Problem(jnp.sinh, kzs.Normal(0, 1, shape=40), np.ones(40), kzs.GaussianNoise(0.1)))
    for count in (4, 2):
        model.budget.collect()
        descent.descend(model, model.run(POSITIONS[:count]), POSITIONS[:count], rounds=1)
        assert model.spent.derivatives == 40 * count


@pytest.mark.parametrize(("k", "straggler", "expected"), [(40, "worst", 9), (40, "best", 50), (3, "worst", 50)])
def test_a_straggler_is_left_only_if_it_is_dear_and_not_the_best(monkeypatch, k, straggler, expected):
    model = model_of(kzs.Problem(jnp.sinh, kzs.Normal(0, 1, shape=k), np.ones(k), kzs.GaussianNoise(0.1)))
    points, rounds = model.run(POSITIONS[:, :k]), []
    level = np.sort(points.log_likelihood)[0 if straggler == "worst" else -1]

    def one_never_settles(optimiser, moving, *_):
        rounds.append(None)
        return moving._replace(settled=moving.points.log_likelihood != level), Cost.of(1)

    monkeypatch.setattr(gauss_newton, "gauss_newton_round", one_never_settles)
    monkeypatch.setattr(descent, "descended", descent.descended.__wrapped__)
    descent.descend(model, points, POSITIONS[:, :k], 50)
    assert len(rounds) == expected


def optima_of(residuals, log_likelihood=lambda residual: -np.sum(residual**2, axis=1) / 2, starts=32):
    def run(positions):
        residual = residuals(positions)
        density = log_likelihood(residual) - np.sum(positions**2, axis=1) / 2
        return Point(positions, density, residual, residual[:, :0], density)

    points = run(np.random.default_rng(0).normal(size=(starts, 3)))
    return points, linear_optima(SimpleNamespace(has_residuals=True, k=3, dtype=float, run=run), points)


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
