"""NumPyro's NUTS and nutpie, each with its default warm-up, and then 1,000 draws in each of 4 chains."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree
from numpyro.infer import NUTS
from numpyro.infer.util import initialize_model

from .models import Model

_CHAINS, _DRAWS = 4, 1000


class Draws(NamedTuple):
    values: PyTree
    divergent_share: float
    seconds_before: float
    """Of compiling and warm-up."""
    seconds_drawing: float


def nuts(model: Model, seed: int, acceptance: float) -> Draws:
    """One program serves every chain's warm-up and draws, so it compiles once and the two are timed apart."""
    began, kernel = time.monotonic(), NUTS(model, target_accept_prob=acceptance)

    def step(state: PyTree, _: None) -> tuple[PyTree, PyTree]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    advance, chains, drawing = jax.jit(lambda state: jax.lax.scan(step, state, length=_DRAWS)), [], 0.0
    start = jax.jit(lambda key: kernel.init(key, _DRAWS, None, (), {}))
    for key in jax.random.split(jax.random.key(seed), _CHAINS):
        state = jax.block_until_ready(advance(start(key))[0])
        started = time.monotonic()
        chains.append(jax.device_get(advance(state)[1]))
        drawing += time.monotonic() - started
    before, (unconstrained, diverged) = (
        time.monotonic() - began - drawing,
        jax.tree.map(lambda *x: np.stack(x), *chains),
    )
    values = jax.jit(jax.vmap(jax.vmap(kernel.postprocess_fn((), {}))))(unconstrained)
    return Draws(jax.device_get(values), float(diverged.mean()), before, drawing)


def nutpie(model: Model, seed: int, acceptance: float) -> Draws:
    from nutpie import sample
    from nutpie.compiled_pyfunc import from_pyfunc

    began = time.monotonic()
    first, potential, constrained, _ = initialize_model(jax.random.key(seed), model)
    flat, unflattened = ravel_pytree(first.z)
    gradient = jax.jit(jax.value_and_grad(lambda x: -potential(unflattened(x))))
    gradient(flat)

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = gradient(x)
        return float(value), np.asarray(slopes)

    outputs = ([np.dtype(float)], [flat.shape], ["x"])
    compiled = from_pyfunc(flat.size, lambda: log_density, lambda *_: lambda x: {"x": np.array(x)}, *outputs)
    started = time.monotonic()
    trace = sample(
        compiled, draws=_DRAWS, chains=_CHAINS, cores=1, seed=seed, target_accept=acceptance, progress_bar=False
    )
    seconds = time.monotonic() - started
    tuning, drawing = (float(stats.n_steps.sum()) for stats in (trace.warmup_sample_stats, trace.sample_stats))
    values = jax.jit(jax.vmap(jax.vmap(lambda x: constrained(unflattened(x)))))(trace.posterior.x.values)
    share, diverged = drawing / (tuning + drawing), float(trace.sample_stats.diverging.mean())
    return Draws(jax.tree.map(np.asarray, values), diverged, started - began + (1 - share) * seconds, share * seconds)


PEERS: dict[str, Callable[[Model, int, float], Draws]] = {"nuts": nuts, "nutpie": nutpie}
