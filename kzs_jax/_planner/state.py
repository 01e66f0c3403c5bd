"""The settings of `infer`, and where one of its runs stands."""

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._engine.state import rebuilt
from .._problem.model.target import Point
from .._samplers import ExactKalman, KalmanHMC, ManifoldHMC
from .._samplers.base import Generation, Staged, Walkers
from .._samplers.patchwork import PatchTuning
from .._warmup.fit import Learned
from ..moves._archive import Archive
from ..moves._whole_numbers import Atlas
from .apprentice import Apprentice
from .cover import Cover
from .modes import Modes


@dataclasses.dataclass(frozen=True)
class Automatic:
    """In place of a sampler.

    Attributes:
        derivatives: Whether they may be used. An outside model is known from the start to have none.
        width: The model runs in one batch of the search and the fits; without derivatives, the most.
    """

    derivatives: bool
    width: int
    move_names: ClassVar = (
        "patch",
        *ExactKalman.move_names,
        *KalmanHMC.move_names,
        *ManifoldHMC.move_names,
        "surrogate",
    )
    exact: ClassVar = True


class Method(enum.IntEnum):
    """From the cheapest to the dearest; then the one that comes first where every run counts."""

    PATCH, KALMAN, HAMILTONIAN, MANIFOLD, SURROGATE = range(5)

    @property
    def sampler(self) -> Staged | None:
        return (None, ExactKalman(), KalmanHMC(target_acceptance=0.9, max_steps=256), ManifoldHMC(), None)[self]

    @property
    def title(self) -> str:
        return self.name.lower() if self.sampler is None else self.sampler.move_names[0]


class Stage(enum.IntEnum):
    SEARCH, FIT, TUNE, DRAW = range(4)


class Ledger(NamedTuple):
    """What was tried, and what it cost and gave. Costs are model runs plus derivative passes."""

    stage: Int[np.ndarray, ""]
    method: Int[np.ndarray, ""]
    began: Generation
    """Of this stage, and `until` is its end or its next check."""
    until: Generation
    cost: Float[np.ndarray, ""]
    drawn: Float[np.ndarray, ""]
    """The cost of the present draws."""
    trials: Int[np.ndarray, " methods"]
    yields: Float[np.ndarray, " methods"]
    """ESS per cost in each method's last trial."""
    previous: Float[np.ndarray, ""]
    """The present method's yield in the trial before."""
    paces: Float[np.ndarray, " methods"]
    """The cost of a generation."""
    patience: Float[np.ndarray, ""]
    fits: Int[np.ndarray, ""]
    derivatives: Bool[np.ndarray, ""]
    """Whether they are in use."""
    difference: Float[np.ndarray, ""]
    followed: Bool[np.ndarray, ""]
    """Whether the cover reaches the end of every valley, and has stopped growing."""
    given: Bool[np.ndarray, ""]
    """Whether the chains began at the user's points."""


class Planned(NamedTuple):
    generation: Generation
    chains: Point
    ledger: Ledger
    roughness: Float[np.ndarray, ""]
    modes: Modes | None = None
    cover: Cover | None = None
    learned: Learned | None = None
    history: Archive | None = None
    """The chains' recent states, for the next fit."""
    patch_tuning: PatchTuning | None = None
    tuning: Any = None
    carried: Any = None
    labels: Int[Array, "chains draws"] | None = None
    """The mode of each draw, if there are several."""
    apprentice: Apprentice | None = None
    atlas: Atlas | None = None

    @property
    def walkers(self) -> Walkers:
        return Walkers(self.chains, self.carried)

    @property
    def stage(self) -> Stage:
        return Stage(int(self.ledger.stage))

    @property
    def method(self) -> Method:
        return Method(int(self.ledger.method))

    @property
    def mode_count(self) -> int:
        return 0 if self.modes is None else len(self.modes.peaks)

    def started_over(self) -> "Planned":
        """Before the search, with only the chains, the counts and what is known of the model's derivatives."""
        ledger = self.ledger
        fresh = first_state(self.chains, int(ledger.cost), bool(ledger.given))._replace(generation=self.generation)
        return fresh.noting(derivatives=ledger.derivatives, difference=ledger.difference)

    def noting(self, **entries: Any) -> "Planned":
        typed: dict[str, Any] = {
            name: np.asarray(value, getattr(self.ledger, name).dtype) for name, value in entries.items()
        }
        return self._replace(ledger=self.ledger._replace(**typed))


def first_state(chains: Point, cost: int, given: bool) -> Planned:
    count, zero, methods = np.zeros((), np.int32), np.zeros(()), np.zeros(len(Method))
    entries: tuple[Any, ...] = (*[count] * 4, zero + cost, zero, methods.astype(int), methods, zero, methods, zero + 1)
    ledger = Ledger._make((*entries, count, np.True_, zero, np.True_, np.bool_(given)))
    return Planned._make((count, chains, ledger, zero, *[None] * len(Planned._field_defaults)))


def planned_of(leaves: dict[str, Any]) -> Planned:
    """The inverse of `named_leaves`."""
    sampler = Method(int(leaves["ledger.method"])).sampler
    kinds = (
        {"tuning": sampler.kernel_type.__annotations__["tuning"], "carried": sampler.carried_type} if sampler else {}
    )
    return rebuilt(Planned, leaves, **kinds)
