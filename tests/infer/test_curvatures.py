"""Local Gaussians of a plain log-likelihood, each of which takes hundreds of gradients."""

import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._base.keys import key_words
from kzs_jax._base.tally import Tally
from kzs_jax._geometry import derivatives
from kzs_jax._geometry import model as model_module
from kzs_jax._problem.model.budget import Budget
from kzs_jax._problem.model.posterior import Posterior

K, PRECISIONS = 40, np.array([99.0, 24.0, 3.0])


@pytest.mark.parametrize(("points", "room", "groups"), [(1, 8, [1]), (5, 2, [2, 2, 1])])
def test_only_the_points_wanted_are_held_and_only_as_many_as_fit(monkeypatch, points, room, groups):
    held, metric_from = [], derivatives.metric_from

    def counted(offsets, changes):
        held.append(len(changes))
        return metric_from(offsets, changes)

    monkeypatch.setattr(derivatives, "metric_from", counted)
    monkeypatch.setattr(model_module, "MOST_VALUES", 2 * room * (K + 1) * K)
    problem = kzs.Problem(
        prior=kzs.Normal(0, 1, shape=K), log_likelihood=lambda x: -jnp.sum(PRECISIONS * x[:3] ** 2) / 2
    )
    model = model_module.Model(Posterior(problem), key_words(0), 8, 8, True, Budget(Tally()))
    found = model.gaussians(np.random.default_rng(0).normal(size=(points, K)))
    assert held == groups
    np.testing.assert_allclose(np.sort(found.sds)[:, :4], np.tile([0.1, 0.2, 0.5, 1], (points, 1)), rtol=1e-6)
