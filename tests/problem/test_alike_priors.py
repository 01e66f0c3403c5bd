"""Scalar priors of one family are traced together."""

import jax
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._problem.priors import alike
from kzs_jax._problem.priors.names import unpacked
from kzs_jax._problem.priors.parameters import arrays_and_log_prior

FAMILIES = {
    "uniform": lambda i: kzs.Uniform(i, 2 * i + 1),
    "truncated": lambda i: kzs.TruncatedNormal(i, 1.0, low=0),
    "gamma": lambda i: kzs.Gamma(1.0 + i, 2.0),
    "integer": lambda i: kzs.Integer(0, 3 + i),
    "scipy": lambda i: stats.weibull_min(1.5 + i),
    "numpyro": lambda i: pytest.importorskip("numpyro.distributions").HalfCauchy(1.0 + i),
}


def problem_of(family, count):
    zones = [{"own": FAMILIES[family](i), "other": kzs.Normal(i, 2.0)} for i in range(count)]
    child = kzs.Conditional(lambda p: kzs.Normal(p["zones"][1]["other"], 1.0))
    prior = {"zones": zones, "held": kzs.Fixed(2.0), "field": kzs.Normal(0, 1, shape=3), "child": child}
    return kzs.Problem(prior=prior, log_likelihood=lambda p: -(p["child"] ** 2))


@pytest.mark.parametrize("family", FAMILIES)
def test_together_they_give_what_each_gives_alone(family, monkeypatch):
    problem = problem_of(family, 4)
    u = np.random.default_rng(0).normal(size=problem.size)

    def outputs():
        values, (arrays, density) = jax.jit(lambda u: (problem.from_normal(u), arrays_and_log_prior(problem, u)))(u)
        return values, unpacked(jax.device_get(arrays)), density

    together = outputs()
    monkeypatch.setattr(alike, "_FEWEST", np.inf)
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, rtol=1e-12, strict=True), together, outputs())


def test_a_family_is_traced_once_however_many_members_it_has():
    def operations(count):
        problem = problem_of("uniform", count)
        return str(jax.make_jaxpr(problem.from_normal)(np.zeros(problem.size))).count("name=from_normal")

    assert 0 < operations(4) == operations(40)


def test_draws_come_back_by_name():
    prior = {f"p{i}": kzs.Normal(10.0 * i, 1.0) for i in (3, 1, 0, 2, 11)}
    problem = kzs.Problem(lambda p: p["p1"], prior, 12.0, kzs.GaussianNoise(1.0))
    for cap in (None, 100):
        draws = kzs.infer(problem, 0, max_evaluations=cap, progress=False).draws
        assert {name: round(float(leaf.mean())) for name, leaf in draws.items()} == {
            "p0": 0,
            "p1": 11,
            "p2": 20,
            "p3": 30,
            "p11": 110,
        }
