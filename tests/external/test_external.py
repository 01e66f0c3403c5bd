import multiprocessing
import os
import signal
import threading
import time
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor, process
from functools import partial

import cloudpickle
import jax
import numpy as np
import psutil
import pytest

import kzs_jax as kzs
import simulators
from kzs_jax._external import Journal, deadlines, recording, stalls
from posteriors import EVERY_SAMPLER, assert_normal, assert_same_run, linear_posterior, sample

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:A model run failed")]
DATA = np.array([0.2, 1.0, 0.0])
BATCH = {"a": np.array([0.0, -1.0, 1.0, 2.0]), "b": np.ones(4)}
# Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


def problem(model):
    return kzs.Problem(model, {"a": kzs.Normal(0, 1), "b": kzs.Normal(0, 1)}, DATA, kzs.GaussianNoise(0.5))


def processes(count, *initializer):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["kzs_jax"])
    return ProcessPoolExecutor(count, context, *initializer)


EXECUTORS = {"serial": lambda: None, "threads": lambda: ThreadPoolExecutor(2), "processes": lambda: processes(1)}


@pytest.fixture(scope="module")
def dask_client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.client.dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def assert_only_second_fails(model, words):
    with pytest.warns(UserWarning, match=words):
        outputs = np.asarray(jax.vmap(model)(BATCH))
    assert np.isnan(outputs[1]).all()
    np.testing.assert_array_equal(outputs[[0, 2, 3]], simulators.plain(BATCH).T[[0, 2, 3]])


def runs_on(executors, sampler, **lengths):
    """One model with its runner exchanged, so that the sampler compiles once."""
    model = kzs.ExternalModel(simulators.raising, 3)
    for executor in executors:
        model._host.runner = kzs.ExternalModel(simulators.raising, 3, executor)._host.runner
        yield sample(problem(model), sampler, chains=4, **lengths)


def wait_for(condition, seconds=10):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


def logged_programs(log):
    script, program = map(int, log.read_text().split())
    return [script, program]


