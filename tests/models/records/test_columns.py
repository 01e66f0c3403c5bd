"""Which column is read when several bear on a quantity."""

import re

import numpy as np
import pytest

from kzs_models import read_record

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RIGHT = {"precip": [0, 12.5], "pet": [0.5, 0.4], "discharge": [1, 2]}
USUAL = {"precip": "precip", "pet": "pet", "discharge": "Q (mm/day)"}


def table(quantity, heading, decoy=None):
    """A record with `quantity` under `heading`, after a column of sevens under `decoy`."""
    headings = USUAL | {quantity: heading}
    columns = [["date", "2012-01-01", "2012-01-02"], *([[decoy, 7, 7]] if decoy else [])]
    columns += [[headings[name], *values] for name, values in RIGHT.items()]
    return "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in zip(*columns, strict=True))


RULED_OUT = [
    *(
        ("precip", "precip_gauge (mm)", decoy)
        for decoy in ["P (hPa)", "P_kPa", "p [Pa]", "P (mmHg)", "P (pressure)", "P_atm", "P (mg/L)", "Rain (flag)"]
    ),
    *(("precip", "P", decoy) for decoy in ["Rain (max)", "RainMax", "rain intensity", "precip [quality]", "P_cum"]),
    *(
        ("pet", "PET_Oudin", decoy)
        for decoy in ["ET (actual)", "ET_act", "ETa", "e (hPa)", "E (vapour)", "e (mb)", "Évaporation réelle"]
    ),
    ("pet", "PET (modelled)", "actual evapotranspiration"),
    *(
        ("discharge", "Discharge at gauge (mm/day)", decoy)
        for decoy in ["Q (sim)", "Qsim", "Flow [modelled]", "Q_mod_mm", "Q (min)", "Q (kg/kg)", "flow velocity (m/s)"]
    ),
    ("discharge", "Flow (mm/day; quality controlled)", "Flow (quality)"),
    *(
        ("precip", "P", decoy)
        for decoy in ["rain_7day", "Rain (30 d mean)", "precip_lag1", "Rain to date", "Precipitable water", "maxrain"]
    ),
    *(("discharge", "Q (mm)", decoy) for decoy in ["Subsurface runoff (mm)", "interflow", "Flow upper bound (m3/s)"]),
    *(("precip", "P", decoy) for decoy in ["drainage", "terrain"]),
]


@pytest.mark.parametrize(("quantity", "heading", "decoy"), RULED_OUT)
def test_a_qualifier_or_a_unit_rules_a_column_out(write, quantity, heading, decoy):
    record = read_record(write(table(quantity, heading, decoy)))
    np.testing.assert_allclose(getattr(record, quantity), RIGHT[quantity])


@pytest.mark.parametrize(
    ("quantity", "heading"),
    [("precip", "P (hPa)"), ("pet", "ET (actual)"), ("pet", "e (kPa)"), ("discharge", "Q (simulated, mm/day)")],
)
def test_a_column_that_is_ruled_out_is_not_read_for_want_of_another(write, quantity, heading):
    with pytest.raises(ValueError, match=rf"rules out '{re.escape(heading)}'.*--{quantity}-column"):
        read_record(write(table(quantity, heading)))


@pytest.mark.parametrize(
    ("quantity", "heading"), [("precip", "P (kW)"), ("precip", "Accumulated rain (mm)"), ("pet", "ET (tower, mm)")]
)
def test_a_doubtful_column_is_read_only_when_named(write, quantity, heading):
    path = write(table(quantity, heading))
    with pytest.raises(ValueError, match=rf"may be '{re.escape(heading)}'.*--{quantity}-column"):
        read_record(path)
    np.testing.assert_allclose(getattr(read_record(path, **{f"{quantity}_column": heading}), quantity), RIGHT[quantity])


@pytest.mark.parametrize(
    ("quantity", "heading", "rival"),
    [
        ("precip", "precipitation_era5", "rainfall"),
        ("precip", "P_corrected", "P"),
        ("precip", "Pcorr", "P"),
        ("precip", "Precipitation (source: ERA5)", "rain"),
        ("pet", "PET_Hargreaves", "ET"),
        ("pet", "PET (temperature method)", "E"),
        ("pet", "PET temperature based", "evaporation"),
        *(("precip", heading, "P") for heading in ["Gebietsniederschlag", "dailyrain", "PRECTOTCORR"]),
        *(("pet", heading, "ET") for heading in ["potentialevaporation", "PETpm", "RefET", "FAO56"]),
        *(("discharge", "Q (mm)", rival) for rival in ["Outflow", "Gauge 12 (m3/s)", "Qnat (mm)", "Observed (mm)"]),
        ("discharge", "Q_outlet (mm)", "Q"),
        ("discharge", "Discharge at gauge (mm/day)", "runoff (mm)"),
    ],
)
def test_a_short_heading_does_not_beat_a_fuller_one(write, quantity, heading, rival):
    path = write(table(quantity, heading, rival))
    with pytest.raises(ValueError, match=re.escape(f"{rival!r}, {heading!r}. Choose one with {quantity}_column=")):
        read_record(path)
    record = read_record(path, **{f"{quantity}_column": heading})
    np.testing.assert_allclose(getattr(record, quantity), RIGHT[quantity])


