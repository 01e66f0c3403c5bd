"""What `infer_many` does with bad data sets, limits and interrupts, and what its results offer."""

import signal

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax import plots
from kzs_jax._many import chunks, rules
from many_problems import INPUTS, assert_same_draws, folded, infer_many, inferred, positive_weights, row
from posteriors import assert_means

pytestmark = pytest.mark.slow
LABELS = ["a", "=b", "c", "d", "e", "f"]


@pytest.fixture(scope="module")
def spoiled():
    inputs = jax.tree.map(np.copy, INPUTS)
    inputs["data"][1], inputs["centre"][4] = np.nan, np.inf
    with pytest.warns(kzs.ConvergenceWarning, match=r"2 of 6 data sets have not converged \(=b, e\)"):
        return infer_many(inputs, labels=LABELS)


def after_stage(monkeypatch, count, action):
    run, calls = chunks.Chunks.run, []

    def counted(*arguments):
        calls.append(outputs := run(*arguments))
        if len(calls) == count:
            action()
        return outputs

    monkeypatch.setattr(chunks.Chunks, "run", counted)


def test_a_bad_data_set_is_named_and_stops_no_other(spoiled):
    assert spoiled.converged.tolist() == [True, False, True, True, False, True] and spoiled.finished
    assert list(spoiled.errors) == ["=b", "e"] and "no observation" in spoiled.errors["=b"]
    assert "4 converged, 2 failed" in spoiled.summary() and "FAILED =b: ValueError" in spoiled.summary()
    assert "no observation" in spoiled["=b"].summary() and not spoiled["=b"].converged
    assert spoiled[~spoiled.converged].errors == spoiled.errors
    assert_same_draws(spoiled[[0, 5]], inferred()[[0, 5]])


@pytest.mark.long
def test_a_model_that_always_fails_is_named_too():
    inputs = INPUTS | {"steepness": np.where(np.arange(6) == 2, np.nan, INPUTS["steepness"])}

    def make_problem(row):
        sound = folded(row)
        return kzs.Problem(lambda p: sound.forward(p) + 0 * row["steepness"], sound.prior, sound.data, sound.noise)

    with pytest.warns(kzs.ConvergenceWarning):
        results = infer_many(inputs, make_problem)
    assert results.converged.sum() == 5 and "The model failed" in results.errors[2]


def test_the_table_the_figure_and_arviz(spoiled):
    frame = spoiled.to_dataframe()
    assert frame.index.tolist()[:3] == [("a", "x"), ("a", "y"), ("=b", "x")] and len(frame) == 12
    assert frame.loc[("c", "y"), "mean"] == pytest.approx(spoiled["c"].draws["y"].mean())
    assert frame.loc["e", "mean"].isna().all() and frame["converged"].sum() == 8
    data = spoiled.to_arviz()
    assert (
        data.posterior["y"].dims == ("chain", "draw", "data_set")
        and data.posterior["y"].sel(data_set="e").isnull().all()
    )
    assert abs(data.posterior["y"].sel(data_set="f").mean() - INPUTS["data"][5, 1]) < 0.02
    np.testing.assert_array_equal(data.observed_data["y"].sel(data_set="f"), INPUTS["data"][5])
    axis = plots.across(spoiled, "y").axes[0]
    drawn = {line.get_label(): line.get_xdata().tolist() for line in axis.lines}
    assert drawn == {"converged": [0, 2, 3, 5], "no draws": [1, 4]}
    plt.close("all")


def test_saved_results_come_back_whole(spoiled, tmp_path):
    spoiled.save(tmp_path / "all.npz")
    loaded = kzs.load(tmp_path / "all.npz")
    assert_same_draws(loaded, spoiled)
    assert loaded.labels == spoiled.labels and loaded.summary() == spoiled.summary()
    assert loaded[0].summary() == spoiled[0].summary()
    with pytest.raises(FileExistsError):
        spoiled.save(tmp_path / "all.npz")
    # With the data mended, those two begin afresh.
    assert_same_draws(kzs.resume(folded, loaded, inputs=INPUTS, progress=False), inferred())


def test_a_checkpoint_of_the_first_format_opens_and_resumes(reference):
    saved = kzs.load(reference("many_format_1/checkpoint.npz"))
    assert len(saved) == 6 and not saved.finished and saved.evaluations.min() > 0
    results = kzs.resume(folded, saved, progress=False)
    assert results.converged.all()
    assert_means(results[3].draws["x"] > 0, positive_weights(INPUTS)[3])


