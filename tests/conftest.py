import gc
import os
import signal
from pathlib import Path

import quick_compiles
from bench.published import PUBLISHED
from long_tests import LONG

# Most of this suite's time is compiling.
os.environ.setdefault("XLA_FLAGS", quick_compiles.FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest

from kzs_jax._base.jax_versions import enable_x64
from kzs_jax._methods.normal_draws import NormalDraws

jax.config.update("jax_enable_x64", True)
# Tracing and lowering cost as much as compiling. They are quicker if no operation carries pytest's deep stack,
# and if the collector does not keep walking through JAX's caches.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)

TESTS = Path(__file__).parent


def pytest_itemcollected(item):
    if item.nodeid.endswith(LONG):
        item.add_marker("long")


@pytest.fixture(scope="session", autouse=True)
def shared_compiles(tmp_path_factory, worker_id):
    """The workers and the tests' subprocesses reuse one another's compiled programs, within one run of the tests.

    Having a folder also keeps the command out of the user's own cache.
    """
    base = tmp_path_factory.getbasetemp()
    folder = str((base if worker_id == "master" else base.parent) / "compiled")
    jax.config.update("jax_compilation_cache_dir", os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder))
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least))


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each compiled program maps memory, and Linux aborts a process at 65,530 maps, as one lone worker would reach."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def foreground():
    """A test run that was started in the background inherits an ignored SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(scope="session")
def reference():
    """The path of a reference file in tests/data."""
    return lambda name: TESTS / "data" / name


@pytest.fixture(scope="session")
def published():
    """The path of a file that others own. It is not in the repository, so the test skips without it."""

    def find(name):
        path = PUBLISHED / name
        if not path.exists():
            pytest.skip(f"{name} is not distributed with the project. Set KZS_PUBLISHED to a folder that has it.")
        return path

    return find


@pytest.fixture
def float32():
    with enable_x64(False):
        yield


@pytest.fixture
def no_direct_draws(monkeypatch):
    """So that a linear problem, whose posterior is known, can test the other methods."""
    monkeypatch.setattr(NormalDraws, "cost", lambda *_: None)


@pytest.fixture
def no_subspace(monkeypatch):
    """So that a problem with few bends, whose posterior is known, can test the methods for many."""
    monkeypatch.setattr("kzs_jax._policy.trials.find_subspace", lambda *_: None)
