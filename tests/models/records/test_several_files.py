"""A record whose columns are in several files."""

import argparse

import numpy as np
import pytest

from kzs_jax._cli import sources
from kzs_models import cases, read_record

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RIGHT = [[0, 12.5, 3], [0.5, 0.4, 0.6], [1, 2, 4]]
OBSERVED = "date;discharge_spec(mm/d);precipitation(mm/d)\n2012-01-01;1;0\n2012-01-02;2;12.5\n2012-01-03;4;3\n"
SIMULATED = (
    "date;discharge_spec_sim(mm/d);precipitation_sim(mm/d);pet_sim(mm/d);et_sim(mm/d);intercept_et_sim(mm/d)\n"
    "2012-01-03;9;9;0.6;0.1;0.1\n2012-01-01;9;9;0.5;0.1;0.1\n2012-01-02;9;9;0.4;0.1;0.1\n"
)


def test_following_the_message_joins_evaporation_from_a_second_file(write):
    with pytest.raises(ValueError, match=r"no potential evaporation column.*--pet-file"):
        read_record(write(OBSERVED))
    record = read_record(write(OBSERVED), pet_file=write(SIMULATED, "sim.csv"))
    np.testing.assert_allclose(record[1:], RIGHT)
    assert "'pet_sim(mm/d)' in mm/day, from" in record.description[3] and record.description[3].endswith("sim.csv")


@pytest.mark.parametrize("main", ["precip", "pet", "discharge"])
def test_each_column_can_have_a_file_of_its_own(write, main):
    texts = {
        "precip": "YYYY;MM;DD;total_et;prec\n2012;1;1;7;0\n2012;1;2;7;12.5\n2012;1;3;7;3\n",
        "pet": "Tag;PET (cm)\n01.01.2012;0,05\n02.01.2012;0,04\n03.01.2012;0,06\n",
        "discharge": "date,Q (mm)\n2012-01-01,1\n2012-01-02,2\n2012-01-03,4\n",
    }
    files = {f"{quantity}_file": write(text, f"{quantity}.csv") for quantity, text in texts.items()}
    with pytest.raises(ValueError, match="nothing would be read from"):
        read_record(files["pet_file"], **files)
    np.testing.assert_allclose(read_record(files.pop(f"{main}_file"), **files)[1:], RIGHT)


def test_only_the_days_in_both_files_are_kept(write):
    pet = write(SIMULATED.replace("2012-01-01", "2012-01-04"), "sim.csv")
    with pytest.warns(UserWarning, match="sim.csv: left out days without forcing, 1 at the start and 1 at the end"):
        record = read_record(write(OBSERVED), pet_file=pet)
    np.testing.assert_allclose(record[1:], np.array(RIGHT)[:, 1:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("0.4", "NaN"), r"sim.csv, line 4: potential evaporation is missing \('NaN'\) on 2012-01-02"),
        (("2012-01-02", "2012-01-04"), "sim.csv, line 2: there is a gap between 2012-01-01 and 2012-01-03"),
        (("2012", "2013"), "No day has both .*basin.csv.*sim.csv, from 2013-01-01 to 2013-01-03"),
    ],
)
def test_a_fault_is_placed_in_the_file_that_has_it(write, change, message):
    with pytest.raises(ValueError, match=message):
        read_record(write(OBSERVED), pet_file=write(SIMULATED.replace(*change), "sim.csv"))


def test_evaporation_on_another_sheet(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, text in (("gauge", OBSERVED), ("model", SIMULATED)):
        sheet = book.create_sheet(name)
        for line in text.splitlines():
            sheet.append(line.split(";"))
    book.save(tmp_path / "basin.xlsx")
    np.testing.assert_allclose(read_record(tmp_path / "basin.xlsx", pet_sheet="model")[1:], RIGHT)


def test_the_commands_flags_reach_the_model(write):
    days = np.arange("2012-01-01", "2012-03-01", dtype="datetime64[D]")
    words = []
    for flag, heading, value in (("--data", "Q (mm)", 1), ("--precip-file", "P", 3), ("--pet-file", "PET", 2)):
        words += [flag, str(write(f"date,{heading}\n" + "".join(f"{day},{value}\n" for day in days), f"{value}.csv"))]
    parser = argparse.ArgumentParser()
    sources.add_options(parser, cases.hmodel)
    options = {name.removeprefix("case_"): value for name, value in vars(parser.parse_args(words)).items() if value}
    model = sources.build(cases.hmodel, options).problem.forward.model
    np.testing.assert_array_equal([model.precip, model.pet], [[3] * 60, [2] * 60])
