import gc
import shutil
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest

import kzs_jax as kzs
from kzs_jax._pest.commands import for_a_copy
from pest_cases import AT_POINT, POINT, contents, echo_case, run_once, with_command


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


def scripted(folder, script, **settings):
    path = echo_case(folder, with_command("run.sh"))
    (folder / "run.sh").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "run.sh").chmod(0o755)
    return kzs.from_pest(path, **settings)


def test_workers_run_at_once_in_folders_of_their_own(tmp_path):
    met = tmp_path / "met"
    # No run ends until three have begun.
    script = f"pwd >> {met}; while [ $(wc -l < {met}) -lt 3 ]; do sleep 0.02; done; cp model.in model.out"
    problem = scripted(tmp_path / "model", script, workers=3, timeout=30)
    values = np.linspace(0, 5, 6)
    predictions = jax.vmap(problem.forward)({"rch": values, "hk": values + 1})
    np.testing.assert_allclose(predictions[:, :2].T, [values / 2 + 10, values + 1])
    assert len(set(met.read_text().split())) == 3


def test_users_files_are_untouched_even_through_links(tmp_path, scratch):
    folder = tmp_path / "model"
    folder.mkdir()
    (tmp_path / "shared").mkdir()
    for name in ("shared/heads", "shared/input", "model/model.out"):
        (tmp_path / name).write_text("mine")
    (tmp_path / "shared/input").chmod(0o444)
    for link, target in {"data": "../shared", "model.in": "../shared/input", "loop": "..", "broken": "gone"}.items():
        (folder / link).symlink_to(target)
    script = "grep -q mine data/heads && echo new > data/heads && cp model.in model.out"
    problem = scripted(folder, script)
    before = contents(tmp_path)
    np.testing.assert_allclose(run_once(problem), AT_POINT)
    assert len(list(scratch.iterdir())) == 1
    del problem
    gc.collect()
    assert contents(tmp_path) == before and not list(scratch.iterdir())


def test_results_and_scratch_inside_the_model_folder_are_not_copied(tmp_path, scratch):
    (tmp_path / "kzs-out/case").mkdir(parents=True)
    problem = scripted(tmp_path, "[ ! -e kzs-out ] && [ -z $(ls scratch) ] && cp model.in model.out")
    np.testing.assert_allclose(run_once(problem), AT_POINT)


def test_an_old_output_is_never_read(tmp_path):
    problem = scripted(tmp_path / "model", "[ -e ran ] || cp model.in MODEL.OUT; touch ran; echo nothing to do")
    np.testing.assert_allclose(run_once(problem), AT_POINT)
    with pytest.raises(RuntimeError, match=r"wrote no model.out. Its last output was:\n +nothing to do"):
        run_once(problem)


def test_exit_code_fails_the_run_and_shows_the_last_output(tmp_path):
    problem = scripted(tmp_path / "model", "cp model.in model.out; seq 5000; echo no convergence >&2; read x; exit 7")
    with pytest.warns(UserWarning, match="A model run failed"):
        assert np.isnan(problem.forward(POINT)).all()
    report = problem.forward.first_failure
    assert "exit code 7" in report and "5000\n    no convergence" in report and "4900" not in report


def test_time_out_ends_the_programs_children_and_discards_the_folder(tmp_path):
    pids = tmp_path / "pids"
    script = f"[ -e lock ] && exit 1; [ -e {pids} ] || {{ touch lock; sleep 60 & echo $$ $! > {pids}; wait; }}"
    problem = scripted(tmp_path / "model", script + "; cp model.in model.out", timeout=1)
    with pytest.raises(TimeoutError, match="time-out of 1 s"):
        run_once(problem)

    def is_running(pid):
        try:
            return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 5
    while any(map(is_running, pids.read_text().split())):
        assert time.monotonic() < deadline
    np.testing.assert_allclose(run_once(problem), AT_POINT)


def test_several_commands_run_in_turn(tmp_path):
    path = echo_case(tmp_path / "model", with_command("cp model.in half\ncp half model.out"))
    np.testing.assert_allclose(run_once(kzs.from_pest(path)), AT_POINT)


def test_folder_too_large_to_copy_is_refused_at_once(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=4000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    path = echo_case(tmp_path / "model")
    kzs.from_pest(path, workers=2)
    with pytest.raises(OSError, match=r"Each of 8 workers needs a copy.*TMPDIR"):
        kzs.from_pest(path, workers=8)


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (r".\BIN\Model in.dat > bin\log", "./bin/model in.dat > ./bin/log"),
        (r'"bin\model" -q', '"./bin/model" -q'),
        ("BIN/MODEL", "./bin/model"),
        (r"printf 'a\n' | sed 's/\./,/'", r"printf 'a\n' | sed 's/\./,/'"),
        (r"..\mf6 > ../log", "{parent}/mf6 > ../log"),
        ("cd {folder} && {folder}/bin/model {folder}2", "cd . && ./bin/model {folder}2"),
        ('python -c "' + "x" * 300 + '"', 'python -c "' + "x" * 300 + '"'),
    ],
)
def test_commands_are_made_to_run_in_a_copy(tmp_path, command, expected):
    places = {"parent": tmp_path, "folder": tmp_path / "model"}
    Path(tmp_path, "model/bin").mkdir(parents=True)
    for name in ("model/bin/model", "mf6"):
        (tmp_path / name).touch()
    assert for_a_copy(command.format(**places), places["folder"]) == expected.format(**places)
