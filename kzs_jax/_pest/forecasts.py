"""Which observations are reported as forecasts."""

import os
import re

from .observations import Observation
from .sections import Sections
from .text import listed, located, names_in, text_lines

_MATRIX_HEADER = re.compile(r"\d+\s+\d+\s+-?\d")


def read_forecasts(sections: Sections, observations: list[Observation]) -> tuple[list[str], list[str]]:
    """Those that the option names, itself or through files, or else all of zero weight. With notes on any left out."""
    known, names, notes = {each.name for each in observations}, [], []
    for entry in sections.options.get("forecasts", "").split(","):
        entry = entry.strip().strip("\"'")
        if entry.lower() in known or not os.path.isfile(path := located(sections.path.parent, entry)):
            names += entry.lower().split()
        elif any(_MATRIX_HEADER.fullmatch(line) for _, line in text_lines(path)[:1]):
            notes.append(
                f"The forecast {entry} is left out: it is a vector of sensitivities, for linear analysis. "
                "Have the model write that forecast, as an observation of zero weight."
            )
        else:
            names += names_in(path)
    if unknown := [name for name in names if name not in known]:
        notes.append(f"The forecasts option has {listed(unknown)}, for which there is no observation or file.")
    named = list(dict.fromkeys(name for name in names if name in known))
    return named or [each.name for each in observations if not each.is_fitted], notes
