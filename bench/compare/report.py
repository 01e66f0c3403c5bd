"""The rows as a JSON document and as Markdown tables, with our lead on each problem."""

from typing import Any, NamedTuple

from .catalogue import MAX_DIAGNOSED, MAX_DRAWS_PER_CHAIN, MAX_RHAT, MAX_VALUES, MIN_ESS, SAMPLERS, Row

FORMAT_VERSION = 2
_NOTES = (
    f"Each sampler stops once it has converged: R-hat ≤ {MAX_RHAT}, and bulk and tail ESS ≥ {MIN_ESS}. "
    "The peers are not charged for those checks. kzs.infer is, and it checks every parameter.",
    f"R-hat and ESS are the worst of at most {MAX_DIAGNOSED} evenly spaced parameters. Errors cover all parameters.",
    "Mean error is the RMS error of the means in reference sd. Sd error is the RMS of sd / reference sd − 1.",
    "Seconds, model runs and derivative passes include warm-up. A gradient is one run and one derivative pass.",
    "Compile seconds (tracing, lowering and compiling) count towards neither the cap nor the seconds.",
    f"A run stops early at {MAX_DRAWS_PER_CHAIN:,} kept draws per chain or {MAX_VALUES:,} kept values. emcee, spotpy "
    "and PyDREAM mix too slowly for the second limit, so they are thinned to it and carry on.",
    "Host memory is the process's peak RSS, JAX included. PyDREAM's adds its largest chain's.",
    "Each row is one run with one seed.",
)
_RAN = ("converged", "not converged", "warm-up unfinished")


class Lead(NamedTuple):
    """The quickest peer's seconds to converge, over ours."""

    peer: str
    ratio: float
    is_lower_bound: bool
    """Whether that peer was stopped before it had converged."""


def lead(rows: list[Row], compiling: bool) -> Lead | None:
    """For one problem's rows. None unless we converged and a peer ran."""
    ours, peers = (_of_role(rows, role) for role in ("ours", "peer"))
    if not peers or not ours or ours[0]["status"] != "converged":
        return None
    # A peer that ran out of room for its draws was too far from converging for its time to be a useful bound.
    timed = [row for row in peers if row["status"] == "converged" or row["seconds"] >= row["cap_seconds"]]
    best = min(timed or peers, key=lambda row: seconds(row, compiling))
    return Lead(best["sampler"], seconds(best, compiling) / seconds(ours[0], compiling), best["status"] != "converged")


def seconds(row: Row, compiling: bool) -> float:
    return row["seconds"] + compiling * row["compile_seconds"]


def _of_role(rows: list[Row], role: str) -> list[Row]:
    return [row for row in rows if SAMPLERS[row["sampler"]].role == role and row["status"] in _RAN]


def _leads(rows: list[Row]) -> dict[str, Lead]:
    found = {"without compiling": lead(rows, False), "with compiling": lead(rows, True)}
    return {how: one for how, one in found.items() if one}


def _by_problem(rows: list[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row["problem"], []).append(row)
    return groups


def _distinct(values: list[Any]) -> list[Any]:
    return [value for index, value in enumerate(values) if value not in values[:index]]


def document(rows: list[Row]) -> dict[str, Any]:
    """A row's `environment` is an index into `environments`, since a folder may gather several commands' rows."""
    environments = _distinct([row["environment"] for row in rows if "environment" in row])
    leads = {problem: _leads(group) for problem, group in _by_problem(rows).items()}
    return {
        "format_version": FORMAT_VERSION,
        "notes": _NOTES,
        "environments": environments,
        "leads": {problem: {how: one._asdict() for how, one in found.items()} for problem, found in leads.items()},
        "rows": [
            row | {"environment": environments.index(row["environment"])} if "environment" in row else row
            for row in rows
        ],
    }


def _figure(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _scaled(row: Row, field: str, factor: float) -> str:
    return _figure(None if row.get(field) is None else row[field] * factor)


def _cells(row: Row) -> dict[str, str]:
    return {
        "Sampler": SAMPLERS[row["sampler"]].label,
        "Outcome": row["status"] + (f": {row['reason']}" if "reason" in row else ""),
        "Mean error": _figure(row.get("mean_error")),
        "Sd error": _figure(row.get("sd_error")),
        "R-hat": "–" if row.get("rhat") is None else f"{row['rhat']:.3f}",
        "Min ESS": _figure(row.get("min_ess")),
        "Runs": _figure(row.get("model_runs")),
        "Derivative passes": _figure(row.get("derivative_passes")),
        "Seconds": _figure(row.get("seconds")),
        "Cap": _figure(row["cap_seconds"]),
        "Compile s": _figure(row.get("compile_seconds")),
        "Host MB": _scaled(row, "peak_host_bytes", 1e-6),
        "Device MB": _scaled(row, "peak_device_bytes", 1e-6),
    }


def _lead_sentence(rows: list[Row]) -> str:
    if not (leads := _leads(rows)):
        has_lost = _of_role(rows, "ours") and any(row["status"] == "converged" for row in _of_role(rows, "peer"))
        return "kzs.infer did not converge: we lose this problem." if has_lost else "There is no ratio."
    return " ".join(
        f"{how.capitalize()}, {SAMPLERS[one.peer].label} takes **{'over ' * one.is_lower_bound}{_figure(one.ratio)}×** "
        f"our time{': we lose' * (one.ratio < 1 and not one.is_lower_bound)}."
        for how, one in leads.items()
    )


def _hardware(environment: Row) -> str:
    cores = "one core per row" if environment["pinned_to_one_core"] else f"{environment['cores']} cores"
    devices = ", ".join(environment["devices"])
    return f"{environment['processor']}, {cores}, {environment['rows_at_once']} at once; JAX on {devices}"


def markdown(rows: list[Row]) -> str:
    lines = ["# Sampler comparison", ""]
    for problem, group in _by_problem(rows).items():
        cells = [_cells(row) for row in group]
        table = [cells[0], ["---"] * 2 + ["--:"] * (len(cells[0]) - 2), *(row.values() for row in cells)]
        lines += [f"## {problem}", "", *(f"| {' | '.join(line)} |" for line in table), "", _lead_sentence(group), ""]
        ran = [row for row in group if "environment" in row]
        facts = [f"Reference: {row['reference']['source']}." for row in ran]
        facts += [f"Hardware: {_hardware(row['environment'])}." for row in ran]
        lines += [" ".join(_distinct(facts)), ""] if facts else []
    return "\n".join([*lines, "## Notes", "", *(f"- {note}" for note in _NOTES), ""])
