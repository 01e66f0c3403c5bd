"""Many data sets' results as a table, a summary and ArviZ's data structure."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.extras import optional
from .._base.files import atomically
from .._results import approximate, poor_fit
from .._results.arviz import attributes_of, from_groups, variable_names
from .._results.circular import Circles
from .._results.record import Record
from .._results.summary import Summary, as_summary
from .._results.tables import as_spreadsheet_text
from .._results.variables import data_of
from .._results.verdict import LEAST_DRAWS, objections
from .collection import Collection
from .stages import CHAINS

COLUMNS = ("mean", "sd", "5%", "25%", "50%", "75%", "95%", "rhat", "ess_bulk", "ess_tail")
DATA_SET = "data_set"


def statistics(record: Record) -> Float[np.ndarray, "parameters COLUMNS"]:
    """NaN where there are no draws; an approximate ensemble has no diagnostics."""
    record = approximate.shown(record)
    table = np.full((len(record.labels), len(COLUMNS)), np.nan)
    if record.kept_draws:
        values, circles = record.columns(record.unwrapped).astype(float), record.circles
        quantiles = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=(0, 1))
        table[:, :7] = np.transpose([*circles.mean_and_sd(values), *circles.wrapped(quantiles)])
        if not record.is_ensemble:
            table[:, 7:] = np.transpose(record.convergence)
    return table


def side_by_side(records: list[Record]) -> tuple[Float[np.ndarray, "sets parameters COLUMNS"], Circles]:
    """Their `statistics` unwrapped, with each one's quantiles in order; and the circles that they all share."""
    values, bounds = np.stack(list(map(statistics, records))), np.array([record.circles for record in records])
    shared, means = Circles(*np.where((bounds == bounds[0]).all(axis=(0, 1)), bounds[0], np.nan)), values[..., 0]
    values[..., 0] = shared.unwrapped(means, means[None, np.isfinite(means).all(axis=1)])
    for record, table in zip(records, values, strict=True):
        table[:, 2:7] = record.circles.nearest(table[:, 2:7].T, table[:, 0]).T
    return values, shared


def parameters_of(collection: Collection) -> list[str]:
    if not collection.records:
        raise ValueError("These results hold no data set.")
    return collection.records[0].labels


def to_dataframe(collection: Collection) -> Any:
    pandas, names = optional("pandas", "pandas"), parameters_of(collection)
    rows = [(label, name) for label in collection.labels for name in names]
    index = pandas.MultiIndex.from_tuples(rows, names=[DATA_SET, "parameter"])
    frame = pandas.DataFrame(np.concatenate(list(map(statistics, collection.records))), index, list(COLUMNS))
    return frame.assign(converged=np.repeat([not objections(record) for record in collection.records], len(names)))


def write_table(path: Path, collection: Collection, more: list[dict[str, float]]) -> None:
    """For a spreadsheet. `more` has further columns for each data set."""
    text, extra = io.StringIO(), list(dict.fromkeys(name for columns in more for name in columns))
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([DATA_SET, "parameter", *COLUMNS, "converged", *extra, "note"])
    for label, record, columns in zip(collection.labels, collection.records, more, strict=True):
        reasons = "; ".join(objections(record))
        for name, row in zip(record.labels, statistics(record), strict=True):
            cells = [
                f"{value:.9g}" * bool(np.isfinite(value)) for value in (*row, *(columns.get(x, np.nan) for x in extra))
            ]
            names = map(as_spreadsheet_text, (str(label), name))
            note = reasons and as_spreadsheet_text(reasons)
            writer.writerow([*names, *cells[: len(row)], not reasons, *cells[len(row) :], note])
    with atomically(path) as file:
        # Excel reads a file as UTF-8 only if it is marked.
        file.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def summarise(collection: Collection, rows: int) -> Summary:
    records, errors = collection.records, collection.errors
    reasons = list(map(objections, records))
    passed = [record for record, found in zip(records, reasons, strict=True) if not found]
    stopped, runs = sum(record.interrupted for record in records), [record.evaluations for record in records]
    counts = {
        "converged": len(passed),
        "failed": len(errors),
        "stopped before their end": sum(bool(x) and y.interrupted for x, y in zip(reasons, records, strict=True)),
    }
    counts["not converged"] = sum(
        bool(x) and not records[i].interrupted and i not in errors for i, x in enumerate(reasons)
    )
    above = [
        f"infer_many: {len(records):,} data sets: " + ", ".join(f"{n:,} {kind}" for kind, n in counts.items() if n),
        f"{sum(runs):,} model runs; the median data set took {np.median(runs or [0]):,.0f}",
    ]
    table = []
    if passed:
        above.append("Over the converged data sets:")
        values, circles = side_by_side(passed)
        means = circles.wrapped(np.quantile(values[..., 0], [0.05, 0.5, 0.95], axis=0))
        columns = [*means, np.median(values[..., 1], axis=0)]
        table = [["parameter", "5% of means", "median mean", "95% of means", "median sd"]]
        table += [[name, *(f"{x:.4g}" for x in row)] for name, *row in zip(passed[0].labels, *columns, strict=True)][
            :rows
        ]
    below = [
        f"FAILED {label}: {errors[index]}" if index in errors else f"NOT CONVERGED {label}: {'; '.join(found)}."
        for index, (label, found) in enumerate(zip(collection.labels, reasons, strict=True))
        if found and not records[index].interrupted
    ]
    below = below[:rows] + [f"There are {len(below) - rows:,} more; see results.converged."] * (len(below) > rows)
    if poor := [str(x) for x, record in zip(collection.labels, records, strict=True) if poor_fit.warning(record)]:
        named = ", ".join(poor[:rows]) + ", ..." * (len(poor) > rows)
        below.append(f"POOR FIT in {len(poor):,} data sets: {named}. Their own summaries name the worst observations.")
    below += ["Finish the rest with kzs.resume(make_problem, results), or the command kzs resume."] * bool(stopped)
    return as_summary(above, table, below)


