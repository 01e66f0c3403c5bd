"""Setting many data sets up: each one's first record, and the groups of them that can share a program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.caution import caution
from .._base.compiling import quick
from .._base.devices import outside_any_mesh
from .._base.keys import KeyWords
from .._base.random import random_bits
from .._base.tally import Tally
from .._engine.loop import ENDLESS
from .._many import stages
from .._many.chunks import Chunks
from .._many.collection import Collection
from .._many.inputs import count_of, row_of
from .._many.member import is_member, joining
from .._many.models import Group, MakeProblem, traced_apart, traced_once
from .._many.rules import Course, Rules
from .._many.stages import CHAINS, Fitted
from .._methods import BUILT_IN
from .._policy.checking import asking
from .._problem.model.posterior import Posterior, require_problem
from .._problem.plain_fields import plain_fields
from .._problem.points import point_count, to_positions
from .._problem.priors.slots import whole_coordinates
from .._problem.problem import Problem, as_sampled, parameter_names
from .._results.circular import circle_findings
from .._results.plan import Automatic, Goal, Plan
from .._results.record import Record, Verdict
from .infer import Options
from .launch import empty_record, recorded_data
from .result import in_prior_tree
from .same_problem import change_between, refuse, require_same_problem

# Problems that are traced apart compile for each group, which so few of them do not repay.
_LEAST_GROUP = 2


@quick
def _bits(key: KeyWords, *, count: int) -> Any:
    return random_bits(key, 0, (count, 2))


def keys_of(key: KeyWords, count: int) -> list[Any]:
    """A data set's key follows from its index alone, so its draws do not depend on the others."""
    return list(_bits(key, count=count))