def test_one_of_them_is_an_ordinary_result(tmp_path):
    problem, first = folded(row(2)), inferred()[2]
    first.save(tmp_path / "one.npz")
    more = kzs.resume(problem, kzs.load(tmp_path / "one.npz"), until=kzs.Until(100_000, ess=2500), progress=False)
    assert more.converged and more.ess_bulk["x"] >= 2500 and more.evaluations > first.evaluations
    assert_means(more.draws["x"] > 0, positive_weights(INPUTS)[2])
    assert "No lost mode in a check" in first.summary() and "mixture" in repr(first.sampler)
    prior = sum(jax.scipy.stats.norm.logpdf(x) for x in (first.best["x"] - INPUTS["centre"][2], first.best["y"]))
    fit = jax.scipy.stats.norm.logpdf(problem.forward(first.best), problem.data, 0.05).sum()
    assert first.log_posterior.max() == pytest.approx(float(prior + fit))


@pytest.mark.parametrize("count", [2, 6])
def test_ctrl_c_and_resume_lose_nothing(count, monkeypatch, tmp_path):
    whole, path = inferred(), tmp_path / "run.npz"
    after_stage(monkeypatch, count, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.warns(UserWarning, match="Stopped after"):
        stopped = infer_many(checkpoint=path)
    saved = kzs.load(path)
    assert not saved.finished and saved.evaluations.tolist() == stopped.evaluations.tolist()
    assert not saved.converged.any() and saved.evaluations.min() > 0
    assert_same_draws(kzs.resume(folded, saved, checkpoint=path, progress=False), whole)
    assert kzs.load(path).finished
    with pytest.raises(FileExistsError):
        kzs.resume(folded, saved, checkpoint=path, progress=False)
    with pytest.raises(ValueError, match="in data set 0, its prior is different"):
        kzs.resume(lambda row: folded(row | {"centre": row["centre"] + 1}), saved, progress=False)


def test_the_limit_on_seconds_is_for_all():
    with pytest.warns(UserWarning, match="Stopped after 0 of 6"):
        stopped = infer_many(max_seconds=1e-3)
    assert not stopped.converged.any() and "6 stopped" in stopped.summary()
    assert_same_draws(kzs.resume(folded, stopped, progress=False), inferred())


def test_the_cap_and_the_targets_are_for_each():
    capped = infer_many(max_evaluations=20_000, ess=20_000, rhat=1.01)
    assert capped.evaluations.max() <= 20_000 < capped.evaluations.min() + 1000 and capped.finished
    assert "reached its cap" in capped[0].summary()
    more = kzs.resume(folded, capped, until=kzs.Until(200_000), progress=False)
    assert min(result.ess_bulk["x"] for result in more) >= 20_000 and more.converged.all()
    harder = kzs.resume(folded, inferred(), thoroughness=3, progress=False)
    assert harder.converged.all() and "288 descents" in harder[0].summary() and "96 descents" in inferred()[0].summary()


def test_a_hard_data_set_goes_on_alone_and_keeps_its_cost(monkeypatch):
    searched, counts = rules.Course.searched, []

    def giving_up_once(self, fitted, runs):
        counts.append(runs)
        return searched(self, fitted, runs)._replace(is_alone=len(counts) == 1)

    monkeypatch.setattr(rules.Course, "searched", giving_up_once)
    results = infer_many()
    assert results.converged.all() and [result.warmup > 0 for result in results] == [True] + [False] * 5
    assert results[0].evaluation_trace[0] > counts[0]
    assert_means(results[0].draws["x"] > 0, positive_weights(INPUTS)[0])


@pytest.mark.long
def test_a_chunk_that_runs_out_of_memory_is_halved(monkeypatch):
    def fail():
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    after_stage(monkeypatch, 2, fail)
    with pytest.warns(UserWarning, match="Going on with 3 data sets"):
        results = infer_many()
    assert results.converged.all()


@pytest.mark.long
def test_a_make_problem_that_needs_the_values_still_shares_a_program():
    def make_problem(row):
        return folded({name: jnp.asarray(np.asarray(leaf)) for name, leaf in row.items()})

    for result, weight in zip(infer_many(make_problem=make_problem), positive_weights(INPUTS), strict=True):
        assert result.converged and result.warmup == 0
        assert_means(result.draws["x"] > 0, weight)


def test_calibration_passes_a_right_sampler_and_fails_draws_that_ignore_the_data(monkeypatch):
    problem = kzs.Problem(lambda x: jnp.stack([x**2, x]), kzs.Normal(0.3, 1), [4.0, np.nan], kzs.GaussianNoise(0.2))
    found = kzs.calibration(problem, key=0, data_sets=60, progress=False)
    assert found.passed and list(found.ranks) == ["theta", "log likelihood"] and "Calibrated" in found.summary()
    assert np.isnan(found.results[7].data[1]) and abs(found.results[7].data[0] - found.truths[7] ** 2) < 1
    assert len(found.plot().axes) == 2
    plt.close("all")
    monkeypatch.setattr("kzs_jax._api.calibration.infer_many", lambda *_, **__: found.results[::-1])
    assert "NOT CALIBRATED: the ranks of log likelihood" in kzs.calibration(problem, key=0, data_sets=60).summary()
