"""How a run of `kzs.infer` ends, is cut, and is carried on."""

import dataclasses
import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
import simulators
from kzs_jax._api.result import record_of
from kzs_jax._base import tracing
from kzs_jax._engine import generations
from kzs_jax._engine.loop import Engine
from kzs_jax._policy import trials
from kzs_jax._policy.automatic import Infer
from posteriors import assert_means, assert_normal, assert_same_run, banana, features, linear_posterior, plane_moments

pytestmark = pytest.mark.slow


def infer(problem, key=0, **settings):
    return kzs.infer(problem, key, progress=False, **settings)


def line():
    matrix = np.random.default_rng(0).normal(size=(30, 60))
    return kzs.Problem(lambda x: matrix @ x, kzs.Normal(0, 1, shape=60), np.ones(30), kzs.GaussianNoise(0.1))


def folded():
    return kzs.Problem(jnp.abs, kzs.Normal(0, 1), 1.0, kzs.GaussianNoise(0.05))


@pytest.mark.parametrize("make", [banana, line, folded])
def test_every_checkpoint_resumes_to_the_same_draws(make, tmp_path, monkeypatch):
    # Every judgement now asks for another trial, up to the second.
    after_check, take, saved = Infer._after_check, Engine.take, []

    def fickle(self, state, *rest):
        is_first = state.trials.counts.sum() < 2
        return self._trial(state, int(state.trials.method)) if is_first else after_check(self, state, *rest)

    def take_and_save(self, segment):
        take(self, segment)
        # The next segment is short, so that some end within the tuning.
        self.budget.pace = 150
        state = self.recorder.state
        place = (int(state.trials.counts.sum()), int(state.trials.stage), bool(state.generation > state.trials.tuned))
        saved.append(kzs.Result(self.snapshot()))
        reached.append(place)

    reached = []
    monkeypatch.setattr(Infer, "_after_check", fickle)
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "take", take_and_save)
        whole = infer(make(), ess=2000)
    assert len(set(reached)) >= 5 and whole.converged
    for stage in set(reached):
        saved[reached.index(stage)].save(tmp_path / "cut.npz", overwrite=True)
        cut = kzs.load(tmp_path / "cut.npz")
        assert "stopped before its end" in cut.summary()
        assert_same_run(kzs.resume(make(), cut, progress=False), whole)
    assert not np.array_equal(infer(make(), key=1).draws[:, :5], whole.draws[:, :5])


def test_the_moves_are_optimised_from_the_same_generation_however_the_run_is_cut(monkeypatch, no_direct_draws):
    firsts, advance = [], generations.advance

    def noted(*arguments, **static):
        firsts.append(int(arguments[4].first))
        return advance(*arguments, **static)

    monkeypatch.setattr(generations, "advance", noted)
    short = infer(line())
    assert not firsts
    monkeypatch.setattr(trials, "_EARLY_GENERATIONS", short.misfit.shape[1] + 13)
    whole = kzs.resume(line(), short, draws=40, progress=False)
    switch, firsts[:] = firsts[0], []
    part = kzs.resume(line(), short, draws=7, progress=False)
    np.testing.assert_array_equal(kzs.resume(line(), part, draws=33, progress=False).draws, whole.draws)
    assert firsts[0] == switch == short.misfit.shape[1] + 13


def test_a_heavy_models_first_moves_are_the_same_without_a_program_of_their_own(monkeypatch, no_direct_draws):
    usual = infer(line())
    monkeypatch.setattr(tracing, "_LIGHT_VALUES", 0)
    monkeypatch.setattr(tracing, "_HEAVY_VALUES", 0)
    monkeypatch.setattr(generations, "advance", None)
    monkeypatch.setattr(generations, "advance_unoptimised", None)
    result = infer(line())
    assert result.evaluations == usual.evaluations and result.batches == usual.batches
    np.testing.assert_allclose(result.draws, usual.draws, atol=1e-6)
    part = kzs.resume(line(), kzs.resume(line(), result, draws=7, progress=False), draws=13, progress=False)
    np.testing.assert_array_equal(part.draws, kzs.resume(line(), result, draws=20, progress=False).draws)
    capped = kzs.resume(line(), result, until=kzs.Until(result.evaluations + 100, ess=1e5), progress=False)
    assert result.evaluations < capped.evaluations <= result.evaluations + 100


