"""Scalar priors of one family are traced together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._problem.model.target import point_at
from kzs_jax._problem.priors import alike
from kzs_jax._problem.priors.names import unpacked
from kzs_jax._problem.priors.parameters import arrays_and_log_prior
from posteriors import assert_normal, compiles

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


STACKINGS = {
    "stack": lambda p: jnp.stack(p[::-1]),
    "array": lambda p: jnp.array(p[1:] + p[:1]) * p[3],
    "in parts": lambda p: jnp.concatenate([jnp.stack(p[:5]), jnp.ones(1), jnp.ravel(p[6]), jnp.array(p[7:])]),
    "matrix": lambda p: jnp.stack([jnp.stack(p[:20]), jnp.stack(p[20:])], axis=1).ravel(),
    "repeated": lambda p: jnp.concatenate([jnp.full(20, p[0]), jnp.stack([p[1]] * 20)]),
    "under jit": jax.jit(jnp.stack),
}


@pytest.mark.parametrize("name", STACKINGS)
def test_scalars_that_the_model_stacks_keep_their_values_and_slopes(name):
    prior = [kzs.Uniform(i, 2 * i + 1) if i % 3 else kzs.Normal(i, 2.0) for i in range(40)]
    problem = kzs.Problem(STACKINGS[name], prior, np.zeros(40), kzs.GaussianNoise(1.0))
    u = np.random.default_rng(0).normal(size=40)
    expected = jax.jit(lambda u: jax.jvp(lambda u: -STACKINGS[name](problem.from_normal(u)), (u,), (u,)))(u)
    found = jax.jit(lambda u: jax.jvp(lambda u: point_at(problem, u).residual, (u,), (u,)))
    np.testing.assert_allclose(found(u), expected, rtol=1e-12)
    if name == "stack":
        assert found.lower(u).compile().as_text().count(" slice(") < 10


def test_new_settings_are_seen_and_compile_nothing():
    def residual(shift):
        prior = [kzs.Normal(i + shift, 2.0) for i in range(20)]
        evaluate = Posterior(kzs.Problem(jnp.stack, prior, np.zeros(20), kzs.GaussianNoise(1.0))).evaluator(1)
        assert len(evaluate.local.arrays) < 20
        return evaluate(np.zeros((1, 20))).residual[0]

    first = residual(0.0)
    with compiles() as compiled:
        np.testing.assert_allclose(first - residual(5.0), 5)
    assert not compiled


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


@pytest.mark.slow
def test_each_of_many_data_sets_has_its_own_settings():
    def problem_of(centre):
        prior = [kzs.Normal(centre + i, 1.0) for i in range(4)]
        return kzs.Problem(lambda p: p[0], prior, centre, kzs.GaussianNoise(1.0))

    for centre, result in zip(
        (0, 10, 20), kzs.infer_many(problem_of, np.array([0.0, 10, 20]), progress=False), strict=True
    ):
        assert_normal(result.draws[3], centre + 3, 1)
    draws = jax.jit(lambda centre: kzs.run(problem_of(centre), 0, kzs.DreamZS(), chains=8).draws)(30.0)
    assert_normal(draws[3], 33, 1)
