"""The sheets of an .xlsx workbook, as tab-separated text with one line for each row."""

import datetime
import io
import re
import warnings
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from .numbers import marks_shown_by
from .text import MAX_MEGABYTES

# A sheet's XML takes several times the room of the same cells as text.
_MOST_UNPACKED, _MOST_CELLS = 4 * MAX_MEGABYTES * 10**6, 10**7
# A number such as 1.234, which in text could also be over a thousand.
_LIKE_THOUSANDS = re.compile(r"-?\d{1,3}\.\d{3}")
_TOO_LARGE = "is too large for a record. Keep one basin, and one row for each day."


class Sheet(NamedTuple):
    text: str
    is_visible: bool
    decimal: str | None
    """The mark, if the numbers that are stored as text show it."""


class _TooLarge(Exception):
    pass


def is_workbook(raw: bytes) -> bool:
    try:
        return raw.startswith(b"PK") and "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(raw)).namelist()
    except zipfile.BadZipFile:
        return False


def read_sheets(path: Path, raw: bytes) -> dict[str, Sheet]:
    try:
        import openpyxl
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{path} is a workbook. Reading it needs {error.name}, which comes with the 'excel' extra. "
            'In the checkout, run: pip install ".[excel]". Or save the sheet as CSV.'
        ) from error

    def opened(data_only: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only, keep_links=False))

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > _MOST_UNPACKED:
            raise _TooLarge
        # openpyxl warns of styles and extensions that it would lose on saving.
        with warnings.catch_warnings(action="ignore"), opened(True) as values, opened(False) as formulas:
            return {sheet.title: _sheet(sheet, formulas[sheet.title]) for sheet in values.worksheets}
    except _TooLarge:
        raise ValueError(f"{path} {_TOO_LARGE}") from None
    except Exception as error:  # A damaged file can fail in the zip, the XML or any of openpyxl's readers.
        raise ValueError(f"{path} is a damaged workbook ({error}). Save it again, or save the sheet as CSV.") from error


def _sheet(values: Any, formulas: Any) -> Sheet:
    # Some programs state a wrong size, at which openpyxl would cut the sheet off.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows, count = [], 0
    texts: set[str] = set()
    for computed, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        if (count := count + len(computed) + 1) > _MOST_CELLS:
            raise _TooLarge
        cells = list(map(_cell, computed, written))
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        texts.update(cell.value.strip() for cell in computed if isinstance(cell.value, str))
    marks = marks_shown_by(texts)
    return Sheet(_text(rows), values.sheet_state == "visible", marks.pop() if len(marks) == 1 else None)


def _text(rows: list[list[str]]) -> str:
    """As wide in every row, so that a note beside the table is a column like any other."""
    width = max(map(len, rows), default=0)
    if width * sum(map(bool, rows)) > _MOST_CELLS:
        raise _TooLarge
    return "\n".join("\t".join(row + [""] * (width - len(row))) if row else "" for row in rows)


def _cell(computed: Any, written: Any) -> str:
    value = computed.value
    if value is None:
        # A formula whose result is empty text has a type. One that a script wrote has no result at all.
        is_pending = written.data_type == "f" and computed.data_type == "n"
        return "formula never calculated: open and save the workbook" * is_pending
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" * bool(_LIKE_THOUSANDS.fullmatch(text))
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if text.startswith('"') else text
