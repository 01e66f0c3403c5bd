"""Small problems whose posteriors are known, and a check whose tolerance is the Monte Carlo error."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import kzs_jax as kzs
from kzs_jax._base.keys import key_words
from kzs_jax._policy.schedule import Schedule, frozen
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._results.plan import Plan

EVERY_SAMPLER = {
    "ExactKalman": kzs.ExactKalman(),
    "KalmanHMC": kzs.KalmanHMC(),
    "ManifoldHMC": kzs.ManifoldHMC(),
    "DreamKZS": kzs.DreamKZS(),
    "DreamZS": kzs.DreamZS(),
    "AM": kzs.AM(kalman=True),
    "DRAM": kzs.DRAM(),
}
# DreamKZS makes all of DreamZS's moves, and ExactKalman has a test over two processes.
ON_FOUR_DEVICES = [name for name in EVERY_SAMPLER if name not in ("DreamZS", "ExactKalman")]
HAMILTONIAN = kzs.KalmanHMC | kzs.ManifoldHMC
# With a few hundred such checks in the suite, a sound sampler passes them all but about one time in 500.
Z_LIMIT = 4.5


class Bent(eqx.Module):
    """matrix @ x + bend x[0]². All the plane problems share it, so that each sampler compiles once."""

    matrix: jax.Array
    bend: jax.Array

    def __call__(self, x):
        return self.matrix @ x + self.bend * x[0] ** 2


def plane(matrix, bend, data, sd, low, high):
    model = Bent(jnp.asarray(matrix, float), jnp.asarray(bend, float))
    return kzs.Problem(model, kzs.Uniform(low, high, shape=2), data, kzs.GaussianNoise(sd))


def gaussian():
    return plane([[1, -1], [0.15, 0.15]], [0, 0], [0.3, 0.1], 0.1, -5, 5)


def banana(bound=15):
    return plane([[0, 1], [0.25, 0]], [-1, 0], [0, 0], 0.2, -bound, bound)


def piled():
    return plane([[1, 0], [0.5, 1]], [0, 0], [-0.1, 0.4], 0.15, 0, 1)


PLANES = {"gaussian": gaussian, "banana": banana, "piled": piled}


def features(x):
    """First and second moments, from (..., k) to (..., features)."""
    rows, columns = np.triu_indices(x.shape[-1])
    return np.concatenate([x, x[..., rows] * x[..., columns]], axis=-1)


def plane_moments(problem):
    """By quadrature in NumPy, with none of the sampler's code."""
    low, high = float(problem.prior.low), float(problem.prior.high)
    axis = low + (high - low) * (np.arange(800) + 0.5) / 800
    x = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    predicted = x @ np.asarray(problem.forward.matrix).T + np.asarray(problem.forward.bend) * x[:, :1] ** 2
    weights = np.exp(-0.5 * (((np.asarray(problem.data) - predicted) / float(problem.noise.sd)) ** 2).sum(axis=1))
    return weights @ features(x) / weights.sum()


def z_scores(values, expected):
    """`values` is (chains, draws, ...). A wide error bar would pass anything, so the ESS must be fair."""
    values = np.asarray(values, float)
    assert kzs.diagnostics.ess_bulk(values).min() > 200
    return (values.mean(axis=(0, 1)) - expected) / kzs.diagnostics.mcse_mean(values)


def assert_means(values, expected):
    z = z_scores(values, expected)
    assert np.abs(z).max() < Z_LIMIT, z


def assert_normal(draws, mean, sd):
    standard = (np.asarray(draws, float) - mean) / sd
    assert_means(standard, 0)
    assert_means(standard**2, 1)


def linear_posterior(matrix, data, cov):
    """The mean and sd under a standard normal prior."""
    weighted = np.linalg.solve(cov, matrix)
    posterior = np.linalg.inv(np.eye(matrix.shape[1]) + matrix.T @ weighted)
    return posterior @ weighted.T @ data, np.sqrt(np.diag(posterior))


def sample(problem, sampler, key=0, **settings):
    """Tests that keep these chains and this warm-up share a compiled loop."""
    draws = 1000 if isinstance(sampler, HAMILTONIAN) else 4000
    return kzs.sample(
        problem, key, sampler, **({"chains": 8, "warmup": 600, "draws": draws, "progress": False} | settings)
    )


def enough(sampler):
    """Lengths for the banana. A random walk needs its full default warm-up to get in from the arms."""
    if isinstance(sampler, kzs.AM | kzs.DRAM):
        return {"warmup": 6000, "draws": 30_000}
    return {"draws": 2000 if isinstance(sampler, HAMILTONIAN) else 12_000}


def assert_same_run(first, second):
    for name in ("draws", "misfit", "log_density", "evaluation_trace", "failures", "derivative_evaluations"):
        jax.tree.map(np.testing.assert_array_equal, getattr(first, name), getattr(second, name))


def draw_stage(problem, sampler, positions, key=0):
    """The schedule of a run with no warm-up, and its state when the draws begin."""
    schedule = Schedule.of(Posterior(problem), Plan(sampler, len(positions), 0, 1), key_words(key))
    return schedule, frozen(sampler, schedule.begin(schedule.target.evaluate(positions)))


_WATCHING = {}


def _note_compile(event, *_, **details):
    for compiled in list(_WATCHING.values()):
        compiled.extend([details.get("fun_name")] * event.endswith("backend_compile_duration"))


# JAX 0.7.2 cannot take a listener off again.
jax.monitoring.register_event_duration_secs_listener(_note_compile)


@contextlib.contextmanager
def compiles():
    """A list that gains an entry for each program that is compiled, or fetched from the persistent cache."""
    compiled = []
    _WATCHING[id(compiled)] = compiled
    try:
        yield compiled
    finally:
        del _WATCHING[id(compiled)]
