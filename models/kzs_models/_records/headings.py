"""What a column holds, judged by its heading."""

import re
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache

from .units import CUBIC_FEET_PER_SECOND, Unit, bare_volume, has_other_dimension, has_unknown_unit, split_unit, words_of


class Match(Enum):
    """How a heading bears on a quantity. There is no ranking: a short heading is no likelier than a full one."""

    UNRELATED = auto()
    # Names the quantity, but as something else: its flag, its maximum, a simulation of it.
    RULED_OUT = auto()
    # Too vague to be read unasked, but enough to cast doubt on another column.
    POSSIBLE = auto()
    CLEAR = auto()


# For each quantity: words that name it wherever they stand, and abbreviations that do so only on their own.
_NAMES = {
    "date": ("date[sr]?|datetime|timestamp|datum|fecha|yyyymmdd", "time|day|tag|jour|data|dv dt|yyyy mm dd"),
    "year": ("year", "yr|yyyy|yy|y|jahr|annee|ano"),
    "month": ("month", "mnth|mon|mo|mm|m|monat|mois|mes"),
    "day": ("day", "dy|dd|d|tag|jour|dia"),
    "precip": (
        "precip[a-z]*|prcp|rain|rainfall|niederschlag|regen|pluie|lluvia|chuva|pioggia|neerslag",
        "p|pr|prec|pcp|ppt|rr|tp|ptot|pobs",
    ),
    "pet": (
        "pet|etp|et0|eto|epot|etpot|etref|pevap|potevap[a-z]*|evap[a-z]*|verdunstung|"
        "turc|penman|hargreaves|oudin|makkink|hamon|priestley|thornthwaite",
        "e|ep|e0|pe|et|pev",
    ),
    "discharge": (
        "discharge|streamflow|flow|runoff|qobs|abfluss|durchfluss|debit|caudal|vazao|portata|afvoer",
        "q|qo|qmm",
    ),
}
_CALENDAR_PARTS = ("year", "month", "day")
_FILLER = re.compile(
    "obs|observed|measured|gauged?|daily|mean|avg|average|total|sum|potential|pot|reference|ref|in|of|at|stream|river"
)
_ABOUT_THE_QUANTITY = "cd|q?codes?|flags?|qc|qa|qual|quality|qualifiers?|grade|status|symbol|notes?|remarks?|comments?"
_ANOTHER_STATISTIC = (
    "max|maximum|min|minimum|peak|median|sd|std|stde?v|variance|err|error|uncertainty|percentile|quantile|"
    "cum|cumul|cumulative|anomaly|normal|climatology|ratio|fraction|frac|coefficient|probability|log|log10|ln|"
    r"bound|residuals?|lag(ged)?\d*|antecedent|ytd|yesterday|moving|rolling|running"
)
# A span of time other than the row's own day, in a heading's words joined by spaces.
_ANOTHER_PERIOD = re.compile(r"\b(([2-9]|[1-9]\d{1,2}) ?(d|days?)|(previous|prev|next) day|to date|long ?term|days)\b")
_SIMULATED = (
    "sim|simul[a-z]*|mod|model|modell?ed|modelliert|calc|calculated|computed|pred|predicted|fitted|forecast|fcst"
)
_ANOTHER_QUANTITY = "pressure|vapou?r|temp|temperature|humidity|deficit"
# "Rain source" is about the rain, but "PET temperature method" is PET.
_CASTS_DOUBT = f"{_ANOTHER_QUANTITY}|source|type|units?|count|id|index|acc|accum|accumulated|snow|surface"
_RULES_OUT = {
    "date": "modified|updated|entered|created|exported",
    "precip": (
        f"{_SIMULATED}|atm|air|baro|intensity|duration|period|hours|effective|net|excess|solid|convective|precipitable"
    ),
    # Potential evaporation always comes from a model, so that rules nothing out.
    "pet": "actual|act|aet|eta|real|reelle?|aktuelle?|reale|tatsachliche|interception|canopy|soil|eddy",
    "discharge": (
        f"{_SIMULATED}|base|baseflow|quick|inter|overland|subsurface|groundwater|sediment|"
        "velocity|speed|stage|level|height|direction|reanalysis"
    ),
}
# Evaporation is the potential one for certain only with one of these words.
_POTENTIAL = (
    "pot[a-z]*|p?et[0op]|pet[a-z]*|e[0p]|epot|etpot|etref|pe|pev(ap)?|ref[a-z]*|pan|fao\\d*|"
    "turc|penman|hargreaves|oudin|makkink|hamon|priestley|thornthwaite"
)
# Without one, these mark what did evaporate: the total of a land model's parts, as in ERA5 and LamaH, or a product's.
_EVAPORATED = f"tot|total[a-z]*|gesamt[a-z]*|{_SIMULATED}|gleam|modis|mod16[a-z0-9]*|ssebop|era5[a-z]*|gldas"
# Stems that still suggest the quantity inside a longer word, as in Gebietsniederschlag, dailyrain or PETpm.
_STEMS = {
    "precip": "precip|^prec(tot|cor)|prcp|(?<![dgt])(?<!ter)rain|niederschlag|neerslag",
    "pet": "evap|verdunstung|^pet|^(ref|pot)et|^et[cr]$|^potential$|^fao",
    "discharge": "discharge|flow|runoff|abfluss|durchfluss|afvoer",
}
# An abbreviation run together with a qualifier or a number, as in Qsim, Pcorr or Q2.
_SUFFIX = r"(\d+|obs|sim|mod|corr|tot|pot|mean|avg|gauge)"
# Parameter 00060 is discharge in ft3/s and statistic 00003 is the daily mean. Older files say dv_va.
_USGS_DISCHARGE = re.compile(r"(.*_)?00060_(00003|mean)|dv_va", re.IGNORECASE)


