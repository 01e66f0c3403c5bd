"""A data set while it is run with the others, and the ordinary record that it gives at any time."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from scipy.special import softmax

from .._base.arrays import host_array, int32, take
from .._base.trees import named_leaves, rebuilt
from .._methods.knowledge import Knowledge
from .._methods.mixture_moves import MixtureMoves
from .._methods.pooled import Trace
from .._methods.protocol import Kernel
from .._methods.saved import MethodState, state_of
from .._policy.state import Stage, State, Trials, described
from .._problem.model.target import Cost
from .._results import lost_modes
from .._results.record import MODE_LABELS, Record
from .._search.check.lost_modes import ModeCheck
from .._search.modes import Modes
from ..moves._archive import Archive
from .rules import Course
from .stages import CHAINS, GENERATIONS, POINTS, STARTS, Block, Fitted

# Of the entries that a record's state has for as long as its data set belongs with the others.
_PREFIX = "together."


def is_member(record: Record) -> bool:
    return _PREFIX + "course" in record.state


def joining(record: Record, course: Course, fitted: Fitted | None) -> Record:
    own = {f"{_PREFIX}fitted.{name}": leaf for name, leaf in named_leaves(fitted).items()}
    return dataclasses.replace(record, state=record.state | own | {_PREFIX + "course": np.array(course, np.int64)})


def course_of(record: Record) -> Course:
    return Course._make(record.state[_PREFIX + "course"].tolist())


class Member:
    """Attributes:
    warmup: The cost of all but the present draws.
    parts: Those draws, each as its parameters, log posterior and modes by chain, and its trace.
    """

    def __init__(self, index: int, record: Record):
        self.index, self.base, self.course = index, record, course_of(record)
        self.fitted: Fitted = rebuilt(Fitted, record.state, _PREFIX + "fitted")
        self.warmup, self.generations, self.drawn = record.startup, record.generations, record.total("evaluations")
        self.drawn -= int(self.warmup.evaluations)
        self.observations = 0 if record.data is None else int(np.isfinite(record.data).sum())
        self.findings = {name: value for name, value in record.findings.items() if name != MODE_LABELS}
        self.parts: list[tuple[PyTree, Trace]] = []
        self.ess = 0.0
        if self.generations:
            labels = record.findings.get(MODE_LABELS, np.zeros(record.log_posterior.shape, np.int8))
            self.parts.append(((record.draws, record.log_posterior, labels), record.trace))
            self.kernel = state_of(MixtureMoves(), record.state, "methods.mixture.").kernel
            self.recent = record.state["knowledge.history.states"]

    @property
    def spent(self) -> int:
        return int(self.warmup.evaluations) + self.drawn

    def warm_up(self, cost: Cost) -> None:
        """Any draws so far count as warm-up too."""
        self.warmup = self.warmup.plus(cost, *(trace.cost for _, trace in self.parts))
        self.parts, self.generations, self.drawn = [], 0, 0

    def add(self, block: Block, kernel: Kernel, parameters: PyTree, change: np.ndarray) -> None:
        ones = np.ones(GENERATIONS, np.int32)
        cost = Cost._make((CHAINS * ones, 0 * ones, block.failures, ones))
        move = ones * self.base.plan.sampler.move_names.index(MixtureMoves.name)
        trace = Trace(move, block.accepted, block.accepted & False, cost, block.misfit, block.log_density)
        rows = parameters, block.log_density.ravel() + change, block.modes.ravel().astype(np.int8)
        by_chain = jax.tree.map(lambda leaf: leaf.reshape(GENERATIONS, CHAINS, *leaf.shape[1:]).swapaxes(0, 1), rows)
        self.parts.append((by_chain, trace))
        self.kernel, self.recent = kernel, block.positions.reshape(GENERATIONS * CHAINS, -1)
        self.generations, self.drawn = self.generations + GENERATIONS, self.drawn + GENERATIONS * CHAINS

    def record(self, is_checked: bool, interrupted: bool) -> Record:
        """With the state that `infer` would have, so that `kzs.resume` and `sampler` serve it as any other."""
        findings = lost_modes.with_check(self.findings, None)
        findings["batches"] = int32(int(self.warmup.batches) + self.generations)
        changes: dict[str, Any] = {"startup": self.warmup, "interrupted": interrupted, "verdict": None, "report": None}
        record = dataclasses.replace(self.base, **changes, findings=findings, state={})
        if not self.parts:
            draws = take((record.draws, record.log_posterior), np.s_[:, :0])
            record = dataclasses.replace(
                record, draws=draws[0], log_posterior=draws[1], trace=take(record.trace, slice(0))
            )
            return joining(record, self.course, self.fitted)
        rows, traces = zip(*self.parts, strict=True)
        draws, log_posterior, labels = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *rows)
        trace = jax.tree.map(lambda *leaves: np.concatenate(leaves), *traces)
        self.parts, state = [((draws, log_posterior, labels), trace)], self._state(labels)
        if is_checked:
            findings = lost_modes.with_check(findings, self._check()) | {
                lost_modes.DESCENTS: int32(self.course.quiet * STARTS)
            }
        changes = {"draws": draws, "log_posterior": log_posterior, "trace": trace, "findings": findings}
        record = dataclasses.replace(
            record, **changes, state=named_leaves(state), plan=dataclasses.replace(record.plan, warmup=0)
        )
        return joining(described(record, state, record.plan.sampler.methods), self.course, self.fitted)

    def _check(self) -> ModeCheck:
        counts = (self.course.looked, 0, self.course.quiet * POINTS, 0, 0)
        nowhere = np.zeros((0, self.recent.shape[1]))
        return ModeCheck._make(
            (self.findings[lost_modes.ASKED], *map(np.asarray, counts), nowhere, np.zeros(0), nowhere)
        )

    def _state(self, labels: np.ndarray) -> State:
        course, methods, all_slots = self.course, self.base.plan.sampler.methods, self.fitted.mixture
        mixture = take(all_slots, np.isfinite(all_slots.log_weights))
        mixture = jax.tree.map(lambda leaf: leaf.astype(float if leaf.dtype.kind == "f" else int), mixture)
        # A fit since the last search may have put a component in an empty slot, or emptied a mode.
        count, heights = int(mixture.modes.max()) + 1, mixture.log_weights - np.log(mixture.sds).sum(axis=1)
        highest = [np.argmax(np.where(mixture.modes == mode, heights, -np.inf)) for mode in range(count)]
        shares = np.bincount(mixture.modes, softmax(mixture.log_weights), count)
        is_complete = np.bool_(course.quiet > 0 or course.finds == 1)
        search = mixture.centres[highest], shares, mixture.centres, mixture.modes, np.asarray(course.searches * STARTS)
        history = Archive(host_array(self.recent.copy()), int32(len(self.recent)))
        modes = Modes._make((*search, is_complete, None))
        knowledge = Knowledge(modes, history, np.zeros(()), np.asarray(course.is_whole, bool), np.asarray(0), mixture)
        number, trials = methods.index(MixtureMoves()), Trials.none(len(methods), self.spent, given=False)
        used = np.arange(len(methods)) == number
        trials = trials.noting(stage=Stage.MOVE, method=number, until=self.generations, drawn=self.drawn, counts=used)
        trials = trials.noting(yields=used * self.ess / self.drawn, paces=used * CHAINS, derivatives=False)
        own = {MixtureMoves.name: MethodState(int32(MixtureMoves.version), jax.tree.map(np.array, self.kernel))}
        return State(
            int32(self.generations), self.fitted.chains, trials, own, knowledge, None, labels if count > 1 else None
        )
