import datetime
import importlib.util
from pathlib import Path

import numpy as np
import pytest

from kzs_models._records import read_record, text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEADER = "date,precip,pet,discharge (mm/day)\n"
ROWS = "2012-12-30,0,0.5,1.25\n2012-12-31,12.5,0.75,\n2013-01-01,3,1,2\n"
PLAIN = HEADER + ROWS
SPACED_ROWS = ROWS.replace(",\n", ",nan\n").replace(",", " ")
DATES = ["2012-12-30", "2012-12-31", "2013-01-01"]
# One cubic foot is 28.316846592 litres, and a litre on a square metre is a millimetre.
MM_PER_DAY_OF_CFS_ON_KM2 = 28.316846592 * 86_400 / 1e6

RDB = (
    "# U.S. Geological Survey\n#    TS   parameter     statistic     Description\n#\n"
    "agency_cd\tsite_no\tdatetime\t7_00060_00001\t7_00060_00001_cd\t8_00060_00003\t8_00060_00003_cd\n"
    "5s\t15s\t20d\t14n\t10s\t14n\t10s\n"
    "USGS\t03451500\t2012-12-29\t900\tA\t700\tA\n"
    "USGS\t03451500\t2012-12-30\t900\tA\t655\tA:e\n"
    "USGS\t03451500\t2012-12-31\tIce\tP\tIce\tP\n"
    "USGS\t03451500\t2013-01-01\t900\tP\t1200\tP\n"
)
OLD_RDB = (
    "#\nagency_cd\tsite_no\tdv_dt\tdv_va\tdv_cd\n5s\t15s\t10d\t12n\t3s\n"
    "USGS\t03451500\t2012-12-30\t655\nUSGS\t03451500\t2013-01-01\t1200\te\n"
)
CAMELS = "01013500 2012 12 30   655.00 A\n01013500 2012 12 31  -999.00 M\n01013500 2013 01 01  1200.00 A:e\n"


def assert_plain(record, discharge=(1.25, np.nan, 2)):
    assert record.dates.dtype == "datetime64[D]"
    assert record.dates.astype(str).tolist() == DATES
    np.testing.assert_allclose(record.precip, [0, 12.5, 3])
    np.testing.assert_allclose(record.pet, [0.5, 0.75, 1])
    np.testing.assert_allclose(record.discharge, discharge)


def with_dates(*dates):
    content = PLAIN
    for old, new in zip(DATES, dates, strict=True):
        content = content.replace(old, f'"{new}"')
    return content


def with_discharge(*cells, delimiter=";", rain="1"):
    rows = [HEADER.strip().split(",")]
    rows += [[date, rain, "1", f'"{cell}"'] for date, cell in zip(DATES, cells, strict=False)]
    return "\n".join(map(delimiter.join, rows))


