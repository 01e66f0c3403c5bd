"""The host's copy of a run in progress."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.trees import named_leaves
from .._engine.loop import Chunk, is_kept
from .._results.result import Result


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
        self.reserve(stop)
        for array, new in zip(jax.tree.leaves(self.tree), jax.tree.leaves(rows), strict=True):
            array[self._span(self.length, stop)] = np.moveaxis(new, 0, self.axis)
        self.length = stop

    @property
    def filled(self) -> PyTree:
        return jax.tree.map(lambda array: array[self._span(0, self.length)], self.tree)


class Recorder:
    """Extends a result, chunk by chunk."""

    def __init__(self, result: Result, state: Any):
        self._result, self.plan, self.state = result, result._plan, state
        self._trace = _Growing(result._trace, axis=0)
        self._draws = _Growing(result.draws, axis=1)
        self._warmup_draws = None if result.warmup_draws is None else _Growing(result.warmup_draws, axis=1)
        self.evaluations = int(result.evaluations)

    @property
    def generations(self) -> int:
        return self._trace.length

    def reserve(self, draws: int) -> None:
        self._trace.reserve(self.plan.warmup + draws)
        self._draws.reserve(draws // self.plan.thin)
        if self._warmup_draws is not None:
            self._warmup_draws.reserve(self.plan.warmup // self.plan.thin)

    def add(self, chunk: Chunk) -> None:
        count = int(chunk.length)
        trace, parameters = jax.tree.map(lambda rows: np.asarray(rows)[:count], (chunk.trace, chunk.parameters))
        generation = self.generations + np.arange(count)
        kept, warming = is_kept(self.plan, generation), generation < self.plan.warmup
        for store, rows in ((self._draws, kept & ~warming), (self._warmup_draws, kept & warming)):
            if store is not None and rows.any():
                span = slice(rows.argmax(), count - rows[::-1].argmax(), self.plan.thin)
                store.append(jax.tree.map(lambda leaf, span=span: leaf[span], parameters))
        self._trace.append(trace)
        self.evaluations += int(trace.cost.evaluations.sum())
        self.state = chunk.state

    def result(self, interrupted: bool) -> Result:
        return dataclasses.replace(
            self._result,
            draws=self._draws.filled,
            warmup_draws=None if self._warmup_draws is None else self._warmup_draws.filled,
            _trace=self._trace.filled,
            _state=jax.tree.map(np.asarray, named_leaves(self.state)),
            _interrupted=interrupted,
        )
