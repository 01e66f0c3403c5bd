import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import matplotlib.image
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._cli import main
from posteriors import assert_same_run, gaussian

USER_FILE = """
import os, time
import numpy as np
import kzs_jax as kzs
from posteriors import gaussian

problem = gaussian()

def scaled(factor: float = 1.0):
    return kzs.Problem(problem.forward, problem.prior, factor * problem.data, problem.noise)

def broken():
    return kzs.GaussianNoise(-1)

def slow(x):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return np.sin(x)

outside = kzs.Problem(kzs.ExternalModel(slow, 2), kzs.Normal(0, 1, shape=2), [0.3, 0.1], kzs.GaussianNoise(0.1))
"""
SHORT = ["--chains", "8", "--warmup", "600", "--draws", "500", "--quiet"]


@pytest.fixture(autouse=True)
def in_a_users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
    Path("mine.py").write_text(USER_FILE)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
def test_own_problem_is_run_summarised_drawn_and_extended(capsys):
    assert main(["run", "mine.py:problem", *SHORT]) == 0
    printed, out = capsys.readouterr().out, Path("kzs-out/mine")
    assert "ExactKalman" in printed and "Converged" in printed and (out / "summary.txt").read_text() in printed + "\n"
    assert np.load(out / "result.npz")["draws/theta"].shape == (8, 500, 2)
    assert matplotlib.image.imread(out / "figure.png").std() > 0.05

    assert main(["summary", str(out)]) == 0 and capsys.readouterr().out in printed
    assert main(["plot", str(out / "result.npz")]) == 0 and (out / "plot.png").exists()
    assert main(["plot", str(out)]) == 2 and "--overwrite" in capsys.readouterr().err
    assert main(["resume", str(out), "--draws", "20", "--quiet"]) == 0
    assert kzs.load(out / "result.npz").draws.shape == (8, 520, 2)

    assert main(["run", "mine.py", "--out", str(out)]) == 2 and "already holds a run" in capsys.readouterr().err
    assert main(["run", "mine.py:scaled", "--factor", "2", "--sampler", "DreamZS", *SHORT]) == 0
    np.testing.assert_allclose(kzs.load("kzs-out/mine-2/result.npz").data, [0.6, 0.2])


@pytest.mark.slow
def test_command_infers_unless_it_is_given_a_sampler_or_a_length(capsys):
    assert main(["run", "mine.py", "--quiet", "--target-ess", "300"]) == 0
    assert "Moves: mixture" in capsys.readouterr().out
    first = kzs.load("kzs-out/mine/result.npz")
    assert_same_run(first, kzs.infer(gaussian(), 0, ess=300, progress=False))
    assert main(["resume", "kzs-out/mine", "--quiet", "--max-evaluations", "50000", "--target-ess", "2000"]) == 0
    assert kzs.load("kzs-out/mine/result.npz").ess_tail.min() >= 2000 > first.ess_tail.min() >= 300
    assert main(["resume", "kzs-out/mine", "--quiet", "--thoroughness", "3"]) == 0
    assert "kzs resume kzs-out/mine --thoroughness 30" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "aquafer"], "Choose from aquifer"),
        (["run", "other.py:problem"], "no file"),
        (["run", "mine.py:nothing"], "Its problems are: problem, outside"),
        (["run", "mine.py:broken"], "return kzs.GaussianNoise(-1)"),
        (["run", "mine.py", "--chains", "0"], "chains must be"),
        (["run", "mine.py", "--sampler", "am", "--target-ess", "10"], "--max-evaluations"),
        (["run", "mine.py", "--target-rhat", "0.5"], "rhat must be above 1"),
        (["run", "mine.py", "--max-evaluations", "0"], "--max-evaluations must be"),
        (["run", "mine.py", "--draws", "100000000000"], "Use --thin "),
        (["run", "hmodel", "--data", "missing.csv"], "missing.csv"),
        (["resume", "."], "no run.json"),
        (["summary", "mine.py"], "not a whole kzs_jax result"),
    ],
)
def test_mistake_gets_one_message_and_leaves_nothing(words, message, capsys):
    assert main(words) == 2
    assert message in capsys.readouterr().err and not list(Path().glob("kzs-out/*"))