SAME_RECORD = {
    "plain": PLAIN,
    "upper case": PLAIN.upper(),
    "tabs": PLAIN.replace(",", "\t"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "separator hint": "sep=;\r\n" + PLAIN.replace(",", ";"),
    "old Mac lines": PLAIN.replace("\n", "\r"),
    "padded": PLAIN.replace(",", " , ").replace("\n", ",,\n"),
    "short row": PLAIN.replace("0.75,", "0.75"),
    "titles": "Rain and flow,,,\nExported,2024-01-01,,\nArea,12,34,km2\n,,,\n" + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n\n,,,\n"),
    "commented header": "# " + PLAIN,
    "repeated header": PLAIN.replace("2013", HEADER + "2013"),
    "units row": "date,precip,pet,discharge\n,mm,[mm/d],(mm/day)\n" + ROWS,
    "two-line heading": 'date,precip,pet,"discharge\n(mm/day)"\n' + ROWS,
    "unnamed dates": PLAIN.removeprefix("date"),
    "newest first": HEADER + "".join(reversed(ROWS.splitlines(keepends=True))),
    "German": "Datum,Niederschlag [mm],Verdunstung [mm],Abfluss [mm/Tag]\n" + ROWS,
    "French": "Jour,Pluie,ETP,Débit (mm/j)\n" + ROWS,
    "airGR": "DatesR,P,E,Qmm\n" + ROWS,
    "long names": "Date,St Mary's rain 24h,Potential evaporation in mm,Mean flow in mm per day\n" + ROWS,
    "other columns": "date,precip,pet,Q_mm,Q_sim_mm,precip_flag,actual evaporation\n" + ROWS,
    "spaces": "YR MNTH DY P PET Q(mm/d)\n2012 12 30 0 .5 1.25\n2012  12 31 12.5 .75 NA\n2013 1 1 3 1 2e0\n",
    "units apart from names": "Date P (mm) PET [mm per day] Q (mm/d)\n" + SPACED_ROWS,
    "commas over spaces": "date, daily rain (mm), PET, Q (mm/d)\n" + SPACED_ROWS,
    "tabs over spaces": "# date\tdaily rain\tPET\tQ (mm/d)\n" + SPACED_ROWS,
    "aligned headings": "date   daily rain  PET   mean flow in mm\n" + SPACED_ROWS,
    "units row over spaces": "date P PET Q\nmm mm mm/d\n" + SPACED_ROWS,
    "dates as floats": PLAIN.replace("2012-12-3", "2.012123").replace("0,0,", "0e+07,0,").replace("31,", "31e7,"),
    "trace of rain": PLAIN.replace(",0,", ",T,"),
    "full-width digits": PLAIN.replace("12.5", "１２．５"),
    "zero byte in a note": HEADER.replace("\n", ",note\n") + ROWS.replace("1.25", "1.25,a\0b"),
}


@pytest.mark.parametrize("form", SAME_RECORD)
def test_forms_of_one_table(write, form):
    assert_plain(read_record(write(SAME_RECORD[form])))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(write, encoding):
    content = PLAIN.replace("discharge (mm/day)", "Débit (m³/s)")
    assert_plain(read_record(write(content.encode(encoding)), area_km2=86.4))


def test_a_stray_byte_does_not_garble_the_header(write):
    content = "date,precip,pet,Q (m³/s),note\n".encode() + ROWS.replace("1.25", "1.25,Süd").encode("cp1252")
    assert_plain(read_record(write(content), area_km2=86.4))


def test_columns_named_by_option(write):
    path = write(("Дата,Осадки,Испарение,Сток\n" + ROWS).encode("cp1251"))
    names = {"date_column": "Дата", "precip_column": "осадки", "pet_column": "Испарение"}
    assert_plain(read_record(path, encoding="cp1251", discharge_column="Сток", discharge_unit="mm/day", **names))


def test_a_named_column_need_not_repeat_its_unit(write):
    path = write("date,rain A (mm),pet,Q (mm),rain B (mm)\n" + ROWS)
    assert_plain(read_record(path, precip_column="Rain A"))


@pytest.mark.parametrize(
    "form",
    [
        "%d.%m.%Y",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d-%b-%Y",
        "%A, %B %d, %Y",
        "%Y-%m-%dT23:00:00-05:00",
        "%m/%d/%Y 12:00:00 AM",
    ],
)
def test_date_forms(write, form):
    dates = [datetime.date.fromisoformat(date).strftime(form) for date in DATES]
    assert_plain(read_record(write(with_dates(*dates))))


def test_date_order_settles_an_ambiguous_date(write):
    path = write(HEADER + "01/02/2012,1,1,1\n")
    assert str(read_record(path, date_order="dmy").dates[0]) == "2012-02-01"
    assert str(read_record(path, date_order="mdy").dates[0]) == "2012-01-02"


def test_two_digit_years_cross_the_century(write):
    with pytest.warns(UserWarning, match="1999-12-30 to 2000-01-01"):
        record = read_record(write(with_dates("12/30/99", "12/31/99", "1/1/00")))
    assert str(record.dates[-1]) == "2000-01-01"


@pytest.mark.parametrize("cell", ["", "nan", "NaN", "NA", "#N/A", "-999", "\u2212999", "-99,0", "-9999.9", "Eqp"])
def test_missing_discharge(write, cell):
    np.testing.assert_array_equal(read_record(write(with_discharge("1", cell))).discharge, [1, np.nan])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (with_discharge("1,234", "0,5"), {}, [1.234, 0.5]),
        (with_discharge("1,234", "0.5"), {}, [1234, 0.5]),
        (with_discharge("1.234", "1.000,5"), {}, [1234, 1000.5]),
        (with_discharge("1.234", "987", rain="0,5"), {}, [1234, 987]),
        (with_discharge("1 234,5", "1'000.5"), {}, [1234.5, 1000.5]),
        (with_discharge("1.234", delimiter=","), {}, [1.234]),
        (with_discharge("1,234"), {"decimal": ","}, [1.234]),
        (with_discharge("1,234"), {"decimal": "."}, [1234]),
        (with_discharge("ZFl", "Dry"), {}, [0, 0]),
    ],
)
def test_numbers(write, content, options, expected):
    np.testing.assert_array_equal(read_record(write(content), **options).discharge, expected)


