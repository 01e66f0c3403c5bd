"""Choosing the columns to read, or saying how the user can."""

import re

from .dates import looks_like_date
from .headings import Match, candidates, is_actual_evaporation, matching, may_be_actual_evaporation, named
from .options import option
from .table import Table, quoted
from .units import words_of

LABELS = {"date": "date", "precip": "precipitation", "pet": "potential evaporation", "discharge": "discharge"}

_HEADINGS_SHOWN = 30
_RAIN_ALONE = re.compile(r"\b(rain|rainfall|liquid|regen|pluie)\b")
_SNOWFALL = re.compile(r"\b(snow ?fall|solid|schneefall)\b|^(snow|neige)( mm.*)?$")


def value_column(table: Table, quantity: str, name: str | None) -> int:
    found = candidates(quantity, table.headings) if name is None else named(name, table.headings)
    column = _only(table, quantity, name, found)
    if quantity == "precip" and name is None:
        _warn_of_snow_left_out(table, column)
    if quantity == "pet" and name is None and may_be_actual_evaporation(table.headings[column]):
        table.warn_of_header(
            f"took {quoted(table.headings[column])} as potential evaporation. If it is, say so with "
            f"{option('pet_column')}. If it is the actual one, give the potential with {option('pet_file')}."
        )
    return column


def date_columns(table: Table, name: str | None) -> list[int]:
    """One column, or those of year, month and day."""
    if name is not None:
        return [value_column(table, "date", name)]
    headed = candidates("date", table.headings)
    dated = [index for index, cell in enumerate(table.rows[0].cells) if looks_like_date(cell)]
    if both := [index for index in headed if index in dated]:
        return [_only(table, "date", None, both)]
    parts = [candidates(part, table.headings) for part in ("year", "month", "day")]
    if all(len(found) == 1 for found in parts):
        return [found[0] for found in parts]
    return [_only(table, "date", None, dated or headed)]


def check_one_gauge(table: Table) -> None:
    """USGS serves several gauges in one file, and those whose dates do not overlap would pass for one."""
    for column in named("site_no", table.headings):
        gauges = table.column(column)
        for row, gauge in enumerate(gauges):
            if gauge != gauges[0]:
                problem = f"gauge {quoted(gauge)} follows {quoted(gauges[0])}. Keep one gauge in a file."
                raise table.error(row, problem)


def _warn_of_snow_left_out(table: Table, column: int) -> None:
    plain = [" ".join(words_of(heading)) for heading in table.headings]
    snow = [heading for heading, words in zip(table.headings, plain, strict=True) if _SNOWFALL.search(words)]
    if snow and _RAIN_ALONE.search(plain[column]):
        table.warn_of_header(
            f"took {quoted(table.headings[column])} as all the precipitation, without {_listed(snow)}. "
            f"If it leaves out snow, add a column of their sum and name it with {option('precip_column')}."
        )


def _only(table: Table, quantity: str, name: str | None, found: list[int]) -> int:
    if len(found) == 1:
        return found[0]
    flag = option(f"{quantity}_column")
    if found:
        rivals = [table.headings[index] for index in found]
        fix = f"Choose one with {flag}." if len(set(rivals)) == len(rivals) else "Rename or remove all but one."
        raise table.header_error(f"the {LABELS[quantity]} could be any of {_listed(rivals)}. {fix}")
    wanted = f"{LABELS[quantity]} column" if name is None else f"column {quoted(name)}"
    ruled_out = [table.headings[index] for index in matching(quantity, table.headings, Match.RULED_OUT)]
    why = f" The qualifier or unit rules out {_listed(ruled_out)}." if ruled_out and name is None else ""
    if quantity == "pet" and name is None and (actual := list(filter(is_actual_evaporation, ruled_out))):
        why += f" By its heading, {quoted(actual[0])} is actual evapotranspiration, and the model needs the potential."
    vague = [table.headings[index] for index in matching(quantity, table.headings, Match.POSSIBLE)]
    why += f" It may be {_listed(vague)}, but the heading leaves doubt." if vague and name is None else ""
    other_file = f", or give a file that has one with {option(quantity + '_file')}" * (quantity != "date")
    raise table.header_error(
        f"there is no {wanted} among {_listed(table.headings)}.{why} Name one with {flag}{other_file}."
    )


def _listed(headings: list[str]) -> str:
    # Whole, because the user copies one into an option.
    shown = (quoted(heading, limit=300) for heading in headings[:_HEADINGS_SHOWN])
    return ", ".join(shown) + ", ..." * (len(headings) > _HEADINGS_SHOWN)
