"""`kzs.evidence`: the log marginal likelihood, with its error and a verdict."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PyTree

from .._base.caution import caution
from .._base.checks import is_traced, require_count
from .._base.devices import ACCELERATOR_BATCH, on_accelerator, outside_any_mesh
from .._base.keys import key_words
from .._engine.loop import calling
from .._geometry.model import Model
from .._many.inputs import Label
from .._problem.model.budget import Budget
from .._problem.model.posterior import Posterior, require_problem
from .._problem.priors.joint import joint_of
from .._problem.problem import Problem
from .._results.record import SUMMED, Record
from .._results.verdict import ConvergenceWarning
from .bridging import runs, verdict
from .bridging.verdict import LARGEST_ERROR, LEAST_RUNS, Finding, Settings
from .data_sets import DataSets
from .infer import Options
from .launch import empty_record
from .many import inputs_again
from .result import Result, record_of
from .results import Results, collection_of
from .same_problem import change_between, refuse_result, require_same_precision

# Runs in a batch on a CPU, as `infer` has compiled them.
_ON_CPU = 8


@dataclasses.dataclass(frozen=True, repr=False)
class Evidence:
    """What `evidence` gives. For many data sets each number is an array, and each tuple has one for each data set.

    Attributes:
        value: The natural log of the data's density under the model and its prior, in the data's own units.
        error: Its standard error.
        warnings: Why it cannot be trusted, and what to do.
        notes: How it was found, and which checks were made or could not be.
        evaluations: The model runs that it took, beyond the result's own. A gradient counts as one.
        batches: Calls of the model that had to wait for one another.
        labels: Of the data sets, if there are many.
    """

    value: Any
    error: Any
    warnings: tuple[Any, ...]
    notes: tuple[Any, ...] = ()
    evaluations: Any = 0
    batches: Any = 0
    labels: tuple[Label, ...] | None = None

    @property
    def trusted(self) -> Any:
        """Whether there are no warnings."""
        return not self.warnings if self.labels is None else np.array([not each for each in self.warnings])

    def __repr__(self) -> str:
        if self.labels is None:
            state = "trusted" if self.trusted else "NOT to be trusted"
            head = f"Log evidence {self.value:.3f} ± {self.error:.3f}, {state}; {self.evaluations:,} model runs."
            return "\n".join([head, *self.warnings, *self.notes])
        head = (
            f"Log evidence of {len(self.labels):,} data sets, {self.trusted.sum():,} trusted; "
            f"{self.evaluations.sum():,} model runs."
        )
        rows = np.argsort(self.trusted, kind="stable")[:10]
        lines = [
            " ".join([f"{self.labels[i]}: {self.value[i]:.3f} ± {self.error[i]:.3f}", *self.warnings[i]]) for i in rows
        ]
        return "\n".join([head, *lines, *["..."] * (len(rows) < len(self.labels))])


def evidence(
    problem: Problem | Callable[[PyTree], Problem],
    result: Result | Results,
    *,
    key: Any = 0,
    error: float | None = None,
    max_evaluations: int | None = None,
    batch: int | None = None,
    check: bool | None = None,
    inputs: PyTree = None,
) -> Evidence:
    """The log marginal likelihood, with its standard error and a verdict on whether to trust it.

    It warns with `ConvergenceWarning` if it cannot be trusted, and refuses a prior that is improper or unnormalised.

    Args:
        problem: The one that made the result. For the results of `infer_many`, its `make_problem`.
        result: Of `infer`, `sample`, `run`, `load` or `infer_many`.
        key: An integer or a JAX key.
        error: Stop at this standard error. By default at 0.1, or lower while that is cheap beside the result's runs.
        max_evaluations: The cap on further model runs, for each data set. By default as many as the result took, but
            at least a million if it has converged.
        batch: The most runs that go at once. By default it follows the device, and an outside model gets hundreds.
        check: Whether to look for mass that the run missed. None compares with tempering from the prior if that is
            cheap, and True gives it the rest of the cap. Both search for lost modes, unless the run has.
        inputs: Those of `infer_many`, if the results were loaded without them.

    Example:
        ```python
        problem = kzs.Problem(lambda x: x**2, kzs.Normal(0.3, 1), data=4.0, noise=kzs.GaussianNoise(0.1))
        found = kzs.evidence(problem, kzs.infer(problem, key=0, progress=False))
        assert found.trusted and abs(found.value + 3.49) < 0.1
        ```
    """
    if is_traced((problem, result, key)):
        raise TypeError(
            "kzs.evidence decides on the host, so it cannot be used inside jit, vmap or grad. Use kzs.log_evidence."
        )
    if error is not None and not (isinstance(error, float | np.floating) and 0 < error <= LARGEST_ERROR):
        raise ValueError(f"error must be above 0 and at most {LARGEST_ERROR}, such as 0.1, not {error!r:.60}.")
    if check not in (None, True, False):
        raise TypeError(f"check must be None, True or False, not {check!r:.60}.")
    cap = None if max_evaluations is None else require_count(max_evaluations, "max_evaluations", LEAST_RUNS)
    batch = None if batch is None else require_count(batch, "batch", 1)
    with outside_any_mesh():
        settings = Settings(key_words(key), error, cap, batch, check)
    if isinstance(result, Results):
        found = _of_many(problem, result, inputs, settings)
        if doubted := np.sum(~found.trusted):
            message = (
                f"The evidence of {doubted:,} of {len(result):,} data sets cannot be trusted. Print it to see why."
            )
            caution(message, ConvergenceWarning)
        return found
    if inputs is not None:
        raise TypeError("inputs is for the results of infer_many. Leave it out.")
    found = _of_one(problem, record_of(result), settings)
    if not found.trusted:
        caution(" ".join(["The evidence cannot be trusted.", *found.warnings]), ConvergenceWarning)
    return found


def _of_one(problem: Any, record: Record, settings: Settings) -> Evidence:
    require_problem(problem)
    _require_normalised(problem)
    record.require_single()
    record.require_likelihood("no evidence. That needs a Problem, and a result of kzs.infer.")
    require_same_precision(record)
    cap = settings.cap_for(record)
    # A batch is padded to its width, so the cap must hold several.
    width = min(settings.batch or (ACCELERATOR_BATCH if on_accelerator() else _ON_CPU), cap // 16)
    with calling(problem, None, width) as (posterior, journal):
        refuse_result(change_between(empty_record(posterior, settings.key, record.plan, record.goal, False), record))
        if SUMMED in record.findings:
            posterior.sum_residuals()
        is_outside = posterior.evaluator(width).spares_padding
        width = (settings.batch or runs.WIDEST) if is_outside else width
        derivatives = record.report.derivatives if record.report else not is_outside or record.total("derivatives") > 0

        def model_for(chains: int = min(width, _ON_CPU)) -> Model:
            budget = Budget(journal.tally, between_calls=journal.clear)
            return Model(posterior, settings.key, chains, chains if derivatives else width, derivatives, budget)

        model = model_for(width)
        paid = runs.Runs(cap, 1 if is_outside else width, lambda: model.has_gradient)
        return Evidence(*runs.alone(model, verdict.found(posterior, record, settings, paid, model_for)))


def _of_many(make_problem: Any, results: Results, inputs: PyTree, settings: Settings) -> Evidence:
    saved, records = collection_of(results), [record_of(result) for result in results]
    inputs = inputs_again(make_problem, saved, inputs)
    options = Options.checked(*saved.settings[:5], None, None, None, ())
    data_sets = DataSets(make_problem, inputs, [record.key for record in records], options, None)
    _require_normalised(data_sets.first)
    empty = {index: "it has no draws yet" for index, record in enumerate(records) if not record.kept_draws}
    faults = empty | data_sets.errors | saved.errors
    findings = {
        index: Finding(np.nan, np.nan, (f"It could not be inferred ({why}).",)) for index, why in faults.items()
    }

    def asking(index: int) -> runs.Asking[Finding]:
        record = records[index]
        refuse_result(change_between(data_sets.records[index], record), f" in data set {saved.labels[index]!r},")
        return verdict.found(Posterior(data_sets.problem(index)), record, settings, runs.Runs(settings.cap_for(record)))

    for group, _ in data_sets.groups:
        members = [index for index in group.members if index not in faults]
        findings |= runs.together(group, members, asking, settings.batch)
    value, error, warnings, notes, *costs = zip(*(findings[index] for index in range(len(results))), strict=True)
    evaluations, batches = map(np.array, costs)
    return Evidence(np.array(value), np.array(error), warnings, notes, evaluations, batches, results.labels)


def _require_normalised(problem: Problem) -> None:
    if (joint := joint_of(problem.prior)) and joint.unnormalised:
        raise ValueError(f"The evidence needs a prior whose mass is 1, but {joint.unnormalised}")
