"""The pool that takes over once the user's has broken."""

import contextlib
import gc
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import pytest

import kzs_jax as kzs
import simulators
from kzs_jax._external import stalls

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:A model run failed")]


def run(model, *points):
    return model._host.predict(list(points), threading.Event())


def after_a_death(function, workers, *initializer, timeout=None, **settings):
    """A model that dies at -1, and has done so once."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["kzs_jax"])
    with ProcessPoolExecutor(workers, context, *initializer, **settings) as pool:
        model = kzs.ExternalModel(lambda x: os._exit(1) if x == -1 else function(x), (), pool, timeout=timeout)
        assert np.isnan(run(model, -1))
    return model


def have_ended(pids):
    deadline = time.monotonic() + 10
    while any(map(psutil.pid_exists, pids)) and time.monotonic() < deadline:
        time.sleep(0.01)
    return not any(map(psutil.pid_exists, pids))


@pytest.mark.filterwarnings("ignore:The workers import")
def test_it_keeps_the_initializer_and_outlives_more_deaths():
    model = after_a_death(simulators.scaled, 2, simulators.set_up_as_on_windows, (3.0,))
    for _ in range(2):
        np.testing.assert_array_equal(run(model, 1, 2), [3, 6])
        np.testing.assert_array_equal(run(model, 1, -1, 2, -1, 3), [3, np.nan, 6, np.nan, 9])


def test_it_keeps_max_tasks_per_child():
    # The first task finds that the worker lacks the model, and the second runs it.
    model = after_a_death(lambda _: os.getpid(), 1, max_tasks_per_child=2)
    assert run(model, 0) != run(model, 0)


def test_it_grows_with_the_batch_up_to_max_workers_and_ends_with_the_model():
    def children():
        return {child.pid for child in multiprocessing.active_children()} - others

    others = {child.pid for child in multiprocessing.active_children()}
    model = after_a_death(lambda _: os.getpid(), 3)
    first = int(run(model, 0)[0])
    assert children() == {first}
    run(model, *range(8))
    assert have_ended([first]) and len(workers := children()) == 3
    run(model, 0)
    assert children() == workers
    del model
    gc.collect()
    assert have_ended(workers)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "terminate"])
def test_worker_lost_between_batches_fails_no_run(sent):
    def listening(_):
        # A worker may inherit an ignored or a blocked SIGINT.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        return os.getpid()

    model = after_a_death(listening, 1)
    worker = int(run(model, 0)[0])
    # Python drops an interrupt that lands in a garbage collection, as one just after a run may.
    with contextlib.suppress(ProcessLookupError):
        for _ in range(10):
            time.sleep(0.3)
            os.kill(worker, sent)
    assert have_ended([worker]) and np.isfinite(run(model, 0, 1)).all()


def test_stuck_run_fails_alone(monkeypatch):
    def deaf(x):
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        time.sleep(60 * (x == 1))
        return x

    model = after_a_death(deaf, 1, timeout=0.2)
    monkeypatch.setattr(stalls, "_GRACE_SECONDS", 2.0)
    np.testing.assert_array_equal(run(model, 0, 1, 2), [0, np.nan, 2])


def test_worker_with_a_large_model_is_not_restarted():
    held = []

    def growing(x):
        if x:
            held.append(np.ones(350_000_000, np.uint8))
            # loky looks at a worker's memory at most once a second.
            time.sleep(1.1)
        return os.getpid()

    model = after_a_death(growing, 1)
    assert run(model, 0) == run(model, 1) == run(model, 0)
