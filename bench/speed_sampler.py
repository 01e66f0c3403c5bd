"""The samplers' own cost per draw on a cheap 100-D target, beside its peers: python -m bench.speed_sampler"""

import warnings
from collections.abc import Callable

import blackjax
import emcee
import jax
import jax.numpy as jnp
import numpy as np

import kzs_jax as kzs

from .timing import side_by_side

K, CHAINS, GENERATIONS = 100, 20, 5000
DRAWS = CHAINS * GENERATIONS
PEERS = ("emcee, DE move", "BlackJAX, random walk")


def _emcee() -> Callable[[], object]:
    """emcee needs at least 2k walkers."""
    start = np.random.default_rng(0).normal(size=(2 * K, K)) * 0.5**0.5

    def run() -> object:
        sampler = emcee.EnsembleSampler(
            2 * K, K, lambda x: -np.sum(x**2, axis=1), moves=emcee.moves.DEMove(), vectorize=True
        )
        sampler.run_mcmc(start, DRAWS // (2 * K))
        return sampler.get_chain()

    return run


def _blackjax() -> Callable[[], object]:
    walk = blackjax.normal_random_walk(lambda x: -jnp.sum(x**2), jnp.full(K, 2.38 / (2 * K) ** 0.5))

    def step(states: object, key: jax.Array) -> tuple[object, jax.Array]:
        states, _ = jax.vmap(walk.step)(jax.random.split(key, CHAINS), states)
        return states, states.position

    run = jax.jit(
        lambda key: jax.lax.scan(step, jax.vmap(walk.init)(jnp.zeros((CHAINS, K))), jax.random.split(key, GENERATIONS))[
            1
        ]
    )
    return lambda: run(jax.random.key(0))


def microseconds_per_draw() -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)
    problem = kzs.Problem(lambda x: x, kzs.Normal(0, 1, shape=K), np.zeros(K), kzs.GaussianNoise(1))
    lengths = {"chains": CHAINS, "warmup": 0, "draws": GENERATIONS}
    work = dict(zip(PEERS, (_emcee(), _blackjax()), strict=True))
    for sampler in (kzs.DreamZS(), kzs.DreamKZS()):
        run = jax.jit(lambda problem, sampler=sampler: kzs.run(problem, 0, sampler, **lengths).draws)
        work[f"{type(sampler).__name__}, kzs.run"] = lambda run=run: run(problem)
    work["DreamKZS, kzs.sample"] = lambda: kzs.sample(problem, 0, kzs.DreamKZS(), progress=False, **lengths).draws
    return {name: seconds / DRAWS * 1e6 for name, seconds in side_by_side(work, repeats=5).items()}


def main() -> None:
    costs = microseconds_per_draw()
    for name, cost in costs.items():
        ratios = ", ".join(f"{costs[peer] / cost:.2f}× {peer.split(',')[0]}" for peer in PEERS)
        print(f"{name}: {cost:.2f} µs per draw; speed {ratios}")


if __name__ == "__main__":
    main()
