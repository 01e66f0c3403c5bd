"""Workers must not reserve the GPU. With none here, the tests read the setting that JAX would go by."""

import os
import subprocess
import sys
import threading
from concurrent.futures import Executor, ThreadPoolExecutor

import pytest

import kzs_jax as kzs

SETTING = "XLA_PYTHON_CLIENT_PREALLOCATE"
SCRIPT = f"""
import multiprocessing, os
from concurrent.futures import ProcessPoolExecutor

import kzs_jax as kzs
from jax._src import xla_bridge

# A script's first array, such as a prior's, would come here.
AT_IMPORT = os.environ.get("{SETTING}"), xla_bridge.backends_are_initialized()

def at_import():
    return AT_IMPORT

if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(*AT_IMPORT, *pool.submit(at_import).result())
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        print(pool.submit(os.getenv, "{SETTING}").result())
"""


class Elsewhere(Executor):
    def __init__(self):
        self.submit = ThreadPoolExecutor(1).submit


class ReadWhenUnpacked:
    def __reduce__(self):
        return os.getenv, (SETTING,)


@pytest.mark.parametrize(("given", "expected"), [(None, "false"), ("true", "true")])
def test_it_is_set_before_a_worker_unpacks_the_models_arrays(monkeypatch, given, expected):
    monkeypatch.setenv(SETTING, given or "")
    if given is None:
        monkeypatch.delenv(SETTING)
    seen = ReadWhenUnpacked()
    model = kzs.ExternalModel(lambda _: float(seen == expected), (), Elsewhere())
    assert model._host.predict([0.0], threading.Event()) == 1


@pytest.mark.slow
def test_it_is_set_before_a_worker_runs_the_users_script_and_not_in_the_sampling_process(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = {name: value for name, value in os.environ.items() if name != SETTING}
    printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment, text=True)
    assert printed.split() == ["None", "False", "false", "False", "false"]
