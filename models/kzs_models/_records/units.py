"""Units, as people write them in headings."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

DISCHARGE_UNITS = "mm/day, mm/h, m3/s, m3/day, ML/day, L/s, L/s/km2 or ft3/s"


class Unit(NamedTuple):
    name: str
    # To mm/day. For a flow, this is the depth over one square kilometre.
    factor: float
    is_flow: bool = False


_METRE = "met(er|re)s?"
_LITRE = "lit(er|re)s?"
# Each pattern matches a part's words run together. A depth's size is in mm, and a volume's in m3.
_DEPTHS = {
    "mm": (f"mm|milli{_METRE}|kgm2|lm2", 1.0),
    "cm": (f"cm|centi{_METRE}", 10.0),
    "m": (f"m|{_METRE}", 1000.0),
    "in": ("in|ins|inch|inches|pouces?|pulgadas?|zoll", 25.4),
}
_VOLUMES = {
    "m3": (f"m3|cbm|cubic{_METRE}", 1.0),
    "L": (f"l|{_LITRE}", 1e-3),
    # No river is gauged in millilitres, so the letters' case does not matter.
    "ML": (f"ml|mega{_LITRE}", 1e3),
    "ft3": ("ft3|cuft|cubicf(ee|oo)t", 0.3048**3),
}
# With how many of them make a day.
_TIMES = {
    "day": ("d|days?|j|jour|tag|dia|24h|timestep", 1),
    "h": ("h|hr|hour", 24),
    "min": ("minute", 1440),
    "s": ("s|se[ck]|second", 86_400),
}
_M3_PER_MM_ON_KM2 = 1000


def _rates() -> dict[str, tuple[str, Unit]]:
    """Each amount over each time, with its pattern, by name."""
    rates = []
    for time, (per, in_a_day) in _TIMES.items():
        for name, (amount, mm) in _DEPTHS.items():
            # Metres or centimetres a second are a speed.
            if name == "mm" or time in ("day", "h"):
                rates.append((f"({amount})({per})", Unit(f"{name}/{time}", mm * in_a_day)))
        for name, (amount, m3) in _VOLUMES.items():
            factor = m3 * in_a_day / _M3_PER_MM_ON_KM2
            rates.append((f"({amount})({per})", Unit(f"{name}/{time}", factor, is_flow=True)))
            rates.append((f"({amount})(({per})km2|km2({per}))", Unit(f"{name}/{time}/km2", factor)))
    return {unit.name: (pattern, unit) for pattern, unit in rates}


_RATES = _rates()
# A row is a day, so a bare amount is a day's. A bare m3 is not here, because people write it for m3/s too.
_SHORT_FORMS = {f"{name}/day": amount for name, (amount, _) in _DEPTHS.items()} | {
    "ML/day": _VOLUMES["ML"][0],
    "m3/s": "cms|cumecs?",
    "L/s": "lps",
    "ft3/s": "cfs|cusecs?",
}
_SPELLINGS = [
    (re.compile(f"{pattern}|{_SHORT_FORMS[name]}" if name in _SHORT_FORMS else pattern), unit)
    for name, (pattern, unit) in _RATES.items()
]
MM_PER_DAY, CUBIC_FEET_PER_SECOND = _RATES["mm/day"][1], _RATES["ft3/s"][1]

_LONGEST_SPELLING = 5
# These are also words, initials or abbreviations, so they are units only at the end of a heading.
_UNITS_ONLY_WHEN_LAST = {"in", "m", "md", "mh", "ind", "ld", "lh"}
# Beside a unit, these show that it was only part of another, such as mm/3h or 1000 m3/s.
_PART_OF_ANOTHER_UNIT = re.compile(r"s|sec|second|(?!24)\d*(h|hr|hour)|\d+min|mon|yr|ha|x?10(\d|00)?|1e\d?")
_NOT_CONVERTED = re.compile(
    r"minute|week(ly)?|month(ly)?|year(ly)?|annual|km2|mi2|m2|[dhkm]m3|kl|points|dam3|ft|feet|kg|gl|mcm|kcfs|cfsm|"
    r"gal|gallons?|gp[dm]|mgd|acre|acft|af|taf|tenths?|hundredths?|thousands?|millions?|0p0*1|"
    r"dm|[u\u03bc]m"
)
_BARE_VOLUME = re.compile("m3|ft3")
# Pressure, temperature, energy, concentration, shares, speed and duration.
_OTHER_DIMENSION = re.compile(r"[hk]pa|mb|mbar|millibars?|(mm|in)?hg|psi|deg[cfk]?|celsius|wm2|mj|[mu\u03bc]g|percent")
_OTHER_DIMENSION_IN_BRACKETS = re.compile(r"pa|bar|atm|k|c|h|hrs?|w m2|c?m s|(kg|g) kg")


def words_of(heading: str) -> list[str]:
    """Lower-case words without accents, punctuation or the exponents that stand for "per"."""
    text = unicodedata.normalize("NFKD", heading).replace("\u2212", "-")
    text = "".join(letter for letter in text if not unicodedata.combining(letter)).casefold()
    text = re.sub(r"\^|\*\*|['\u2019]s\b", "", text).replace("\u00b0", " deg").replace("%", " percent ")
    text = re.sub(r"(\sin\s)?(?<!\d)24[- ]?h(rs?|ours?)?(?![a-z])", " 24h ", text)
    # In brackets these are units wherever they stand.
    text = re.sub(r'[(\[](in|m|")\.?[)\]]', lambda match: " metre " if match[1] == "m" else " inch ", text)
    # Anywhere else, "min" is a minimum.
    text = re.sub(r"(/\s*|per[ _])min\b|min-1", " minute ", text)
    text = re.sub(r"\b[ay]-1(?!\d)", " year ", text)
    text = re.sub(r"(?<=[a-z])-1(?!\d)", " ", text).replace("m-2", "m2")
    # A factor such as 0.1 has to stay one word.
    text = re.sub(r"(?<!\d)(0[.,](0*1)|1/1(0+))(?!\d)", lambda m: f" 0p{m[2] or m[3][1:] + '1'} ", text)
    # airGR and its users write Qmm and Qls.
    text = re.sub(r"^(q|p|pet)(mm|ls|m3s?|cfs|cms)\b", r"\1 \2", text)
    return [word for word in re.findall(r"[^\W_]+", text) if word != "per"]


def bracketed(heading: str) -> list[str]:
    return re.findall(r"[(\[]([^)\]]*)", heading)


def unit_named(text: str) -> Unit | None:
    return _spelled(tuple(words_of(text)))


def split_unit(heading: str) -> tuple[list[str], Unit | None]:
    """A heading's other words, and the unit in it, if any."""
    before, unit, after = _around_unit(words_of(heading))
    return before + after, unit


