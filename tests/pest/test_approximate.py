"""The command on a cap that is too low for an exact answer."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from bench.modflow.__main__ import table
from bench.modflow.project import write_project
from kzs_jax._cli import folder, main
from pest_cases import echo_case, with_command

pytestmark = pytest.mark.slow
needs_modflow = pytest.mark.skipif(shutil.which("mf6") is None, reason="MODFLOW 6 is not on the PATH.")


@pytest.fixture(autouse=True)
def in_a_users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(path):
    return {next(iter(row.values())): row for row in csv.DictReader(Path(path).read_text().splitlines())}


def test_every_file_is_written_and_marked_and_no_run_goes_past_the_cap(tmp_path, monkeypatch, capsys):
    pyemu, figures = pytest.importorskip("pyemu"), []
    # What the figures hold is checked, and rendering them is left to the other tests of the command.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, *_, **__: figures.append(figure))
    # The fixed parameter makes o_ss 6, whatever the others are.
    changes = with_command(f"echo >> {tmp_path}/count; cp model.in model.out"), ("6.0 0.0 heads", "9.0 10.0 =odd")
    path, out = echo_case(tmp_path / "model", *changes), Path("kzs-out/case")
    assert main(["run", str(path), "--robust", "--max-evaluations", "40", "--quiet"]) == 0
    printed, result = capsys.readouterr().out, kzs.load(out / "result.npz")
    assert not result.exact and 30 < len(Path("count").read_text()) <= 40
    assert f"Model runs in all: {len(Path('count').read_text())}, of a cap of 40." in printed
    before, first, _ = printed.partition("The first ")
    assert first and "a converged answer" in before and "seconds)" not in before and "seconds)" in printed
    assert "kzs resume kzs-out/case --max-evaluations N" in printed and "kzs." not in printed
    assert printed.count("expected, in sds:\n  o_ss +30.0\n") == 3

    for name in ("summary.txt", "posterior.par.csv", "posterior.obs.csv", "best.par", "best.rei", "misfit.csv"):
        assert "approximate" in (out / name).read_text()
    assert all("approximate" in name.lower() for name in rows(out / "posterior.par.csv"))
    assert {row["answer"] for name in ("draws.csv", "residuals.csv") for row in rows(out / name).values()} == {
        "approximate"
    }
    assert len(figures) == 2 and all("Approximate" in figure.get_supxlabel() for figure in figures)
    (heads,) = (axis for axis in figures[0].get_axes() if axis.get_ylabel() == "heads")
    assert [label.get_text() for label in heads.get_xticklabels()] == ["o_rch", "o_hk"]
    assert {line.get_linestyle() for line in heads.lines} == {"None"}

    pst = pyemu.Pst(str(path))
    parameters = pyemu.ParameterEnsemble.from_csv(pst, out / "posterior.par.csv")._df
    outputs = pyemu.ObservationEnsemble.from_csv(pst, out / "posterior.obs.csv")._df
    assert len(parameters) >= 8 and not parameters.duplicated().any()
    np.testing.assert_allclose(outputs["o_hk"], parameters["hk"])
    best = pyemu.pst_utils.read_parfile(str(out / "best.par"))
    tried = np.vstack([parameters[["rch", "hk"]], [result.best["rch"], result.best["hk"]]])
    errors = [(tried[:, 0] / 2 - 1.5) * 4, (tried[:, 1] - 20) / 2, (2 * np.log10(tried[:, 1]) - tried[:, 0] - 0.5) * 10]
    rch, hk = tried[stats.t.logpdf(errors, 4).sum(axis=0).argmax()]
    np.testing.assert_allclose(best["parval1"], [rch, hk, 3, hk / 4])
    base = pyemu.pst_utils.read_resfile(str(out / "base.rei"))
    np.testing.assert_allclose(base[["modelled", "residual", "weight"]][:3], [[11, 0.5, 4], [10, 10, 0.5], [6, 3, 10]])
    residuals, misfits = rows(out / "residuals.csv"), rows(out / "misfit.csv")
    assert float(residuals["o_hk"]["residual"]) == pytest.approx(20 - outputs["o_hk"].mean())
    assert float(residuals["o_hk"]["best"]) == pytest.approx(hk)
    assert [float(misfits[group]["phi_base"]) for group in ("'=odd", "heads")] == [900, 29]

    made = Path("count").read_text()
    assert main(["resume", str(out)]) == 0 and Path("count").read_text() == made
    assert main(["resume", str(out), "--max-evaluations", "80", "--quiet"]) == 0
    assert 60 < len(Path("count").read_text()) <= 80
    assert f"Model runs in all: {len(Path('count').read_text())}, of a cap of 80." in capsys.readouterr().out


def test_the_exit_code_is_1_without_an_answer(monkeypatch, capsys):
    echo_case(Path("model"))
    monkeypatch.setattr(folder, "draw", lambda *_: None)
    lengths = ["--sampler", "dream-zs", "--chains", "4", "--warmup", "2", "--thin", "5", "--max-evaluations", "20"]
    assert main(["run", "model/case.pst", "--prior", "uniform", *lengths, "--quiet"]) == 1
    assert "no answer" in capsys.readouterr().err


@needs_modflow
def test_forecasts_of_a_modflow_project_are_near_the_truth():
    truth = write_project(Path("model"), side=6, wells=8)
    assert main(["run", "model/aquifer.pst", "--max-evaluations", "200", "--workers", "2", "--quiet"]) == 0
    outputs, misfits = table(Path("kzs-out/aquifer/posterior.obs.csv")), rows("kzs-out/aquifer/misfit.csv")
    assert max(abs(outputs[name].mean() - value) / outputs[name].std() for name, value in truth.items()) < 3.5
    assert float(misfits["heads"]["phi_mean"]) < float(misfits["heads"]["phi_base"]) / 3
