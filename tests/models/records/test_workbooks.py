"""Records in .xlsx workbooks."""

import datetime
import io
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pytest

from kzs_models import read_record
from kzs_models._records import workbook

DAYS = [datetime.datetime(2012, 1, day) for day in (1, 2, 3)]
HEADER = ["Date", "Rain\n(mm)", "PET (mm)", "Q (mm)"]
ROWS = [[DAYS[0], 0, 0.5, 1.234], [DAYS[1], 12.5, 1e-5, None], [DAYS[2], "3,5", 0.6, 2]]
NOTES = [["Measured by", "the agency"]]


def book(hidden=(), **sheets):
    whole, file = openpyxl.Workbook(), io.BytesIO()
    whole.remove(whole.active)
    for name, rows in sheets.items():
        sheet = whole.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    whole.save(file)
    return file.getvalue()


def edited(content, pattern, replacement):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)))
    assert file.getvalue() != content
    return file.getvalue()


def with_discharge(value):
    return book(Data=[HEADER, *ROWS[:2], [*ROWS[2][:3], value]])


READ = {
    "plain": (book(Data=[HEADER, *ROWS]), {}),
    "title and margin": (book(Data=[["Basin"], [], *([None, *row] for row in [HEADER, *ROWS])]), {}),
    "note beside it": (book(Data=[HEADER, [*ROWS[0], None, '"checked'], *ROWS[1:]]), {}),
    "among other sheets": (book(["Old"], Notes=NOTES, Old=[HEADER, ROWS[0]], Empty=[], Data=[HEADER, *ROWS]), {}),
    "chosen sheet": (book(A=[HEADER, ROWS[0]], B=[HEADER, *ROWS]), {"sheet": "b"}),
    "discharge apart": (
        book(Weather=[row[:3] for row in [HEADER, *ROWS]], Gauge=[row[::3] for row in [HEADER, *ROWS]]),
        {"discharge_sheet": "Gauge"},
    ),
    "calculated formula": (edited(with_discharge("=1+1"), rb"</f><v ?/>|</f><v></v>", b"</f><v>2</v>"), {}),
    "wrong size": (edited(book(Data=[HEADER, *ROWS]), rb'ref="A1:D4"', b'ref="A1:B2"'), {}),
    "number as text": (book(Data=[HEADER, [*ROWS[0][:3], "1,234"], *ROWS[1:]]), {}),
    "decimal comma": (book(Data=[HEADER, *ROWS]), {"decimal": ","}),
}


@pytest.mark.parametrize("case", READ)
def test_workbook_is_read(write, case):
    content, options = READ[case]
    record = read_record(write(content, "basin.xlsx"), **options)
    np.testing.assert_array_equal(record.dates, np.array(DAYS, "datetime64[D]"))
    np.testing.assert_array_equal(record[1:], [[0, 12.5, 3.5], [0.5, 1e-5, 0.6], [1.234, np.nan, 2]])


REFUSED = {
    "two tables": (book(A=[HEADER, *ROWS], B=[HEADER, *ROWS]), {}, "several sheets.*--sheet.*'A', 'B'"),
    "no table": (book(A=NOTES, B=NOTES), {}, "no sheet with a table of precipitation"),
    "unknown sheet": (book(A=NOTES), {"sheet": "Data"}, "no sheet 'Data'.*'A'"),
    "empty": (book(A=[]), {}, "is empty"),
    "error cell": (with_discharge("#DIV/0!"), {}, r"\[Data\], line 4: '#DIV/0!'"),
    "pending formula": (with_discharge("=1+1"), {}, "line 4: .*never calculated"),
    "ambiguous text": (book(Data=[HEADER, *ROWS[:2], [DAYS[2], 1, 1, "1,234"]]), {}, "line 4: .*--decimal"),
    "broken XML": (edited(with_discharge(1), rb"</sheetData>", b""), {}, "damaged"),
    "cut short": (with_discharge(1)[:2000], {}, "damaged"),
    "text": (b"date,P,PET,Q (mm)\n2012-01-01,1,1,1\n", {"sheet": "A"}, "Leave out sheet="),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals_name_the_file_and_the_fix(write, case):
    content, options, message = REFUSED[case]
    with pytest.raises(ValueError, match=rf"basin\.xlsx.*{message}"):
        read_record(write(content, "basin.xlsx"), **options)


@pytest.mark.parametrize("limit", ["_MOST_UNPACKED", "_MOST_CELLS"])
def test_a_huge_workbook_is_refused(write, monkeypatch, limit):
    monkeypatch.setattr(workbook, limit, 10)
    with pytest.raises(ValueError, match="too large"):
        read_record(write(with_discharge(1), "basin.xlsx"))


def test_the_missing_extra_is_named(write, monkeypatch):
    path = write(with_discharge(1), "basin.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ModuleNotFoundError, match=r"pip install \"\.\[excel\]\""):
        read_record(path)
