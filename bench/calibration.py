"""Simulation-based calibration (Talts and others 2018): python -m bench.calibration

With the truth drawn from the prior, its rank among the posterior draws is uniform if the sampler is right.
One `kzs.run` is vmapped over the data sets. With --infer, `kzs.infer` takes each in turn, on a problem with two modes.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import kzs_jax as kzs

_TIMES = np.linspace(0, 3, 8)
_KEPT, _BINS = 19, 10


def _decay(parameters: dict[str, jax.Array]) -> jax.Array:
    return parameters["size"] * jnp.exp(-parameters["rate"] * _TIMES)


def _sd(parameters: dict[str, jax.Array], _: jax.Array) -> jax.Array:
    return parameters["sd"]


def _problem(data: jax.Array) -> kzs.Problem:
    prior = {"size": kzs.Uniform(1, 3), "rate": kzs.LogNormal(0, 0.7), "sd": kzs.LogNormal(-2, 0.5)}
    return kzs.Problem(_decay, prior, data, kzs.GaussianNoise(_sd))


def ranks(sampler: object, data_sets: int, thin: int, warmup: int) -> np.ndarray:
    """(data sets, 4): the truth's rank in each parameter, and in the likelihood, which sees the data too."""

    def one(key: jax.Array) -> jax.Array:
        truth_key, noise_key, run_key = jax.random.split(key, 3)
        truth = _problem(_TIMES).from_normal(jax.random.normal(truth_key, (3,)))
        data = _decay(truth) + truth["sd"] * jax.random.normal(noise_key, _TIMES.shape)
        result = kzs.run(_problem(data), run_key, sampler, chains=4, warmup=warmup, draws=5 * thin, thin=thin)

        def quantities(parameters: dict[str, jax.Array]) -> jax.Array:
            fit = jax.scipy.stats.norm.logpdf(data, _decay(parameters), parameters["sd"]).sum()
            return jnp.stack([*jax.tree.leaves(parameters), fit])

        draws = jax.tree.map(lambda leaf: leaf.ravel()[:_KEPT], result.draws)
        return jnp.sum(jax.vmap(quantities)(draws) < quantities(truth), axis=0)

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), data_sets)))


def _two_branches(x: jax.Array) -> jax.Array:
    """The first parameter is seen through a fold, whose steep side makes a narrow mode and whose other a wide one."""
    return jnp.stack([jnp.where(x[0] > 0, x[0], -4 * x[0]), x[1] + 0.3 * x[0] ** 2])


def ranks_of_infer(data_sets: int) -> tuple[np.ndarray, np.ndarray]:
    """(data sets, 3): the ranks in each parameter and in the likelihood. Also each run's modes, or 0 if unconverged."""
    random, sd, found, modes = np.random.default_rng(0), 0.1, [], []
    model = jax.jit(jnp.vectorize(_two_branches, signature="(k)->(n)"))
    for number in range(data_sets):
        truth = random.normal(size=2)
        data = np.asarray(model(truth)) + sd * random.normal(size=2)
        problem = kzs.Problem(_two_branches, kzs.Normal(0, 1, shape=2), data, kzs.GaussianNoise(sd))
        result = kzs.infer(problem, number, progress=False)
        draws = result.draws.reshape(-1, 2)
        points = np.vstack([truth, draws[np.linspace(0, len(draws) - 1, _KEPT).astype(int)]])
        values = np.column_stack([points, -np.sum((np.asarray(model(points)) - data) ** 2, axis=1)])
        found.append(np.sum(values[1:] < values[0], axis=0))
        modes.append(len(result.modes) * result.converged)
    return np.array(found), np.array(modes)


def uniformity(ranks: np.ndarray) -> np.ndarray:
    """A chi-square p-value for each column."""
    bins = ranks * _BINS // (_KEPT + 1)
    return np.array([stats.chisquare(np.bincount(column, minlength=_BINS)).pvalue for column in bins.T])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=5000)
    parser.add_argument("--infer", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.infer:
        found, modes = ranks_of_infer(arguments.data_sets)
        print("Runs that did not converge, then those with one mode, two and so on:", np.bincount(modes))
        print("p-values for the two parameters and the likelihood:", uniformity(found).round(3))
        return
    print("p-values for rate, sd, size and the likelihood")
    for sampler, thin, warmup in ((kzs.ExactKalman(), 60, 300), (kzs.KalmanHMC(max_steps=16), 8, 100)):
        print(
            type(sampler).__name__, uniformity(ranks(sampler, arguments.data_sets, thin, warmup)).round(3), flush=True
        )


if __name__ == "__main__":
    main()
