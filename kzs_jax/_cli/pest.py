"""A PEST control file as the command's case."""

import dataclasses
from pathlib import Path
from typing import Any

from .._base.extras import optional
from .._pest.ensemble import formula_like
from .._pest.model import parameters_of
from .._pest.problem import Reading, read_control_file
from .._problem.case import Case
from .advice import in_flags

FLAGS = ("workers", "scheduler", "timeout", "prior", "robust")
IF_NO_RUN_WORKS = (
    "Correct the cause below: run the model's command by hand in the control file's folder, and check the template "
    "and instruction files. If it works only near PARVAL1, narrow the parameters' bounds."
)


@dataclasses.dataclass(frozen=True)
class PestCase(Case):
    reading: Reading = dataclasses.field(kw_only=True)
    suffix: str = dataclasses.field(kw_only=True)
    is_robust: bool = dataclasses.field(kw_only=True)


@dataclasses.dataclass(frozen=True)
class ControlFile:
    path: Path

    def case(self, **options: Any) -> PestCase:
        reading = read_control_file(self.path, **options)
        model, suffix = reading.problem.forward, "csv"
        if formula_like([*parameters_of(model).every, *model.observation_names[: reading.observations]]):
            # Asked for now, and not after the run.
            optional("pyemu", "pest")
            suffix = "jcb"
        notes = (reading.account, *(in_flags(doubt, is_control_file=True) for doubt in reading.doubts))
        return PestCase(reading.problem, notes=notes, reading=reading, suffix=suffix, is_robust="robust" in options)


def resumed_options(request: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Either of --workers and --scheduler replaces the other."""
    options = dict(request["options"])
    if "cap" not in request:
        # It began with a release that did not read ies_par_en.
        options.setdefault("prior", "covariance")
    for name in ("workers", "scheduler") if given.keys() & {"workers", "scheduler"} else ():
        options.pop(name, None)
    return options | given
