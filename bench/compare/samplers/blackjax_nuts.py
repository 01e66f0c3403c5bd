"""BlackJAX's NUTS after its window adaptation."""

import functools

import blackjax
import jax
from blackjax.adaptation.base import get_filter_adapt_info_fn
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..catalogue import Row
from ..clock import Clock
from ..posterior import Posterior
from . import nuts
from .run import Run

_WARMUP, _TARGET_ACCEPTANCE = 1000, 0.8
_RANK = 200


def _sample(posterior: Posterior, clock: Clock, settings: Row, *, metric: str) -> Run:
    chains, log_density = nuts.chain_count(), posterior.log_density_in_normal
    settings.update(
        nuts.SHARED_SETTINGS,
        chains=chains,
        warmup=_WARMUP,
        target_acceptance=_TARGET_ACCEPTANCE,
        metric=metric,
        source="the defaults of blackjax.window_adaptation and blackjax.nuts",
    )
    adapt = functools.partial(blackjax.window_adaptation, is_mass_matrix_diagonal=metric == "diagonal")
    kept = {"info_keys": {"num_integration_steps"}}
    if metric == "low rank":
        # Its default rank of 10 would leave out most of what these data pin down.
        options = {"max_rank": min(posterior.size, _RANK), "gradient_based_init": True}
        settings.update(options, source="the defaults of blackjax.window_adaptation_low_rank, but for these two")
        adapt = functools.partial(blackjax.window_adaptation_low_rank, **options)
        kept["adapt_state_keys"] = {"mu_star"}
    adaptation = adapt(
        blackjax.nuts,
        log_density,
        target_acceptance_rate=_TARGET_ACCEPTANCE,
        # By default it would keep every step's metric.
        adaptation_info_fn=get_filter_adapt_info_fn(**kept),
    )

    def warm_up(key: PRNGKeyArray, position: Array) -> tuple[PyTree, Array]:
        (state, tuned), record = adaptation.run(key, position, _WARMUP)
        return (state, tuned["step_size"], tuned["inverse_mass_matrix"]), 1 + record.info.num_integration_steps.sum()

    def step(key: PRNGKeyArray, carried: PyTree) -> tuple[PyTree, Array, Array]:
        state, *tuned = carried
        state, info = blackjax.nuts(log_density, *tuned).step(key, state)
        return (state, *tuned), state.position, info.num_integration_steps

    warmed = jax.jit(nuts.over_chains(warm_up, chains))(*nuts.starts(chains, posterior))
    # Wait here, or the warm-up would run on while the next compilation has the clock stopped.
    states, gradients = jax.block_until_ready(warmed)
    return nuts.Chains(step, states, chains, posterior, int(gradients.sum())).sample(clock)


diagonal = functools.partial(_sample, metric="diagonal")
dense = functools.partial(_sample, metric="dense")
low_rank = functools.partial(_sample, metric="low rank")
