"""The host's copy of a run in progress."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.arrays import int32, on_host, take
from .._base.tally import Tally
from .._base.tracing import Traced
from .._base.trees import named_leaves
from .._engine.course import Leg
from .._engine.plan import Plan
from .._problem.model.target import Cost
from .._results.own_units import in_own_units
from .._results.record import Record


class _Growing:
    """Arrays that grow along one axis, in room that is reserved ahead to spare a second copy."""

    def __init__(self, tree: PyTree, axis: int):
        self.tree, self.axis = jax.tree.map(np.asarray, tree), axis
        self.length = self.room = jax.tree.leaves(tree)[0].shape[axis]

    def _span(self, start: int, stop: int) -> tuple[slice, ...]:
        return (slice(None),) * self.axis + (slice(start, stop),)

    def reserve(self, room: int) -> None:
        def enlarged(old: np.ndarray) -> np.ndarray:
            new = np.empty((*old.shape[: self.axis], room, *old.shape[self.axis + 1 :]), old.dtype)
            new[self._span(0, self.length)] = old
            return new

        if room > self.room:
            self.tree, self.room = jax.tree.map(enlarged, self.filled), room

    def append(self, rows: PyTree) -> None:
        """`rows` grow along their first axis."""
        stop = self.length + len(jax.tree.leaves(rows)[0])
        if stop > self.room:
            self.reserve(stop + self.room // 2)
        for array, new in zip(jax.tree.leaves(self.tree), jax.tree.leaves(rows), strict=True):
            array[self._span(self.length, stop)] = np.moveaxis(new, 0, self.axis)
        self.length = stop

    @property
    def filled(self) -> PyTree:
        return jax.tree.map(lambda array: array[self._span(0, self.length)], self.tree)


class Recorder:
    """Extends a record, leg by leg."""

    def __init__(self, record: Record, own_units: Traced, tally: Tally):
        self._record, self._own_units, self._tally = record, own_units, tally
        self.state: Any = None
        self._latest: Record | None = None
        self._trace = _Growing(record.trace, axis=0)
        self._draws = _Growing((record.draws, record.log_posterior), axis=1)
        self._warmup_draws = None if record.warmup_draws is None else _Growing(record.warmup_draws, axis=1)
        self.evaluations, self._batches = record.total("evaluations"), record.batches
        # The runs that check a resumed problem are not counted.
        self._rowless = record.findings.get("rowless_tally", np.zeros(4, np.int32))
        tally.batches, tally.runs, tally.spared, tally.spared_failures = map(int, self._rowless)

    @property
    def plan(self) -> Plan:
        return self._record.plan

    @property
    def generations(self) -> int:
        return self._trace.length

    @property
    def findings(self) -> dict[str, Any]:
        return self._record.findings

    def begin(self, state: Any, startup: Cost) -> None:
        startup = startup.less(*self._tally.take_spared())
        self.state, self.evaluations = state, int(startup.evaluations)
        self._batches = self._tally.take_batches(self.evaluations, self.plan.chains)
        self.amend(startup=startup)

    def amend(self, **changes: Any) -> None:
        self._record = dataclasses.replace(self._record, **changes)

    def note(self, name: str, finding: Any) -> None:
        self.amend(findings=self.findings | {name: np.asarray(finding)})

    def restart_draws(self, plan: Plan) -> None:
        """With a longer warm-up, which takes in the generations of any draws so far."""
        self.amend(plan=plan)
        self._latest = None
        self._draws = _Growing(jax.tree.map(lambda leaf: leaf[:, :0].copy(), self._draws.filled), axis=1)

    def reserve(self, draws: int) -> None:
        self._latest = None
        self._trace.reserve(self.plan.warmup + draws)
        self._draws.reserve(draws // self.plan.thin)
        if self._warmup_draws is not None:
            self._warmup_draws.reserve(self.plan.warmup // self.plan.thin)

    def add(self, leg: Leg) -> None:
        count, plan, self._latest = int(leg.count), self.plan, None
        trace = take(on_host(leg.rows.trace), slice(count))
        trace = trace._replace(cost=self._counted(trace.cost)) if count else trace
        generation = self.generations + np.arange(count)
        # No leg spans the end of warm-up.
        warming = self.generations < plan.warmup
        if (kept := plan.keeps(generation)).any() and (self._warmup_draws is not None or not warming):
            span = slice(kept.argmax(), count, plan.thin)
            parameters, change = take(on_host(in_own_units(self._own_units, leg.rows.positions)), span)
            if warming and self._warmup_draws is not None:
                self._warmup_draws.append(parameters)
            else:
                self._draws.append((parameters, trace.log_density[span] + change))
        tally = self._tally
        self._rowless = np.array([tally.batches, tally.runs, tally.spared, tally.spared_failures], np.int32)
        self._trace.append(trace)
        self.evaluations += int(trace.cost.evaluations.sum())
        self.state = leg.state

    def charge(self, cost: Cost) -> None:
        """To the last generation. Earlier records share the trace's arrays, so these are replaced."""
        trace = self._trace.tree
        is_last = np.arange(self._trace.room) == self.generations - 1
        costs = (
            np.where(is_last, old + more, old).astype(old.dtype) for old, more in zip(trace.cost, cost, strict=True)
        )
        self._trace.tree = trace._replace(cost=Cost._make(costs))
        self.evaluations += int(cost.evaluations)
        self._batches += self._tally.take_batches(int(cost.evaluations), self.plan.chains)

    def _counted(self, cost: Cost) -> Cost:
        """Less the padding that was not run. The host's work is in a leg's first row, or else waits in the tally."""
        runs, failures = (spared * (np.arange(len(cost.failures)) == 0) for spared in self._tally.take_spared())
        cost = Cost.of(cost.evaluations - runs, cost.derivatives, cost.failures - failures)
        self._batches += self._tally.take_batches(int(cost.evaluations.sum()), self.plan.chains)
        return cost

    def record(self, **changes: Any) -> Record:
        draws, log_posterior = self._draws.filled
        record = dataclasses.replace(
            self._record,
            draws=draws,
            log_posterior=log_posterior,
            warmup_draws=None if self._warmup_draws is None else self._warmup_draws.filled,
            trace=self._trace.filled,
            findings=self._record.findings | {"batches": int32(self._batches), "rowless_tally": self._rowless},
            state=self._record.state if self.state is None else on_host(named_leaves(self.state)),
            **changes,
        )
        if self._latest is not None:
            record.share_diagnostics(self._latest)
        self._latest = record
        return record
