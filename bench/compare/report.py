"""The rows as a JSON document and as Markdown tables, with our lead on each problem."""

import math
from typing import Any, NamedTuple

from .catalogue import (
    MAX_DIAGNOSED,
    MAX_DRAWS_PER_CHAIN,
    MAX_RHAT,
    MAX_VALUES,
    MEAN_TOLERANCE,
    MIN_ESS,
    SAMPLERS,
    SD_FACTOR,
    Row,
)

FORMAT_VERSION = 3
_NOTES = (
    f"Each sampler stops once it has converged: R-hat ≤ {MAX_RHAT}, and bulk and tail ESS ≥ {MIN_ESS}. "
    "The peers are not charged for those checks. kzs.infer is, and it checks every parameter.",
    "nautilus has weighted points and no R-hat. It stops once it has explored and its own ESS is as large.",
    f"A run that has converged is right if each mean is within {MEAN_TOLERANCE} sd of the reference's and each sd "
    f"within a factor of {SD_FACTOR}. Otherwise it is wrong, and its time does not count.",
    f"R-hat and ESS are the worst of at most {MAX_DIAGNOSED} evenly spaced parameters. Errors cover all parameters.",
    "Mean error is the RMS error of the means in reference sd. Sd error is the RMS of sd / reference sd − 1.",
    "Seconds, model runs and derivative passes include warm-up. A gradient is one run and one derivative pass.",
    "Compile seconds (tracing, lowering and compiling) count towards neither the cap nor the seconds.",
    f"A run stops early at {MAX_DRAWS_PER_CHAIN:,} kept draws per chain or {MAX_VALUES:,} kept values. emcee, spotpy "
    "and PyDREAM mix too slowly for the second limit, so they are thinned to it and carry on.",
    "Host memory is the process's peak RSS, JAX included. PyDREAM's adds its largest chain's.",
    "Each sampler is shown by its median seed, in seconds with compiling. Each ratio takes its own medians.",
)
_RAN = ("right", "wrong", "not converged", "warm-up unfinished")


class Lead(NamedTuple):
    """The quickest peer's seconds to a right answer, over ours."""

    peer: str
    ratio: float
    is_lower_bound: bool
    """Whether no peer was right, and this one was stopped before it had converged."""


def lead(rows: list[Row], compiling: bool) -> Lead | None:
    """For one problem's rows. None unless we are right and a peer ran."""
    ours, peers = (_of_role(medians(rows, compiling), role) for role in ("ours", "peer"))
    peers = [row for row in peers if row["status"] != "wrong"]
    if not peers or not ours or ours[0]["status"] != "right":
        return None
    right = [row for row in peers if row["status"] == "right"]
    best = min(right or peers, key=lambda row: (_to_be_right(row, compiling), seconds(row, compiling)))
    return Lead(best["sampler"], seconds(best, compiling) / seconds(ours[0], compiling), best["status"] != "right")


def seconds(row: Row, compiling: bool) -> float:
    return row["seconds"] + compiling * row["compile_seconds"]


def _to_be_right(row: Row, compiling: bool) -> float:
    """At least. A peer that ran out of room for its draws was too far from converging for its time to be a bound."""
    was_stopped = row["status"] in _RAN and row["status"] != "wrong" and row["seconds"] >= row["cap_seconds"]
    return seconds(row, compiling) if row["status"] == "right" or was_stopped else math.inf


def medians(rows: list[Row], compiling: bool) -> list[Row]:
    """One row for each sampler on a problem. Of two middle seeds it is a peer's quicker one, and our slower one."""
    found = []
    for name, entry in SAMPLERS.items():
        own = sorted((row for row in rows if row["sampler"] == name), key=lambda row: _to_be_right(row, compiling))
        counts = {"seeds": len(own), "right_seeds": sum(row["status"] == "right" for row in own)}
        found += [own[(len(own) - (entry.role != "ours")) // 2] | counts] if own else []
    return found


def _of_role(rows: list[Row], role: str) -> list[Row]:
    return [row for row in rows if SAMPLERS[row["sampler"]].role == role and row["status"] in _RAN]


def _leads(rows: list[Row]) -> dict[str, Lead]:
    found = {"without compiling": lead(rows, False), "with compiling": lead(rows, True)}
    return {how: one for how, one in found.items() if one}


def by_problem(rows: list[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row["problem"], []).append(row)
    return groups


def _distinct(values: list[Any]) -> list[Any]:
    return [value for index, value in enumerate(values) if value not in values[:index]]


def document(rows: list[Row]) -> dict[str, Any]:
    """A row's `environment` is an index into `environments`, since a folder may gather several commands' rows."""
    environments = _distinct([row["environment"] for row in rows if "environment" in row])
    leads = {problem: _leads(group) for problem, group in by_problem(rows).items()}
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
        "Seeds right": f"{row['right_seeds']} of {row['seeds']}",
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
        has_lost = _of_role(rows, "ours") and any(row["status"] == "right" for row in _of_role(rows, "peer"))
        return "kzs.infer was not right: we lose this problem." if has_lost else "There is no ratio."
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
    for problem, group in by_problem(rows).items():
        cells = [_cells(row) for row in medians(group, True)]
        table = [cells[0], ["---"] * 2 + ["--:"] * (len(cells[0]) - 2), *(row.values() for row in cells)]
        lines += [f"## {problem}", "", *(f"| {' | '.join(line)} |" for line in table), "", _lead_sentence(group), ""]
        ran = [row for row in group if "environment" in row]
        facts = [f"Reference: {row['reference']['source']}." for row in ran]
        facts += [f"Hardware: {_hardware(row['environment'])}." for row in ran]
        lines += [" ".join(_distinct(facts)), ""] if facts else []
    return "\n".join([*lines, "## Notes", "", *(f"- {note}" for note in _NOTES), ""])
