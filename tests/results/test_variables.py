"""Several labelled variables, from the problem to files, ArviZ, forecasts and figures."""

import functools
import io

import arviz
import jax.numpy as jnp
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import kzs_jax as kzs
from kzs_jax import plots
from kzs_jax._base.coordinates import coordinates_of
from kzs_jax._results import batches
from posteriors import Z_LIMIT, assert_normal, linear_posterior, sample

DAYS = pd.date_range("2020-01-01", periods=4, name="day")
HEAD = pd.DataFrame({"north": [1.1, 1.4, np.nan, 2.1], "south": [0.2, 0.9, 1.0, 1.7]}, DAYS).rename_axis(columns="well")
FLOW = pd.Series([0.9, 0.1, 2.9], pd.Index(["upper", "middle", "lower"], name="gauge"))
TO_HEAD = np.stack(np.broadcast_arrays([1.0, 0.3], np.arange(4.0)[:, None]), axis=-1)
TO_FLOW = np.array([[1, 0], [1, -1], [2, 1.0]])
HEAD_SD, FLOW_SD = pd.Series({"south": 0.4, "north": 0.2}), 0.1
PRIOR = kzs.Normal(0, 1, shape=2)


def forward(x):
    return {"head": TO_HEAD @ x, "flow": TO_FLOW @ x}


def wells(model=forward, **changes):
    noise = {"head": kzs.GaussianNoise(HEAD_SD), "flow": kzs.GaussianNoise(FLOW_SD)}
    return kzs.Problem(model, PRIOR, **({"data": {"head": HEAD, "flow": FLOW}, "noise": noise} | changes))


@functools.cache
def fitted():
    return sample(wells(), kzs.DreamZS(), thin=4)


def test_posterior_is_the_closed_form():
    data, sd = np.append(HEAD, FLOW), np.append(np.tile([0.2, 0.4], 4), [FLOW_SD] * 3)
    seen, matrix = ~np.isnan(data), np.vstack([TO_HEAD.reshape(-1, 2), TO_FLOW])
    assert_normal(fitted().draws, *linear_posterior(matrix[seen], data[seen], np.diag(sd[seen] ** 2)))


def test_summary_gives_each_variables_misfit():
    predicted = [forward(x) for x in fitted().draws[:, -1]]
    head = np.median([np.nanmean(((HEAD - p["head"]) / HEAD_SD) ** 2) ** 0.5 for p in predicted])
    flow = np.median([np.mean(((FLOW - p["flow"]) / FLOW_SD) ** 2) ** 0.5 for p in predicted])
    assert f"Misfit of each variable: head {head:.3g}, flow {flow:.3g}\n" in fitted().summary()


def test_saved_file_keeps_the_tree_and_its_labels(tmp_path):
    fitted().save(tmp_path / "run.npz")
    loaded = kzs.load(tmp_path / "run.npz")
    np.testing.assert_equal(loaded.data, {"head": HEAD.to_numpy(), "flow": FLOW.to_numpy()})
    assert loaded.summary() == fitted().summary()
    observed = loaded.to_arviz()["observed_data"]
    pd.testing.assert_frame_equal(observed["head"].to_pandas(), HEAD, check_freq=False, check_index_type=False)
    assert observed["flow"].sel(gauge="lower") == 2.9
    assert kzs.resume(wells(), loaded, 4, progress=False).draws.shape == (8, 1001, 2)
    with pytest.raises(ValueError, match="data are different for 'flow'"):
        kzs.resume(wells(data={"head": HEAD, "flow": FLOW + 1}), loaded, 4, progress=False)