@pytest.mark.parametrize(
    ("heading", "mm_per_day_on_one_km2"),
    [
        *((heading, 86.4) for heading in ["Q (m3/s)", "Q [m³ s⁻¹]", "flow_cms", "Q_m3s", "Flow in m^3/sec"]),
        *((heading, 0.0864) for heading in ["Q (L/s)", "Discharge[ls-1]", "Qls", "flow litres per second"]),
        *((heading, MM_PER_DAY_OF_CFS_ON_KM2) for heading in ["Q (ft³/s)", "flow_cfs", "X_00060_00003"]),
        ("Q (m3/d)", 0.001),
    ],
)
def test_a_flow_needs_an_area(write, heading, mm_per_day_on_one_km2):
    path = write(PLAIN.replace("discharge (mm/day)", heading))
    assert_plain(read_record(path, area_km2=20), np.array([1.25, np.nan, 2]) * mm_per_day_on_one_km2 / 20)
    with pytest.raises(ValueError, match=r"line 1.*area_km2= \(--area-km2\)"):
        read_record(path)


@pytest.mark.parametrize(
    "heading", ["discharge", "Q (l/s/ha)", "Q (mm/month)", "Q (acre-ft/d)", "Q (1000 m3/s)", "Q (10^6 m3/day)"]
)
def test_discharge_in_no_known_unit_is_refused(write, heading):
    with pytest.raises(ValueError, match=r"discharge_unit= \(--discharge-unit\)"):
        read_record(write(PLAIN.replace("discharge (mm/day)", heading)), area_km2=10)


@pytest.mark.parametrize("heading", ["rain (mm/3h)", "rain (0.1 mm)", "rain (1/10 mm)", "rain (mm/a)", "rain (m3/s)"])
def test_forcing_in_no_known_unit_is_refused(write, heading):
    with pytest.raises(ValueError, match="not a depth per day"):
        read_record(write(PLAIN.replace("precip", heading)))


def test_forcing_in_other_depths(write):
    record = read_record(write("date,Rain (in),PET (cm),Q (mm)\n" + ROWS))
    np.testing.assert_allclose(record.precip, [0, 317.5, 76.2])
    np.testing.assert_allclose(record.pet, [5, 7.5, 10])


@pytest.mark.parametrize("content", [RDB, OLD_RDB, CAMELS], ids=["RDB", "old RDB", "CAMELS"])
def test_discharge_from_a_second_file(write, content):
    forcing, gauge = write(PLAIN), write(content, "gauge.txt")
    record = read_record(forcing, discharge_file=gauge, area_km2=2000)
    assert_plain(record, np.array([655, np.nan, 1200]) * MM_PER_DAY_OF_CFS_ON_KM2 / 2000)
    with pytest.raises(ValueError, match=r"gauge\.txt.*ft3/s.*--area-km2"):
        read_record(forcing, discharge_file=gauge)


def test_the_two_files_need_not_be_alike(write):
    forcing = write("date,P,PET\n2012-12-30,0,0.5\n2012-12-31,12.5,0.75\n2013-01-01,3,1\n")
    gauge = write("read;entered;Q\n01.01.2013;09.01.2013;2\n30.12.2012;09.01.2013;1,25\n", "gauge.csv")
    assert_plain(read_record(forcing, discharge_file=gauge, date_column="read", discharge_unit="mm/day"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CAMELS.replace(" 201", " 198"), "no discharge from 2012-12-30 to 2013-01-01.*1982-12-30"),
        (RDB + "USGS\t03443000\t2013-01-02\t9\tA\t7\tA\n", "line 10: gauge '03443000' follows '03451500'"),
        (CAMELS + "01013500 2013 01\n", "line 4: .* not a CAMELS streamflow row"),
    ],
)
def test_a_bad_second_file(write, content, message):
    with pytest.raises(ValueError, match=rf"gauge\.txt.*{message}"):
        read_record(write(PLAIN), discharge_file=write(content, "gauge.txt"), area_km2=2000)


