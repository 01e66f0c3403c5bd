"""BlackJAX's Hamiltonian sampler with a path length that ChEES has tuned across the chains."""

import blackjax
import jax
import optax
from blackjax.adaptation.base import get_filter_adapt_info_fn
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..catalogue import MAX_DRAWS_PER_CHAIN, Row
from ..clock import Clock
from ..posterior import Posterior
from . import nuts
from .run import Run

# On a CPU every chain pays for its own warm-up, so it has the fewest that can tune together.
_CPU_CHAINS, _ACCELERATOR_CHAINS = 4, 128
_WARMUP, _FIRST_STEP, _LEARNING_RATE = 500, 0.1, 0.025


def sample(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    chains = _CPU_CHAINS if jax.default_backend() == "cpu" else _ACCELERATOR_CHAINS
    settings.update(
        nuts.SHARED_SETTINGS,
        chains=chains,
        warmup=_WARMUP,
        first_step=_FIRST_STEP,
        learning_rate=_LEARNING_RATE,
        source="the defaults of blackjax.chees_adaptation, with Adam as in Hoffman, Radul and Sountsov (2021)",
    )
    log_density, kept = posterior.log_density_in_normal, get_filter_adapt_info_fn(info_keys={"num_integration_steps"})
    adaptation = blackjax.chees_adaptation(log_density, chains, adaptation_info_fn=kept)
    keys, positions = nuts.starts(chains, posterior)
    optimiser = optax.adam(_LEARNING_RATE, b1=0, b2=0.95)
    (states, tuned), record = adaptation.run(
        keys[0], positions, _FIRST_STEP, optimiser, _WARMUP, max_sampling_steps=MAX_DRAWS_PER_CHAIN
    )
    gradients = chains + int(record.info.num_integration_steps.sum())
    kernel = blackjax.dynamic_hmc(log_density, **tuned)

    def step(key: PRNGKeyArray, state: PyTree) -> tuple[PyTree, Array, Array]:
        state, info = kernel.step(key, state)
        return state, state.position, info.num_integration_steps

    return nuts.Chains(step, states, chains, posterior, gradients).sample(clock)
