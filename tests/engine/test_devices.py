import re
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._base.devices import on_accelerator, outside_any_mesh
from kzs_jax._engine.loop import calling
from kzs_jax._problem.model.posterior import Posterior
from posteriors import (
    EVERY_SAMPLER,
    ON_FOUR_DEVICES,
    Z_LIMIT,
    assert_means,
    assert_normal,
    features,
    piled,
    plane_moments,
    sample,
)

SCRIPT = [sys.executable, str(Path(__file__).parents[1] / "on_devices.py")]


def assert_matches_one_device(result, name):
    sharded, single = features(result.draws), features(sample(piled(), EVERY_SAMPLER[name], key=1).draws)
    error = np.hypot(kzs.diagnostics.mcse_mean(sharded), kzs.diagnostics.mcse_mean(single))
    assert np.abs((sharded.mean(axis=(0, 1)) - single.mean(axis=(0, 1))) / error).max() < Z_LIMIT
    assert_means(sharded, plane_moments(piled()))


@pytest.mark.slow
def test_four_devices_give_the_posterior_and_each_runs_only_its_own_chains(tmp_path):
    subprocess.run([*SCRIPT, tmp_path], check=True, timeout=500)
    for name in ON_FOUR_DEVICES:
        assert_matches_one_device(kzs.load(tmp_path / f"{name}.npz"), name)
    assert_means(features(kzs.load(tmp_path / "infer.npz").draws), plane_moments(piled()))
    for name in ("DreamZS", "KalmanHMC"):
        shapes = re.findall(r"f64\[([\d,]+)\]\S* tanh\(", (tmp_path / f"{name}.hlo").read_text())
        assert set(shapes) == {"5,37"}
    for draws in (kzs.load(tmp_path / "keyed.npz").draws, np.load(tmp_path / "keyed under jit.npy")):
        assert_normal(draws, -np.asarray(jax.random.normal(jax.random.key(3), (2,))) / 2, 0.5**0.5)


@pytest.mark.slow
def test_two_processes_give_the_posterior(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    processes = [subprocess.Popen([*SCRIPT, tmp_path, port, rank]) for rank in "01"]
    try:
        assert [process.wait(timeout=400) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    result = kzs.load(tmp_path / "ExactKalman.npz")
    assert_matches_one_device(result, "ExactKalman")
    np.testing.assert_array_equal(np.load(tmp_path / "seen by 1.npy"), result.draws)


@pytest.mark.slow
def test_a_run_keeps_to_the_default_device_and_resumes_on_another(tmp_path):
    subprocess.run(
        [sys.executable, Path(SCRIPT[1]).with_name("on_second_device.py"), tmp_path], check=True, timeout=300
    )
    assert_means(features(kzs.load(tmp_path / "moved.npz").draws), plane_moments(piled()))


def test_the_default_device_decides_what_is_an_accelerator(monkeypatch):
    """As on a machine whose first backend is a GPU."""
    cpu, gpu = jax.devices()[0], SimpleNamespace(platform="gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend == "cpu" else gpu])
    assert on_accelerator() and Posterior(piled()).batch == 512
    for chosen in (cpu, "cpu"):
        with jax.default_device(chosen):
            assert not on_accelerator() and Posterior(piled()).batch == 1


def test_a_callers_current_mesh_is_set_aside():
    mesh = jax.make_mesh((1,), ("theirs",))
    with jax.set_mesh(mesh):
        with outside_any_mesh():
            assert jax.sharding.get_abstract_mesh().empty and not hasattr(jax.device_put(np.ones(2)).sharding, "mesh")
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh
        # This problem's arrays are made on the caller's mesh.
        with calling(piled(), mesh, 2) as (model, _):
            found = model.evaluator(2)(np.zeros((2, 2))).residual
    np.testing.assert_allclose(found, [[-0.6 / 0.15, -0.35 / 0.15]] * 2)


def test_something_other_than_a_mesh_is_refused():
    with pytest.raises(TypeError, match="make_mesh"):
        sample(piled(), None, mesh=jax.devices())
