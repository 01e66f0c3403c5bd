"""A result as a few lines and a table, in text and in HTML."""

import html

import numpy as np

from .._base.arrays import take
from . import approximate, lost_modes, modes, poor_fit, residuals
from .record import COARSE_RUNS, Record
from .verdict import LEAST_ESS, advice, objections, remarks, rhat_limit, rhat_name

_HEADER = ["parameter", "mean", "sd", "5%", "95%", "R-hat", "bulk ESS", "tail ESS"]


class Summary(str):
    """Text that a prompt shows unquoted and a notebook shows as a table."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def summarise(record: Record, rows: int) -> Summary:
    table, omitted = _table(shown := approximate.shown(record), rows)
    above, below = _overview(record), [*omitted, *_verdict(shown)]
    if shown.is_ensemble:
        above, table = (
            [f"{record.title}: an approximate ensemble of {shown.log_posterior.size:,} draws", *above[1:]],
            [row[:5] for row in table],
        )
    return as_summary(above, table, below)


def as_summary(above: list[str], table: list[list[str]], below: list[str]) -> Summary:
    summary = Summary("\n\n".join(filter(None, ["\n".join(above), as_text(table), "\n".join(below)])))
    summary.html = f"<div>{_paragraph(above)}{_as_html(table)}{_paragraph(below)}</div>"
    return summary


def _overview(record: Record) -> list[str]:
    plan = record.plan
    thinning = f", one in {plan.thin} kept" if plan.thin > 1 else ""
    warming = record.total("evaluations", record.warmup) if record.generations > record.warmup else record.evaluations
    cost = f"{record.evaluations:,} model runs" + f" ({warming:,} in warm-up)" * (record.tolerance is None)
    if coarse := int(record.findings.get(COARSE_RUNS, 0)):
        cost += f", {coarse:,} coarse runs"
    if passes := record.total("derivatives"):
        cost += f", {passes:,} derivative passes, {int(record.divergences):,} divergences"
    lines = [
        f"{record.title}: {plan.chains} chains, {record.warmup:,} warm-up generations, "
        f"{record.generations - record.warmup:,} draws each{thinning}",
        f"{cost}, {record.total('failures'):,} failed; {record.batches:,} batches",
        *modes.reasons(record),
    ]
    if (description := record.findings.get("prior_description")) is not None:
        lines.append(f"Prior: {np.asarray(description).tobytes().decode(errors='replace')}")
    for title, rates in (
        ("Acceptance in warm-up", record.acceptance(slice(record.warmup))),
        ("Acceptance", record.acceptance(slice(record.warmup, None))),
    ):
        if rates:
            lines.append(f"{title}: " + ", ".join(f"{name} {rate:.2f}" for name, rate in rates.items()))
    if record.data is not None and record.generations and (record.kept_draws or record.approximation is None):
        lines.append(f"Misfit of the median chain at the end: {np.median(record.trace.misfit[-1]):.3g}")
        lines += residuals.misfits(record)
    return lines


def _verdict(record: Record) -> list[str]:
    lines = ["The run was stopped before its end."] * record.interrupted
    if reasons := objections(record):
        if record.is_ensemble and record.approximation is not None:
            lines += [f"NOT CONVERGED: {'; '.join(reasons)}. The answer is approximate.", *record.approximation.notes]
            return (
                lines
                + poor_fit.warning(record) * (record.approximation.error < np.inf)
                + advice(record)
                + remarks(record)
            )
        caveat = "The answer is approximate. " * (not approximate.is_exact(record))
        lines += [f"NOT CONVERGED: {'; '.join(reasons)}. {caveat}Do not rely on these draws."]
        lines += poor_fit.warning(record) + advice(record)
    else:
        rhat, bulk, tail = (values[np.isfinite(values)] for values in record.convergence)
        lines.append(
            f"Converged: largest {rhat_name(record)} {rhat.max():.3f} (limit {rhat_limit(record)}), "
            f"smallest bulk ESS {bulk.min():,.0f} and tail ESS {tail.min():,.0f} (limit {LEAST_ESS})."
        )
        lines += poor_fit.warning(record) + lost_modes.effort(record)
    return lines + remarks(record) + residuals.contradictions(record, converged=not reasons)


def _table(record: Record, rows: int) -> tuple[list[list[str]], list[str]]:
    if not record.kept_draws:
        return [], []
    names, columns = record.labels, record.columns(record.unwrapped)
    rhat, bulk, tail = np.full((3, len(names)), np.nan) if record.is_ensemble else record.convergence
    omitted = [f"Shown: the first {rows // 2} of {len(names):,} parameters, then those of worst R-hat."] * (
        len(names) > rows
    )
    if omitted and record.is_ensemble:
        omitted = [f"Shown: the first {rows} of {len(names):,} parameters."]
    table = [_HEADER]
    for index in (shown := record.notable(rows)):
        values, circle = columns[:, :, index].astype(float), take(record.circles, index)
        mean, sd = map(float, circle.mean_and_sd(values))
        is_whole = bool((values == np.round(values)).all() and np.abs(values).max() < 1e6)
        low, high = np.quantile(values, [0.05, 0.95], method="inverted_cdf" if is_whole else "linear")
        # Enough digits to tell the quantiles apart, however narrow the posterior.
        width, (low, high) = high - low or sd * bool(np.ptp(values)), circle.wrapped(np.array([low, high]))
        size = max(abs(low), abs(high))
        digits = int(np.clip(np.log10(size / width) + 4, 4, 17)) if width > 0 and size else 9
        cells = [f"{mean:.{digits}g}", f"{sd:.3g}", f"{low:.{digits}g}", f"{high:.{digits}g}"]
        checks = [f"{rhat[index]:.3f}", f"{bulk[index]:.0f}", f"{tail[index]:.0f}"]
        if is_whole:
            cells[2:] = f"{low:.0f}", f"{high:.0f}"
        if not np.ptp(values):
            cells[1], checks = "0", ["-"] * 3
        table.append([names[index], *cells, *checks])
    if angles := [names[index] for index in shown if np.isfinite(record.circles.low[index])]:
        omitted.append(f"Circular: {', '.join(angles)}. Where 5% is above 95%, the interval crosses the seam.")
    return table, omitted


def as_text(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table)


def _escaped(text: str) -> str:
    # A notebook would typeset whatever lies between two dollar signs of one text node.
    return html.escape(text).replace("$", "<span>$</span>")


def _paragraph(lines: list[str]) -> str:
    return "<p>" + "<br>".join(map(_escaped, lines)) + "</p>"


def _as_html(table: list[list[str]]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in cells) + "</tr>"

    if not table:
        return ""
    return (
        f"<table><thead>{row(table[0], 'th')}</thead><tbody>{''.join(row(r, 'td') for r in table[1:])}</tbody></table>"
    )
