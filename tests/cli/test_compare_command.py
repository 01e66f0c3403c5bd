"""`kzs compare`, on a case of the user's own with a linear model."""

import csv
import sys
from pathlib import Path

import jax
import matplotlib.image
import numpy as np
import pytest

from kzs_jax._cli import command, compare, main

USER_FILE = """
import numpy as np
from scipy import signal
import kzs_jax as kzs

X = np.linspace(-1, 1, 60)
ERRORS = 0.06 * signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(2, 60)))
NOISES = {"white": kzs.GaussianNoise(0.1), "red": kzs.AR1Noise(0.1, 0.8)}

def river(noise: str = "white", slope: float = 1.0):
    if noise not in NOISES:
        raise ValueError(f"There is no noise {noise}.")
    own, held = (kzs.Problem(lambda a: a * X, kzs.Normal(0, 1), slope * X + e, NOISES[noise]) for e in ERRORS)
    return kzs.Case(own, times=X, validation=kzs.Case(held, times=X), notes=("A river.", f"It is {noise}"))
"""
WORDS = ["compare", "mine.py:river", "--noise", "white,red", "--slope", "0.5", "--out", "out", "--quiet"]


@pytest.fixture(autouse=True)
def in_a_users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(USER_FILE)
    yield
    jax.config.update("jax_enable_x64", True)


def counted(monkeypatch, module, name, stop_at=None):
    calls, function = [], getattr(module, name)

    def wrapper(*arguments, **options):
        calls.append(arguments)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return function(*arguments, **options)

    monkeypatch.setattr(module, name, wrapper)
    return calls


@pytest.mark.slow
def test_a_stopped_comparison_loses_nothing_and_writes_its_files(monkeypatch, capsys):
    fits, assessed = counted(monkeypatch, command, "infer"), counted(monkeypatch, compare, "assess", stop_at=2)
    assert main(WORDS) == 130 and "kzs resume out" in capsys.readouterr().err
    assert main(["summary", "out"]) == 2 and "not finished" in capsys.readouterr().err
    assert main(["resume", "out", "--quiet"]) == 0 and (len(fits), len(assessed)) == (2, 3)
    printed = capsys.readouterr().out
    assert printed.count("A river.") == 1 and "The best model is 'red'" in printed and "validation" in printed

    with open("out/table.csv") as file:
        red, white = csv.DictReader(file)
    assert (red["model"], white["model"]) == ("red", "white") and float(red["probability"]) > 0.99
    assert 0.02 < float(red["validation_crps"]) < 0.15 and red["validation_crps"] != red["crps"]
    assert np.load("out/red/result.npz")["draws/theta"].mean() == pytest.approx(0.5, abs=0.2)
    for figure in ("figure.png", "residuals.png", "white/residuals.png"):
        assert matplotlib.image.imread(Path("out", figure)).std() > 0.05
    assert main(["summary", "out"]) == 0 and "The best model is 'red'" in capsys.readouterr().out
    assert main(["summary", "out/white"]) == 0 and "lag-one correlation" in capsys.readouterr().out
    assert main(["plot", "out"]) == 2 and main(WORDS) == 2 and "--overwrite" in capsys.readouterr().err

    assert main(["resume", "out/white", "--draws", "20", "--quiet"]) == 0
    assert main(["resume", "out", "--quiet"]) == 0 and (len(fits), len(assessed)) == (2, 4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["mine.py:river"], "two or more"),
        (["mine.py:river", "--noise", "red,RED"], "each named once"),
        (["mine.py:river", "--noise", "red,../white"], "letters, digits"),
        (["mine.py:river", "--noise", "red,pink"], "no noise pink"),
        (["aquifer"], "no choice of noise models"),
        (["hmodel"], "--data"),
        (["hmodel", "--data", "."], "is a folder"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(words, message, capsys):
    assert main(["compare", *words]) == 2 and message in capsys.readouterr().err
    assert not Path("kzs-out").exists()
