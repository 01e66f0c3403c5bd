"""ArviZ and the figures."""

import functools
import io

import arviz
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from scipy import stats

import kzs_jax as kzs
from kzs_jax import plots
from posteriors import Z_LIMIT, sample

DATA = np.array([0.5, np.nan, 1.0, 0.2])
ODD_NAME = r"m/s $\oops$"


def forward(parameters):
    return parameters["beta"].ravel()[:4] + parameters[ODD_NAME]


@functools.cache
def fitted(columns=2):
    prior = {ODD_NAME: kzs.Uniform(0, 1), "beta": kzs.Normal(0, 1, shape=(2, columns))}
    problem = kzs.Problem(forward, prior, DATA, kzs.GaussianNoise(0.5))
    return problem, sample(problem, kzs.DreamZS(), chains=4, draws=400, thin=2)


def test_arviz_gets_named_variables_and_writes_netcdf(tmp_path):
    problem, result = fitted()
    data = result.to_arviz(problem, predictions=True, log_likelihood=True)
    assert isinstance(data, arviz.InferenceData if arviz.__version__.startswith("0.") else xarray.DataTree)
    np.testing.assert_array_equal(data.posterior["beta"], result.draws["beta"])
    np.testing.assert_array_equal(data.observed_data["y"], DATA[[0, 2, 3]])
    np.testing.assert_array_equal(result.to_arviz().observed_data["y"], DATA)
    np.testing.assert_array_equal(data.sample_stats["misfit"], result.misfit[:, 601::2])
    np.testing.assert_allclose(arviz.ess(data)["beta"], result.ess_bulk["beta"])

    predicted = result.draws["beta"].reshape(4, 200, 4) + result.draws[ODD_NAME][..., None]
    np.testing.assert_allclose(data.predictions["y"], predicted)
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm(predicted, 0.5).logpdf(DATA)[..., [0, 2, 3]])
    assert (
        stats.kstest(np.ravel(data.posterior_predictive["y"] - predicted[..., [0, 2, 3]]) / 0.5, "norm").pvalue > 1e-4
    )

    data.to_netcdf(str(tmp_path / "run.nc"))
    np.testing.assert_array_equal(arviz.from_netcdf(str(tmp_path / "run.nc")).posterior["beta"], result.draws["beta"])
    assert len(arviz.summary(result.to_arviz(thin=2))) == 5


def test_loo_under_correlated_noise_is_that_of_refitting_without_each_datum():
    times = np.arange(12)
    cov = 0.25 * 0.9 ** np.abs(times - times[:, None])
    data = np.random.default_rng(0).multivariate_normal(np.ones(12), cov)
    data[[4, 5]] = np.nan
    problem = kzs.Problem(lambda level: jnp.full(12, level), kzs.Normal(0, 1), data, kzs.AR1Noise(0.5, 0.9))
    exported = sample(problem, kzs.AM(), chains=4).to_arviz(problem, log_likelihood=True)

    def log_evidence(kept):
        return stats.multivariate_normal(cov=(cov + 1)[np.ix_(kept, kept)]).logpdf(data[kept])

    seen = times[~np.isnan(data)]
    refits = [log_evidence(seen) - log_evidence(seen[seen != time]) for time in seen]
    loo = arviz.loo(exported, pointwise=True)
    found = loo.loo_i if arviz.__version__.startswith("0.") else loo.elpd_i
    weights = np.exp(-np.asarray(exported.log_likelihood["y"]))
    errors = kzs.diagnostics.mcse_mean(weights) / weights.mean(axis=(0, 1))
    assert errors.max() < 0.01 and np.abs((np.asarray(found) - refits) / errors).max() < Z_LIMIT


def test_predictions_need_the_problem():
    with pytest.raises(ValueError, match=r"to_arviz\(problem"):
        fitted()[1].to_arviz(predictions=True)


@pytest.mark.parametrize("draws", [20, 4000])
def test_progress_ends_at_the_verdicts_own_rhat(draws):
    result = sample(fitted()[0], kzs.DreamZS(), chains=4, draws=draws, thin=2)
    panel = plots.progress(result).axes[1]
    worst, *others, limit = (line.get_ydata()[-1] for line in panel.lines)
    assert worst == max(np.max(rhat) for rhat in result.rhat.values()) < panel.get_ylim()[1]
    assert result.converged == (draws == 4000) == (max(worst, *others) <= limit) == (panel.get_title() == "Converged")
    plt.close("all")