def to_arviz(collection: Collection) -> Any:
    xarray, records = optional("xarray", "arviz"), list(map(approximate.shown, collection.records))
    converged = np.array([not objections(record) for record in records])
    sizes = np.array([record.log_posterior.size // CHAINS for record in records])
    if not (usable := sizes[converged] if converged.any() else sizes[sizes >= LEAST_DRAWS]).size:
        raise ValueError("No data set has draws yet. Carry them on with kzs.resume.")
    length, renamed = int(usable.min()), variable_names((DATA_SET, *records[0].names))

    def alike(arrays: list[Any], trailing: tuple[int, ...] = ()) -> np.ndarray:
        """Chain after chain, so that one that had many short ones gives each of ours a few of them."""
        is_whole = (sizes >= length).all()
        stack = np.full(
            (CHAINS, length, len(arrays), *trailing), 0 if is_whole else np.nan, arrays[0].dtype if is_whole else float
        )
        for index in np.flatnonzero(sizes >= length):
            pooled = arrays[index].reshape(-1, *trailing)[: CHAINS * sizes[index]].reshape(CHAINS, -1, *trailing)
            stack[:, :, index] = pooled[:, np.arange(length) * sizes[index] // length]
        return stack

    labels = np.array(collection.labels)
    coords = (
        {DATA_SET: labels, "converged": (DATA_SET, converged)} if "converged" not in renamed else {DATA_SET: labels}
    )
    lead, attributes = {"chain": np.arange(CHAINS), "draw": np.arange(length)}, attributes_of("infer_many")

    def dataset(arrays: dict[str, np.ndarray], lead: dict[str, np.ndarray]) -> Any:
        dims = {name: [f"{name}_dim_{axis}" for axis in range(x.ndim - len(lead) - 1)] for name, x in arrays.items()}
        variables = {name: ([*lead, DATA_SET, *dims[name]], array) for name, array in arrays.items()}
        return xarray.Dataset(variables, lead | coords, attributes)

    draws = [record.named(record.draws) for record in records]
    posterior = {
        renamed[name]: alike([each[name] for each in draws], leaf.shape[2:]) for name, leaf in draws[0].items()
    }
    stats = {"lp": alike([record.log_posterior for record in records])}
    stats["misfit"] = alike([record.at_draws(record.trace.misfit) for record in records])
    groups = {"posterior": dataset(posterior, lead), "sample_stats": dataset(stats, lead)}
    return from_groups(groups | ({"observed_data": dataset(data, {})} if (data := _observed(records)) else {}))


def _observed(records: list[Record]) -> dict[str, np.ndarray]:
    """Empty unless all that have data have them in one shape."""
    each = [
        {variable.name: np.asarray(data) for variable, data in record.layout.each(data_of(record))}
        if record.layout
        else {}
        for record in records
    ]
    if len({tuple((name, data.shape) for name, data in own.items()) for own in each if own}) != 1:
        return {}
    usual = next(filter(None, each))
    renamed = variable_names((DATA_SET, *usual))
    return {renamed[name]: np.stack([own.get(name, np.nan * data) for own in each]) for name, data in usual.items()}
