"""The rows as a JSON document and as Markdown tables, with our lead on each problem."""

from typing import Any, NamedTuple

from .catalogue import MAX_DIAGNOSED, MAX_DRAWS_PER_CHAIN, MAX_RHAT, MAX_VALUES, MIN_ESS, SAMPLERS, Row

FORMAT_VERSION = 1
_NOTES = (
    f"Converged means R-hat ≤ {MAX_RHAT} and min bulk ESS ≥ {MIN_ESS}. Any other run gets no ESS.",
    f"R-hat and ESS are the worst of at most {MAX_DIAGNOSED} evenly spaced parameters. Errors cover all parameters.",
    "Mean error is the RMS error of the means in reference sd. Sd error is the RMS of sd / reference sd − 1.",
    "Seconds, model runs and derivative passes include warm-up. A gradient is one run and one derivative pass.",
    "Compile seconds (tracing, lowering and compiling) count towards neither the cap nor ESS per second.",
    f"A run stops early at {MAX_DRAWS_PER_CHAIN:,} kept draws per chain or {MAX_VALUES:,} kept values. emcee, spotpy "
    "and PyDREAM mix too slowly for the second limit, so they are thinned to it and carry on.",
    "Host memory is the process's peak RSS before diagnostics, JAX included. PyDREAM's adds its largest chain's.",
    "Each row is one run with one seed.",
)


class Lead(NamedTuple):
    """Our best min ESS per second over the best peer's."""

    ours: str
    peer: str
    ratio: float
    is_lower_bound: bool


def lead(rows: list[Row]) -> Lead | None:
    """For one problem's rows. None unless one of ours converged and a peer ran."""
    ours, peers = ([row for row in rows if SAMPLERS[row["sampler"]].role == role] for role in ("ours", "peer"))
    our_rates, peer_rates = _rates(ours), _rates(peers)
    ceilings = {
        row["sampler"]: _granted_ess(row) / row["seconds"]
        for row in peers
        if row["status"] in ("not converged", "warm-up unfinished")
    }
    rivals = peer_rates or ceilings
    if not our_rates or not rivals:
        return None
    best, rival = max(our_rates, key=our_rates.__getitem__), max(rivals, key=rivals.__getitem__)
    return Lead(best, rival, our_rates[best] / rivals[rival], is_lower_bound=not peer_rates)


def _granted_ess(row: Row) -> float:
    """What a peer that did not converge is credited with: the ESS that its R-hat implies, and at least MIN_ESS."""
    rhat = row.get("rhat") or 0
    return max(MIN_ESS, 2 * row["chains"] / (rhat**2 - 1)) if rhat > MAX_RHAT else MIN_ESS


def _rates(rows: list[Row]) -> dict[str, float]:
    return {row["sampler"]: row["ess_per_second"] for row in rows if row["status"] == "converged"}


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
    leads = {problem: lead(group) for problem, group in _by_problem(rows).items()}
    return {
        "format_version": FORMAT_VERSION,
        "notes": _NOTES,
        "environments": environments,
        "leads": {problem: found and found._asdict() for problem, found in leads.items()},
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
        "ESS per 1000 runs": _scaled(row, "ess_per_run", 1000),
        "ESS per s": _figure(row.get("ess_per_second")),
        "Seconds": _figure(row.get("seconds")),
        "Cap": _figure(row["cap_seconds"]),
        "Compile s": _figure(row.get("compile_seconds")),
        "Host MB": _scaled(row, "peak_host_bytes", 1e-6),
        "Device MB": _scaled(row, "peak_device_bytes", 1e-6),
    }


def _lead_sentence(rows: list[Row]) -> str:
    found = lead(rows)
    if found is None:
        if any(SAMPLERS[name].role == "ours" for name in _rates(rows)):
            return "No peer ran, so there is no ratio."
        return "None of our samplers converged" + (": we lose this problem." if _rates(rows) else ".")
    ours, peer, ratio = SAMPLERS[found.ours].label, SAMPLERS[found.peer].label, _figure(found.ratio)
    if found.is_lower_bound:
        return (
            f"No peer converged. {ours} has **at least {ratio}×** the best peer's ESS per second: a lower bound, "
            f"which grants {peer} the ESS that its R-hat implies, and at least {MIN_ESS}."
        )
    return f"{ours} has **{ratio}×** the ESS per second of {peer}" + (
        ": we lose this problem." if found.ratio < 1 else "."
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
