import csv
import datetime
import io
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kzs_models._records import read_record

QUICK_AND_SEEDED = settings(max_examples=120, derandomize=True, deadline=None, database=None)

DATE_ORDERS = {"%Y-%m-%d": None, "%Y%m%d": None, "%d.%m.%Y": None, "%d/%m/%Y": "dmy", "%m/%d/%Y": "mdy"}
# On 86.4 km2.
MM_PER_DAY = {"mm/day": 1, "m³/s": 1, "L/s": 0.001, "ft³/s": 0.028316846592}

depths = st.integers(0, 99_999).map(lambda thousandths: thousandths / 1000)
later_days = st.lists(st.tuples(depths, depths, depths | st.just(np.nan)), max_size=8)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("records") / "basin.csv"


@pytest.mark.filterwarnings("ignore:.*looks like a code")
@QUICK_AND_SEEDED
@given(st.data())
def test_a_saved_record_reads_back(path, data):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    start = data.draw(st.dates(datetime.date(1850, 1, 1), datetime.date(2100, 1, 1)))
    values = [data.draw(st.tuples(depths, depths, depths)), *data.draw(later_days)]
    dates = [start + datetime.timedelta(day) for day in range(len(values))]
    date_form, unit, decimal = one_of(*DATE_ORDERS), one_of(*MM_PER_DAY), one_of(".", ",")
    missing, letter_case = one_of("", "nan", "-999"), one_of(str, str.upper, str.lower)

    rows = [[letter_case(heading) for heading in ("Date", "Rain (mm)", "PET", f"Discharge [{unit}]", "Note")]]
    for date, day in zip(dates, values, strict=True):
        numbers = [missing if np.isnan(value) else str(value).replace(".", decimal) for value in day]
        rows.append([date.strftime(date_form), *numbers, one_of("", 'a "wet"; cold, day', "two\nlines")])
    order = data.draw(st.permutations(range(5)))
    rows = [[row[column] for column in order] for row in rows]
    rows.insert(data.draw(st.integers(0, len(rows))), one_of([], [""] * 5))
    rows.insert(0, one_of([], ["Rivière du Nord, daily rain"], ["Exported", "2024-01-01", "", "", ""]))

    saved = io.StringIO()
    quoting = one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    csv.writer(saved, delimiter=one_of(",", ";", "\t"), quoting=quoting).writerows(rows)
    path.write_bytes(saved.getvalue().encode(one_of("utf-8", "utf-8-sig", "utf-16", "cp1252")))

    record = read_record(path, area_km2=86.4, date_order=DATE_ORDERS[date_form], decimal=decimal)
    assert record.dates.tolist() == dates
    np.testing.assert_allclose(np.column_stack(record[1:]), np.multiply(values, [1, 1, MM_PER_DAY[unit]]))


@QUICK_AND_SEEDED
@given(st.integers(0, 80), st.integers(0, 6), st.text(',;"\n\t #-.e019a\0é', max_size=4))
def test_a_damaged_file_gives_a_sound_record_or_a_message(path, position, removed, inserted):
    content = "date,P,PET,Q (mm)\n2012-12-30,0,0.5,1.25\n2012-12-31,12.5,0.75,\n2013-01-01,3,1,2\n"
    path.write_text(content[:position] + inserted + content[position + removed :], encoding="utf-8")
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            record = read_record(path)
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert (np.diff(record.dates) == np.timedelta64(1, "D")).all()
        assert (record.precip >= 0).all()
        assert (record.pet >= 0).all()
