"""Priors that depend on other parameters, held ones, and the maps of whole numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._problem.priors.parameters import log_prior
from posteriors import assert_means, assert_normal


def without_data(prior):
    return kzs.Problem(prior=prior, log_likelihood=lambda p: 0.0)


def test_each_prior_is_given_the_values_that_it_reads_whatever_their_order():
    problem = without_data(
        {
            "a": kzs.Conditional(lambda p: kzs.Normal(p["b"], p["sd"] * p["n"], shape=2)),
            "b": kzs.Conditional(lambda p: kzs.Uniform(p["c"], 5)),
            "c": kzs.Uniform(0, 5),
            "n": kzs.Conditional(lambda p: kzs.Integer(p["pick"] + 1, 4)),
            "pick": kzs.Categorical([0.2, 0, 0.8]),
            "sd": kzs.Fixed(0.5),
            "width": kzs.Conditional(lambda p: kzs.Fixed(p["b"] - p["c"])),
        }
    )
    u = np.array([0.3, -1.2, 0.7, -0.4, 0.1, 1.5])
    assert problem.size == len(u)

    @jax.jit
    def survey(problem, u):
        values = problem.from_normal(u)
        return values, problem.to_normal(values), log_prior(problem, values)

    values, back, log_density = survey(problem, u)
    c = 5 * stats.norm.cdf(-0.4)
    b = c + (5 - c) * stats.norm.cdf(0.7)
    expected = {"a": b + 2 * u[:2], "b": b, "c": c, "n": 4, "pick": 2, "sd": 0.5, "width": b - c}
    jax.tree.map(np.testing.assert_allclose, values, expected)
    assert values["n"].dtype.kind == values["pick"].dtype.kind == "i"
    np.testing.assert_allclose(back, [*u[:4], *stats.norm.ppf([0.75, 0.6])])
    assert log_density == pytest.approx(stats.norm(0, 2).logpdf(2 * u[:2]).sum() + np.log(0.8 / 2 / 5 / (5 - c)))


def test_whole_numbers_have_their_probabilities_and_both_bounds(float32):
    problem = without_data([kzs.Integer(-2, 4), kzs.Categorical([0, 0.3, 0, 0.7, 0])])
    u = np.append(stats.norm.ppf((np.arange(7000) + 0.5) / 7000), [-40, 40])
    numbers, choices = jax.jit(jax.vmap(problem.from_normal))(np.stack([u, u], axis=1))
    np.testing.assert_array_equal(np.bincount(numbers + 2), [1001, *[1000] * 5, 1001])
    np.testing.assert_array_equal(np.bincount(choices), [0, 2101, 0, 4901])


def reading(name, make=lambda value: kzs.Normal(value, 1)):
    return kzs.Conditional(lambda p: make(p[name]))


BAD = {
    r"\['a', 'b'\] depend on .* circle": {"a": reading("b"), "b": reading("a", lambda a: kzs.Normal(jnp.exp(a), 1))},
    "'b' failed with KeyError: 'c'": {"a": kzs.Normal(0, 1), "b": reading("c")},
    "'b' .* not a prior.*kzs.Fixed": {"a": kzs.Normal(0, 1), "b": reading("a", lambda a: 2 * a)},
    "'b' .* scipy.stats.norm cannot|'b' .* must use jax.numpy": {"a": kzs.Normal(0, 1), "b": reading("a", stats.norm)},
    "'b' has impossible settings.*Narrow": {"a": kzs.Normal(0, 1), "b": reading("a", lambda a: kzs.Uniform(a, 1))},
    "'n' has impossible settings": {"m": kzs.Integer(0, 9), "n": reading("m", lambda m: kzs.Integer(m + 1, 9))},
    "holds no parameters": {"a": kzs.Fixed(1.0)},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_combination_names_the_variable(message):
    with pytest.raises((TypeError, ValueError), match=message):
        without_data(BAD[message])


@pytest.mark.slow
def test_conjugate_posteriors_of_a_hierarchy_an_ordered_pair_and_the_families(tmp_path):
    groups, counts = np.array([1.2, -0.3, 2.0]), np.array([7, 1, 4])
    prior = {
        "mean": kzs.Normal(0, 2),
        "sd": kzs.Fixed(0.5),
        "groups": kzs.Conditional(lambda p: kzs.Normal(p["mean"], p["sd"], shape=3)),
        "low": kzs.Uniform(0, 1),
        "high": kzs.Conditional(lambda p: kzs.Uniform(p["low"], 1)),
        "rate": kzs.Gamma(0.7, 2),
        "shares": kzs.Dirichlet([1, 0.5, 2]),
        "chance": stats.beta(2, 3),
    }

    def log_likelihood(p):
        counted = counts @ jnp.log(p["shares"]) + 5 * jnp.log(p["rate"]) - 3 * p["rate"] + 4 * jnp.log(p["chance"])
        return counted + jnp.log1p(-p["low"]) - jnp.sum((groups - p["groups"]) ** 2) / 2

    result = kzs.infer(kzs.Problem(prior=prior, log_likelihood=log_likelihood), progress=False)
    result.save(tmp_path / "run.npz")
    result = kzs.load(tmp_path / "run.npz")
    draws, precision = result.draws, 1 / 4 + 3 / 1.25
    assert result.converged and (draws["sd"] == 0.5).all() and (draws["low"] < draws["high"]).all()
    assert_normal(draws["mean"], groups.sum() / 1.25 / precision, precision**-0.5)
    exact = {"rate": stats.gamma(5.7, scale=1 / 5), "chance": stats.beta(6, 3), "low": stats.beta(1, 2)}
    exact |= {"high": stats.beta(2, 1), "shares": stats.beta([8, 1.5, 6], [7.5, 14, 9.5])}
    for name, posterior in exact.items():
        assert_normal(draws[name], posterior.mean(), posterior.std())

    best = result.best
    log_priors = [
        stats.norm(0, 2).logpdf(best["mean"]) + stats.norm(best["mean"], 0.5).logpdf(best["groups"]).sum(),
        stats.gamma(0.7, scale=0.5).logpdf(best["rate"]) + stats.beta(2, 3).logpdf(best["chance"]),
        stats.dirichlet([1, 0.5, 2]).logpdf(best["shares"]) - np.log1p(-best["low"]),
    ]
    assert result.log_posterior.max() == pytest.approx(sum(log_priors) + float(log_likelihood(best)), abs=1e-4)


@pytest.mark.slow
def test_labels_whose_probabilities_are_inferred():
    """With one weight, uniform, and a likelihood for each of three labels, the weight's posterior is a cubic."""
    odds = np.array([4.0, 0.5, 9.0])
    prior = {
        "weight": kzs.Uniform(0, 1),
        "labels": kzs.Conditional(lambda p: kzs.Categorical([1 - p["weight"], p["weight"]], shape=3)),
    }
    result = kzs.infer(kzs.Problem(prior=prior, log_likelihood=lambda p: p["labels"] @ np.log(odds)), progress=False)
    weights = (np.arange(1000)[:, None] + 0.5) / 1000
    each = 1 - weights + weights * odds
    expected = np.average(np.hstack([weights, weights * odds / each]), axis=0, weights=each.prod(axis=1))
    assert result.converged
    assert_means(np.dstack([result.draws["weight"], result.draws["labels"]]), expected)
