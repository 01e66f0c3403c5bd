"""Where a run of `infer` stands, and what the verdict is told of that."""

import dataclasses
import enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.trees import rebuilt
from .._methods.knowledge import Knowledge
from .._methods.pooled import Pooled, Rows
from .._methods.protocol import Generation, Method
from .._methods.saved import MethodState, state_of
from .._problem.model.target import Point
from .._results.record import MODE_LABELS, Record, Report
from .._search.modes import Modes


class Stage(enum.IntEnum):
    SEARCH, FIT, MOVE = range(3)


class Trials(NamedTuple):
    """What was tried, and what it cost and gave. Costs are model runs plus derivative passes."""

    stage: Int[np.ndarray, ""]
    method: Int[np.ndarray, ""]
    began: Generation
    """The present tuning, which ends at `tuned`. The draws after it are next judged at `until`."""
    tuned: Generation
    until: Generation
    cost: Float[np.ndarray, ""]
    drawn: Float[np.ndarray, ""]
    """The cost of the present draws."""
    counts: Int[np.ndarray, " methods"]
    yields: Float[np.ndarray, " methods"]
    """ESS per cost in each method's last trial."""
    previous: Float[np.ndarray, ""]
    """The present method's yield in the trial before."""
    paces: Float[np.ndarray, " methods"]
    """The cost of a generation."""
    patience: Float[np.ndarray, ""]
    refits: Int[np.ndarray, " refits"]
    """The generations of the tuning at which to fit again."""
    derivatives: Bool[np.ndarray, ""]
    """Whether they are in use."""
    difference: Float[np.ndarray, ""]
    """The step of finite differences, or zero before the search."""
    given: Bool[np.ndarray, ""]
    """Whether the chains began at points that someone chose."""

    @staticmethod
    def none(methods: int, cost: float, given: bool) -> "Trials":
        count, zero, zeros = np.zeros((), np.int32), np.zeros(()), np.zeros(methods)
        first = (
            *[count] * 5,
            zero + cost,
            zero,
            zeros.astype(int),
            zeros,
            zero,
            zeros,
            zero + 1,
            zeros[:0].astype(int),
        )
        return Trials._make((*first, np.True_, zero, np.bool_(given)))

    def noting(self, **entries: Any) -> "Trials":
        typed: dict[str, Any] = {name: np.asarray(value, getattr(self, name).dtype) for name, value in entries.items()}
        return self._replace(**typed)


class Ensemble(NamedTuple):
    runs: Point
    latest: Int[np.ndarray, ""]
    """How many of those that did not fail are of the latest batch."""
    relevance: Float[np.ndarray, " k"]
    """Of each coordinate, as the fit before that batch found it."""


class State(NamedTuple):
    generation: Generation
    chains: Point
    trials: Trials
    methods: dict[str, MethodState]
    knowledge: Knowledge | None = None
    found: Modes | None = None
    """Before the search: modes that make it needless."""
    labels: Int[np.ndarray, "chains draws"] | None = None
    """The mode of each draw, if there are several."""
    unused: Rows | None = None
    """The draws of the last pool that have not been asked for yet."""
    ensemble: Ensemble | None = None

    def noting(self, **entries: Any) -> "State":
        return self._replace(trials=self.trials.noting(**entries))

    def started_over(self, found: Modes | None) -> "State":
        """Before the search, with only the chains, the counts and what is known of the model's derivatives."""
        old = self.trials
        trials = Trials.none(len(old.counts), float(old.cost), bool(old.given) or found is None)
        trials = trials.noting(derivatives=old.derivatives, difference=old.difference)
        return State(self.generation, self.chains, trials, {}, found=found, ensemble=self.ensemble)


def state_from(methods: tuple[Method, ...], leaves: dict[str, Any]) -> State:
    """The inverse of `named_leaves`."""
    tried = [method for method in methods if f"methods.{method.name}.version" in leaves]
    own = {method.name: state_of(method, leaves, f"methods.{method.name}.") for method in tried}
    return rebuilt(State, leaves, methods=None)._replace(methods=own)


def described(record: Record, state: State, methods: tuple[Method, ...]) -> Record:
    findings = {name: finding for name, finding in record.findings.items() if name != MODE_LABELS}
    if (knowledge := state.knowledge) is None:
        return dataclasses.replace(record, findings=findings, report=None)
    trials, method, modes = state.trials, methods[int(state.trials.method)], knowledge.modes
    kernel = state.methods[method.name].kernel if method.name in state.methods else None

    def rate(number: Any) -> str:
        return format(1000 * trials.yields[number], ".2g" if trials.yields[number] < 0.1 else ".0f")

    moves = f"{method.name}, {'with' if trials.derivatives else 'without'} derivatives"
    if trials.stage != Stage.MOVE or state.generation <= trials.tuned or not trials.yields[trials.method]:
        moves += ", not yet judged."
    else:
        others = [
            f"{rate(i)} for {other.name}" for i, other in enumerate(methods) if other is not method and trials.counts[i]
        ]
        why = f"against {' and '.join(others)}" if others else "and no dearer move earned a trial"
        moves = method.description(kernel) if isinstance(method, Pooled) and kernel else moves
        moves += f". They gave at least {rate(trials.method)} effective draws per 1000 runs and passes, {why}."
    doubts = ["its moves are not exact"] * (not method.exact) + (method.warnings(kernel, knowledge) if kernel else [])
    search = (int(modes.starts), bool(modes.complete), tuple(modes.shares.tolist()))
    findings["roughness"] = knowledge.roughness
    findings |= {} if state.labels is None else {MODE_LABELS: state.labels}
    return dataclasses.replace(
        record, findings=findings, report=Report(*search, bool(trials.derivatives), moves, tuple(doubts))
    )