def bare_volume(heading: str) -> str | None:
    """The m3 of `Q (m3)`, which leaves the time open."""
    return next(filter(_BARE_VOLUME.fullmatch, split_unit(heading)[0]), None)


def has_other_dimension(heading: str) -> bool:
    """Whether the unit measures something other than an amount of water."""
    return any(map(_OTHER_DIMENSION.fullmatch, words_of(heading))) or any(
        _OTHER_DIMENSION_IN_BRACKETS.fullmatch(" ".join(words_of(text))) for text in bracketed(heading)
    )


def has_unknown_unit(heading: str) -> bool:
    """Whether the heading states a unit that cannot be converted."""
    before, unit, after = _around_unit(words_of(heading))
    others = before + after
    if has_other_dimension(heading) or any(map(_NOT_CONVERTED.fullmatch, others)):
        return True
    if unit is None:
        is_ratio = any(re.fullmatch(r"\s*[^\W\d]\w{0,3}\s*/\s*\w{1,4}\s*", text) for text in bracketed(heading))
        return is_ratio or (bool(bare_volume(heading)) and any(map(_PART_OF_ANOTHER_UNIT.fullmatch, others)))
    divided_further = after and re.search(rf"\w(\s*/\s*|\sper\s){re.escape(after[0])}", heading, re.IGNORECASE)
    second_unit = _around_unit([word for word in others if word not in _UNITS_ONLY_WHEN_LAST])[1]
    return bool(divided_further or second_unit not in (None, unit) or any(map(_PART_OF_ANOTHER_UNIT.fullmatch, others)))


def _around_unit(words: list[str]) -> tuple[list[str], Unit | None, list[str]]:
    for length in range(min(_LONGEST_SPELLING, len(words)), 0, -1):
        for start in range(len(words) - length, -1, -1):
            spelling, after = tuple(words[start : start + length]), words[start + length :]
            unit = _spelled(spelling)
            if unit and not (after and length == 1 and spelling[0] in _UNITS_ONLY_WHEN_LAST):
                return words[:start], unit, after
    return words, None, []


@lru_cache(maxsize=4096)
def _spelled(words: tuple[str, ...]) -> Unit | None:
    # Run together, cm/s would pass for cms, and megajoules for metres a jour.
    if words in (("cm", "s"), ("mj",)):
        return None
    spelling = "".join(words)
    return next((unit for pattern, unit in _SPELLINGS if pattern.fullmatch(spelling)), None)
