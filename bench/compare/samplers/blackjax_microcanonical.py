"""BlackJAX's Metropolis-adjusted microcanonical sampler (Robnik, Cohn-Gordon and Seljak 2025)."""

import blackjax
import jax
from blackjax.mcmc import adjusted_mclmc_dynamic
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..catalogue import Row
from ..clock import Clock
from ..posterior import Posterior
from . import nuts
from .run import Run

# The tuner takes a fifth of these steps.
_STEPS, _TARGET_ACCEPTANCE = 10_000, 0.9
# Of a step of its default integrator, McLachlan's.
_GRADIENTS = 2


def sample(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    chains, log_density = nuts.chain_count(), posterior.log_density_in_normal
    settings.update(
        nuts.SHARED_SETTINGS,
        chains=chains,
        num_steps=_STEPS,
        target_acceptance=_TARGET_ACCEPTANCE,
        source="the defaults of blackjax.adjusted_mclmc_find_L_and_step_size, with paths of random length",
    )
    kernel = adjusted_mclmc_dynamic.build_kernel(adjusted_mclmc_dynamic.make_random_trajectory_length_fn(True))

    def warm_up(key: PRNGKeyArray, position: Array) -> tuple[PyTree, Array]:
        starting, tuning = jax.random.split(key)
        state = adjusted_mclmc_dynamic.init(position, log_density, starting)
        state, tuned, steps = blackjax.adjusted_mclmc_find_L_and_step_size(
            kernel, log_density, _STEPS, state, tuning, _TARGET_ACCEPTANCE
        )
        return (state, tuned), 1 + _GRADIENTS * steps

    def step(key: PRNGKeyArray, carried: PyTree) -> tuple[PyTree, Array, Array]:
        state, tuned = carried
        state, info = kernel(
            key,
            state,
            log_density,
            tuned.step_size,
            inverse_mass_matrix=tuned.inverse_mass_matrix,
            integration_steps_params=(tuned.L / tuned.step_size,),
        )
        return (state, tuned), state.position, _GRADIENTS * info.num_integration_steps

    states, gradients = jax.block_until_ready(
        jax.jit(nuts.over_chains(warm_up, chains))(*nuts.starts(chains, posterior))
    )
    return nuts.Chains(step, states, chains, posterior, int(gradients.sum())).sample(clock)
