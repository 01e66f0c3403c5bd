import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import kzs_jax as kzs
import simulators
from posteriors import EVERY_SAMPLER, assert_normal, assert_same_run, linear_posterior, sample

pytestmark = pytest.mark.filterwarnings("ignore:A model run failed")
DATA = np.array([0.2, 1.0, 0.0])
BATCH = {"a": np.array([0.0, -1.0, 1.0, 2.0]), "b": np.ones(4)}


def problem(model):
    return kzs.Problem(model, {"a": kzs.Normal(0, 1), "b": kzs.Normal(0, 1)}, DATA, kzs.GaussianNoise(0.5))


def processes(count):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["kzs_jax"])
    return ProcessPoolExecutor(count, context)


@pytest.fixture
def dask_client(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.client.dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def assert_only_second_fails(model, words):
    with pytest.warns(UserWarning, match=words):
        outputs = np.asarray(jax.vmap(model)(BATCH))
    assert np.isnan(outputs[1]).all()
    np.testing.assert_array_equal(outputs[[0, 2, 3]], simulators.plain(BATCH).T[[0, 2, 3]])


def test_posterior_and_the_count_of_runs_and_failures():
    calls = []

    def logged(parameters):
        calls.append(parameters["a"] < -0.5)
        return simulators.raising(parameters)

    result = sample(problem(kzs.ExternalModel(logged, 3)), None, warmup=200, draws=300)
    assert (result.evaluations, result.failures) == (len(calls), sum(calls)) and result.failures > 0
    result = sample(problem(kzs.ExternalModel(simulators.plain, 3)), None, warmup=100, draws=300)
    draws = np.stack([result.draws["a"], result.draws["b"]], axis=-1)
    assert_normal(draws, *linear_posterior(simulators.MATRIX, DATA, 0.25 * np.eye(3)))


@pytest.mark.parametrize("name", [name for name in EVERY_SAMPLER if "HMC" not in name])
def test_serial_and_parallel_runs_give_the_same_draws(name):
    def run(executor):
        model = kzs.ExternalModel(simulators.raising, 3, executor)
        return sample(problem(model), EVERY_SAMPLER[name], chains=4, warmup=30, draws=7)

    with processes(2) as pool:
        parallel = run(pool)
    assert parallel.failures > 0
    assert_same_run(run(None), parallel)


def test_exception_shows_its_traceback():
    assert_only_second_fails(kzs.ExternalModel(simulators.raising, 3), r"(?s)in raising.*the well ran dry")


def test_dead_worker_fails_only_its_own_run():
    with processes(2) as pool:
        model = kzs.ExternalModel(simulators.dying, 3, pool)
        assert_only_second_fails(model, "worker process died")
        assert np.isnan(jax.vmap(model)(BATCH)).any(axis=1).tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    "make", [lambda: None, lambda: ThreadPoolExecutor(2), lambda: processes(1)], ids=["serial", "threads", "processes"]
)
def test_time_out_fails_only_its_own_run(make):
    assert_only_second_fails(kzs.ExternalModel(simulators.hanging, 3, make(), timeout=1), "longer than timeout=1")


def test_workers_run_side_by_side():
    everyone = threading.Barrier(4, timeout=20)

    def meeting(parameters):
        everyone.wait()
        return simulators.plain(parameters)

    with ThreadPoolExecutor(4) as pool:
        assert np.isfinite(jax.vmap(kzs.ExternalModel(meeting, 3, pool))(BATCH)).all()


def test_each_worker_receives_the_model_once(tmp_path):
    with processes(2) as pool:
        model = jax.vmap(kzs.ExternalModel(simulators.Counted(tmp_path / "log"), 3, pool))
        for _ in range(20):
            assert np.isfinite(model(BATCH)).all()
    receivers = (tmp_path / "log").read_text().split()
    assert 1 <= len(receivers) == len(set(receivers)) <= 2


def test_program_that_fails_is_a_failed_run():
    model = kzs.ExternalModel(simulators.program, (), ThreadPoolExecutor(2))
    np.testing.assert_array_equal(jax.vmap(model)(BATCH), [0, np.nan, 2, 4])
    assert "CalledProcessError" in model.first_failure


def test_dask_cluster_gives_the_same_draws_and_outlives_a_worker(dask_client):
    def run(executor):
        return sample(
            problem(kzs.ExternalModel(simulators.raising, 3, executor)), kzs.AM(), chains=4, warmup=5, draws=5
        )

    assert_same_run(run(None), run(dask_client.get_executor()))
    model = kzs.ExternalModel(simulators.dying, 3, dask_client)
    assert np.isnan(model({"a": -1.0, "b": 1.0})).all() and "KilledWorker" in model.first_failure
    assert np.isfinite(model({"a": 1.0, "b": 1.0})).all()


def test_wrong_shape_is_told_at_once_and_refused_with_a_true_count():
    calls, words = [], r"returned shape \(2,\), but output_shape is \(3,\)"
    with pytest.warns(UserWarning, match=words), pytest.raises(ValueError, match=words) as refusal:
        sample(problem(kzs.ExternalModel(lambda _: calls.append(1) or np.zeros(2), 3)), kzs.AM())
    assert f" {len(calls)} " in str(refusal.value) and len(calls) <= 500


def test_output_that_is_mostly_short_is_sampled():
    short = []

    def simulator(parameters):
        short.append(parameters["a"] < 1.28)
        return simulators.plain(parameters)[: 2 if short[-1] else 3]

    result = sample(problem(kzs.ExternalModel(simulator, 3)), kzs.AM(), chains=4, warmup=5, draws=5)
    assert all(short[:4]) and result.draws["a"].min() >= 1.28
    assert (result.evaluations, result.failures) == (len(short), sum(short))


def test_workers_see_the_model_as_it_is_at_each_call():
    scale, offset = 1.0, np.zeros(())
    with processes(1) as pool:
        model = kzs.ExternalModel(lambda x: scale * x + offset, (), pool)
        assert model(2.0) == 2
        scale = 3.0
        assert model(2.0) == 6
        offset += 1
        assert model(2.0) == 7
