"""Approximate Bayesian computation, against known posteriors."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from bench import no_likelihood
from kzs_jax import plots

PRIOR = kzs.Normal(0, 1)


def noisy(key, x):
    return x + 0.5 * jax.random.normal(key, (2,))


def noisy_in_numpy(key, x):
    return np.random.default_rng(key).normal(x, 0.5, 2)


def abc(simulator=noisy, data=(1.0, 1.0), summaries=None, prior=PRIOR, **options):
    return kzs.infer_abc(simulator, prior, data, summaries, **({"progress": False, "max_evaluations": 4000} | options))


@pytest.fixture(scope="module")
def result():
    return abc()


@pytest.mark.parametrize("name", ["counts", "normal", "two_modes", "curved", "linear_50_3"])
def test_known_posteriors(name):
    """With 1,000 effective particles, a mean's standard error is 0.03 to 0.05 sds, and an sd's 3 to 6%."""
    known = no_likelihood.PROBLEMS[name]()
    result = kzs.infer_abc(*known.arguments, max_evaluations=80_000, progress=False)
    means, sds = known.errors(result)
    assert np.abs(means).max() < 0.2 and np.abs(sds - 1).max() < 0.2
    assert (result.tolerance == 0) == (name == "counts") and "WARNING" not in result.summary()


def test_a_numpy_simulator_and_the_cap():
    known, calls = no_likelihood.normal(in_numpy=True), itertools.count()

    def counted(key, p):
        output = known.arguments[0](key, p)
        next(calls)
        return output

    result = kzs.infer_abc(counted, *known.arguments[1:], max_evaluations=12_345, progress=False)
    means, sds = known.errors(result)
    assert np.abs(means).max() < 0.2 and np.abs(sds - 1).max() < 0.2
    assert 11_000 < result.evaluations == next(calls) <= 12_345


@pytest.mark.parametrize(
    ("simulator", "summaries"),
    [(lambda _, x: np.random.normal(0, 0.5, 2) + x, np.mean), (noisy, lambda y: np.quantile(y, 0.5))],
    ids=["global random numbers are not frozen", "summaries in NumPy"],
)
def test_what_jax_cannot_trace(simulator, summaries):
    np.random.seed(0)
    draws = abc(simulator, np.ones(2), summaries).draws
    assert abs(draws.mean() - 8 / 9) < 0.1 and abs(3 * draws.std() - 1) < 0.25


def test_a_key_gives_the_same_draws_on_an_executor():
    with ThreadPoolExecutor(2) as pool:
        pooled = abc(noisy_in_numpy, max_evaluations=1000, executor=pool, summaries=np.mean)
    alone, other = (abc(noisy_in_numpy, max_evaluations=1000, key=key, summaries=np.mean) for key in (0, 1))
    assert np.array_equal(pooled.draws, alone.draws) and alone.draws.mean() != other.draws.mean()


def test_failures_are_rejected_and_missing_data_left_out():
    result = abc(lambda key, x: jnp.where(x > 0.8, noisy(key, x), jnp.nan), [np.nan, 1.0], max_evaluations=20_000)
    known = stats.halfnorm(0.8, 0.2**0.5)
    assert result.failures > 0 and "failed and were rejected" in result.summary() and result.draws.min() > 0.8
    assert abs(result.draws.mean() - known.mean()) < 0.2 * known.std()


@pytest.mark.slow
def test_other_kinds_of_prior_in_float32(float32):
    prior = {
        "angle": kzs.Periodic(0, 360),
        "count": kzs.Integer(0, 30),
        "chance": kzs.Fixed(0.5),
        "shares": kzs.Dirichlet([1, 3]),
        "below": kzs.Conditional(lambda p: kzs.Uniform(0, 1 + p["count"])),
    }

    def simulator(key, p):
        turning, counting = jax.random.split(key)
        seen = (p["angle"] + 10 * jax.random.normal(turning) + 180) % 360 - 180
        heads = jax.random.bernoulli(counting, p["chance"], (30,)) & (jnp.arange(30) < p["count"])
        return {"angle": seen, "heads": heads.sum()}

    result = abc(simulator, {"angle": 0.0, "heads": 4}, prior=prior, max_evaluations=80_000)
    draws, angles = result.draws, (result.draws["angle"] + 180) % 360 - 180
    assert abs(angles.mean()) < 2 and abs(angles.std() - 10) < 2 and "Circular: angle" in result.summary()
    assert draws["count"].dtype.kind == "i" and abs(draws["count"].mean() - 9) < 0.2 * 10**0.5
    assert abs(draws["shares"][..., 0].mean() - 0.25) < 0.04 and abs(draws["below"].mean() - 5) < 0.7


def test_it_is_an_ordinary_result_that_claims_no_more_than_it_has(result, tmp_path):
    result.save(tmp_path / "abc.npz")
    loaded = kzs.load(tmp_path / "abc.npz")
    assert loaded.summary() == result.summary() and np.array_equal(loaded.draws, result.draws)
    assert loaded.tolerance == result.tolerance > 0 and not loaded.exact and not loaded.converged
    assert f"Tolerance reached: {result.tolerance:.3g}" in result.summary()
    assert plots.overview(loaded).axes[0].get_ylabel() == "tolerance"
    problem = kzs.Problem(lambda x: x * jnp.ones(2), PRIOR, [1.0, 1.0], kzs.GaussianNoise(0.5))
    for needs_a_likelihood in (kzs.resume, kzs.evidence):
        with pytest.raises(ValueError, match="infer_abc, which has no likelihood"):
            needs_a_likelihood(problem, loaded)


@pytest.mark.slow
def test_arviz(result):
    pytest.importorskip("arviz")
    attributes = result.to_arviz().posterior.attrs
    assert attributes["tolerance"] == result.tolerance and attributes["answer"] == "approximate"


def test_it_stops_at_the_tolerance_that_was_asked_for_or_says_so():
    result = abc(tolerance=1.0, ess=120)
    assert result.tolerance <= 1 and result.evaluations < 2000
    with pytest.warns(kzs.ConvergenceWarning, match="before the tolerance fell to 0.001"):
        abc(tolerance=0.001)


def test_it_knows_how_much_a_wide_tolerance_blurs():
    known = no_likelihood.linear(2, 10)
    with pytest.warns(kzs.ConvergenceWarning, match="too wide"):
        result = kzs.infer_abc(*known.arguments, max_evaluations=40_000, progress=False)
    stated = float(result.summary().partition("widens an sd by up to ")[2].partition("%")[0]) / 100
    assert abs(1 + stated - known.errors(result)[1].max()) < 0.2


def test_data_that_the_simulator_cannot_make_are_named():
    with pytest.warns(kzs.ConvergenceWarning, match=r"far from the data.*summary\[1\] \+"):
        abc(lambda key, x: noisy(key, jnp.array([x, 0])), [1.0, 5.0])


def test_ctrl_c_keeps_the_finished_rounds():
    calls = itertools.count()

    def stopped(key, x):
        if next(calls) > 1500:
            raise KeyboardInterrupt
        return noisy_in_numpy(key, x)

    with pytest.warns(UserWarning, match="Stopped"):
        assert 1000 < abc(stopped, summaries=np.mean).evaluations <= 1500


@pytest.mark.filterwarnings("ignore:A model run failed")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulator": 3}, "simulator must be a function"),
        ({"summaries": 0}, "summaries must be a function"),
        ({"simulator": lambda x: x}, "(?s)first 64 simulations all failed.*positional argument"),
        ({"simulator": lambda key, x: jnp.nan * noisy(key, x)}, "All 200 simulations"),
        ({"data": [1.0, 2.0, 3.0]}, "shaped like the data"),
        ({"data": [1.0, np.nan], "summaries": np.mean}, "finite summaries"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"max_evaluations": 10}, "at least 200"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        abc(**options)
