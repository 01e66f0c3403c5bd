"""The unit of a column, from its heading and the options, which must agree."""

from typing import NamedTuple

from .headings import stated_unit
from .options import Options, option
from .table import Table, quoted
from .units import DISCHARGE_UNITS, MM_PER_DAY, Unit, bare_volume, has_unknown_unit, words_of


class Conversion(NamedTuple):
    to_mm_per_day: float
    # The unit and where it came from, for the user to check.
    description: str
    # What to look at if the depths are implausible.
    suspects: str


def conversion_of(table: Table, column: int, quantity: str, options: Options) -> Conversion:
    heading = table.headings[column]
    if quantity == "discharge":
        return _discharge(table, heading, options)
    stated = stated_unit(heading)
    unit = stated or MM_PER_DAY
    if unit.is_flow or has_unknown_unit(heading) or bare_volume(heading):
        raise table.header_error(
            f"the unit of {quoted(heading)} is not a depth per day. Convert the column and head it mm/day."
        )
    return Conversion(unit.factor, unit.name if stated else f"{unit.name} (assumed)", "the heading's unit")


def _discharge(table: Table, heading: str, options: Options) -> Conversion:
    stated = stated_unit(heading)
    unit = _discharge_unit(table, heading, stated, options.unit)
    name = unit.name if stated else f"{unit.name} (as given)"
    source = "the heading's unit" if stated else option("discharge_unit")
    if not unit.is_flow:
        return Conversion(unit.factor, name, source)
    if options.area_km2 is None:
        raise table.header_error(
            f"{quoted(heading)} is in {unit.name}. To convert it to mm/day, give the basin's area with "
            f"{option('area_km2')}."
        )
    return Conversion(
        unit.factor / options.area_km2, f"{name} over {options.area_km2:.10g} km2", f"{source} and {option('area_km2')}"
    )


def _discharge_unit(table: Table, heading: str, stated: Unit | None, given: Unit | None) -> Unit:
    flag = option("discharge_unit")
    if has_unknown_unit(heading):
        raise table.header_error(
            f"the unit of {quoted(heading)} is not one that can be converted, and {flag} cannot overrule it. "
            f"Convert the column to {DISCHARGE_UNITS}, and head it like 'discharge (mm/day)'."
        )
    if stated and given and stated != given:
        raise table.header_error(
            f"{quoted(heading)} is in {stated.name}, but {flag} says {given.name}. "
            "Leave the option out, or correct the heading."
        )
    if stated:
        return stated
    # CAMELS files have discharge_vol, a flow, beside discharge_spec, a depth.
    words, volume = set(words_of(heading)), bare_volume(heading)
    if volume:
        choices, fits = f"{volume}/s or {volume}/day", given and given.name.startswith(volume)
    elif words & {"vol", "volumetric"}:
        choices, fits = "a flow, such as m3/s", given and given.is_flow
    elif words & {"spec", "specific"}:
        choices, fits = "a depth, such as mm/day", given and not given.is_flow
    else:
        choices, fits = DISCHARGE_UNITS, True
    if given is None:
        # The values cannot settle it: for a basin of 86 km2, m3/s and mm/day are the same number.
        raise table.header_error(
            f"{quoted(heading)} states no known unit. Set {flag} to {choices}, or put the unit in the heading."
        )
    if not fits:
        raise table.header_error(f"{quoted(heading)} cannot be in {given.name}. Set {flag} to {choices}.")
    return given
