"""Each sampler with no tuning by hand. The peers see the same density, over the same standard normal coordinates."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpyro.infer import NUTS
from scipy.special import ndtri, softmax

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from kzs_jax._base.devices import ACCELERATOR_BATCH
from kzs_jax._problem.model.target import point_at
from kzs_jax._problem.priors.parameters import parameter_arrays
from kzs_jax._problem.problem import with_prepared_noise
from kzs_jax._results import lost_modes
from kzs_jax._results.verdict import LARGEST_RHAT, LEAST_ESS

_CHAINS, _WARMUP, _DRAWS, _START_TRIES = 4, 1000, 1000, 100
DIVERGENT_SHARE = 0.005
# Resampling so few draws leaves them nearly independent, which is how they are judged.
_WEIGHTED_PER_DRAW = 10


class Caps(NamedTuple):
    """For the peers. `kzs.infer` has its own."""

    seconds: float
    runs: int


class Run(NamedTuple):
    draws: PyTree
    """In the prior's tree, each leaf (chains, draws, ...). None if the run met a cap."""
    converged: bool
    ess: float
    """The least bulk or tail ESS."""
    cost: int
    """Model runs plus derivative passes."""
    mode_weights: list[float] | None = None
    """As the sampler reports them, if it does."""
    batches: int | None = None
    check: tuple[float, float] | None = None
    """What the check for lost modes added, as a share of the other model runs, and of the other runs and passes."""


def run_of(result: kzs.Result, mode_weights: list[float] | None = None) -> Run:
    ess = min(float(np.min(leaf)) for leaf in jax.tree.leaves((result.ess_bulk, result.ess_tail)))
    if not result.finished:
        raise KeyboardInterrupt
    cost = int(result.evaluations + result.derivative_evaluations)
    return Run(result.draws, result.converged, ess, cost, mode_weights, int(result.batches), check_shares(result))


def check_shares(result: kzs.Result) -> tuple[float, float] | None:
    if (check := lost_modes.made(record_of(result).findings)) is None:
        return None
    runs, cost = int(check.runs), int(check.runs + check.passes)
    return runs / (result.evaluations - runs), cost / (result.evaluations + result.derivative_evaluations - cost)


def infer(problem: kzs.Problem, seed: int, _: Caps, batch: int | None = None) -> Run:
    with warnings.catch_warnings(action="ignore", category=kzs.ConvergenceWarning):
        result = kzs.infer(problem, seed, batch=batch, progress=False)
    return run_of(result, [float(mode.weight) for mode in result.modes])


def sample(problem: kzs.Problem, seed: int, _: Caps) -> Run:
    with warnings.catch_warnings(action="ignore", category=kzs.ConvergenceWarning):
        return run_of(kzs.sample(problem, seed, progress=False))


def _log_density(problem: kzs.Problem) -> Callable[[Array], Array]:
    prepared = with_prepared_noise(problem)
    return lambda u: point_at(prepared, u).log_density


def parameters_at(problem: kzs.Problem, positions: np.ndarray) -> PyTree:
    return jax.tree.map(np.asarray, jax.jit(lambda u: parameter_arrays(problem, u))(positions))


def worst_diagnostics(draws: PyTree) -> tuple[float, float]:
    """The largest R-hat, and the least bulk or tail ESS."""
    found = [kzs.diagnostics.convergence(leaf) for leaf in jax.tree.leaves(draws)]
    rhat, bulk, tail = (np.concatenate(parts, axis=None) for parts in zip(*found, strict=True))
    return float(rhat.max()), float(np.minimum(bulk, tail).min())


def nuts(problem: kzs.Problem, seed: int, caps: Caps) -> Run:
    """Held to the thresholds of our own verdict. A gradient costs a run and a derivative pass."""
    log_density, rng = _log_density(problem), np.random.default_rng(seed)
    potential, deadline = jax.jit(lambda u: -log_density(u)), time.monotonic() + caps.seconds
    kernel = NUTS(potential_fn=potential, dense_mass=True)
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    positions, cost, divergences = np.empty((_CHAINS, _DRAWS, problem.size)), 0, 0
    for chain, key in enumerate(jax.random.split(jax.random.key(seed), _CHAINS)):
        # As NumPyro starts a model: uniform in (-2, 2), and again wherever the density is not finite.
        for start in rng.uniform(-2, 2, (_START_TRIES, problem.size)):
            cost += 1
            if np.isfinite(potential(start)):
                break
        state, cost = kernel.init(key, _WARMUP, jnp.asarray(start), (), {}), cost + 2
        for draw in range(-_WARMUP, _DRAWS):
            state = step(state)
            cost += 2 * int(state.num_steps)
            if time.monotonic() > deadline:
                return Run(None, False, 0, cost)
            if draw >= 0:
                positions[chain, draw], divergences = state.z, divergences + bool(state.diverging)
    draws = parameters_at(problem, positions)
    rhat, ess = worst_diagnostics(draws)
    converged = rhat <= LARGEST_RHAT and ess >= LEAST_ESS and divergences <= DIVERGENT_SHARE * _CHAINS * _DRAWS
    return Run(draws, bool(converged), ess, cost)


def nested_sampler(problem: kzs.Problem, seed: int) -> Any:
    """With one network for each bound and not four, whose training would take nearly all of its time on one core."""
    from nautilus import Sampler

    log_density = _log_density(problem)
    batch = jax.jit(jax.vmap(lambda u: log_density(u) + u @ u / 2))
    return Sampler(ndtri, lambda u: np.array(batch(u)), n_dim=problem.size, vectorized=True, seed=seed, n_networks=1)


def nautilus(problem: kzs.Problem, seed: int, caps: Caps) -> Run:
    """It has converged if it meets its own stopping rule before a cap."""
    sampler = nested_sampler(problem, seed)
    if not sampler.run(n_like_max=caps.runs, timeout=caps.seconds):
        return Run(None, False, 0, int(sampler.n_like))
    points, log_weights, _ = sampler.posterior()
    count = int(sampler.n_eff / _WEIGHTED_PER_DRAW)
    chosen = np.random.default_rng(seed).choice(len(points), (1, count), p=softmax(log_weights))
    return Run(parameters_at(problem, points[chosen]), True, float(sampler.n_eff), int(sampler.n_like))


class Entry(NamedTuple):
    label: str
    run: Callable[[kzs.Problem, int, Caps], Run]
    most_parameters: float = np.inf


SAMPLERS = {
    "infer": Entry("`kzs.infer`", infer),
    "wide": Entry(f"`kzs.infer`, `batch={ACCELERATOR_BATCH}`", functools.partial(infer, batch=ACCELERATOR_BATCH)),
    "widest": Entry("`kzs.infer`, `batch=4096`", functools.partial(infer, batch=4096)),
    "sample": Entry("`kzs.sample`", sample),
    # Its 1,000 draws of warm-up cannot estimate a larger dense metric.
    "nuts": Entry("NumPyro NUTS", nuts, 1000),
    "nautilus": Entry("nautilus", nautilus, 15),
}
