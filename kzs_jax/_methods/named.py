"""The samplers that a user can name. They have warm-ups of fixed lengths, which are pure functions."""

import abc
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Float

from .._base.keys import KeyWords
from .._geometry.derivatives import Lineariser
from .._geometry.fit import Fitter, Learned
from .._problem.model.posterior import Posterior
from .._problem.model.target import Point
from .._problem.problem import Problem
from ..moves._archive import Archive
from .protocol import Kernel, Method, Walkers

THIN_SHEET = (
    "The steps are tiny, as on a thin, curved posterior. If JAX can differentiate the model, try ManifoldHMC()."
)
NO_JUMPS = "If the traces sit in separate modes, use ExactKalman(), which jumps between them."


class Lengths(NamedTuple):
    chains: int
    warmup: int
    draws: int


class Sampler(Method):
    """A sampler holds only settings. Give one to `sample` or `run`; `infer` chooses its own moves."""

    defaults: ClassVar[Lengths] = Lengths(chains=20, warmup=1200, draws=2800)

    def _check(self, problem: Problem) -> None:
        """Raise if this sampler cannot serve the problem."""

    @abc.abstractmethod
    def _begin(self, key: KeyWords, chains: Point, learned: Learned | None, warmup: int) -> tuple[Kernel, Walkers]:
        """The first kernel and walkers. It runs no model."""

    def _frozen(self, kernel: Kernel, walkers: Walkers, history: Archive | None) -> tuple[Kernel, Walkers]:
        """As the draws take them over from warm-up."""
        return kernel, walkers

    def _advice(self, kernel: Kernel, diverged: bool, has_data: bool) -> list[str]:
        """For a run that has not converged."""
        return ["Try ExactKalman() or KalmanHMC(), which mix much faster with many parameters."] * has_data


class Staged(Sampler):
    """A sampler whose warm-up is a search, and then a few rounds of fit and tune."""

    learned_type: ClassVar = Learned
    refit_shares: ClassVar[tuple[float, ...]] = (0.22, 0.45)
    """Of the warm-up, where outlier chains are dropped and the geometry is fitted again."""
    rests: ClassVar[bool] = False
    """Whether generations rest until the Jacobians are paid for, so that warm-up costs what it does without them."""

    def _check(self, problem: Problem) -> None:
        require_forward(self, problem, instead="DreamZS()")

    @abc.abstractmethod
    def _lineariser(self, posterior: Posterior, chains: int) -> Lineariser:
        """For the search and the fit."""

    def _fitter(self, posterior: Posterior, lineariser: Lineariser, chains: int, warmup: int) -> Fitter | None:
        """None if the moves need no geometry."""
        return None

    def _refitted(self, kernel: Kernel, learned: Learned, history: Archive, jitter: Float[Array, ""]) -> Kernel:
        """After a fit. `jitter` is the sd that a rough model adds to the log likelihood."""
        return kernel


def jacobian_counts(budget: float, lineariser: Lineariser) -> tuple[int, int, int]:
    """Of the three fits, if the last may compute so many columns or rows. A quadratic map gains little beyond 96."""
    most = max(1, min(int(budget // (lineariser.passes + 1)), 96))
    return min(4, most), (most + 3) // 4, most


def require_forward(sampler: Any, problem: Problem, instead: str) -> None:
    if problem.forward is None:
        raise ValueError(
            f"{type(sampler).__name__}'s Kalman move needs residuals, but this problem has only a log-likelihood. "
            f"Use {instead}, or give the problem forward, data and noise."
        )
