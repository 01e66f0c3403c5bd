import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._cli import main
from pest_cases import contents, echo_case, local_cluster, well_case, well_posterior, with_command, with_options
from recipes import blocks

SHORT = ["--sampler", "dream-zs", "--chains", "4", "--warmup", "2", "--draws", "5", "--quiet"]


@pytest.fixture(autouse=True)
def in_a_users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    jax.config.update("jax_enable_x64", True)


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.mark.slow
def test_command_writes_matching_ensembles_and_forecasts_and_resumes_elsewhere(
    tmp_path, tmp_path_factory, monkeypatch, capsys
):
    before = contents(echo_case(tmp_path, with_options("forecasts(O_VK, o_hk)")).parent)
    assert main(["run", "--workers", "2", "case.pst", "--prior", "uniform", "--out", "results", *SHORT]) == 0
    printed, out = capsys.readouterr().out, tmp_path / "results"
    assert {name: text for name, text in contents(tmp_path).items() if "results" not in name} == before
    assert "2 of 4 parameters adjustable" in printed and "Prior: uniform between the bounds" in printed
    parameters, outputs = table(out / "posterior.par.csv"), table(out / "posterior.obs.csv")
    assert parameters.dtype.names == ("real_name", "rch", "hk", "ss", "vk")
    assert outputs.dtype.names == ("real_name", "o_rch", "o_hk", "o_ss", "o_vk")
    assert parameters["hk"].tolist() == list(dict.fromkeys(kzs.load(out / "result.npz").draws["hk"].ravel().tolist()))
    np.testing.assert_allclose(
        [parameters["ss"], 4 * parameters["vk"]], [np.full(len(parameters), 3), parameters["hk"]]
    )
    np.testing.assert_allclose([outputs["o_rch"], outputs["o_vk"]], [parameters["rch"] / 2 + 10, parameters["vk"]])
    rows = {line.split()[0]: line.split() for line in (out / "summary.txt").read_text().splitlines() if line}
    assert float(rows["o_vk"][1]) == pytest.approx(parameters["vk"].mean()) and "o_ss" not in rows

    monkeypatch.chdir(out)
    with local_cluster(tmp_path_factory.mktemp("dask")) as cluster:
        elsewhere = ["--scheduler", cluster.scheduler_address, "--timeout", "30"]
        assert main(["resume", ".", "--draws", "5", *elsewhere, "--quiet"]) == 0
        assert all(worker.state.executed_count for worker in cluster.workers.values())
    longer = kzs.load("result.npz")
    assert longer.draws["hk"].size == 40 and "Prior: uniform" in longer.summary()
    assert sorted(table("posterior.par.csv")["hk"]) == np.unique(longer.draws["hk"]).tolist()
    echo_case(tmp_path, ("11.5 4.0", "11.5 40.0"))
    assert main(["resume", ".", "--draws", "5"]) == 2 and "problem has changed" in capsys.readouterr().err

    result, renamed = kzs.load("result.npz"), kzs.from_pest(echo_case(tmp_path, ("vk", "@vk"), ("o_@", "o_")))
    with pytest.raises(ValueError, match="take @vk for a formula"):
        kzs.to_pest(renamed, result, "other.csv")
    with pytest.raises(FileExistsError):
        kzs.to_pest(renamed, result, "posterior.par.csv")
    with pytest.raises(ValueError, match="no draws of recharge"):
        kzs.to_pest(kzs.from_pest(echo_case(tmp_path, ("rch", "recharge"))), result, "other.csv")
    pyemu = pytest.importorskip("pyemu")
    kzs.to_pest(renamed, result, "other.jcb", draws=7)
    matrix = pyemu.Matrix.from_binary("other.jcb").to_dataframe()
    np.testing.assert_allclose(matrix["@vk"].iloc[[0, 6]], result.draws["hk"].ravel()[[0, -1]] / 4)


def test_model_that_never_runs_is_refused_with_its_output(tmp_path, capsys):
    echo_case(tmp_path, with_command("echo no licence; exit 4"))
    assert main(["run", "case.pst", "--prior", "uniform", "--out", "results", *SHORT]) == 2
    assert "no licence" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_killed_run_of_a_compiled_program_is_resumed_to_the_known_posterior(tmp_path, monkeypatch, version):
    path = well_case(tmp_path / "my model", version)
    before, out = contents(path.parent), path.parent / "kzs-out/well"
    words = ["run", "well.pst", "--workers", "2", "--batch", "6", "--checkpoint-seconds", "0.2", "--quiet"]
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with subprocess.Popen([sys.executable, "-m", "kzs_jax", *words], cwd=path.parent) as first:
        while not list(tmp_path.glob("kzs-pest-*/output/well.out")):
            assert first.poll() is None
            time.sleep(0.1)
        time.sleep(1)
        first.send_signal(signal.SIGTERM if version == 1 else signal.SIGKILL)
    assert not kzs.load(out / "result.npz").finished
    assert version == 2 or (first.returncode == 130 and not list(tmp_path.glob("kzs-pest-*")))
    assert main(["resume", str(out), "--quiet"]) == 0
    assert {name: text for name, text in contents(path.parent).items() if "kzs-out" not in name} == before

    result, (mean, covariance, forecast) = kzs.load(out / "result.npz"), well_posterior()
    assert result.converged and not result.failures and result.draws["t"].shape[0] == 6
    assert json.loads((out / "run.json").read_text())["options"] == {"workers": 2}
    draws = np.stack([np.log10(result.draws["t"]), result.draws["r"]], axis=-1)
    white = (draws - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    moments = np.concatenate([white, white**2 - 1, white.prod(axis=-1, keepdims=True)], axis=-1)
    assert (np.abs(moments.mean(axis=(0, 1))) < 4.5 * kzs.diagnostics.mcse_mean(moments)).all()

    pyemu = pytest.importorskip("pyemu")
    pst = pyemu.Pst(str(path))
    parameters = pyemu.ParameterEnsemble.from_csv(pst, out / "posterior.par.csv")._df
    outputs = pyemu.ObservationEnsemble.from_csv(pst, out / "posterior.obs.csv")._df
    assert list(parameters) == pst.par_names and list(outputs) == pst.obs_names and len(parameters) == 200
    np.testing.assert_allclose(outputs["s4"], forecast(parameters["t"], parameters["r"]))


@pytest.mark.slow
def test_python_example_of_the_docs(tmp_path):
    well_case(tmp_path, 1).rename("case.pst")
    (example,), names = blocks("pest.md"), {}
    exec(example, names)
    parameters = table(Path("posterior.par.csv"))
    np.testing.assert_allclose(names["by_name"]["s4"], well_posterior()[2](parameters["t"], parameters["r"]))
    assert "Prior: normal about PARVAL1, with the bounds 4 sds apart" in names["result"].summary()
