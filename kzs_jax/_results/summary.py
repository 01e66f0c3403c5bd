"""A result as a few lines and a table, in text and in HTML."""

import html
from typing import TYPE_CHECKING

import numpy as np

from .verdict import (
    LARGEST_RHAT,
    LEAST_ESS,
    advice,
    flat_convergence,
    kept_draws,
    labels,
    notable,
    objections,
    remarks,
)

if TYPE_CHECKING:
    from .result import Result

_HEADER = ["parameter", "mean", "sd", "5%", "95%", "R-hat", "bulk ESS", "tail ESS"]


class Summary(str):
    """Text that a prompt shows unquoted and a notebook shows as a table."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def summarise(result: "Result", rows: int) -> Summary:
    table, omitted = _table(result, rows)
    above, below = _overview(result), [*omitted, *_verdict(result)]
    summary = Summary("\n\n".join(filter(None, ["\n".join(above), _as_text(table), "\n".join(below)])))
    summary.html = f"<div>{_paragraph(above)}{_as_html(table)}{_paragraph(below)}</div>"
    return summary


def _overview(result: "Result") -> list[str]:
    plan = result._plan
    thinning = f", one in {plan.thin} kept" if plan.thin > 1 else ""
    cost = f"{int(result.evaluations):,} model runs ({int(result.warmup_evaluations):,} in warm-up)"
    if result.derivative_evaluations:
        cost += f", {int(result.derivative_evaluations):,} derivative passes, {int(result.divergences):,} divergences"
    lines = [
        f"{type(plan.sampler).__name__}: {plan.chains} chains, {result.warmup:,} warm-up generations, "
        f"{result._generations - result.warmup:,} draws each{thinning}",
        f"{cost}, {int(result.failures):,} failed",
    ]
    for title, rates in (
        ("Acceptance in warm-up", result.warmup_acceptance),
        ("Acceptance", result.acceptance),
    ):
        if rates:
            lines.append(f"{title}: " + ", ".join(f"{name} {rate:.2f}" for name, rate in rates.items()))
    if result.data is not None and result._generations:
        lines.append(f"Misfit of the median chain at the end: {np.median(result.misfit[:, -1]):.3g}")
    return lines


def _verdict(result: "Result") -> list[str]:
    lines = [] if result.finished else ["The run was stopped before its end."]
    if reasons := objections(result):
        lines += [f"NOT CONVERGED: {'; '.join(reasons)}. Do not rely on these draws.", *advice(result)]
    else:
        rhat, bulk, tail = flat_convergence(result)
        lines.append(
            f"Converged: largest R-hat {rhat.max():.3f} (limit {LARGEST_RHAT}), smallest bulk ESS {bulk.min():,.0f} "
            f"and tail ESS {tail.min():,.0f} (limit {LEAST_ESS})."
        )
    return lines + remarks(result)


def _table(result: "Result", rows: int) -> tuple[list[list[str]], list[str]]:
    if not kept_draws(result):
        return [], []
    names, columns, (rhat, bulk, tail) = (
        labels(result),
        result._columns(result.draws),
        flat_convergence(result),
    )
    omitted = [f"Shown: the first {rows // 2} of {len(names):,} parameters, then those of worst R-hat."] * (
        len(names) > rows
    )
    table = [_HEADER]
    for index in notable(result, rows):
        values = columns[:, :, index].astype(float)
        mean, sd = values.mean(), values.std()
        # Enough digits to tell the quantiles apart, however narrow the posterior.
        digits = int(np.clip(np.log10(abs(mean) / sd) + 3, 4, 12)) if sd > 0 and mean else 4
        low, high = np.quantile(values, [0.05, 0.95])
        cells = [f"{mean:.{digits}g}", f"{sd:.3g}", f"{low:.{digits}g}", f"{high:.{digits}g}"]
        table.append([names[index], *cells, f"{rhat[index]:.3f}", f"{bulk[index]:.0f}", f"{tail[index]:.0f}"])
    return table, omitted


def _as_text(table: list[list[str]]) -> str:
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
