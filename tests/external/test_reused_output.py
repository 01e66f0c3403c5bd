"""A model that fills and returns the same array each time."""

import itertools
import threading
import time
import warnings
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest

import kzs_jax as kzs

pytestmark = pytest.mark.filterwarnings("ignore:A model run failed")
POINTS = np.arange(1.0, 17).reshape(8, 2)


class Elsewhere(Executor):
    """Threads that are sent a copy of the model, as those of a Dask worker are."""

    def __init__(self, threads):
        self.submit = ThreadPoolExecutor(threads).submit


def predictions(model, points=POINTS, keep=lambda *_: None):
    return model._host.predict(list(points), threading.Event(), keep)


def filling(wrap=lambda buffer: buffer, buffer=None):
    buffer = np.zeros(2) if buffer is None else buffer

    def simulator(x):
        buffer[:] = [np.nan, np.nan]
        time.sleep(0.003)
        buffer[:] = -x
        time.sleep(0.003)
        return wrap(buffer)

    return simulator


@pytest.mark.parametrize("threads", [0, 1])
def test_runs_one_by_one_need_no_warning(threads):
    model = kzs.ExternalModel(filling(), 2, ThreadPoolExecutor(1) if threads else None)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(predictions(model), -POINTS)


@pytest.mark.parametrize(
    ("simulator", "shape", "executor", "timeout"),
    [
        (filling(), 2, ThreadPoolExecutor, None),
        (filling(), 2, ThreadPoolExecutor, 30),
        (filling(), 2, Elsewhere, None),
        (filling(lambda buffer: buffer[:]), 2, ThreadPoolExecutor, None),
        (filling(buffer=[0.0, 0.0]), 2, ThreadPoolExecutor, None),
        (filling(lambda buffer: {"a": buffer[:1], "b": buffer[1:]}), {"a": 1, "b": 1}, Elsewhere, None),
    ],
    ids=["array", "time-out", "worker", "view", "list", "variables"],
)
def test_threads_that_share_it_are_right(simulator, shape, executor, timeout):
    model, kept = kzs.ExternalModel(simulator, shape, executor(4), timeout=timeout), {}
    with pytest.warns(UserWarning, match="same array on two threads"):
        np.testing.assert_array_equal(predictions(model, keep=kept.setdefault), -POINTS)
    # What a checkpoint would hold.
    np.testing.assert_array_equal([kept[row] for row in range(8)], -POINTS)
    np.testing.assert_array_equal(predictions(model, 2 * POINTS), -2 * POINTS)


def test_a_run_that_writes_to_it_and_then_fails_spoils_no_other():
    buffer, filled, spoilt = np.zeros(2), threading.Event(), threading.Event()

    def simulator(x):
        if x[0] > 1:
            filled.wait(20)
            buffer[:] = x
            spoilt.set()
            raise RuntimeError("diverged")
        buffer[:] = x
        filled.set()
        spoilt.wait(20)
        return buffer

    model = kzs.ExternalModel(simulator, 2, ThreadPoolExecutor(2))
    np.testing.assert_array_equal(predictions(model, POINTS[:2]), [[1, 2], [np.nan, np.nan]])


@pytest.mark.parametrize("kind", ["fresh", "one for each thread", "one for failures"])
def test_other_models_still_run_together_and_once_each(kind):
    everyone, calls, own, failed = threading.Barrier(4, timeout=20), itertools.count(), {}, np.full(2, np.nan)

    def simulator(x):
        next(calls), everyone.wait()
        if kind == "one for each thread":
            return np.negative(x, out=own.setdefault(threading.get_ident(), np.zeros(2)))
        return failed if kind == "one for failures" and x[0] % 4 == 1 else -x

    with warnings.catch_warnings(action="error"):
        found = predictions(kzs.ExternalModel(simulator, 2, ThreadPoolExecutor(4)))
    np.testing.assert_array_equal(found[1::2], -POINTS[1::2])
    assert next(calls) == len(POINTS)


@pytest.mark.slow
def test_on_dask_with_threads():
    distributed = pytest.importorskip("distributed")
    here = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=4, processes=False, protocol="tcp://", **here
        ) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(UserWarning, match="same array on two threads"),
    ):
        points = np.arange(80.0).reshape(40, 2)
        np.testing.assert_array_equal(predictions(kzs.ExternalModel(filling(), 2, client), points), -points)