def assert_all_end(pids):
    def has_ended(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert wait_for(lambda: all(map(has_ended, pids)))


def test_posterior_and_the_count_of_runs_and_failures():
    calls, simulator = [], simulators.raising

    def logged(parameters):
        calls.append(parameters["a"] < -0.5)
        return simulator(parameters)

    model = kzs.ExternalModel(logged, 3)
    result = sample(problem(model), None, warmup=100, draws=300)
    assert (result.evaluations, result.failures) == (len(calls), sum(calls)) and result.failures > 0
    simulator = simulators.plain
    result = sample(problem(model), None, warmup=100, draws=300)
    assert result.failures == 0
    draws = np.stack([result.draws["a"], result.draws["b"]], axis=-1)
    assert_normal(draws, *linear_posterior(simulators.MATRIX, DATA, 0.25 * np.eye(3)))


@pytest.mark.parametrize("name", [name for name in EVERY_SAMPLER if "HMC" not in name])
def test_serial_and_parallel_runs_give_the_same_draws(name):
    with processes(2) as pool:
        serial, parallel = runs_on([None, pool], EVERY_SAMPLER[name], warmup=30, draws=7)
    assert parallel.failures > 0
    assert_same_run(serial, parallel)


def test_exception_shows_its_traceback():
    assert_only_second_fails(kzs.ExternalModel(simulators.raising, 3), r"(?s)in raising.*the well ran dry")


def test_dead_worker_fails_only_its_own_run():
    with processes(2) as pool:
        model = kzs.ExternalModel(simulators.dying, 3, pool)
        assert_only_second_fails(model, "worker process died")
        assert np.isnan(jax.vmap(model)(BATCH)).any(axis=1).tolist() == [False, True, False, False]


def test_worker_that_dies_while_another_starts(monkeypatch):
    """Holds each start back until the runs under way have had time to break the pool."""
    spawn, errors = ProcessPoolExecutor._spawn_process, []

    def late_spawn(pool):
        if pool._processes and pool._pending_work_items:
            wait_for(lambda: pool._call_queue._reader.closed, seconds=1)
        try:
            spawn(pool)
        except OSError as error:
            errors.append(error)
            raise

    def late_idle(manager, item, finish=process._ExecutorManagerThread.process_result_item):
        finish(manager, item)
        time.sleep(0.02)

    monkeypatch.setattr(ProcessPoolExecutor, "_spawn_process", late_spawn)
    monkeypatch.setattr(process._ExecutorManagerThread, "process_result_item", late_idle)
    with processes(2) as pool:
        model = kzs.ExternalModel(simulators.dying, 3, pool)
        assert np.isnan(model({"a": -1.0, "b": 1.0})).all()
        assert_only_second_fails(model, "worker process died")
    assert not errors


def test_run_that_a_breaking_pool_forgets_is_run_again(monkeypatch):
    with processes(1) as pool:

        def forgetful_submit(*_):
            pool._broken = "A worker died during this submission."
            return Future()

        monkeypatch.setattr(pool, "submit", forgetful_submit)
        assert kzs.ExternalModel(simulators.scaled, (), pool)(2.0) == 2


@pytest.mark.filterwarnings("ignore:A run that timed out could not be ended")
@pytest.mark.parametrize("make", EXECUTORS.values(), ids=EXECUTORS)
def test_time_out_fails_only_its_own_run(make):
    assert_only_second_fails(kzs.ExternalModel(simulators.hanging, 3, make(), timeout=0.5), "longer than timeout=0.5")


@pytest.mark.parametrize("make", EXECUTORS.values(), ids=EXECUTORS)
def test_time_out_ends_the_runs_programs(make, tmp_path):
    model = kzs.ExternalModel(partial(simulators.hanging_in_a_script, tmp_path / "log"), 3, make(), timeout=1)
    assert_only_second_fails(model, "longer than timeout=1")
    assert_all_end(logged_programs(tmp_path / "log"))


def test_time_out_on_dask_ends_the_runs_programs(dask_client, tmp_path):
    model = kzs.ExternalModel(partial(simulators.hanging_in_a_script, tmp_path / "log"), 3, dask_client, timeout=1)
    assert np.isnan(model({"a": -1.0, "b": 1.0})).all() and "timeout=1" in model.first_failure
    assert_all_end(logged_programs(tmp_path / "log"))


def test_time_out_without_an_alarm_ends_the_run_and_keeps_the_initializer(monkeypatch, tmp_path):
    with processes(1, simulators.set_up_as_on_windows, (3.0,)) as pool, monkeypatch.context() as patch:
        patch.delattr(signal, "setitimer")
        model = kzs.ExternalModel(partial(simulators.hanging_in_a_script, tmp_path / "log"), 3, pool, timeout=1)
        with pytest.warns(UserWarning, match="simulators.SCALE"):
            outputs = np.asarray(jax.vmap(model)({"a": np.array([-1.0, 0.0]), "b": np.ones(2)}))
            assert "timeout=1" in model.first_failure
            # A batch's runs go in any order, and one that is late leaves no child.
            np.testing.assert_array_equal(model({"a": 0.0, "b": 1.0}), [0, 6, 3])
        np.testing.assert_array_equal(outputs, [[np.nan] * 3, [0, 6, 3]])
        (child,) = psutil.Process(pool.submit(os.getpid).result()).children()
    assert_all_end([child.pid, *logged_programs(tmp_path / "log")])


def test_pool_whose_run_ignores_the_alarm_is_replaced(monkeypatch):
    monkeypatch.setattr(stalls, "_GRACE_SECONDS", 0.3)
    with processes(1) as pool:
        sharer = kzs.ExternalModel(simulators.scaled, (), pool)
        model = kzs.ExternalModel(simulators.deaf, 3, pool, timeout=0.1)
        assert np.isnan(model({"a": -1.0, "b": 1.0})).all() and "timeout=0.1" in model.first_failure
        assert pool._broken
        assert sharer(2.0) == 2


def test_python_loop_on_a_thread_is_ended():
    ended = threading.Event()

    def endless(_):
        try:
            while True:
                time.sleep(0.01)
        finally:
            ended.set()

    assert np.isnan(kzs.ExternalModel(endless, (), ThreadPoolExecutor(1), timeout=0.1)(0.0))
    assert ended.wait(10)


def test_runs_that_cannot_be_ended_are_told_of_and_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(deadlines, "_UNWINDING_SECONDS", 0)
    release, begun_while_stuck = threading.Event(), []

    def stuck(x):
        begun_while_stuck.append(not release.is_set())
        release.wait()
        return x

    def release_when_full(message, *_):
        messages.append(str(message))
        if "sampling waits" in messages[-1]:
            threading.Timer(0.3, release.set).start()

    messages = []
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = release_when_full
        model = kzs.ExternalModel(stuck, (), ThreadPoolExecutor(1), timeout=0.1)
        outputs = np.asarray(jax.vmap(model)(np.arange(10.0)))
    assert sum(begun_while_stuck) == 8 and outputs[8:].tolist() == [8, 9]
    assert "could not be ended" in messages[0]


def test_cluster_without_workers_is_told_of_and_can_be_left(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(stalls, "_SECONDS_BETWEEN_COUNTS", 0)
    monkeypatch.setattr(stalls, "_GRACE_SECONDS", 0.5)
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        with pytest.warns(UserWarning, match="no workers"), pytest.raises(Exception, match=r"no workers for.*scale"):
            np.asarray(kzs.ExternalModel(np.sin, (), client, timeout=0.01)(1.0))
        with recording(Journal()) as journal, warnings.catch_warnings(action="always"):
            warnings.showwarning = lambda *_: journal.stopped.set()
            assert np.isnan(kzs.ExternalModel(np.sin, (), client)(1.0))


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
    assert_same_run(*runs_on([None, dask_client.get_executor()], kzs.AM(), warmup=5, draws=5))
    model = kzs.ExternalModel(simulators.dying, 3, dask_client)
    assert np.isnan(model({"a": -1.0, "b": 1.0})).all() and "KilledWorker" in model.first_failure
    assert np.isfinite(model({"a": 1.0, "b": 1.0})).all()


def test_wrong_shape_is_told_at_once_and_refused_with_a_true_count():
    calls, words = [], r"returned shape \(2,\), but output_shape is \(3,\)"
    with pytest.warns(UserWarning, match=words), pytest.raises(ValueError, match=words) as refusal:
        sample(problem(kzs.ExternalModel(lambda _: calls.append(1) or np.zeros(2), 3)), kzs.AM())
    assert f" {len(calls)} " in str(refusal.value) and len(calls) <= 64


def test_output_that_is_mostly_short_is_sampled():
    short = []

    def simulator(parameters):
        short.append(parameters["a"] < 1.28)
        return simulators.plain(parameters)[: 2 if short[-1] else 3]

    start = {"a": 0.0, "b": 0.0}
    result = sample(problem(kzs.ExternalModel(simulator, 3)), kzs.AM(), chains=4, warmup=5, draws=5, start=start)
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


@pytest.mark.parametrize("function", [simulators.scaled, lambda x: simulators.scaled(x)], ids=["itself", "wrapped"])
def test_module_that_differs_on_the_workers_is_told_of(function, monkeypatch):
    with processes(1) as pool, warnings.catch_warnings(action="error"):
        model = kzs.ExternalModel(function, (), pool)
        assert model(2.0) == 2
        monkeypatch.setattr(simulators, "SCALE", 3.0)
        with pytest.warns(UserWarning, match=r"import simulators\.SCALE for themselves"):
            np.asarray(model(2.0))
        cloudpickle.register_pickle_by_value(simulators)
        try:
            assert model(2.0) == 6
        finally:
            cloudpickle.unregister_pickle_by_value(simulators)


def test_edited_function_that_workers_import_is_told_of(monkeypatch):
    monkeypatch.setattr(simulators.scaled, "__code__", (lambda x: 5 * x).__code__)
    with processes(1) as pool, pytest.warns(UserWarning, match=r"simulators\.scaled"):
        np.asarray(kzs.ExternalModel(simulators.scaled, (), pool)(2.0))


@pytest.mark.parametrize("x64", [True, False])
def test_whole_run_keeps_the_precision_of_a_with_block(x64):
    jax.config.update("jax_enable_x64", not x64)
    try:
        with jax.enable_x64(x64):
            result = sample(problem(kzs.ExternalModel(simulators.plain, 3)), None, warmup=100, draws=300)
    finally:
        jax.config.update("jax_enable_x64", True)
    draws = np.stack([result.draws["a"], result.draws["b"]], axis=-1)
    assert draws.dtype == (np.float64 if x64 else np.float32) and result.failures == 0
    assert_normal(draws, *linear_posterior(simulators.MATRIX, DATA, 0.25 * np.eye(3)))
