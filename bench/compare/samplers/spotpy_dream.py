"""spotpy's DREAM, with the Metropolis rule on the log posterior."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import spotpy

from ..catalogue import Row
from ..clock import Clock
from ..posterior import Posterior
from .finish_line import FinishLine
from .history import History
from .run import Run

# Option 2 accepts with exp(new - old). The default, 6, halves the exponent and so widens the posterior.
_OPTIONS = {"nChains": 7, "nCr": 3, "delta": 3, "c": 0.1, "eps": 1e-5, "acceptance_test_option": 2}
# More runs than any cap allows, yet few enough for spotpy to print the time that they would take.
_ENDLESS = 2**31


class _Finished(Exception):
    """Leaves spotpy's loop, which has no time limit."""


class _Setup:
    """spotpy's description of a problem. It has no prior term, so the "simulation" is the log posterior."""

    def __init__(self, posterior: Posterior):
        self.runs = 0
        self._posterior, self._rng = posterior, np.random.default_rng(posterior.seed)
        self.seed = posterior.seed
        self._log_density = jax.jit(posterior.log_density)
        # One parameter object, repeated: each would draw 100,000 numbers to guess at bounds that we know.
        self._table = np.repeat(spotpy.parameter.generate([spotpy.parameter.Uniform(0, 1)]), posterior.size)
        self._table["name"] = [f"p{index}" for index in range(posterior.size)]
        self._table["minbound"], self._table["maxbound"] = posterior.low, posterior.high

    def parameters(self) -> np.ndarray:
        self._table["random"] = self._posterior.prior_draw(self._rng)
        return self._table

    def simulation(self, theta: Any) -> list[float]:
        self.runs += 1
        return [float(self._log_density(np.fromiter(theta, float)))]

    def evaluation(self) -> list[float]:
        return [0.0]

    def objectivefunction(self, simulation: list[float], evaluation: list[float], params: Any = None) -> float:
        return simulation[0]


class _Dream(spotpy.algorithms.dream):
    """spotpy's moves and acceptance, without its monitor, whose cost per generation grows with the run's length."""

    def __init__(self, setup: _Setup, after_generation: Callable[[np.ndarray], None]):
        super().__init__(setup, dbformat="noData", save_sim=False, random_state=setup.seed)
        self._after_generation = after_generation

    def get_r_hat(self, parameter_array: np.ndarray) -> list[float]:
        # Only the newest states are ever read, so a short store serves a run of any length.
        self.bestpar[:, 0] = self.bestpar[:, 1]
        self.nChainruns = [1] * self.nChains
        self.repetitions = self.status.repetitions = _ENDLESS
        self._after_generation(self.bestpar[:, 0])
        return [np.inf]


def sample(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    settings.update(
        _OPTIONS,
        coordinates="natural",
        source="the defaults of dream.sample and its hymod tutorial, but for the acceptance option",
        changes="its R-hat monitor and its database are off, which only saves it time",
    )
    setup, history = _Setup(posterior), History(_OPTIONS["nChains"], posterior.size)
    finish = FinishLine(clock, history.draws)

    def record(states: np.ndarray) -> None:
        history.add(states)
        clock.warmed_up = True
        if history.full or finish.is_reached():
            raise _Finished

    # spotpy exponentiates log ratios of any size, and divides by the size of an empty crossover.
    with contextlib.suppress(_Finished), np.errstate(all="ignore"):
        _Dream(setup, record).sample(3 * _OPTIONS["nChains"], **_OPTIONS)
    settings.update(history.settings())
    return Run(history.draws(), setup.runs)
