"""What the engine asks of a sampler."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._base.arrays import select
from .._base.keys import KeyWords
from .._base.random import Bits, unit_interval
from .._problem.model.posterior import Posterior
from .._problem.model.target import Cost, Point, Positions, Target
from .._problem.problem import Problem
from .._warmup.fit import FitSettings, Learned
from .._warmup.linearise import Lineariser
from ..moves._metropolis import acceptance_probability

Generation = Int[Array, ""]
NO_MOVE = -1
THIN_SHEET = (
    "The steps are tiny, as on a thin, curved posterior. If JAX can differentiate the model, try ManifoldHMC()."
)


class Lengths(NamedTuple):
    chains: int
    warmup: int
    draws: int


class Walkers(NamedTuple):
    """What a generation changes."""

    chains: Point
    carried: Any
    """Whatever else the sampler brings along, such as gradients."""


class Feedback(NamedTuple):
    """What tuning learns from a generation."""

    variant: Int[Array, "*generations chains"]
    """Which form of its move each chain made."""
    probability: Float[Array, "*generations chains"]
    """Of acceptance."""
    integration: Float[Array, "*generations chains"]
    """The probability that the size of the steps alone would have left."""


class Step(NamedTuple):
    """What one generation did."""

    move: Int[Array, "*generations"]
    """An index into the sampler's `move_names`, or NO_MOVE."""
    accepted: Bool[Array, "*generations chains"]
    diverged: Bool[Array, "*generations chains"]
    cost: Cost
    feedback: Feedback | None = None

    @staticmethod
    def of(
        move: ArrayLike, accepted: Array, cost: Cost, diverged: Any = False, feedback: Feedback | None = None
    ) -> "Step":
        return Step(jnp.asarray(move, jnp.int32), accepted, jnp.broadcast_to(diverged, accepted.shape), cost, feedback)


class Symptoms(NamedTuple):
    """Of a run that has not converged."""

    kernel: Any
    diverged: bool
    has_data: bool


class Sampler(eqx.Module):
    """Settings only. What warm-up learns is a kernel: a pytree that stays fixed while the draws are made.

    No shape in it or in the walkers may depend on the number of draws, so that a run can be extended.
    """

    move_names: ClassVar[tuple[str, ...]]
    defaults: ClassVar[Lengths] = Lengths(chains=20, warmup=1200, draws=2800)
    carried_type: ClassVar[Any] = None
    kernel_type: ClassVar[Any]
    gives_feedback: ClassVar[bool] = False

    @abc.abstractmethod
    def move(
        self, target: Target, kernel: Any, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        """One generation of the draw stage. Its random numbers are the key's stream number `generation`."""

    def check(self, problem: Problem) -> None:
        """Raise if this sampler cannot serve the problem."""

    def target(self, posterior: Posterior, chains: int) -> Target:
        return posterior.target(chains)

    def most_runs(self, kernel: Any) -> int:
        """An upper bound on one chain's model runs in a generation."""
        return 1

    def frozen(self, kernel: Any, walkers: Walkers) -> tuple[Any, Walkers]:
        """As the draw stage takes them over from warm-up."""
        return kernel, walkers

    def without_waits(self, kernel: Any) -> "Sampler":
        """What makes the moves with this kernel on an accelerator, where the host waits for each test of a loop."""
        return self

    def advice(self, symptoms: Symptoms) -> list[str]:
        if not symptoms.has_data:
            return []
        return ["Try ExactKalman() or KalmanHMC(), which mix much faster with many parameters."]

    @property
    def exact(self) -> bool:
        """Whether every move after warm-up leaves the posterior invariant."""
        return True


class SelfTuning(Sampler):
    """A sampler that finds its own way in from the prior, adapting as it moves."""

    @abc.abstractmethod
    def begin(self, key: KeyWords, chains: Point, warmup: int) -> tuple[Any, Walkers]:
        """The first kernel and walkers. It runs no model."""

    @abc.abstractmethod
    def warm(
        self, target: Target, kernel: Any, walkers: Walkers, key: KeyWords, generation: Generation, warmup: int
    ) -> tuple[Any, Walkers, Step]:
        """One generation of warm-up."""


class Block(NamedTuple):
    """Generations that were made with one kernel."""

    count: Int[Array, ""]  # type: ignore[assignment]  # It hides tuple.count.
    """How many rows are filled."""
    before: Positions
    positions: Float[Array, "rows chains k"]
    steps: Step
    after: Walkers


class Staged(Sampler):
    """A sampler that relies on the stages: search, fit, tune and draw.

    Its kernel has the fields `learned`, which is the fit's, and `tuning`, which is its own.
    """

    gives_feedback: ClassVar = True
    refit_shares: ClassVar[tuple[float, ...]] = (0.22, 0.45)
    """Of the warm-up, where strays are dropped and the geometry is fitted again."""
    rests: ClassVar[bool] = False
    """Whether generations rest until the Jacobians are paid for, so that warm-up costs what it does without them."""
    longest_block: ClassVar[int] = 1
    """The most generations between two adjustments of the tuning."""

    @abc.abstractmethod
    def lineariser(self, posterior: Posterior, chains: int) -> Lineariser:
        """For the search and the fit."""

    def fit_settings(self, k: int, chains: int, warmup: int) -> FitSettings | None:
        """None if the moves need no geometry."""
        return None

    @abc.abstractmethod
    def begin(self, key: KeyWords, chains: Point, learned: Learned | None, warmup: int) -> tuple[Any, Walkers]:
        """The first kernel and walkers. It runs no model."""

    def relocated(self, carried: Any, hosts: Int[Array, " chains"]) -> Any:
        """After chains were put in new places, each in that of its host."""
        return carried

    def refitted(self, tuning: Any, jitter: Float[Array, ""], final: Bool[Array, ""]) -> Any:
        """After a fit. `jitter` is the sd that a rough model adds to the log likelihood."""
        return tuning

    @abc.abstractmethod
    def adapt(self, kernel: Any, block: Block) -> Any:
        """The tuning for the next block."""


def require_forward(sampler: Sampler, problem: Problem, instead: str) -> None:
    if problem.forward is None:
        raise ValueError(
            f"{type(sampler).__name__}'s Kalman move needs residuals, but this problem has only a log-likelihood. "
            f"Use {instead}, or give the problem forward, data and noise."
        )


def accept_or_stay(
    bits: Bits, chains: Point, candidates: Point, log_correction: ArrayLike
) -> tuple[Point, Bool[Array, " chains"], Float[Array, " chains"]]:
    """The chains after the Metropolis step, who moved, and with what probability."""
    probability = acceptance_probability(chains.log_density, candidates.log_density, log_correction)
    accepted = unit_interval(bits) < probability
    return select(accepted, candidates, chains), accepted, probability
