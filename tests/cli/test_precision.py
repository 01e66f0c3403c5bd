"""The command's choice of float32 or float64. The GPU is a mock."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

import kzs_jax as kzs
from kzs_jax._cli import command, folder, main, precision

USER_FILE = """
import jax
import numpy as np
import kzs_jax as kzs

def line(model=lambda x: x, prior=(0, 1), data=0.5, sd=0.1):
    return kzs.Problem(model, kzs.Normal(*prior), data, kzs.GaussianNoise(sd))

plain = lambda: line()
large_data = lambda: line(data=1e6, sd=0.01)
narrow_prior = lambda: line(lambda x: x - 2e6, prior=(2e6, 1))
cancelling = lambda: line(lambda x: jax.lax.optimization_barrier(x + 1e5) - 1e5, sd=0.002)
overflowing = lambda: line(lambda x: x / 1e50, prior=(0, 1e50))
outside = lambda: line(kzs.ExternalModel(np.sin, ()))
"""


@pytest.fixture(autouse=True)
def in_a_users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("lines.py").write_text(USER_FILE)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize(
    ("platform", "words", "chosen"),
    [
        ("cpu", "plain", "float64"),
        ("cpu", "plain --float32", "float32"),
        ("tpu", "large_data", "float32"),
        ("gpu", "plain", "float32"),
        ("gpu", "plain --float64", "float64"),
        ("gpu", "large_data --float32", "float32"),
        *[("gpu", name, "float64") for name in ("large_data", "narrow_prior", "cancelling", "overflowing", "outside")],
    ],
)
def test_float64_is_used_on_a_gpu_only_where_it_is_needed(platform, words, chosen, monkeypatch):
    started = []

    def start(case, request, *_):
        started.append((case.problem.data.dtype, jax.dtypes.canonicalize_dtype(float), request["float32"]))
        raise KeyboardInterrupt

    monkeypatch.setattr(precision, "current_device", lambda: SimpleNamespace(platform=platform))
    monkeypatch.setattr(command, "_start", start)
    main(["run", *f"lines.py:{words}".split()])
    assert started == [(chosen, chosen, chosen == "float32")]


def test_both_flags_are_refused(capsys):
    assert main(["run", "lines.py:plain", "--float32", "--float64"]) == 2 and "not both" in capsys.readouterr().err


def test_a_run_that_chose_float32_is_resumed_on_a_cpu_in_smaller_batches(monkeypatch):
    monkeypatch.setattr(folder, "report", lambda *_: None)
    with monkeypatch.context() as patch:
        patch.setattr(precision, "current_device", lambda: SimpleNamespace(platform="gpu"))
        lengths = ["--chains", "4", "--warmup", "5", "--draws", "5"]
        assert main(["run", "lines.py:plain", "--sampler", "am", *lengths, "--out", "run", "--quiet"]) == 0
    assert json.loads(Path("run/run.json").read_text())["float32"]
    begun = kzs.load("run/result.npz")
    assert main(["resume", "run", "--draws", "3", "--batch", "2", "--quiet"]) == 0
    assert kzs.load("run/result.npz").batches == begun.batches + 3 * 2
