"""A local Dask cluster. Its workers are in this process, which starts in a moment, and they talk over TCP."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._cli.outages import told_plainly
from kzs_jax._external import dispatch
from kzs_jax._pest.model import host_of
from pest_cases import echo_case, local_cluster, with_command

pytestmark = pytest.mark.slow
POINTS = np.column_stack([np.arange(1.0, 9), np.ones(8)])


@pytest.fixture
def cluster(tmp_path):
    with local_cluster(tmp_path / "dask") as cluster:
        yield cluster


@pytest.fixture
def host(cluster, tmp_path):
    """Each run logs its folder. While the file `stuck` names a folder, the runs under it wait."""
    (folder := tmp_path / "model").mkdir()
    (folder / "run.sh").write_text(
        f"#!/bin/sh\npwd >> {tmp_path}/log\nwhile pwd | grep -qFf {tmp_path}/stuck; do sleep 0.05; done\n"
        "cp model.in model.out\n"
    )
    (folder / "run.sh").chmod(0o755)
    (tmp_path / "stuck").touch()
    (tmp_path / "log").touch()
    host = host_of(
        kzs.from_pest(echo_case(folder, with_command("run.sh")), scheduler=cluster.scheduler_address).forward
    )
    # The workers must not need it.
    folder.rename(tmp_path / "elsewhere")
    yield host
    (tmp_path / "stuck").write_text("")
    host.runner.executor.shutdown()


def assert_all_are_run(host):
    np.testing.assert_allclose(host.predict(list(POINTS), threading.Event())[:, 1], POINTS[:, 0])


def runs_under(folder, tmp_path):
    return (tmp_path / "log").read_text().count(str(folder))


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_each_worker_gets_the_folder_once_even_if_it_joins_later_and_none_keeps_it(
    cluster, host, tmp_path, monkeypatch
):
    monkeypatch.setattr(dispatch, "_OVERDUE_SECONDS", 60)
    assert_all_are_run(host)
    cluster.scale(3)
    wait_until(lambda: len(list(tmp_path.glob("dask/**/model/run.sh"))) == 3)
    wait_until(lambda: assert_all_are_run(host) or len(set((tmp_path / "log").read_text().split())) == 3)
    assert runs_under(tmp_path, tmp_path) % len(POINTS) == 0 and len(list(tmp_path.glob("dask/**/model"))) == 3
    host.runner.executor.shutdown()
    assert not list(tmp_path.glob("dask/**/kzs-pest-*")) and not cluster.scheduler.worker_plugins.keys() - {"shuffle"}


@pytest.mark.parametrize("is_lost", [False, True], ids=["overdue", "lost"])
def test_a_bad_worker_costs_only_its_own_run(cluster, host, tmp_path, monkeypatch, is_lost):
    monkeypatch.setattr(dispatch, "_OVERDUE_SECONDS", 60 if is_lost else 0.3)
    worker = cluster.workers[0]
    (tmp_path / "stuck").write_text(bad := str(Path(worker.local_directory).resolve()))
    batch = ThreadPoolExecutor(1).submit(assert_all_are_run, host)
    if is_lost:
        wait_until(lambda: runs_under(tmp_path, tmp_path) == len(POINTS))
        cluster.sync(cluster.scheduler.remove_worker, worker.address, stimulus_id="lost", close=False)
    batch.result(timeout=30)
    assert runs_under(bad, tmp_path) == 1 and host.first_failure is None
    assert not is_lost or runs_under(tmp_path, tmp_path) == len(POINTS) + 1


def test_a_lost_scheduler_stops_the_batch_and_fails_no_run(cluster, host, tmp_path):
    (tmp_path / "stuck").write_text("/")
    batch = ThreadPoolExecutor(1).submit(assert_all_are_run, host)
    wait_until(lambda: runs_under(tmp_path, tmp_path))
    host.runner.executor._client.close()
    with (
        pytest.raises(ConnectionError, match=r"scheduler cannot be reached.*kzs resume out"),
        told_plainly(Path("out")),
    ):
        batch.result(timeout=30)
    assert host.first_failure is None
