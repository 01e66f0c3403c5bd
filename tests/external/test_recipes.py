"""The recipes of docs/clusters-and-servers.md, as the page gives them."""

import importlib.util
import os
import shlex
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import kzs_jax as kzs
from kzs_jax._external.programs import kill_tree
from recipes import blocks

pytestmark = pytest.mark.slow
PAGE = "clusters-and-servers.md"


@pytest.fixture(autouse=True)
def scripts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    for block in blocks(PAGE):
        Path(block.splitlines()[0].removeprefix("# ")).write_text(block)


def edit(script, old, new):
    text = Path(script).read_text()
    assert old in text
    Path(script).write_text(text.replace(old, new))


def run(words):
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as program:
        try:
            return program.communicate(timeout=300)[0], program.returncode
        finally:
            if program.poll() is None:
                kill_tree(program.pid)


def assert_right_slope(result, draws):
    precision = 5 / 0.1**2 + 1 / 5**2
    mean, sd = (2.0 + 2 * 3.9) / 0.1**2 / precision, precision**-0.5
    assert result.converged and result.failures == 0
    assert abs(draws.mean() - mean) < 4.5 * kzs.diagnostics.mcse_mean(draws)
    assert abs(draws.std() / sd - 1) < 4.5 / (2 * kzs.diagnostics.ess_tail(draws)) ** 0.5


def test_mpi_job_runs_on_its_workers_and_carries_on_after_a_rank_dies():
    # Importing it would start MPI in this process.
    if importlib.util.find_spec("mpi4py") is None or shutil.which("mpiexec") is None:
        pytest.skip("MPI is not installed.")
    (command,) = blocks(PAGE, "sh")
    words = shlex.split(command.replace("-n 21", "-n 3"))
    spy = """def simulator(p):
    import os
    from mpi4py import MPI
    with open("ranks", "a") as file:
        file.write(str(MPI.COMM_WORLD.rank))
        if file.tell() > 200 and not Path("died").exists():
            Path("died").touch()
            os.kill(os.getpid(), 9)
"""
    edit("calibrate.py", "def simulator(p):\n", spy)
    printed, code = run(words)
    assert code != 0 and Path("died").exists() and not kzs.load("run.npz").finished, printed
    printed, code = run(words)
    assert code == 0 and printed.count("Converged") == 1, printed
    assert set(Path("ranks").read_text()) == {"1", "2"}
    result = kzs.load("run.npz")
    assert_right_slope(result, result.draws["slope"])

    printed, code = run(words)
    assert code == 0 and kzs.load("run.npz").evaluations == result.evaluations, printed


def test_um_bridge_model_is_sampled_over_loopback(monkeypatch):
    pytest.importorskip("umbridge")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    for script in ("server.py", "client.py"):
        edit(script, "4242", str(port))
    with subprocess.Popen([sys.executable, "server.py"]) as server:
        try:
            while not (listening := psutil.Process(server.pid).net_connections()):
                assert server.poll() is None
                time.sleep(0.1)
            assert [tuple(each.laddr) for each in listening] == [("127.0.0.1", port)]
            printed, code = run([sys.executable, "client.py"])
        finally:
            server.kill()
    assert code == 0, printed
    result = kzs.load("run.npz")
    assert_right_slope(result, result.draws[..., 0])
