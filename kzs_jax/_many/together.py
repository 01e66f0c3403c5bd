"""The loop over a group's data sets. Those that want the same stage share a chunk, and finished ones make room."""

import collections
import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np

from .._base.arrays import flag, take
from .._base.caution import caution
from .._base.device_memory import is_out_of_memory
from .._engine.memory import NO_MEMORY
from .._policy.automatic import assessed
from .._problem.model.rounding import TOLERATED_JITTER, jitter
from .._problem.model.target import Cost
from .._results import precision, verdict
from .._results.record import CAPPED, Record
from . import stages
from .chunks import Chunks
from .member import Member
from .rules import Next, Rules

_STAGES = {Next.SEARCH: stages.search, Next.FIT: stages.fit, Next.DRAW: stages.draw}


class Together:
    """It writes each data set's record into `records` when it leaves, and on `note`.

    Attributes:
        rounding: Gives the error of float32's arithmetic for one data set's own problem, at some positions.
    """

    def __init__(
        self,
        chunks: Chunks,
        rules: Rules,
        records: list[Record],
        waiting: list[int],
        rounding: Callable[[int, np.ndarray], float],
    ):
        self.chunks, self.rules, self.records, self.rounding = chunks, rules, records, rounding
        self.waiting = collections.deque(waiting)
        self.queues: dict[Next, list[Member]] = {stage: [] for stage in _STAGES}

    def steps(self) -> Iterator[None]:
        """One for each chunk, in turn: on a CPU, two programs with batched LAPACK calls can deadlock."""
        while True:
            # Only so many are begun as fill a chunk, so the memory does not grow with their number.
            while self.waiting and max(map(len, self.queues.values())) < self.chunks.width:
                count = min(len(self.waiting), self.chunks.width)
                self._queue([Member(index := self.waiting.popleft(), self.records[index]) for _ in range(count)])
            full = [stage for stage, queue in self.queues.items() if len(queue) >= self.chunks.width]
            # Once none is left to begin, the earliest stage goes first, so that its members can join the later ones.
            if not (due := full[-1:] or [stage for stage, queue in self.queues.items() if queue]):
                return
            self._advance(due[0])
            yield

    @property
    def runs_under_way(self) -> int:
        return sum(member.spent for queue in self.queues.values() for member in queue)

    def note(self) -> None:
        for member in (member for queue in self.queues.values() for member in queue):
            self.records[member.index] = self._record(member, interrupted=True)

    def _record(self, member: Member, interrupted: bool) -> Record:
        is_checked = bool(member.parts) and self.rules.is_checked(member.course, member.fitted, member.observations)
        return member.record(is_checked, interrupted)

    def _next(self, member: Member) -> Next:
        return self.rules.next(member.course, member.fitted, member.observations, member.spent)

    def _advance(self, stage: Next) -> None:
        members = self.queues[stage][: self.chunks.width]
        indices = [member.index for member in members]
        each = [member.fitted._replace(adapting=flag(not member.course.until)) for member in members]
        try:
            fitted, costs, drawn = self.chunks.run(_STAGES[stage], indices, each)
            if drawn is not None:
                positions = drawn[0].positions
                units = self.chunks.in_own_units(indices, positions.reshape(len(positions), -1, positions.shape[-1]))
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if not self.chunks.halve():
                raise MemoryError(NO_MEMORY) from error
            caution(f"The device ran out of memory. Going on with {self.chunks.width:,} data sets at once.")
            return
        del self.queues[stage][: len(members)]
        for lane, member in enumerate(members):
            # A copy, or each would keep its whole chunk alive.
            member.fitted, cost = jax.tree.map(np.array, take(fitted, lane)), take(costs, lane)
            if stage == Next.DRAW and member.course.until:
                member.add(*take((*drawn, *units), lane))
                continue
            member.warm_up(cost)
            if stage == Next.SEARCH:
                member.course = member.course.searched(member.fitted, int(cost.evaluations))
            elif stage == Next.FIT:
                member.course = member.course.fitted(member.fitted)
            else:
                member.course = member.course._replace(until=self.rules.first_generations)
        self._queue(members)

    def _queue(self, members: list[Member]) -> None:
        ended: list[tuple[Member, Record]] = []
        for member in members:
            stage = self._next(member)
            is_due = stage == Next.DRAW and member.generations >= member.course.until
            if stage == Next.END or (is_due and not self.rules.wants_tails(member.fitted, member.generations)):
                if (record := self._judged(member, stage == Next.END)) is not None:
                    ended.append((member, record))
                    continue
                stage = self._next(member)
            if stage == Next.ALONE:
                self._leave(member)
            else:
                self.queues[Next.DRAW if stage == Next.TUNE else stage].append(member)
        if ended:
            self._conclude(ended)

    def _leave(self, member: Member) -> None:
        member.warm_up(Cost.of())
        member.course = member.course._replace(is_alone=True)
        self.records[member.index] = self._record(member, interrupted=True)

    def _judged(self, member: Member, is_capped: bool) -> Record | None:
        """The record, if the data set has come to its end."""
        member.findings[CAPPED] = np.bool_(is_capped)
        if not (record := self._record(member, interrupted=False)).kept_draws:
            return record
        draws, is_done = assessed(record)
        member.ess = draws.ess
        if is_done or is_capped or precision.is_plainly_rounded(record):
            return record
        member.course = self.rules.judged(member.course, member.generations, draws.progress, member.spent)
        if member.course.must_search:
            member.fitted = member.fitted._replace(given=member.fitted.chains.position)
        return None

    def _conclude(self, ended: list[tuple[Member, Record]]) -> None:
        """With what rounding does to each, and with its verdict."""
        # Should the time run out while these compile, the draws are kept.
        for member, record in ended:
            self.records[member.index] = dataclasses.replace(record, interrupted=True)
        indices, chains = [member.index for member, _ in ended], [member.fitted.chains for member, _ in ended]
        positions = np.stack([one.position for one in chains])
        _, roundings = self.chunks.inspection(indices, np.stack([x.position[x.log_density.argmax()] for x in chains]))
        precise = self.chunks.in_float64(indices, positions) if positions.dtype == np.float32 else None
        for lane, (member, judged) in enumerate(ended):
            error = 0.0 if precise is None else jitter(precise[lane], chains[lane].log_density)
            if positions.dtype == np.float32 and (precise is None or error > TOLERATED_JITTER):
                # `make_problem` may keep digits in NumPy, as in a difference of dates, that its trace has lost.
                own = self.rounding(member.index, positions[lane])
                if own < TOLERATED_JITTER < error / 2 and member.spent < self.rules.until.max_evaluations / 2:
                    self._leave(member)
                    continue
                error = max(error, own)
            member.findings |= {"data_rounding": np.array(roundings[lane]), "arithmetic_error": np.asarray(error)}
            (record := self._record(member, interrupted=False)).share_diagnostics(judged)
            self.records[member.index] = verdict.settled(record)
