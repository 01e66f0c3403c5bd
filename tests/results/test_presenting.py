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
from posteriors import sample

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


def test_predictions_need_the_problem():
    with pytest.raises(ValueError, match=r"to_arviz\(problem"):
        fitted()[1].to_arviz(predictions=True)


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
