import functools

import equinox as eqx
import numpy as np
import pytest

import kzs_jax as kzs
from bench.paper.deck import published_plume
from kzs_jax._problem.model import target
from kzs_models import cases
from kzs_models._cases.synthetic import simulate
from posteriors import linear_posterior

# Each model is run here once, so it is compiled without optimisation.
point_at = eqx.filter_jit(target.point_at, compiler_options={"xla_backend_optimization_level": 0})


@pytest.fixture(scope="module")
def built():
    return functools.cache(lambda name: getattr(cases, name)())


@pytest.mark.parametrize(
    ("name", "k", "n"),
    [
        ("aquifer", 120, 243),
        ("hmodel", 7, 1827),
        ("plume", 108, 150),
        ("bimodal_source", 5, 5),
        ("ring", 2, 1),
        ("sphere", 100, 1),
    ],
)
def test_truth_fits_the_data_to_the_noise(built, name, k, n):
    case = built(name)
    problem = case.problem
    assert (problem.size, problem.data.size) == (k, n)
    point = point_at(problem, eqx.filter_jit(kzs.Problem.to_normal)(problem, case.truth))
    assert 0 < point.misfit < 1 + 4 / (2 * n) ** 0.5 and point.misfit > 1 - 4 / (2 * n) ** 0.5
    assert not np.array_equal(getattr(cases, name)(seed=1).problem.data, problem.data)


@pytest.mark.slow
def test_published_plume_is_the_authors_case(published):
    path = published("zhang2020_plume.npz")
    case, deck = published_plume(path), np.load(path)
    np.testing.assert_allclose(case.field(case.truth), deck["log_k"], atol=1e-4)
    clean = np.asarray(simulate(case.problem.forward, case.truth))
    np.testing.assert_allclose(case.problem.data - clean, deck["noise"], atol=1e-12)
    assert np.linalg.norm(clean - deck["outputs_true"]) < 0.1 * np.linalg.norm(deck["outputs_true"])
    np.testing.assert_allclose(cases.plume(corr_length=(20, 10)).field(case.truth), deck["log_k"], atol=1e-3)


def test_source_has_a_mirror_mode(built):
    case = built("bimodal_source")
    mirrored = case.truth | {"y_s": 10 - case.truth["y_s"]}
    model = functools.partial(simulate, case.problem.forward)
    np.testing.assert_allclose(model(mirrored), model(case.truth), atol=1e-3)


@pytest.mark.parametrize(("k", "n"), [(5, 9), (9, 5)])
def test_linear_case_has_its_closed_form(k, n):
    case = cases.linear(k, n)
    mean, sd = linear_posterior(
        np.asarray(case.problem.forward.matrix), np.asarray(case.problem.data), 0.01 * np.eye(n)
    )
    np.testing.assert_allclose(
        [case.posterior_mean, case.posterior_sd, np.diag(case.posterior_cov()) ** 0.5], [mean, sd, sd]
    )


def test_long_record_with_missing_discharge(published):
    case = cases.hmodel(data=published("03443000.dly"))
    assert len(case.times) == case.problem.data.size == 20454 - 730 and np.isnan(case.problem.data).any()


@pytest.mark.slow
def test_kalman_moves_fit_the_aquifer_within_their_budgets(built):
    problem = built("aquifer").problem
    for sampler, budget in ((kzs.DreamKZS(), 3000), (kzs.ExactKalman(), 1500)):
        result = kzs.sample(problem, 0, sampler, chains=20, warmup=budget // 20 - 1, draws=0, progress=False)
        assert np.median(result.misfit, axis=0)[result.evaluation_trace <= budget].min() <= 1.2