def test_a_finished_run_goes_on_to_more_draws_or_a_higher_target():
    first = infer(banana())
    more = kzs.resume(banana(), first, draws=50, progress=False)
    assert more.draws.shape[1] == first.draws.shape[1] + 50
    np.testing.assert_array_equal(more.draws[:, :-50], first.draws)
    higher = kzs.resume(banana(), first, until=kzs.Until(10**6, rhat=1.003, ess=3000), progress=False)
    assert higher.rhat.max() <= 1.003 and higher.ess_tail.min() >= 3000
    assert infer(banana(), rhat=1.002).rhat.max() <= 1.002


@pytest.mark.parametrize("cap", [200, 1500, 3000])
def test_the_cap_holds_and_the_summary_says_what_stood_in_the_way(cap):
    result = infer(banana(), ess=5000, max_evaluations=cap)
    assert result.evaluations <= cap and result.finished
    assert "reached its cap" in result.summary() and ("NOT CONVERGED" in result.summary()) != result.converged
    onward = kzs.resume(banana(), result, until=kzs.Until(10**5), progress=False)
    assert onward.converged
    assert_means(features(onward.draws), plane_moments(banana()))


def test_the_time_limit_leaves_a_run_that_can_be_finished():
    with pytest.warns(UserWarning, match="limit of 1e-06 seconds"):
        result = infer(banana(), max_seconds=1e-6)
    assert not result.finished and not result.converged and result.modes == []
    assert_same_run(kzs.resume(banana(), result, progress=False), infer(banana()))


def test_the_time_limit_does_not_wait_for_a_compile(monkeypatch):
    released, compile_ = threading.Event(), jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *given: released.wait() and compile_(*given))
    try:
        with pytest.warns(UserWarning, match="limit of 0.5 seconds"):
            result = infer(banana(), max_seconds=0.5)
    finally:
        released.set()
    assert_same_run(kzs.resume(banana(), result, progress=False), infer(banana()))


def test_the_time_limit_ends_an_outside_models_batch_and_every_call_is_counted(monkeypatch):
    calls, timers = [], []

    def simulator(parameters):
        calls.append(None)
        if len(calls) == 45:
            timers[0].function()
        return simulators.plain(parameters)

    def timer(*arguments, make=threading.Timer):
        timers.append(make(*arguments))
        return timers[-1]

    monkeypatch.setattr(threading, "Timer", timer)
    prior = {"a": kzs.Normal(0, 1), "b": kzs.Normal(0, 1)}
    problem = kzs.Problem(kzs.ExternalModel(simulator, 3), prior, np.array([0.5, -1.0, 0.3]), kzs.GaussianNoise(0.5))
    with pytest.warns(UserWarning, match="kzs.resume"):
        stopped = infer(problem, max_seconds=1000)
    assert stopped.evaluations == len(calls) == 45 and "45 model runs (45 in warm-up)" in stopped.summary()
    # One more call shows that the model is still the same.
    assert kzs.resume(problem, stopped, progress=False).evaluations == len(calls) - 1


def test_a_run_that_ends_below_its_cap_does_not_blame_it():
    result = kzs.resume(banana(), infer(banana()), 10, until=kzs.Until(10**6, ess=10**5), progress=False)
    assert "The run ended before" in result.summary() and "cap" not in result.summary()


def centred_funnel():
    """v is N(0, 3²), and each x is N(0, exp(v))."""

    def log_likelihood(p):
        return -jnp.sum(p["x"] ** 2) * (jnp.exp(-p["v"]) - 1e-4) / 2 - 29 * p["v"] / 2

    prior = {"v": kzs.Normal(0, 3), "x": kzs.Normal(0, 100, shape=29)}
    return kzs.Problem(log_likelihood=log_likelihood, prior=prior)


def test_a_centred_funnel_is_right_in_float32(float32):
    result = infer(centred_funnel())
    assert result.converged
    assert_normal(result.draws["v"], 0, 3)