class DataSets:
    """It runs no model, unless to check that a saved run is of the same one.

    Attributes:
        groups: Those that run together, with their rules. Any other data set has a run of `infer` to itself.
        errors: Why a data set has no run, by its index.
    """

    def __init__(self, make_problem: MakeProblem, inputs: PyTree, keys: list[Any], options: Options, start: PyTree):
        self.make_problem, self.inputs, self.keys, self.options, self.start = make_problem, inputs, keys, options, start
        self.groups: list[tuple[Group, Rules]] = []
        self.records: list[Record] = []
        self.errors: dict[int, str] = {}
        self._first_error: Exception | None = None
        self._given: dict[int, np.ndarray] = {}
        with outside_any_mesh():
            self._set_up()

    def problem(self, index: int) -> Problem:
        problem = self.make_problem(row_of(self.inputs, index))
        if not isinstance(problem, Problem):
            raise TypeError(f"make_problem must return a kzs.Problem, not {type(problem).__name__}.")
        require_problem(problem)
        if problem.data is not None and all(np.isnan(np.asarray(data)).all() for data in jax.tree.leaves(problem.data)):
            raise ValueError("data holds no observation: every value is NaN (missing).")
        return problem

    def fail(self, index: int, error: Exception) -> None:
        """What the data set had computed stays in its record."""
        self._first_error = self._first_error or error
        self.errors[index] = f"{type(error).__name__}: {error}"
        if self.records:
            self._mark(index)

    def _mark(self, index: int) -> None:
        found = Verdict((f"it could not be inferred ({self.errors[index]})",), ())
        self.records[index] = dataclasses.replace(self.records[index], verdict=found, interrupted=False)

    def require_some(self) -> None:
        """A fault in every data set is most likely one of the code, whose traceback is then wanted."""
        if len(self.errors) == len(self.keys) and self._first_error is not None:
            self._first_error.add_note(f"All {len(self.keys):,} data sets failed. This is the first error.")
            raise self._first_error

    def _set_up(self) -> None:
        data, circles, first = {}, {}, None
        for index in range(count_of(self.inputs)):
            try:
                problem = self.problem(index)
                first = first or Posterior(problem)
                if (parameter_names(problem), problem.size) != (parameter_names(first.problem), first.size):
                    raise ValueError("Its parameters differ from the first data set's. Give them all the same.")
                data[index], self._given[index] = recorded_data(as_sampled(problem)), self._starts(problem)
                circles[index] = circle_findings(problem)
            except Exception as error:
                self.fail(index, error)
        self.require_some()
        assert first is not None
        self.plain, self.first = plain_fields(first.problem), first.original
        blank = self._blank(first, first.evaluator(1).local.calls_host)
        for index, key in enumerate(self.keys):
            values, layout = data.get(index, (None, None))
            findings = blank.findings | circles.get(index, {})
            self.records.append(dataclasses.replace(blank, key=key, data=values, layout=layout, findings=findings))
        for index in self.errors:
            self._mark(index)
        for group in self._grouped(first, list(data)):
            self._enrol(group)
        self.require_some()

    def _starts(self, problem: Problem) -> np.ndarray:
        given = np.full((CHAINS, problem.size), np.nan)
        if self.start is not None:
            if (count := point_count(problem, self.start)) > CHAINS:
                raise ValueError(f"start has {count} points. Give at most {CHAINS}, which serve every data set.")
            given[:count] = to_positions(problem, self.start, count)
        return given

    def _blank(self, posterior: Posterior, is_outside: bool) -> Record:
        options = self.options
        settings = Automatic(options.derivatives is not False and not is_outside, CHAINS, options.methods)
        plan, goal = Plan(settings, CHAINS, ENDLESS, 1), Goal(None, options.until)
        record = asking(empty_record(posterior, self.keys[0], plan, goal, False), options.thoroughness)
        return dataclasses.replace(record, interrupted=True)

    def _grouped(self, first: Posterior, members: list[int]) -> list[Group]:
        # A simulator that closed over a traced row would fail only once it was run.
        is_outside = first.evaluator(1).local.calls_host
        if not is_outside and (group := traced_once(self.make_problem, self.inputs, members, first.size)):
            return [group]
        groups = traced_apart({index: self.problem(index) for index in members}, self.fail)
        if len(lone := [group for group in groups if len(group.members) < _LEAST_GROUP]) > len(members) / 2 > 2:
            caution(
                f"{len(lone):,} data sets share a program with no other, so each is compiled and run apart. Pad the "
                "records to one length, and let make_problem pass its row to jax.numpy, not to NumPy or float()."
            )
        return groups

    def _enrol(self, group: Group) -> None:
        options, point, members = self.options, group.point.traced.outputs, group.members
        (k,), has_residuals = point.position.shape, bool(point.residual.size)
        rules = Rules(options.until, options.thoroughness, stages.most_runs(k, has_residuals))
        suits = k <= (stages.MOST_WITH_RESIDUALS if has_residuals else stages.MOST_WITHOUT)
        suits &= not whole_coordinates(self.first).any() and options.until.max_evaluations >= rules.least_cap
        suits &= options.coarse is None and options.methods == BUILT_IN
        suits &= len(members) >= min(_LEAST_GROUP, len(self.keys)) or group.precise is not None
        chunks = Chunks(group, None, None, Tally(), lambda: None)
        for begin in range(0, len(members), chunks.width):
            some = members[begin : begin + chunks.width]
            probes, roundings = chunks.inspection(some, np.zeros((len(some), k), point.position.dtype))
            for index, probe, rounding in zip(some, probes, roundings, strict=False):
                record = self.records[index]
                findings = (
                    record.findings | {"data_rounding": rounding}
                    if "data_rounding" in record.findings
                    else record.findings
                )
                fitted = Fitted.at_first(record.key, point, self._given[index]) if suits else None
                record = dataclasses.replace(record, prior_probe=probe, findings=findings)
                self.records[index] = joining(record, Course(is_alone=not suits), fitted)
        self.groups.append((group, rules))

    def take_over(self, saved: Collection, reopened: Callable[[Record], Record | None]) -> None:
        """The saved records in place of the fresh ones. A data set that could not be set up before begins afresh."""
        has_model = False
        for index, record in enumerate(saved.records):
            if index in saved.errors and not (record.has_begun or is_member(record)):
                continue
            if index in self.errors:
                refuse(f"data set {saved.labels[index]!r} now fails ({self.errors[index]})")
            if change := change_between(self.records[index], record):
                refuse(f"in data set {saved.labels[index]!r}, {change}")
            if record.has_begun and not has_model:
                has_model = True
                require_same_problem(Posterior(self.problem(index)), record)
            record = dataclasses.replace(record, interrupted=record.interrupted or index in saved.errors)
            if len({jax.tree.structure(one.draws) for one in (record, self.records[index])}) > 1:
                record = in_prior_tree(record, self.first)
            goes_on = reopened(record)
            self.records[index] = record if goes_on is None else dataclasses.replace(goes_on, interrupted=True)
