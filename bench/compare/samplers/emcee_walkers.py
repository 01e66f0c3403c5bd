"""emcee, with each half of the ensemble in one vectorised call."""

import emcee
import jax
import numpy as np
from scipy import optimize

from ..catalogue import Row
from ..clock import Clock
from ..posterior import Posterior
from .finish_line import FinishLine
from .history import MAX_GENERATIONS, History
from .run import Run

_LEAST_WALKERS, _BALL, _SEARCH_GRADIENTS = 32, 1e-4, 1000


def sample(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    k = posterior.size
    walkers = max(_LEAST_WALKERS, 2 * k)
    settings.update(
        walkers=walkers,
        moves="DEMove",
        changes="no DESnookerMove, whose step in emcee 3.1 is not scale-free and loops over walkers in Python",
        coordinates="natural",
        start=f"a ball of sd {_BALL:g} at the mode that L-BFGS finds, whose cost is counted",
        source="emcee's FAQ (a small ball), its page on moves (for high dimensions) and its minimum of 2k walkers",
    )
    mode, gradients = _find_mode(posterior)
    ball = mode + _BALL * np.random.default_rng(posterior.seed).normal(size=(walkers, k))
    start = emcee.State(
        np.array(jax.jit(jax.vmap(posterior.natural))(ball)),
        random_state=np.random.RandomState(posterior.seed).get_state(),
    )
    log_density = jax.jit(jax.vmap(posterior.log_density))
    sampler = emcee.EnsembleSampler(
        walkers, k, lambda theta: np.asarray(log_density(theta)), moves=emcee.moves.DEMove(), vectorize=True
    )
    history = History(walkers, k)
    finish = FinishLine(clock, history.draws)
    for state in sampler.sample(start, iterations=MAX_GENERATIONS, store=False, skip_initial_state_check=True):
        history.add(state.coords)
        clock.warmed_up = True
        if finish.is_reached():
            break
    settings.update(history.settings())
    return Run(history.draws(), gradients + walkers * (1 + history.generations), gradients)


def _find_mode(posterior: Posterior) -> tuple[np.ndarray, int]:
    """The mode in standard normal coordinates, and the gradients that the search took."""
    objective = jax.jit(jax.value_and_grad(lambda u: -posterior.log_density_in_normal(u)))
    found = optimize.minimize(
        lambda u: jax.device_get(objective(u)),
        np.zeros(posterior.size),
        jac=True,
        method="L-BFGS-B",
        options={"maxfun": _SEARCH_GRADIENTS},
    )
    return found.x, int(found.nfev)