def test_arviz_has_each_variable_on_its_own_coordinates(tmp_path):
    draws, data = fitted().draws[:, ::10], fitted().to_arviz(wells(), predictions=True, log_likelihood=True, thin=10)
    np.testing.assert_allclose(data["predictions"]["head"].sel(day="2020-01-03", well="south"), draws @ [0.3, 2])
    expected = stats.norm.logpdf(0.1, draws @ [1, -1], FLOW_SD)
    np.testing.assert_allclose(data["log_likelihood"]["flow"].sel(gauge="middle"), expected)
    assert data["log_likelihood"]["head"].shape == (8, 100, 7)
    data.to_netcdf(str(tmp_path / "run.nc"))
    assert arviz.from_netcdf(str(tmp_path / "run.nc"))["predictions"]["well"].values.tolist() == ["north", "south"]


def test_a_dataset_or_a_table_can_hold_the_variables():
    noise = dict.fromkeys(HEAD, kzs.GaussianNoise(1))
    for data, models in ((xarray.Dataset.from_dataframe(HEAD), noise["north"]), (HEAD, noise)):
        problem = wells(data=data, noise=models)
        np.testing.assert_equal({name: np.asarray(x) for name, x in problem.data.items()}, HEAD.to_dict("list"))
    assert wells(data=HEAD, noise=noise["north"]).data.shape == (4, 2)


@pytest.mark.parametrize(("step", "first"), [("D", "2020-10-25T00"), ("h", "2020-10-24T22")])
def test_times_stay_local_unless_they_repeat(step, first):
    series = pd.Series(1.0, pd.date_range("2020-10-25", periods=5, freq=step, tz="Europe/Paris"))
    (times,) = coordinates_of(series)
    assert times.values[0] == np.datetime64(first) and len(set(times.values)) == 5


def outside(function, shapes=None):
    return wells(kzs.ExternalModel(function, shapes or {"head": (4, 2), "flow": 3}))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wells(noise={"head": kzs.GaussianNoise(1)}), "no model for 'flow'.*one for each"),
        (lambda: wells(data={"head": HEAD}), "model for 'flow', which the data lack"),
        (lambda: wells(data=FLOW), "the data are one array"),
        (lambda: wells(noise={"head": kzs.GaussianNoise(1), "flow": 0.1}), "'flow': noise must be a noise model"),
        (lambda: wells(data={"head": HEAD, "flow": [1, np.inf, 2]}), "'flow': data holds inf"),
        (lambda: wells(lambda x: {"head": TO_HEAD @ x}), "no prediction of 'flow'.*same tree"),
        (lambda: wells(lambda x: TO_HEAD @ x), "one array, and so no prediction"),
        (lambda: wells(lambda x: forward(x) | {"store": x}), "'store', not found in the data"),
        (lambda: wells(lambda x: forward(x) | {"flow": x}), r"'flow': The model returns shape \(2,\)"),
        (lambda: outside(forward, {"head": 8, "flow": 3}), r"'head': The model returns shape \(8,\)"),
        (lambda: outside(lambda x: forward(x) | {"flow": x}), r"shape \(2,\) for 'flow'"),
    ],
)
def test_mismatch_names_the_variable_and_the_fix(make, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        sample(make(), kzs.DreamZS())


def spaced_draws(count):
    return fitted().draws.reshape(-1, 2)[np.linspace(0, 7999, count).round().astype(int)]


def test_forecast_needs_no_data():
    def later(x):
        return {"head": x[0] + 10 * x[1], "is_high": x[0] > 1.1}

    forecast, draws = kzs.predictive(wells(), fitted(), 500, forward=later), spaced_draws(500)
    np.testing.assert_allclose(forecast.predictions["head"], draws @ [1, 10])
    np.testing.assert_array_equal(forecast.predictions["is_high"], draws[:, 0] > 1.1)
    assert forecast[1:] == (None, None, None)
    noisy = kzs.predictive(wells(), fitted(), 500, forward=lambda x: x, noise=kzs.GaussianNoise([1, 3]))
    assert stats.kstest(((noisy.observations - draws) / [1, 3]).ravel(), "norm").pvalue > 1e-4


def test_outside_forecast_gets_every_draw_in_one_batch():
    sizes = []

    def total(x):
        sizes.append(len(x))
        return {"sum": x.sum(axis=1)}

    model = kzs.ExternalModel(total, {"sum": ()}, batched=True)
    forecast = kzs.predictive(wells(), fitted(), 333, forward=model)
    np.testing.assert_allclose(forecast.predictions["sum"], spaced_draws(333).sum(axis=1))
    assert sizes == [333]


def test_batches_are_as_wide_as_the_memory_allows(monkeypatch):
    widths, mapped = [], batches._mapped
    monkeypatch.setattr(batches, "_mapped", lambda f, rows: widths.append(len(rows[-1])) or mapped(f, rows))
    whole = kzs.predictive(wells(), fitted(), 500, forward=jnp.sin)
    monkeypatch.setattr(batches, "host_memory", lambda: 20_000)
    pieces = kzs.predictive(wells(), fitted(), 500, forward=jnp.sin)
    assert widths[0] == 500 and len(widths) > 2 and len(set(widths[1:])) == 1
    np.testing.assert_allclose([whole.predictions, pieces.predictions], [np.sin(spaced_draws(500))] * 2)


def test_prior_predictive_is_the_closed_form():
    before = kzs.prior_predictive(wells(), 4000)
    parameters = kzs.prior_predictive(wells(), 4000, forward=lambda x: x).predictions
    np.testing.assert_allclose(before.predictions["flow"], parameters @ TO_FLOW.T)
    sd = np.sqrt(np.sum(TO_HEAD**2, axis=-1) + np.square([0.2, 0.4]))
    assert (stats.kstest(before.observations["head"] / sd, "norm").pvalue > 1e-4).all()
    errors = [(before.observations[name] - before.predictions[name]).reshape(4000, -1)[:, 0] for name in before[0]]
    assert stats.pearsonr(*errors).pvalue > 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": kzs.GaussianNoise(1)}, "Give forward= too"),
        ({"forward": [1, 2]}, "forward must be a function"),
        ({"forward": lambda x: None}, "return statement"),
        ({"forward": lambda x: {"name": "text"}}, "'name': forward returns a str"),
    ],
)
def test_bad_forecasts_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kzs.predictive(wells(), fitted(), **options)


