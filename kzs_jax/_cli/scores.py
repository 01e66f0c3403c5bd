"""How well a series is fitted, in each period."""

import math
from collections.abc import Mapping

from .._results.fits import Fit, Period
from .._results.summary import as_text


def _is_series(period: Period, fit: Fit) -> bool:
    times = period.case.times
    is_dated = any(c.values is not None and c.values.dtype.kind == "M" for c in fit.coordinates)
    return is_dated or (fit.name in times if isinstance(times, Mapping) else times is not None)


def _shown(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"


def report(periods: list[Period]) -> list[str]:
    scored = [(p.name, fit) for p in periods for fit in p.fits if len(periods) > 1 or _is_series(p, fit)]
    if not scored:
        return []
    rows = [["period", "data", "NSE", "KGE", "in the 95% band"]]
    for name, fit in scored:
        count, nse, kge, coverage = fit.scores
        cells = [_shown(nse, ".3f"), _shown(kge, ".3f"), _shown(coverage, ".1%")]
        rows.append([", ".join(filter(None, [name, fit.name])), f"{count:,}", *cells])
    lone = [] if scored[0][1].name else [f"NSE of the median prediction: {rows[1][2]}"]
    return [*lone, "", as_text(rows), ""]