@pytest.mark.parametrize(
    ("name", "quantity", "expected"),
    [
        ("et_actual_bracket.csv", "pet", [2.5, 2.4]),
        ("pressure_beats_precip.csv", "precip", [0, 12.5]),
        ("vapour_e.csv", "pet", [0.5, 0.4]),
        ("sim_in_brackets.csv", "discharge", [1, 2]),
    ],
)
def test_samples_with_one_right_column(sample, name, quantity, expected):
    np.testing.assert_allclose(getattr(read_record(sample(name)), quantity), expected)


@pytest.mark.parametrize(
    ("name", "quantity", "rival", "heading", "expected"),
    [
        ("et_beats_pet.csv", "pet", "ET", "PET_Hargreaves", [2.5, 2.4]),
        ("rain_beats_precip.csv", "precip", "rainfall", "precipitation_era5", [8, 12.5]),
    ],
)
def test_samples_with_two_candidates(sample, name, quantity, rival, heading, expected):
    with pytest.raises(ValueError, match=f"'{rival}', '{heading}'.*--{quantity}-column"):
        read_record(sample(name))
    record = read_record(sample(name), **{f"{quantity}_column": heading})
    np.testing.assert_allclose(getattr(record, quantity), expected)


ACTUAL = [
    "total_et",
    "ET_tot (mm)",
    "total_evaporation_sum",
    "Total evapotranspiration",
    "et_sim(mm/d)",
    "evapotransp_gleam",
]


@pytest.mark.parametrize("heading", ACTUAL)
def test_actual_evapotranspiration_is_not_taken_for_potential(write, heading):
    path = write(table("pet", heading))
    with pytest.raises(ValueError, match=rf"'{re.escape(heading)}' is actual evapotranspiration.*--pet-file"):
        read_record(path)
    np.testing.assert_allclose(read_record(path, pet_column=heading).pet, RIGHT["pet"])
    np.testing.assert_allclose(read_record(write(table("pet", "PET", heading))).pet, RIGHT["pet"])


@pytest.mark.parametrize(
    "heading", ["total_pet", "Total potential ET", "Total pan evaporation", "potential_evapotransp_gleam", "ET0 total"]
)
def test_a_total_of_potential_evaporation_is_read(write, heading):
    np.testing.assert_allclose(read_record(write(table("pet", heading))).pet, RIGHT["pet"])


@pytest.mark.parametrize("heading", ["ET", "Evapotranspiration (mm)"])
def test_evapotranspiration_that_could_be_either_warns(write, heading):
    path = write(table("pet", heading))
    with pytest.warns(UserWarning, match="as potential evaporation.*--pet-column.*--pet-file"):
        np.testing.assert_allclose(read_record(path).pet, RIGHT["pet"])
    read_record(path, pet_column=heading)


@pytest.mark.parametrize(
    "units", [",-,-,h,-,-", "-,-,-,oktas,-,-", "[-],[-],[-],[h],[-],[-]", ",\u2013,n/a,h", ",,,h,,", "-,mm,-,h,-,-"]
)
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_row_of_units_with_dashes_is_not_the_header(write, units, delimiter):
    text = f"date,P,PET,sunshine,Q (mm),flag\n{units}\n2012-01-01,0,0.5,3,1,1\n2012-01-02,12.5,0.4,0,2,1\n"
    record = read_record(write(text.replace(",", delimiter)))
    np.testing.assert_allclose(record[1:], list(RIGHT.values()))
    assert "'PET' in" in record.description[3]


def test_hours_of_rain_are_not_a_depth(write):
    with pytest.raises(ValueError, match=r"'rain \(h\)' is not a depth"):
        read_record(write("date,rain,PET,Q (mm)\n-,h,-,-\n2012-01-01,3,0.5,1\n"))


def test_rain_beside_snowfall_warns(write):
    path = write(table("precip", "rainfall", "snowfall"))
    with pytest.warns(UserWarning, match="'rainfall' as all the precipitation, without 'snowfall'.*--precip-column"):
        read_record(path)
    np.testing.assert_allclose(read_record(path, precip_column="rainfall").precip, RIGHT["precip"])


def test_two_columns_of_dates_are_a_question(write):
    path = write("date,local date,P,PET,Q (mm)\n2012-01-01,2012-01-02,0,0.5,1\n")
    with pytest.raises(ValueError, match=r"'date', 'local date'.*--date-column"):
        read_record(path)
    assert str(read_record(path, date_column="local date").dates[0]) == "2012-01-02"
