"""Hard problems of our own, with synthetic data. Each is of a kind that the others' problems lack."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, PyTree
from scipy.special import softmax

import kzs_jax as kzs

from . import references
from .judging import Benchmark, side_by_side

_IMPORTANCE_DRAWS = 1_000_000


def _observed(forward: Callable, truth: PyTree, sd: float) -> np.ndarray:
    exact = np.asarray(jax.jit(forward)(jax.tree.map(jnp.asarray, truth)))
    return exact + sd * np.random.default_rng(0).normal(size=exact.shape)


def _inferred_noise() -> kzs.GaussianNoise:
    return kzs.GaussianNoise(lambda p, _: p["sd"])


def _in_logs(name: str, problem: kzs.Problem) -> Benchmark:
    def logs(draws: PyTree) -> np.ndarray:
        return np.log(side_by_side(draws))

    return Benchmark(problem, lambda: references.nested(name, problem, logs), logs, seeds=3)


def stiff_ode() -> Benchmark:
    """Robertson's kinetics from its first species alone, so that two rates trade off over many of their ten decades."""

    def forward(p: dict[str, Array]) -> Array:
        slow, fast, back = p["rates"]

        def step(state: tuple[Array, Array], dt: Array) -> tuple[tuple[Array, Array], Array]:
            # Backward Euler with the third species lagged, which leaves a quadratic for the second.
            first, second = state
            third, kept = 1 - first - second, 1 / (1 + dt * slow)
            linear, total = 1 + dt * back * jnp.maximum(third, 0) * kept, second + first * (1 - kept)
            second = 2 * total / (linear + jnp.sqrt(linear**2 + 4 * dt * fast * total))
            first = kept * first + (linear - 1) * second
            return (first, second), first

        return jax.lax.scan(step, (jnp.ones(()), jnp.zeros(())), np.diff(np.geomspace(1e-3, 1e5, 161)))[1][47::8]

    prior = {"rates": kzs.LogUniform([1e-6, 1e1, 1e-2], [1e4, 1e11, 1e8]), "sd": kzs.LogUniform(1e-4, 1)}
    data = _observed(forward, {"rates": np.array([0.04, 3e7, 1e4])}, 0.005)
    return _in_logs("stiff_ode", kzs.Problem(forward, prior, data, _inferred_noise()))


def predator_prey() -> Benchmark:
    """Three cycles are seen, so every wrong period that fits one of them is a local optimum."""

    def forward(p: dict[str, Array]) -> Array:
        growth, hunting, death, feeding = p["rates"]

        def step(logs: Array, _: None) -> tuple[Array, Array]:
            prey = logs[0] + 0.1 * (growth - hunting * jnp.exp(logs[1]))
            logs = jnp.stack([prey, logs[1] + 0.1 * (feeding * jnp.exp(prey) - death)])
            return logs, logs

        return jax.lax.scan(step, jnp.log(p["start"]), length=300)[1][9::10]

    prior = {"rates": kzs.LogUniform([0.1, 0.003] * 2, [3, 0.3] * 2), "start": kzs.LogUniform(1, 100, shape=2)}
    data = _observed(forward, {"rates": np.array([0.55, 0.028, 0.8, 0.024]), "start": np.array([33.0, 6.0])}, 0.2)
    problem = kzs.Problem(forward, prior | {"sd": kzs.LogUniform(0.02, 2)}, data, _inferred_noise())
    return _in_logs("predator_prey", problem)


def frequency() -> Benchmark:
    """A sine at uneven times, with about a hundred local optima."""
    times = np.sort(np.random.default_rng(1).uniform(0, 60, 40))

    def forward(p: dict[str, Array]) -> Array:
        return p["size"] * jnp.sin(p["frequency"] * times + p["phase"])

    prior = {"size": kzs.LogUniform(0.1, 10), "frequency": kzs.Uniform(0.1, 5), "phase": kzs.Uniform(0, 2 * np.pi)}
    data = _observed(forward, {"size": 1.0, "frequency": 3.3, "phase": 2.5}, 0.4)
    return _in_logs("frequency", kzs.Problem(forward, prior | {"sd": kzs.LogUniform(0.05, 5)}, data, _inferred_noise()))


def three_peaks() -> Benchmark:
    """The peaks can change places, so there are six modes of equal weight."""
    x = np.linspace(0, 10, 80)[:, None]

    def forward(p: dict[str, Array]) -> Array:
        return jnp.sum(p["height"] * jnp.exp(-(((x - p["place"]) / p["width"]) ** 2)), axis=1)

    def order(p: dict[str, np.ndarray]) -> np.ndarray:
        ranks = np.argsort(p["place"], axis=-1)
        return 2 * ranks[..., 0] + (ranks[..., 1] > ranks[..., 2])

    prior = {"height": kzs.LogUniform(0.1, 10, shape=3), "place": kzs.Uniform(0, 10, shape=3)}
    truth = {"height": np.array([1, 2, 0.7]), "place": np.array([2.5, 4.5, 7.5]), "width": np.array([0.6, 0.9, 0.5])}
    prior["width"], data = kzs.LogUniform(0.2, 3, shape=3), _observed(forward, truth, 0.05)
    problem = kzs.Problem(forward, prior, data, kzs.GaussianNoise(0.05))
    return Benchmark(problem, None, mode=order, weights=(1 / 6,) * 6, seeds=3)


def bananas() -> Benchmark:
    """Twenty thin bends at once, in 40 parameters."""
    pairs, sd = 20, 0.2

    def reference() -> references.Reference:
        along, across = np.random.default_rng(0).normal(size=(2, _IMPORTANCE_DRAWS))
        points = np.stack([along, along**2 + sd * across], axis=1)
        one = references.of_weighted(points, softmax(-(points[:, 1] ** 2) / 2))
        return jax.tree.map(lambda values: np.repeat(values, pairs, axis=-1), one)

    prior = kzs.Normal(0, 1, shape=(2, pairs))
    problem = kzs.Problem(lambda x: x[1] - x[0] ** 2, prior, np.zeros(pairs), kzs.GaussianNoise(sd))
    return Benchmark(problem, reference, seeds=3)


def funnel() -> Benchmark:
    """A hierarchy written the bad way: nine effects whose common sd is a parameter, in a plain log-likelihood."""

    def reference() -> references.Reference:
        z = np.random.default_rng(0).normal(size=(_IMPORTANCE_DRAWS, 10))
        effects = z[:, :9] * np.exp(z[:, 9:])
        return references.of_weighted(np.hstack([effects, z[:, 9:]]), softmax(-np.sum((effects / 10) ** 2, axis=1) / 2))

    problem = kzs.Problem(
        prior={"effects": kzs.Normal(0, 10, shape=9), "log_sd": kzs.Normal(0, 1)},
        log_likelihood=lambda p: stats.norm.logpdf(p["effects"], 0, jnp.exp(p["log_sd"])).sum(),
    )
    return Benchmark(problem, reference, seeds=3)


OWN = {make.__name__: make for make in (stiff_ode, predator_prey, frequency, three_peaks, bananas, funnel)}
