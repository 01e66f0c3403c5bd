"""What the loop asks of a sampler."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from .._base.arrays import select
from .._problem.problem import Problem
from .._problem.target import Cost, Generation, Point, Target
from ..moves import metropolis


class Lengths(NamedTuple):
    chains: int
    warmup: int
    draws: int


class Step(NamedTuple):
    """What one generation did."""

    move: Int[Array, "*generations"]
    """An index into the sampler's `move_names`, or NO_MOVE."""
    accepted: Bool[Array, "*generations chains"]
    diverged: Bool[Array, "*generations chains"]
    cost: Cost

    @staticmethod
    def of(move: ArrayLike, accepted: Bool[Array, " chains"], cost: Cost, diverged: Any = False) -> "Step":
        return Step(jnp.asarray(move, jnp.int32), accepted, jnp.broadcast_to(diverged, accepted.shape), cost)


NO_MOVE = -1


class Sampler(eqx.Module):
    """Settings only. What a sampler learns lives in its state: a pytree whose `chains` is a `Point`.

    No shape in the state may depend on the number of draws, so that a run can be extended.
    """

    move_names: ClassVar[tuple[str, ...]]
    defaults: ClassVar[Lengths] = Lengths(chains=20, warmup=1200, draws=2800)

    @abc.abstractmethod
    def init(self, target: Target, key: PRNGKeyArray, chains: Point, warmup: int) -> Any:
        """The state before the first generation. It runs no model."""

    @abc.abstractmethod
    def step(
        self, target: Target, key: PRNGKeyArray, state: Any, generation: Generation, warmup: int
    ) -> tuple[Any, Step]:
        """Advance every chain by one generation, adapting while `generation < warmup`."""

    def check(self, problem: Problem) -> None:
        """Raise if this sampler cannot serve the problem."""

    def most_runs(self, target: Target, state: Any, generation: Generation, warmup: int) -> ArrayLike:
        """An upper bound on the model runs of the next generation."""
        return len(state.chains.position)

    @property
    def exact(self) -> bool:
        """Whether every move after warm-up leaves the posterior invariant."""
        return True


def require_forward(sampler: Sampler, problem: Problem, instead: str) -> None:
    if problem.forward is None:
        raise ValueError(
            f"{type(sampler).__name__}'s Kalman move needs residuals, but this problem has only a log-likelihood. "
            f"Use {instead}, or give the problem forward, data and noise."
        )


def accept_or_stay(
    key: PRNGKeyArray, chains: Point, candidates: Point, log_correction: ArrayLike
) -> tuple[Point, Bool[Array, " chains"], Array]:
    """The chains after the Metropolis step, who moved, and with what probability."""
    accepted, probability = metropolis(key, chains.log_density, candidates.log_density, log_correction)
    return select(accepted, candidates, chains), accepted, probability