@pytest.mark.parametrize("date_form", ["{0.year}{0.month:2}{0.day:2}", "{0.year}\t{0.month}\t{0.day}"])
def test_mopex(write, date_form):
    dates = np.arange("1948-01-01", "1949-01-01", dtype="datetime64[D]")
    lines = [
        date_form.format(date) + "".join(f"{value:10.4f}" for value in (date.day, 0.7, flow, 10, -2))
        for date, flow in zip(dates.tolist(), [-99, *[2.5] * 365], strict=True)
    ]
    record = read_record(write("\r\n".join(lines), "basin.dly"))
    np.testing.assert_array_equal(record.dates, dates)
    np.testing.assert_array_equal(record.precip, [date.day for date in dates.tolist()])
    np.testing.assert_array_equal(record.pet, np.full(366, 0.7))
    np.testing.assert_array_equal(record.discharge, [np.nan, *[2.5] * 365])


def test_published_mopex_with_separate_date_columns(published):
    record = read_record(published("03451500.dly"))
    expected = np.loadtxt(published("03451500.dly"))
    np.testing.assert_array_equal(np.column_stack(record[1:]), expected[:, 3:6])
    assert record.dates[[0, -1]].astype(str).tolist() == ["1960-01-01", "1966-12-31"]


def test_published_mopex_with_fixed_width_dates(published):
    record = read_record(published("03443000.dly"))
    expected = np.genfromtxt(published("03443000.dly"), delimiter=[8, 10, 10, 10])[:, 1:]
    np.testing.assert_array_equal(np.column_stack(record[1:]), np.where(expected == -99, np.nan, expected))
    np.testing.assert_array_equal(record.dates, np.arange("1948", "2004", dtype="datetime64[D]"))
    assert np.isnan(record.discharge[record.dates >= np.datetime64("2002-10-01")]).all()


def test_a_file_shaped_like_spotpys(write):
    content = (
        "Date;rainfall[mm];TURC [mm d-1];Discharge[ls-1]\n"
        "30.12.2012;0;0.5;125\n31.12.2012;12.5;0.75;nan\n01.01.2013;3;1;200\n"
    )
    assert_plain(read_record(write(content), area_km2=8.64))


def test_spotpys_own_file():
    spotpy = importlib.util.find_spec("spotpy")
    if spotpy is None:
        pytest.skip("spotpy is not installed")
    path = Path(spotpy.origin).parent / "examples" / "hymod_python" / "hymod_input.csv"
    record = read_record(path, area_km2=1.783)
    precip, pet, litres_per_second = np.loadtxt(path, delimiter=";", skiprows=1, usecols=(1, 2, 3)).T
    np.testing.assert_array_equal(record.dates, np.arange("2012", "2017", dtype="datetime64[D]"))
    np.testing.assert_array_equal(record.precip, precip)
    np.testing.assert_array_equal(record.pet, pet)
    np.testing.assert_allclose(record.discharge, litres_per_second * 86_400 / 1.783e6)


def test_days_without_forcing_at_the_ends_are_trimmed(write):
    content = HEADER + "2012-12-01,,,1\n2012-12-29,-999,1,1\n" + ROWS + "2013-01-02,1,nan,1\n"
    with pytest.warns(UserWarning, match="2 at the start and 1 at the end"):
        assert_plain(read_record(write(content)))


def test_a_footer_is_left_out(write):
    with pytest.warns(UserWarning, match="line 5.*Total"):
        assert_plain(read_record(write(PLAIN + "Total,15.5,2.25,3.25\nSource: survey of 2013\n")))


def test_an_implausible_water_balance_warns(write):
    rows = "".join(f"{date},3,1,1\n" for date in np.arange("2012", "2013", dtype="datetime64[D]"))
    path = write("date,P,PET,Q (m3/s)\n" + rows)
    assert read_record(path, area_km2=86.4).discharge[0] == pytest.approx(1)
    for area in (1, 1e8):
        with pytest.warns(UserWarning, match="--area-km2"):
            read_record(path, area_km2=area)