def test_dataframe_has_a_row_for_each_draw():
    frame = fitted().to_dataframe()
    assert frame.index.names == ["chain", "draw"] and list(frame) == ["theta[0]", "theta[1]"]
    np.testing.assert_array_equal(frame.loc[3], fitted().draws[3])


def test_figures_carry_the_labels():
    figure = plots.predictive(wells(), fitted())
    north, _, flow = figure.axes
    assert [axis.get_ylabel() for axis in figure.axes] == ["head\nwell north", "head\nwell south", "flow"]
    assert (north.get_xlabel(), flow.get_xlabel()) == ("day", "gauge")
    np.testing.assert_allclose(north.lines[-1].get_xydata().T, [matplotlib.dates.date2num(DAYS), HEAD["north"]])
    assert [tick.get_text() for tick in flow.get_xticklabels()] == list(FLOW.index)

    _, against, _, ranked = plots.residuals(wells(), fitted(), variables=["flow"]).axes
    predicted, residual = against.lines[0].get_data()
    np.testing.assert_allclose(residual, (FLOW - predicted) / FLOW_SD)
    # The medians of three ordered normals, each from 200 draws and so with an error of 0.07.
    medians = stats.norm.ppf(stats.beta([1, 2, 3], [3, 2, 1]).median())
    np.testing.assert_allclose(ranked.lines[0].get_xdata(), medians, atol=0.07 * Z_LIMIT)
    with pytest.raises(ValueError, match=r"no variable 'level'.*head, flow"):
        plots.residuals(wells(), fitted(), variables=["level"])
    plt.close("all")


@pytest.mark.slow
def test_prior_bands_need_no_result():
    figure = plots.predictive(wells(), None)
    figure.savefig(io.BytesIO(), dpi=30)
    assert np.ptp(figure.axes[0].get_ylim()) > 2 * 1.5 * 10**0.5
    plt.close(figure)