FIGURES = {
    "traces": lambda _, result: plots.traces(result),
    "marginals": lambda _, result: plots.marginals(result, ["beta[0, 1]", ODD_NAME]),
    "pairs": lambda _, result: plots.pairs(result),
    "progress": lambda _, result: plots.progress(result),
    "predictive": plots.predictive,
    "field": lambda problem, result: plots.field(problem, result, lambda p: p["beta"], {"beta": jnp.ones((2, 500))}),
    "overview": lambda problem, result: plots.overview(result, kzs.Case(problem)),
}


@pytest.mark.parametrize("name", FIGURES)
@pytest.mark.slow
def test_figure_stays_small_with_a_thousand_parameters(name):
    figure = FIGURES[name](*fitted(500))
    figure.savefig(io.BytesIO(), dpi=30)
    assert len(figure.axes) <= 25 and any(axis.has_data() for axis in figure.axes)
    plt.close(figure)


def test_summary_stays_short_and_shows_the_worst_parameter():
    _, result = fitted(500)
    row, column = np.unravel_index(result.rhat["beta"].argmax(), (2, 500))
    assert len(result.summary().splitlines()) < 40 and f"\nbeta[{row}, {column}] " in result.summary()


def test_unknown_parameter_is_named():
    with pytest.raises(ValueError, match="no parameter 'gamma'"):
        plots.traces(fitted()[1], ["gamma"])


def test_groups_follow_arviz_schema():
    problem, result = fitted()
    data = result.to_arviz(problem, predictions=True, log_likelihood=True)
    for name in ("posterior", "sample_stats", "log_likelihood", "posterior_predictive", "predictions", "observed_data"):
        group = data[name]
        assert {"created_at", "inference_library", "inference_library_version"} <= set(group.attrs)
        assert set(group.dims) <= set(group.coords) and not set(group.dims) & set(group.data_vars)
        for variable in group.data_vars.values():
            is_sampled = variable.dims[:2] == ("chain", "draw") and variable.shape[:2] == (4, 200)
            assert is_sampled == (name != "observed_data")
    for name in ("log_likelihood", "posterior_predictive", "observed_data"):
        assert data[name]["y"]["y_dim_0"].values.tolist() == [0, 2, 3]
    assert data["sample_stats"]["diverging"].dtype == bool


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_pit_leaves_out_a_missing_datum():
    problem, _ = fitted()
    result = sample(problem, kzs.DreamZS(), chains=4, draws=12_000, thin=20)
    data = result.to_arviz(problem, predictions=True, log_likelihood=True)
    found = arviz.loo_pit(data, y="y") if arviz.__version__.startswith("0.") else arviz.loo_pit(data)["y"]
    # Given the shared shift, each datum is normal with its own beta integrated out.
    shift, seen = (np.arange(1000)[:, None] + 0.5) / 1000, DATA[[0, 2, 3]]
    marginal = stats.norm(shift, 1.25**0.5)
    others = marginal.pdf(seen).prod(axis=1, keepdims=True) / marginal.pdf(seen)
    expected = np.average(marginal.cdf(seen), axis=0, weights=others)
    weights = np.exp(-np.asarray(data["log_likelihood"]["y"]))
    terms = weights / weights.mean(axis=(0, 1)) * ((np.asarray(data["posterior_predictive"]["y"]) <= seen) - expected)
    assert (np.abs(np.asarray(found) - expected) < Z_LIMIT * kzs.diagnostics.mcse_mean(terms)).all()


def test_log_posterior_and_the_best_draw_are_in_the_parameters_own_units():
    problem = kzs.Problem(lambda x: x, kzs.Uniform(0, 10), 0.5, kzs.GaussianNoise(1))
    result = sample(problem, kzs.DreamZS(), thin=2)
    np.testing.assert_allclose(result.log_posterior, stats.norm.logpdf(0.5, result.draws) - np.log(10))
    nearest = result.draws.ravel()[np.abs(result.draws - 0.5).argmin()]
    assert result.best == nearest == pytest.approx(0.5, abs=0.01)
    np.testing.assert_array_equal(result.to_arviz()["sample_stats"]["lp"], result.log_posterior)


def test_best_draw_has_the_priors_tree():
    _, result = fitted()
    beta, shift = result.draws["beta"].reshape(4, 200, 4), result.draws[ODD_NAME][..., None]
    density = stats.norm.logpdf(beta).sum(axis=-1) + np.nansum(stats.norm.logpdf(DATA, beta + shift, 0.5), axis=-1)
    np.testing.assert_allclose(result.log_posterior, density)
    where = np.unravel_index(density.argmax(), density.shape)
    np.testing.assert_equal(result.best, {name: leaf[where] for name, leaf in result.draws.items()})
