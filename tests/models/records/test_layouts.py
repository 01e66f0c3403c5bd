"""Files laid out as agencies and data sets publish them."""

import numpy as np
import pytest

from kzs_models import read_record

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# One mm/day is then 10 m3/s.
AREA = 864


def assert_right(record):
    np.testing.assert_allclose(np.array(record[1:])[:, :2], [[0, 12.5], [0.5, 0.4], [1, 2]])


@pytest.mark.parametrize(
    ("name", "answers"),
    [
        ("space_header_units.txt", {}),
        ("camels_gb.csv", {"pet_column": "pet", "discharge_column": "discharge_spec", "discharge_unit": "mm/day"}),
        ("camels_de.csv", {"discharge_column": "discharge_vol_obs", "discharge_unit": "m3/s", "area_km2": AREA}),
        ("camels_ch.csv", {"discharge_column": "discharge_spec"}),
        ("caravan.csv", {"pet_column": "potential_evaporation_sum_FAO_PENMAN_MONTEITH", "discharge_unit": "mm/day"}),
    ],
)
def test_following_each_message_reads_the_record(sample, name, answers):
    options = {}
    for option, answer in answers.items():
        with pytest.raises(ValueError, match=f"{option}="):
            read_record(sample(name), **options)
        options[option] = answer
    assert_right(read_record(sample(name), **options))


@pytest.mark.parametrize(
    "name", ["camels_br.txt", "grdc.txt", "bom_reference_station.csv", "bom_water_data.csv", "usgs_daily.csv"]
)
def test_a_gauges_file_gives_its_own_unit(sample, name):
    assert_right(read_record(sample("forcing.csv"), discharge_file=sample(name), area_km2=AREA))
    with pytest.raises(ValueError, match="says L/s"):
        read_record(sample("forcing.csv"), discharge_file=sample(name), area_km2=AREA, discharge_unit="L/s")


def test_nrfa(sample, write):
    flagged = write(sample("nrfa.csv").read_text().replace("5.465", "5.465,E"))
    for path in (sample("nrfa.csv"), flagged):
        record = read_record(sample("forcing.csv"), discharge_file=path, area_km2=86.4)
        np.testing.assert_allclose(record.discharge, [5.748, 5.465, 4.446])


def test_nrfa_rainfall_is_not_discharge(sample, write):
    rainfall = write("dataType,parameter,Rainfall\n" + sample("nrfa.csv").read_text().replace("m3/s", "mm"))
    with pytest.raises(ValueError, match=r"no discharge column.*Rainfall \(mm\)"):
        read_record(sample("forcing.csv"), discharge_file=rainfall)


def test_dates_saved_as_floats(sample):
    record = read_record(sample("float_dates.txt"), area_km2=1944)
    assert record.dates.astype(str).tolist() == ["1952-07-28", "1952-07-29"]
    np.testing.assert_allclose(record[1:], [[17.2, 6.5], [6.79, 5.17], np.array([2.35, 2.38]) * 86.4 / 1944])


def test_commas_in_the_header_and_spaces_in_the_rows(sample):
    record = read_record(sample("comma_header_space_rows.dat"))
    np.testing.assert_allclose(record[1:], [[0.1, 4.2], [0, 0], [0.26, 0.44]])


def test_an_hour_is_not_taken_for_mopex_rain(sample, write):
    with pytest.raises(ValueError, match=r"always 12, like an hour.*heading"):
        read_record(sample("headerless_hour.txt"))
    headed = "year month day hour precip pet discharge temperature\n" + sample("headerless_hour.txt").read_text()
    np.testing.assert_allclose(read_record(write(headed), discharge_unit="mm/day").precip, [0, 12.5])


def test_taking_a_file_for_mopex_is_said(write):
    with pytest.warns(UserWarning, match="taken as MOPEX's: date, precipitation, potential evaporation"):
        assert_right(read_record(write("2012 1 1 0 0.5 1 9 2\n2012 1 2 12.5 0.4 2 8 1\n", "basin.txt")))
