"""A record says which columns and units it came from, and the command passes that on."""

import pickle
import types

import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._cli import command, folder, main
from kzs_models import Record, cases, read_record


def test_a_record_describes_its_columns_and_units(sample):
    forcing, gauge = sample("forcing.csv"), sample("nrfa.csv")
    record = read_record(forcing, discharge_file=gauge, area_km2=86.4)
    assert record.description == (
        f"Read 2012-01-01 to 2012-01-03 from {forcing}",
        "  dates: 'date'",
        "  precipitation: 'precip' in mm/day (assumed)",
        "  potential evaporation: 'pet' in mm/day (assumed)",
        f"  discharge: 'Mean Flow (m3/s)' in m3/s over 86.4 km2, from {gauge}",
    )
    assert pickle.loads(pickle.dumps(record)).description == record.description


def test_a_record_built_by_hand_is_four_arrays():
    days = np.arange("2012-01", "2012-03", dtype="datetime64[D]")
    record = Record(days, np.ones(60), pet=np.ones(60), discharge=np.ones(60))
    assert record._fields == ("dates", "precip", "pet", "discharge") and len(record) == 4
    assert cases.hmodel(data=record._replace(pet=np.zeros(60))).notes == ()


def test_the_command_prints_the_columns_before_it_samples(write, tmp_path, monkeypatch, capsys):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(command, "infer", interrupted)
    days = np.arange("2012-01", "2012-03", dtype="datetime64[D]")
    path = write("date,P,PET,Q (mm/h)\n" + "".join(f"{day},3,1,0.1\n" for day in days))
    out = str(tmp_path / "run")
    for words in (["run", "hmodel", "--data", str(path), "--out", out], ["resume", out]):
        assert main([*words, "--quiet"]) == 130
        assert "discharge: 'Q (mm/h)' in mm/h\n" in capsys.readouterr().out


def test_the_summary_keeps_the_notes(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "draw", lambda *_: None)
    monkeypatch.setattr(folder, "periods_of", lambda *_: [])
    monkeypatch.setattr(folder, "record_of", lambda _: types.SimpleNamespace(findings={}))
    monkeypatch.setattr(folder, "write_draws", lambda *_: 1)
    result = types.SimpleNamespace(summary=lambda rows: "Converged", finished=True)
    folder.report(tmp_path, result, kzs.Case(None, notes=("first", "second")))
    assert (tmp_path / "summary.txt").read_text() == "first\nsecond\nConverged\n"


def test_one_string_is_not_notes():
    with pytest.raises(TypeError, match="tuple of lines"):
        kzs.Case(None, notes="one line")
