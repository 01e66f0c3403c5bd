"""A control file's layout: its sections, its PEST++ options, and its tables, inline or in external files."""

import csv
import dataclasses
import re
from pathlib import Path

from .text import as_number, existing, listed, number, text_lines, without_comment, words

Line = tuple[str, str]
_OPTION = re.compile(r"([\w.]+)\s*\(([^)]*)\)")
ALIASES = {
    "parameter_covariance": "parcov",
    "parcov_filename": "parcov",
    "observation_covariance": "obscov",
    "obscov_filename": "obscov",
    "predictions": "forecasts",
    "ies_parameter_ensemble": "ies_par_en",
    "da_parameter_ensemble": "ies_par_en",
    "da_par_en": "ies_par_en",
    "ies_observation_ensemble": "ies_obs_en",
    "ies_restart_parameter_ensemble": "ies_restart_par_en",
    "ies_restart_observation_ensemble": "ies_restart_obs_en",
    "ies_weight_ensemble": "ies_weights_ensemble",
    "ies_weight_en": "ies_weights_ensemble",
    "ies_weights_en": "ies_weights_ensemble",
    "ies_reg_fac": "ies_reg_factor",
}
_COLUMN_ALIASES = {
    "parameter data": {
        "name": "parnme",
        "transform": "partrans",
        "value": "parval1",
        "lower_bound": "parlbnd",
        "upper_bound": "parubnd",
    },
    "observation data": {"name": "obsnme", "value": "obsval", "group": "obgnme"},
}
_SECTION_ALIASES = {"model inputoutput": "model input/output"}
# What R, pandas, spreadsheets and databases write for no number. As a name, each is still a name.
_NO_NUMBER = ("na", "nan", "n/a", "#n/a", "<na>", "null", "none", "-")


@dataclasses.dataclass(frozen=True)
class Row:
    """The cells that are not empty, by column."""

    place: str
    cells: dict[str, str]

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise ValueError(f"{self.place}: {column.upper()} is missing. Fill it in.")
        return self.cells[column]

    def name(self, column: str) -> str:
        return self.text(column).lower()

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and self.cells.get(column, "na").lower() in _NO_NUMBER:
            return default
        return number(self.text(column), column.upper(), self.place)

    def optional_number(self, column: str) -> float:
        """NaN if there is none."""
        return self.number(column, float("nan"))


def as_flag(value: str) -> bool | None:
    """None if it is neither true nor false."""
    if value.lstrip("+-").isdecimal():
        return bool(int(value))
    return {"true": True, "t": True, "false": False, "f": False}.get(value.lower().strip("."))


class Sections:
    """`repeated` lists the options with two values, and `filled_columns` those of the tables that were read."""

    def __init__(self, path: Path):
        self.path = path
        self.options: dict[str, str] = {}
        self.repeated: list[str] = []
        self.filled_columns: dict[str, set[str]] = {}
        self.inline: dict[str, list[Line]] = {}
        self._external: dict[str, list[Line]] = {}
        lines = [(place, line) for place, whole in text_lines(path) if (line := without_comment(whole))]
        if not lines or words(lines[0][1].lower())[0] != "pcf":
            raise ValueError(f"{path} is not a PEST control file: its first line must be pcf.")
        keywords: list[Line] = []
        section: list[Line] = []
        for place, line in lines[1:]:
            if line.startswith("++"):
                self._read_options(place, without_comment(line[2:]).strip())
            elif line.startswith("*"):
                title = " ".join(line[1:].lower().split())
                store = self._external if title.endswith(" external") else self.inline
                title = title.removesuffix(" external")
                is_keywords = title == "control data keyword"
                section = keywords if is_keywords else store.setdefault(_SECTION_ALIASES.get(title, title), [])
            else:
                section.append((place, line))
        for _, line in keywords:
            key, *value = line.split(None, 1)
            self._set_option(key, "".join(value))

    def _read_options(self, place: str, line: str) -> None:
        if _OPTION.sub("", line).strip(" \t,+"):
            raise ValueError(f"{place}: cannot read ++{line}. Write each option as ++name(value).")
        for key, value in _OPTION.findall(line):
            self._set_option(key, value)

    def _set_option(self, key: str, value: str) -> None:
        if value := value.strip().strip("\"'"):
            option = ALIASES.get(key.lower(), key.lower())
            if self.options.get(option, value) != value and option not in self.repeated:
                self.repeated.append(option)
            self.options[option] = value

    @property
    def titles(self) -> list[str]:
        return list(self.inline | self._external)

    def is_on(self, option: str, default: bool = False) -> bool:
        if (flag := as_flag(self.options.get(option, str(default)))) is None:
            raise ValueError(f"{self.path.name}: {option} is {self.options[option]!r}. Give true or false.")
        return flag

    def rows(self, title: str, columns: str) -> list[Row]:
        """`columns` names the words of an inline row."""
        lines = self.inline.get(title, [])
        inline = [Row(place, dict(zip(columns.split(), words(line), strict=False))) for place, line in lines]
        return inline + self.external_rows(title, columns.split()[0])

    def external_rows(self, title: str, key_column: str) -> list[Row]:
        rows = []
        for place, line in self._external.get(title, []):
            name, *rest = words(line)
            settings = dict(zip(map(str.lower, rest[::2]), rest[1::2], strict=False))
            if "missing_value" in settings:
                settings["missing_values"] = settings.pop("missing_value")
            if len(rest) % 2 or settings.keys() - {"sep", "missing_values"}:
                raise ValueError(f"{place}: a file's name may be followed only by sep X and missing_values X.")
            path = existing(self.path.parent, name, place)
            rows += _table(path, settings, _COLUMN_ALIASES.get(title, {}), key_column)
        self.filled_columns[title] = set().union(*(row.cells for row in rows))
        return rows


def _table(path: Path, settings: dict[str, str], aliases: dict[str, str], key_column: str) -> list[Row]:
    lines = [(place, line) for place, line in text_lines(path) if not line.startswith("#")]
    if not lines:
        return []
    # A spreadsheet may have saved it with semicolons or tabs.
    separator = settings.get("sep") or max(",;\t", key=lines[0][1].count)
    if len(separator) > 1:
        raise ValueError(f"{path.name} has sep {separator}. Give one character, or w for white space.")

    def cells(line: str) -> list[str]:
        found = words(line) if separator.lower() == "w" else next(csv.reader([line], delimiter=separator))
        return [cell.strip() for cell in found]

    header = [aliases.get(cell.lower(), cell.lower()) for cell in cells(lines[0][1])]
    if key_column not in header:
        raise ValueError(f"{lines[0][0]}: the first row must name the columns, {key_column} among them.")
    if twice := {column for column in header if column and header.count(column) > 1}:
        raise ValueError(f"{lines[0][0]}: more than one column stands for {listed(sorted(twice))}. Keep one.")
    mark, rows = settings.get("missing_values", "").lower(), []
    code = as_number(mark)

    def is_missing(cell: str) -> bool:
        """A spreadsheet may have saved -999 as -999.0."""
        return cell.lower() in ("", mark) or (code is not None and as_number(cell) == code)

    for place, line in lines[1:]:
        values = cells(line)
        if any(values[len(header) :]):
            raise ValueError(f"{place} has {len(values)} cells, under {len(header)} headings. Is a comma out of place?")
        if kept := {key: value for key, value in zip(header, values, strict=False) if not is_missing(value)}:
            rows.append(Row(place, kept))
    return rows