REFUSED = {
    "ambiguous date": (
        with_dates("01/01/2012", "02/01/2012", "03/01/2012"),
        {},
        r"line 3: '02/01/2012' is ambiguous.*date_order= \(--date-order\)",
    ),
    "wrong order": (with_dates("30/12/2012", "31/12/2012", "1/1/2013"), {"date_order": "mdy"}, "line 2.*mdy"),
    "no such day": (PLAIN + "2013-02-30,1,1,1\n", {}, "line 5: '2013-02-30' is not a day"),
    "day number": (with_dates(41273, 41274, 41275), {}, "line 2: '41273'.*date format"),
    "undated row": (PLAIN.replace("2012-12-31", ""), {}, "line 3: '' is not a date"),
    "repeated date": (PLAIN + "\n2012-12-31,1,1,1\n", {}, "line 6: .*'2012-12-31' repeats line 3"),
    "skipped day": (PLAIN + "2013-01-03,1,1,1\n", {}, "line 5: .*gap between 2013-01-01 and 2013-01-03"),
    "hole in forcing": (
        PLAIN.replace("0.75", "-999"),
        {},
        r"line 3: potential evaporation is missing \('-999'\)",
    ),
    "no forcing": (HEADER + "2012-12-30,,1,1\n", {}, "no day has both"),
    "negative rain": (
        "Title\n\n" + PLAIN.replace("12.5", "-1.5"),
        {},
        "line 5: precipitation '-1.5'.*negative",
    ),
    "negative flow": (PLAIN.replace("1.25", "-9"), {}, "line 2: discharge '-9'.*negative"),
    "positive code": (PLAIN.replace("12.5", "9999"), {}, "line 3: precipitation '9999'.*over the limit"),
    "not a number": (PLAIN.replace("12.5", "12.5x"), {}, "line 3: '12.5x' under 'precip' is not a number"),
    "infinity": (PLAIN.replace("12.5", "inf"), {}, "line 3: 'inf'"),
    "thousands": (with_discharge("1", "1,234"), {}, "line 3: '1,234' is ambiguous.*--decimal"),
    "unquoted commas": (PLAIN.replace("1.25", "1,25"), {}, "line 2: .*5 cells under 4.*semicolons"),
    "open quotation": (
        HEADER.replace("\n", ",note\n") + ROWS.replace("1.25", '1.25,"checked'),
        {},
        "line 2: the quotation",
    ),
    "two candidates": ("date,P,PET,Q (mm),rain\n" + ROWS, {}, "'P', 'rain'.*--precip-column"),
    "unknown headings": ("date,a,b,c\n" + ROWS, {}, "line 1: .*'a', 'b', 'c'.*--precip-column"),
    "misnamed column": (PLAIN, {"pet_column": "evap"}, "no column 'evap'.*--pet-column"),
    "column used twice": (PLAIN, {"pet_column": "precip"}, "cannot be both"),
    "no discharge": ("date,P,PET\n2012-12-30,1,1\n", {}, "--discharge-file"),
    "two units": (PLAIN, {"discharge_unit": "cfs"}, "is in mm/day, but.*says ft3/s"),
    "no header": (ROWS, {}, "line 1: found no rows of data under a header"),
    "only a header": (HEADER, {}, "found no rows of data"),
    "broken MOPEX": ("1948 1 1 1 1 1 1 1\n1948 1 2 1 1\n", {}, "line 2: .*not a MOPEX row"),
    "empty": ("\n", {}, "is empty"),
    "workbook": (b"PK\x03\x04", {}, "workbook.*CSV"),
    "binary": (bytes(range(256)) * 20, {}, "not text"),
    "wrong encoding": (PLAIN.encode() + b"\xff", {"encoding": "utf-8"}, "line 5.*--encoding"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals_name_the_file_the_line_and_the_fix(write, case):
    content, options, message = REFUSED[case]
    with pytest.raises(ValueError, match=rf"basin\.csv.*{message}"):
        read_record(write(content), **options)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("area_km2", 0),
        ("area_km2", np.nan),
        ("discharge_unit", "gallons"),
        ("date_order", "ymd"),
        ("decimal", ";"),
        ("encoding", "nonsense"),
    ],
)
def test_bad_options(write, name, value):
    with pytest.raises(ValueError, match=f"--{name.replace('_', '-')}.*must be"):
        read_record(write(PLAIN), **{name: value})


def test_missing_and_oversized_files(tmp_path):
    path = tmp_path / "basin.csv"
    with pytest.raises(ValueError, match=r"basin\.csv: No such file"):
        read_record(path)
    with path.open("wb") as file:
        file.truncate(text.MAX_MEGABYTES * 10**6 + 1)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        read_record(path)
