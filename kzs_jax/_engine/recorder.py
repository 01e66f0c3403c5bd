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
from .._problem.model.target import Cost
from .._problem.priors.names import unpacked
from .._results.own_units import first_in_own_units
from .._results.plan import Plan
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
    """Extends a record, segment by segment."""

    def __init__(self, record: Record, own_units: Traced, tally: Tally):
        self._record, self._own_units, self._tally = record, own_units, tally
        self.state: Any = None
        self._latest: Record | None = None
        self._trace = _Growing(record.trace, axis=0)
        self._draws = _Growing((record.draws, record.log_posterior), axis=1)
        self._warmup_draws = None if record.warmup_draws is None else _Growing(record.warmup_draws, axis=1)
        self.evaluations, self._batches = record.total("evaluations"), record.batches
        # The runs that check a resumed problem are not counted.
        tally.batches = tally.runs = tally.spared = tally.spared_failures = 0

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
        self._batches = self._batches_of(startup)
        self.amend(startup=startup)

    def amend(self, **changes: Any) -> None:
        self._record = dataclasses.replace(self._record, **changes)

    def note(self, name: str, finding: Any) -> None:
        self.amend(findings=self.findings | {name: np.asarray(finding)})

    def set_warmup(self, generations: int) -> None:
        """A longer warm-up takes in the generations of any draws so far."""
        if generations == self.plan.warmup:
            return
        self.amend(plan=dataclasses.replace(self.plan, warmup=generations))
        self._latest = None
        self._draws = _Growing(jax.tree.map(lambda leaf: leaf[:, :0].copy(), self._draws.filled), axis=1)

    def reserve(self, draws: int) -> None:
        self._trace.reserve(self.plan.warmup + draws)
        self._draws.reserve(draws // self.plan.thin)
        if self._warmup_draws is not None:
            self._warmup_draws.reserve(self.plan.warmup // self.plan.thin)

    def add(self, segment: Any, pending: Cost) -> None:
        count, plan = int(segment.count), self.plan
        self.state, pending = segment.state, pending.less(*self._tally.take_spared())
        if segment.findings is not None:
            self.amend(findings=segment.findings)
        if not count:
            self._charge(pending)
            return
        rows = take(on_host(segment.rows), slice(count)).charged(pending)
        generation, self._latest = self.generations + np.arange(count), None
        is_draw, kept = generation >= plan.warmup, plan.keeps(generation)
        if (kept & (is_draw | (self._warmup_draws is not None))).any():
            parameters, change = first_in_own_units(self._own_units, segment.rows.positions, count)
            parameters = unpacked(parameters)
            self._draws.append(take((parameters, rows.trace.log_density + change), kept & is_draw))
            if self._warmup_draws is not None:
                self._warmup_draws.append(take(parameters, kept & ~is_draw))
        self._trace.append(rows.trace)
        self._count(rows.trace.cost)

    def _charge(self, cost: Cost) -> None:
        """To the last generation, or else to the start. Earlier records share the arrays, so these are replaced."""
        if not self.generations:
            self.amend(startup=self._record.startup.plus(cost))
        elif cost.evaluations:
            trace, is_last = self._trace.tree, np.arange(self._trace.room) == self.generations - 1
            costs = (
                np.where(is_last, old + more, old).astype(old.dtype) for old, more in zip(trace.cost, cost, strict=True)
            )
            self._trace.tree = trace._replace(cost=Cost._make(costs))
        self._count(cost)

    def _count(self, cost: Cost) -> None:
        self.evaluations += int(np.sum(cost.evaluations))
        self._batches += self._batches_of(cost)

    def _batches_of(self, cost: Cost) -> int:
        """An outside model's are counted as they are made. Any other's may have been split for want of memory."""
        counted = self._tally.take_batches(int(np.sum(cost.evaluations)), self.plan.chains)
        split = -(-cost.evaluations // self._tally.widest) if self._tally.widest else 0
        return counted if self._tally.is_outside else int(np.sum(np.maximum(cost.batches, split)))

    def record(self, **changes: Any) -> Record:
        draws, log_posterior = self._draws.filled
        record = dataclasses.replace(
            self._record,
            draws=draws,
            log_posterior=log_posterior,
            warmup_draws=None if self._warmup_draws is None else self._warmup_draws.filled,
            trace=self._trace.filled,
            findings=self._record.findings | {"batches": int32(self._batches)},
            state=self._record.state if self.state is None else on_host(named_leaves(self.state)),
            **changes,
        )
        return self.shared(record)

    def shared(self, record: Record) -> Record:
        """With any diagnostics that were worked out for the same draws."""
        if self._latest is not None:
            record.share_diagnostics(self._latest)
        self._latest = record
        return record