def test_a_funnel_that_overflows_float32_ends_with_its_cause(float32, monkeypatch):
    """Where its scale goes unnoticed, so that the search runs down its neck. Rounding decides whether v moves there."""
    monkeypatch.setattr(trials, "find_scales", lambda *_: None)
    result = infer(centred_funnel(), max_evaluations=150_000)
    assert not result.converged and re.search(r"NOT CONVERGED: (v never moved|R-hat is \S+ for v,)", result.summary())
    assert (np.diff(result.evaluation_trace[-100:]) > 0).all()


def test_a_chain_that_never_moved_is_named():
    stuck = kzs.Problem(log_likelihood=lambda x: jnp.where(x == 0, 0, -jnp.inf), prior=kzs.Normal(0, 1))
    result = kzs.sample(stuck, 0, kzs.AM(), warmup=0, draws=50, start=0.0, progress=False)
    assert not result.converged and "never moved" in result.summary()


def test_endless_modes_are_not_called_converged():
    problem = kzs.Problem(lambda x: jnp.sin(200 * x), kzs.Normal(0, 1), 0.0, kzs.GaussianNoise(0.05))
    with pytest.warns(kzs.ConvergenceWarning):
        result = infer(problem, max_evaluations=60_000)
    assert not result.converged and "still finding new modes" in result.summary()


def test_draws_that_lack_a_heavy_mode_are_not_called_converged():
    result = infer(folded())
    assert result.converged and len(result.modes) == 2
    findings = record_of(result).findings | {"mode_labels": np.zeros(result.draws.shape, np.int8)}
    lacking = kzs.Result(dataclasses.replace(record_of(result), findings=findings))
    assert not lacking.converged and "heavier than the draws show" in lacking.summary()


def test_an_outside_model_is_run_as_often_as_is_counted():
    calls, data = [], np.array([0.5, -1.0, 0.3])

    def simulator(parameters):
        calls.append(None)
        return simulators.plain(parameters)

    prior = {"a": kzs.Normal(0, 1), "b": kzs.Normal(0, 1)}
    result = infer(kzs.Problem(kzs.ExternalModel(simulator, 3), prior, data, kzs.GaussianNoise(0.5)))
    assert result.converged and (result.evaluations, result.derivative_evaluations) == (len(calls), 0)
    draws = np.stack([result.draws["a"], result.draws["b"]], axis=-1)
    assert_normal(draws, *linear_posterior(simulators.MATRIX, data, 0.25 * np.eye(3)))


def test_the_progress_bar_shows_the_stage_and_the_ess(capsys):
    kzs.infer(banana(), 0)
    shown = capsys.readouterr().err
    assert "infer: draw (mixture)" in shown and "ESS 0" not in shown.split("\r")[-1] and "ESS" in shown


def test_the_result_goes_to_arviz_and_predictive():
    result = infer(problem := banana())
    np.testing.assert_array_equal(result.to_arviz(problem)["sample_stats"]["lp"], result.log_posterior)
    assert kzs.predictive(problem, result).predictions.shape[-1] == 2


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"ess": 0}, ValueError, "ess"),
        ({"rhat": 1}, ValueError, "above 1"),
        ({"max_evaluations": 0}, ValueError, "max_evaluations"),
        ({"max_seconds": -1}, ValueError, "max_seconds"),
        ({"derivatives": "no"}, TypeError, "None, True or False"),
        ({"start": np.zeros((9, 2))}, ValueError, "9 points"),
        ({"batch": 0}, ValueError, "batch"),
    ],
)
def test_bad_settings_are_named(settings, error, message):
    with pytest.raises(error, match=message):
        infer(banana(), **settings)


def test_infer_cannot_be_traced_or_insist_on_missing_derivatives():
    with pytest.raises(TypeError, match=r"Use kzs\.run"):
        jax.jit(lambda key: infer(banana(), key))(0)
    outside = kzs.Problem(kzs.ExternalModel(np.sin, ()), kzs.Normal(0, 1), 0.0, kzs.GaussianNoise(1))
    with pytest.raises(TypeError, match="derivatives=True needs a model that JAX can differentiate"):
        infer(outside, derivatives=True)
