"""Stated units are converted or refused, never ignored, and values that look like codes are reported."""

import numpy as np
import pytest

from kzs_models import read_record

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def one_day(precip="P", pet="PET", discharge="Q (mm)", value=0.001):
    return f"date,{precip},{pet},{discharge}\n2012-01-01,{value},{value},{value}\n"


@pytest.mark.parametrize(
    ("heading", "mm_per_day_on_ten_km2"),
    [
        *((heading, 24) for heading in ["Q (mm/h)", "Q [mm hr-1]", "flow_mm_per_hour"]),
        *((heading, 0.1) for heading in ["Flow (ML/day)", "streamflow_MLd", "Flow (ML)", "Q (megalitres per day)"]),
        *((heading, 0.0864) for heading in ["Q (l/s/km²)", "q [L s-1 km2]"]),
        ("Q (m3/h)", 0.0024),
        ("Q (m3/min)", 0.144),
        ("Q (L/min)", 0.000144),
        ("runoff (kg m-2 s-1)", 86_400),
    ],
)
def test_discharge_is_converted(write, heading, mm_per_day_on_ten_km2):
    record = read_record(write(one_day(discharge=heading)), area_km2=10)
    np.testing.assert_allclose(record.discharge, 0.001 * mm_per_day_on_ten_km2)


@pytest.mark.parametrize(
    ("heading", "mm_per_day"),
    [
        ("rain (mm/h)", 24),
        ("pr (kg m-2 s-1)", 86_400),
        ("Rain (in) at the dam", 25.4),
        ("Rain (ins)", 25.4),
        ('Rain (")', 25.4),
        ("Rain in 24 hours", 1),
        ("Rain (mm/24 h)", 1),
        ("Niederschlag (l/m²)", 1),
    ],
)
def test_forcing_is_converted(write, heading, mm_per_day):
    np.testing.assert_allclose(read_record(write(one_day(precip=heading))).precip, 0.001 * mm_per_day)


@pytest.mark.parametrize(
    "heading", ["PET (W/m2)", "PET (MJ/m2/d)", "PET (mm/month)", "e (hPa)", "PET (mm a-1)", "pet_mm_15min", "PET (µm)"]
)
def test_naming_a_column_does_not_excuse_its_unit(write, heading):
    with pytest.raises(ValueError, match="not a depth per day"):
        read_record(write(one_day(pet=heading)), pet_column=heading)


@pytest.mark.parametrize(
    ("name", "contradiction", "agreement", "expected"),
    [("mm_h_flag.csv", "mm/day", "mm/h", [2.4, 4.8]), ("ml_day.csv", "m3/s", "ML/day", [1, 2])],
)
def test_the_option_must_agree_with_the_heading(sample, name, contradiction, agreement, expected):
    for unit in (None, agreement):
        np.testing.assert_allclose(read_record(sample(name), area_km2=86.4, discharge_unit=unit).discharge, expected)
    with pytest.raises(ValueError, match=f"is in {agreement}, but.*says {contradiction}. Leave the option out"):
        read_record(sample(name), area_km2=86.4, discharge_unit=contradiction)


@pytest.mark.parametrize("unit", [None, "m3/s", "mm/day"])
@pytest.mark.parametrize(
    "heading", ["Q (1000 m3/s)", "Q (gal/min)", "flow_mgd", "Q (mm/Monat)", "Flow (cm/s)", "Q (Gm3/a)", "Q_cfs (mm)"]
)
def test_the_option_cannot_overrule_a_unit_that_is_not_converted(write, heading, unit):
    with pytest.raises(ValueError, match="Convert the column"):
        read_record(write(one_day(discharge=heading)), area_km2=10, discharge_unit=unit)


@pytest.mark.parametrize(
    ("heading", "wrong", "right"),
    [("Q (m3)", "L/s", "m3/s"), ("discharge_vol", "mm/day", "m3/s"), ("discharge_spec", "m3/s", "mm/day")],
)
def test_the_option_must_fit_what_the_heading_does_say(write, heading, wrong, right):
    path = write(one_day(discharge=heading))
    with pytest.raises(ValueError, match=f"cannot be in {wrong}.*{right}"):
        read_record(path, area_km2=86.4, discharge_unit=wrong)
    np.testing.assert_allclose(read_record(path, area_km2=86.4, discharge_unit=right).discharge, 0.001)


def test_a_unit_above_the_header_counts(write):
    record = read_record(write("# Units: inches\n" + one_day(value=1)))
    np.testing.assert_allclose(np.ravel(record[1:]), [25.4, 25.4, 1])


def test_a_column_of_units_holds_one(write):
    path = write("date,P,PET,flow,unit\n2012-01-01,0,1,1,m3/s\n2012-01-02,0,1,1,cfs\n")
    with pytest.raises(ValueError, match="line 3: the unit 'cfs' follows 'm3/s'"):
        read_record(path, area_km2=86.4)


def test_dew_is_no_evaporation(sample):
    with pytest.warns(UserWarning, match=r"line 3: potential evaporation '-0.07'.*taken as 0"):
        record = read_record(sample("negative_pet.csv"), discharge_unit="mm/day")
    np.testing.assert_array_equal(record.pet, [0.59, 0, 0.18])


@pytest.mark.parametrize(
    ("pet", "message"), [((-2, 0.1, -3), "Make evaporation positive"), ((1, -9, 2), "fill in an estimate")]
)
def test_other_negative_evaporation_is_refused(write, pet, message):
    rows = "".join(f"2012-01-0{day},0,{value},1\n" for day, value in enumerate(pet, 1))
    with pytest.raises(ValueError, match=message):
        read_record(write("date,P,PET,Q (mm)\n" + rows))


def test_positive_nines_warn_with_their_lines(sample):
    with pytest.warns(UserWarning, match="looks like a code") as caught:
        read_record(sample("positive_nines.csv"), area_km2=86.4)
    found = [str(warning.message).split(", ")[1].split(" under")[0] for warning in caught]
    assert found == [
        "line 3: precipitation '999.9'",
        "line 4: potential evaporation '99.9'",
        "line 3: discharge '9999'",
    ]


def test_nines_within_a_rivers_range_warn_only_if_they_last(write):
    def read(*flows):
        rows = "".join(f"2012-01-0{day},0,1,{flow}\n" for day, flow in enumerate(flows, 1))
        return read_record(write("date,P,PET,Q (L/s)\n" + rows), area_km2=86.4)

    np.testing.assert_allclose(read(1200, 999, 800).discharge, [1.2, 0.999, 0.8])
    with pytest.warns(UserWarning, match="line 3.*the first of 3"):
        read(1200, 999, 999, 999)
