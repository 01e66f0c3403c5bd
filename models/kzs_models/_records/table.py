"""Cells of text that remember where in their file they came from."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Every row has one cell for each heading."""

    path: Path
    header: Row
    rows: list[Row]
    delimiter: str
    # For a file with no header, the published layout that its headings were taken from.
    layout: str | None = None
    # The decimal mark, if the file shows it outside its rows.
    decimal: str | None = None
    # A workbook's numbers have no decimal mark, so they say nothing of the mark in its text.
    is_sheet: bool = False

    @property
    def headings(self) -> list[str]:
        return self.header.cells

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]

    def error(self, row: int, problem: str) -> ValueError:
        return error_at(self.path, self.rows[row].line, problem)

    def header_error(self, problem: str) -> ValueError:
        return error_at(self.path, self.header.line, problem)

    def warn(self, row: int, finding: str) -> None:
        warnings.warn(f"{self.path}, line {self.rows[row].line}: {finding}", stacklevel=2)

    def warn_of_header(self, finding: str) -> None:
        warnings.warn(f"{self.path}, line {self.header.line}: {finding}", stacklevel=2)


def error_at(path: Path, line: int, problem: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {problem}")


def quoted(text: str, limit: int = 80) -> str:
    return repr(text if len(text) <= limit else text[:limit] + "...")
