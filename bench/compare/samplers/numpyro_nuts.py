"""NumPyro's NUTS kernel, which adapts during its first steps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree
from numpyro.infer import NUTS

from ..catalogue import Row
from ..clock import Clock
from ..posterior import Posterior
from . import nuts
from .run import Run

_WARMUP, _TARGET_ACCEPTANCE = 500, 0.8


def sample(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    chains = nuts.chain_count()
    settings.update(
        nuts.SHARED_SETTINGS,
        chains=chains,
        warmup=_WARMUP,
        target_acceptance=_TARGET_ACCEPTANCE,
        metric="diagonal",
        source="the defaults of numpyro.infer.NUTS, and the warm-up of its README's example",
    )
    potential = jax.jit(lambda u: -posterior.log_density_in_normal(u))
    kernel = NUTS(potential_fn=potential, target_accept_prob=_TARGET_ACCEPTANCE)

    def step(_: PRNGKeyArray, state: PyTree) -> tuple[PyTree, Array, Array]:
        state = kernel.sample(state, (), {})
        return state, state.z, state.num_steps

    keys, positions = nuts.starts(chains, posterior)
    each = [kernel.init(key, _WARMUP, position, (), {}) for key, position in zip(keys, positions, strict=True)]
    states = jax.block_until_ready(jax.tree.map(lambda *leaves: jnp.stack(leaves), *each))
    runner = nuts.Chains(step, states, chains, posterior, gradients=chains)
    runner.discard(_WARMUP)
    return runner.sample(clock)