def matching(quantity: str, headings: Sequence[str], *matches: Match) -> list[int]:
    return [index for index, heading in enumerate(headings) if _match(quantity, heading) in matches]


def candidates(quantity: str, headings: Sequence[str]) -> list[int]:
    """The columns that could be `quantity`, if one clearly is. More than one means that the headings cannot tell."""
    clear = matching(quantity, headings, Match.CLEAR)
    taken = {index for other in _NAMES for index in matching(other, headings, Match.CLEAR)}
    possible = [index for index in matching(quantity, headings, Match.POSSIBLE) if index not in taken]
    return sorted(clear + possible) if clear else []


def named(name: str, headings: Sequence[str]) -> list[int]:
    """The columns that the user means by `name`: its exact heading, else in any case, else less the unit."""
    words = words_of(name)
    for matches in (
        lambda heading: heading == name.strip(),
        lambda heading: words and words_of(heading) == words,
        lambda heading: words and split_unit(heading)[0] == words,
    ):
        if found := [index for index, heading in enumerate(headings) if matches(heading)]:
            return found
    return []


def stated_unit(heading: str) -> Unit | None:
    if _USGS_DISCHARGE.fullmatch(heading):
        return CUBIC_FEET_PER_SECOND
    return None if has_unknown_unit(heading) else split_unit(heading)[1]


def is_bare_value(heading: str) -> bool:
    """Agencies that serve one series in a file head it only as the value."""
    return split_unit(heading)[0] in (["value"], ["wert"], ["valeur"], ["valor"])


def is_actual_evaporation(heading: str) -> bool:
    words = _words(heading, is_date=False)
    return _has("et?|evap[a-z]*|[a-z]*verdunstung", words) and _has(_EVAPORATED, words) and not _has(_POTENTIAL, words)


def may_be_actual_evaporation(heading: str) -> bool:
    """Plain evaporation is by custom a pan's or a formula's, but evapotranspiration is as often the actual one."""
    words = _words(heading, is_date=False)
    return _has("et|evapotransp[a-z]*", words) and not _has(_POTENTIAL, words)


@lru_cache(maxsize=4096)
def _match(quantity: str, heading: str) -> Match:
    is_gauged_flow = _USGS_DISCHARGE.fullmatch(heading) or (is_bare_value(heading) and _is_flow(heading))
    if quantity == "discharge" and is_gauged_flow:
        return Match.CLEAR
    names, abbreviations = _NAMES[quantity]
    either = f"{names}|{abbreviations}"
    # Brackets hold units and qualifiers, which are no part of the name.
    name = re.split(r"[(\[]", heading)[0]
    if quantity in _CALENDAR_PARTS:
        return Match.CLEAR if re.fullmatch(either, " ".join(words_of(name))) else Match.UNRELATED

    is_date = quantity == "date"
    name_words, words = (_words(text, is_date) for text in (name, heading))
    spelled_out = _has(names, name_words)
    # An abbreviation can stand for much else, as in P (kW), so its brackets must hold nothing unexplained either.
    # A unit that is refused or questioned later gives a more exact message there.
    judged_by_unit = _is_flow(heading) or has_unknown_unit(heading) or bare_volume(heading)
    judged = name_words if is_date or judged_by_unit else words
    if spelled_out or re.fullmatch(either, " ".join(word for word in judged if not _FILLER.fullmatch(word))):
        match = Match.CLEAR
    elif not is_date and _suggests(quantity, heading, words):
        match = Match.POSSIBLE
    else:
        return Match.UNRELATED

    qualifiers = f"{_ABOUT_THE_QUANTITY}|{_ANOTHER_STATISTIC}|{_RULES_OUT[quantity]}"
    # A qualifier may be run together with the name, on either side.
    if _has(f"({either})?({qualifiers})|({qualifiers})({names})", words) or _ANOTHER_PERIOD.search(" ".join(words)):
        return Match.RULED_OUT
    if quantity == "pet" and is_actual_evaporation(heading):
        return Match.RULED_OUT
    # P in hPa is a pressure, but PET in W/m2 is still PET, in a unit that is refused later.
    if not spelled_out and (has_other_dimension(heading) or _has(_ANOTHER_QUANTITY, words)):
        return Match.RULED_OUT
    return Match.POSSIBLE if _has(_CASTS_DOUBT, name_words) else match


def _words(text: str, is_date: bool) -> list[str]:
    # "Quality controlled" describes the values, where "quality" alone heads their flags.
    text = re.sub(r"(?i)quality[-_ ](controlled|checked|assured)", " ", text)
    if is_date:
        return words_of(text)
    # RainMax and ObsFlow are two words each.
    return split_unit(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2}|PET)", " ", text))[0]


def _has(pattern: str, words: list[str]) -> bool:
    return any(re.fullmatch(pattern, word) for word in words)


def _suggests(quantity: str, heading: str, words: list[str]) -> bool:
    """Whether a heading that does not clearly name `quantity` could still be it."""
    names, abbreviations = _NAMES[quantity]
    if _has(f"({names}|{abbreviations}){_SUFFIX}?", words) or any(re.search(_STEMS[quantity], word) for word in words):
        return True
    if quantity != "discharge" or stated_unit(heading) is None:
        return False
    # A flow needs no name, as in `Gauge 12 (m3/s)`. A depth needs a hint, as in `Qnat (mm)` or `Observed (mm)`.
    return _is_flow(heading) or _has("q[a-z]+", words) or words in (["obs"], ["observed"], ["gauged"])


def _is_flow(heading: str) -> bool:
    unit = stated_unit(heading)
    return unit is not None and unit.is_flow
