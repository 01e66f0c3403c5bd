"""The command on a folder of records: one run of `infer_many`, and one table."""

import warnings
from pathlib import Path
from typing import Any

from .._api.result import record_of
from .._api.results import Results, collection_of
from .._base.files import atomically
from .._many.presenting import write_table
from .._problem.case import Case
from .._problem.problem import Problem
from .._results.fits import periods_of
from . import folder, sources
from .advice import in_flags

# A case's function takes a folder if it has this: a function that pads a list of its problems to few lengths.
_PADDING = "padded_alike"


def files_of(found: Any, options: dict[str, Any]) -> list[str] | None:
    """None unless the data are a folder of records. Hidden files, and a spreadsheet's locks, are left out."""
    if not (hasattr(found, _PADDING) and "data" in options and (data := Path(options["data"])).is_dir()):
        return None
    if own := [name for name in options if name.endswith("_file") or name == "area_km2"]:
        raise ValueError(
            f"--{own[0].replace('_', '-')} describes one basin, and {data} is a folder of them. Give each basin one "
            "file with all its columns, and with discharge in mm/day unless the file states the area."
        )
    if not (files := sorted(x.name for x in data.iterdir() if x.is_file() and not x.name.startswith((".", "~$")))):
        raise ValueError(f"{data} holds no files. Give a record's file, or a folder with one file for each basin.")
    return files


class Basins:
    """Attributes:
    cases: By file name; or the error, where a file could not be read.
    """

    def __init__(self, found: Any, options: dict[str, Any], files: list[str]):
        self._found, self._options = found, options
        self.cases: dict[str, Case | Exception] = {}
        for name in files:
            with warnings.catch_warnings(record=True, action="always") as caught:
                try:
                    self.cases[name] = self.build(name)
                except (ValueError, TypeError, OSError, ModuleNotFoundError) as error:
                    self.cases[name] = error
            for warning in caught:
                warnings.warn(f"{name}: {warning.message}", stacklevel=1)
        self.read = {name: case for name, case in self.cases.items() if isinstance(case, Case)}
        if not self.read:
            raise ValueError(f"No file in {options['data']} could be read. {files[0]}: {self.cases[files[0]]}")
        padded = getattr(found, _PADDING)([case.problem for case in self.read.values()])
        self._problems: dict[str, Problem] = dict(zip(self.read, padded, strict=True))

    def build(self, name: str) -> Case:
        return sources.build(self._found, self._options | {"data": str(Path(self._options["data"], name))})

    def problem(self, name: str) -> Problem:
        if isinstance(case := self.cases[str(name)], Exception):
            raise case
        return self._problems[str(name)]

    @property
    def notes(self) -> list[str]:
        each = {name: x.notes if isinstance(x, Case) else [f"not read: {x}"] for name, x in self.cases.items()}
        return [f"{name}: {in_flags(line)}" for name, lines in each.items() for line in lines]


def _scores(case: Case | Exception, result: Any) -> dict[str, float]:
    found: dict[str, float] = {}
    for period in periods_of(case if isinstance(case, Case) else None, record_of(result)):
        _, nse, kge, coverage = period.fits[0].scores
        found |= {f"{period.name}_{name}": x for name, x in (("nse", nse), ("kge", kge), ("in_95_band", coverage))}
    return found


def draw(path: Path, results: Results) -> None:
    from .._many import drawing

    folder.write_figure(path, lambda figure: drawing.across(figure, collection_of(results), None, sort=False))


def report(out: Path, results: Results, basins: Basins) -> None:
    """For a run that was stopped it runs no model, since its user is waiting."""
    print(summary := in_flags(results.summary(), out), flush=True)
    pairs = zip(basins.cases.values(), results, strict=True)
    write_table(out / folder.TABLE, collection_of(results), [_scores(*x) if results.finished else {} for x in pairs])
    with atomically(out / folder.SUMMARY) as file:
        file.write("\n".join([*basins.notes, summary, ""]).encode(errors="backslashreplace"))
    draw(out / folder.FIGURE, results)
    print(f"Wrote {out / folder.TABLE}, and beside it {folder.RESULT} (the draws), {folder.SUMMARY} and a figure")
