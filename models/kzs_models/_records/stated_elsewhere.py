"""What a file states outside its headings: above the header, as GRDC does, or in a column of units."""

import dataclasses
import re

from .headings import Match, is_bare_value, matching, stated_unit
from .table import Row, Table, quoted
from .units import has_unknown_unit, unit_named, words_of

_UNIT_LABEL = r"(?:units?|einheit|unit[eé])(?:[ _](?:of[ _]measure(?:ment)?|name|symbol))?"
_UNIT_LINE = re.compile(rf"\W*{_UNIT_LABEL}\"?\s*[:=,;\t][\s\",;]*(.*?)[\s\",;]*", re.IGNORECASE)
_MISSING_CODE_LINE = re.compile(r"missing.*-99+\.\d", re.IGNORECASE)


def with_decimal_stated_above(table: Table, lines: list[str]) -> Table:
    """GRDC gives every flow three decimals, so only its code for a missing one, -999.000, shows the mark."""
    shown = any(map(_MISSING_CODE_LINE.search, lines[: table.header.line - 1]))
    return dataclasses.replace(table, decimal=".") if shown else table


def with_units_stated_elsewhere(table: Table, lines: list[str]) -> Table:
    """The table with such a unit added to each heading that states none and that it can belong to."""
    above = [match[1] for line in lines[: table.header.line - 1] if (match := _UNIT_LINE.fullmatch(line))]
    headings = list(table.headings)
    for text in filter(None, _from_columns(table) + above):
        for index in _columns_in(text, headings):
            if not (stated_unit(headings[index]) or has_unknown_unit(headings[index])):
                headings[index] += f" ({text})"
    return dataclasses.replace(table, header=Row(table.header.line, headings))


def _from_columns(table: Table) -> list[str]:
    texts = []
    for column, heading in enumerate(table.headings):
        if re.fullmatch(f"(discharge |flow |q )?{_UNIT_LABEL}", " ".join(words_of(heading))):
            cells = table.column(column)
            first = next(filter(None, cells), "")
            for row, cell in enumerate(cells):
                if cell and cell != first and unit_named(cell) != unit_named(first):
                    raise table.error(row, f"the unit {quoted(cell)} follows {quoted(first)}. Keep to one unit.")
            texts.append(first)
    return texts


def _columns_in(unit_text: str, headings: list[str]) -> list[int]:
    unit = unit_named(unit_text)
    if values := [index for index, heading in enumerate(headings) if is_bare_value(heading)]:
        return values if unit or has_unknown_unit(unit_text) else []
    # Metres are as likely to be the unit of the station's height.
    if unit is None or unit.name == "m/day":
        return []
    quantities = ["discharge"] if unit.is_flow else ["precip", "pet"]
    return [index for quantity in quantities for index in matching(quantity, headings, Match.CLEAR, Match.POSSIBLE)]