def test_help_lists_a_cases_own_flags(capsys):
    with pytest.raises(SystemExit):
        main(["run", "hmodel", "--help"])
    printed = " ".join(capsys.readouterr().out.split())
    assert "--area-km2" in printed and "--calibration STR The days to fit" in printed and "the validation's." in printed


@pytest.mark.slow
def test_real_record_is_calibrated(published, capsys):
    words = [
        "run",
        "hmodel",
        "--data",
        str(published("03451500.dly")),
        "--chains",
        "4",
        "--warmup",
        "60",
        "--draws",
        "30",
    ]
    assert main([*words, "--quiet"]) == 0
    printed = capsys.readouterr().out
    assert float(printed.split("NSE of the median prediction: ")[1].split()[0]) > 0.6
    assert 0.6 < float(printed.split("lag-one correlation is ")[1].split(",")[0]) < 0.8 and "--noise: ar1" in printed
    assert {"a", "b", "K_F"} <= set(kzs.load("kzs-out/hmodel/result.npz").draws)


@pytest.mark.slow
def test_killed_run_resumes_to_the_same_draws(monkeypatch, tmp_path):
    words = ["run", "mine.py:outside", "--chains", "4", "--warmup", "150", "--draws", "150", "--quiet"]
    assert main([*words, "--out", "whole"]) == 0
    monkeypatch.setenv("PAUSE", "0.005")

    def stop(arguments, when, how):
        process = subprocess.Popen([sys.executable, "-m", "kzs_jax", *arguments, "--checkpoint-seconds", "0"])
        while process.poll() is None and not when():
            time.sleep(0.02)
        process.send_signal(how)
        return process.wait(timeout=60)

    def done():
        return kzs.load("cut/result.npz").misfit.shape[1] if Path("cut/result.npz").exists() else 0

    again = ["resume", "cut", "--quiet"]
    assert stop([*words, "--out", "cut"], Path("cut/run.json").exists, signal.SIGKILL) == -signal.SIGKILL
    assert stop(again, lambda: done() > 10, signal.SIGKILL) == -signal.SIGKILL and done() < 150
    assert stop(again, lambda: done() > 160, signal.SIGTERM) == 130 and done() < 300
    monkeypatch.setenv("PAUSE", "0")
    assert main(again) == 0
    assert_same_run(kzs.load("cut/result.npz"), kzs.load("whole/result.npz"))


def test_run_folder_of_format_1_resumes(reference):
    Path("old").mkdir()
    Path("old/run.json").write_bytes(reference("format_1/run.json").read_bytes())
    assert main(["resume", "old", "--quiet"]) == 0
    assert kzs.load("old/result.npz").draws.shape == (4, 20, 2)
    Path("old/run.json").write_text(json.dumps({"version": 3}))
    assert main(["resume", "old"]) == 2


def test_compiled_programs_are_kept_in_the_users_cache_unless_jax_has_a_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    words = ["run", "mine.py", "--sampler", "AM", "--warmup", "0", "--draws", "1", "--chains", "0"]
    ours = jax.config.jax_compilation_cache_dir
    assert main(words) == 2 and jax.config.jax_compilation_cache_dir == ours and not (tmp_path / "cache").exists()
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        assert main(words) == 2 and jax.config.jax_compilation_cache_dir == str(tmp_path / "cache" / "kzs_jax")
    finally:
        jax.config.update("jax_compilation_cache_dir", ours)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["mine.py", "--timeout", "5"], "--timeout is for a PEST control file"),
        (["mine.py", "--batch", "0"], "--batch"),
        (["mine.py", "--batch", "4", "--draws", "10"], "Use --chains"),
        (["missing.pst"], "no file missing.pst"),
    ],
)
def test_flags_that_do_not_apply_are_refused(words, message, capsys):
    assert main(["run", *words]) == 2 and message in capsys.readouterr().err
    assert not Path("kzs-out").exists()


def test_a_cases_own_arguments_keep_the_names_of_later_flags(capsys):
    Path("own.py").write_text(
        "def problem(prior: str = '', workers: int = 1, batch: bool = False):\n"
        "    raise ValueError((prior, workers, batch))\n"
    )
    assert main(["run", "own.py", "--prior", "wide", "--batch", "--workers", "3"]) == 2
    assert "('wide', 3, True)" in capsys.readouterr().err
