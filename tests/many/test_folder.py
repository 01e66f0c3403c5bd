"""The command on a folder of river records."""

import csv
from pathlib import Path

import jax
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._cli.command import main
from kzs_jax._problem.model.target import point_at
from kzs_models import cases, synthetic_forcing

CASE = """
import numpy as np
from many_problems import INPUTS, folded, row

def gauge(data: str):
    return folded(row(0) | {"data": np.loadtxt(data)})

gauge.padded_alike = list
"""


def write_record(path, days, seed):
    rain, evaporation = synthetic_forcing(days, seed)
    rows = zip(np.datetime64("2000-01-01") + np.arange(days), rain, evaporation, 0.5 + 0.1 * rain, strict=True)
    path.write_text(
        "date,precip (mm),pet (mm),discharge (mm/day)\n" + "".join("{},{:.3f},{:.3f},{:.3f}\n".format(*x) for x in rows)
    )
    return path


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("noise", ["ar1", "box-cox"])
def test_padding_leaves_the_density_as_it_was(noise, tmp_path):
    problems = [cases.hmodel(data=write_record(tmp_path / f"{n}.csv", n, n), noise=noise).problem for n in (90, 120)]
    position = np.full(problems[0].size, 0.2)
    for own, padded in zip(problems, cases.hmodel.padded_alike(problems), strict=True):
        assert jax.jit(point_at)(padded, position).log_density == pytest.approx(
            jax.jit(point_at)(own, position).log_density
        )


def test_records_of_about_one_length_are_padded_to_it(tmp_path):
    problems = [cases.hmodel(data=write_record(tmp_path / f"{n}.csv", n, n)).problem for n in (60, 200, 150)]
    padded = cases.hmodel.padded_alike(problems)
    assert [len(problem.forward.model.precip) for problem in padded] == [60, 200, 200]
    for own, other in zip(problems, padded, strict=True):
        days = np.flatnonzero(np.isfinite(other.data)) + other.forward.spin_up
        np.testing.assert_array_equal(days, np.arange(len(own.data)) + own.forward.spin_up)


@pytest.mark.parametrize(
    ("flags", "message"),
    [([], "No file in"), (["--area-km2", "5"], "describes one basin"), (["--chains", "4"], "chosen by trial")],
)
def test_what_a_folder_cannot_take_is_refused(flags, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "basins").mkdir()
    (folder / "notes.txt").write_text("Not a record.")
    if flags:
        write_record(folder / "a.csv", 90, 0)
    assert main(["run", "hmodel", "--data", "basins", *flags]) == 2
    assert message in capsys.readouterr().err and not Path("kzs-out").exists()


@pytest.mark.slow
@pytest.mark.long
def test_a_folder_gives_one_table_and_can_be_resumed(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("gauges.py").write_text(CASE)
    Path("records").mkdir()
    for name, text in {"=a.txt": "1.2 0.5", "b.txt": "broken", "c.txt": "1.5 -1", ".hidden": ""}.items():
        Path("records", name).write_text(text)
    assert main(["run", "gauges.py:gauge", "--data", "records", "--out", "run", "--quiet"]) == 0
    assert "2 converged, 1 failed" in capsys.readouterr().out and Path("run/figure.png").stat().st_size
    rows = list(csv.DictReader(Path("run/table.csv").read_text().splitlines()))
    assert [(row["data_set"], row["converged"]) for row in rows[::2]] == [
        ("'=a.txt", "True"),
        ("b.txt", "False"),
        ("c.txt", "True"),
    ]
    assert (
        float(rows[5]["mean"]) == pytest.approx(-1, abs=0.02) and rows[2]["mean"] == "" and "broken" in rows[2]["note"]
    )
    Path("records/b.txt").write_text("1 1")
    assert main(["resume", "run", "--max-evaluations", "100000", "--target-ess", "2000", "--quiet"]) == 0
    assert all(result.ess_bulk["y"] >= 2000 for result in kzs.load("run/result.npz"))
    assert main(["summary", "run"]) == main(["plot", "run"]) == 0 and "3 converged" in capsys.readouterr().out
