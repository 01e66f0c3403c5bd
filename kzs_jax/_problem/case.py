"""A problem together with what helps to present it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jaxtyping import Array, PyTree

from .problem import Problem, parameter_names


@dataclasses.dataclass(frozen=True)
class Case:
    """What `kzs run` takes, if a bare `Problem` does not say enough.

    Attributes:
        truth: The parameters that generated the data, if they are known.
        field: Parameters to a 2-D field, or a stack of them, whose posterior is worth drawing.
        times: The time of each datum, for a series, or a dict of those by variable. The command then reports the
            fit's NSE, KGE and coverage, as it does for data that are labelled with dates.
        label: What the data measure.
        lengths: The command's `chains`, `warmup` and `draws` for the default sampler, where its own do not suit.
        notes: Lines that the command prints before it samples and keeps in the summary, such as how data were read.
        validation: A case of the same parameters, with data that are held back. The command scores and draws it too.
        noise_advice: A line that the command adds when the residuals contradict the noise model.
    """

    problem: Problem
    truth: PyTree = None
    field: Callable[[PyTree], Array] | None = dataclasses.field(default=None, kw_only=True)
    times: Any = dataclasses.field(default=None, kw_only=True)
    label: str = dataclasses.field(default="data", kw_only=True)
    lengths: Mapping[str, int] = dataclasses.field(default_factory=dict, kw_only=True)
    notes: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)
    validation: "Case | None" = dataclasses.field(default=None, kw_only=True)
    noise_advice: str = dataclasses.field(default="", kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.notes, str):
            raise TypeError(f"notes is a tuple of lines, not one string. Write notes=({self.notes!r},).")
        if self.validation is not None:
            if not isinstance(self.validation, Case) or self.validation.problem.forward is None:
                raise TypeError("validation must be a Case with a model and data. Write kzs.Case(problem, times=...).")
            ours, theirs = (sorted(parameter_names(case.problem)) for case in (self, self.validation))
            if ours != theirs:
                raise ValueError(f"validation has the parameters {theirs}, not {ours}. Give both the same prior.")
