"""Simulation-based calibration (Talts and others 2018): python -m bench.calibration

With the truth drawn from the prior, its rank among the posterior draws is uniform if the sampler is right.
It runs `kzs.calibration` on a problem with two modes, and on a decay with unknown noise.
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


def of_two_branches(data_sets: int) -> kzs.Calibration:
    problem = kzs.Problem(_two_branches, kzs.Normal(0, 1, shape=2), np.zeros(2), kzs.GaussianNoise(0.1))
    return kzs.calibration(problem, data_sets=data_sets, progress=False)


def ranks_of_infer(simulated: kzs.Calibration) -> np.ndarray:
    """(data sets, 3): the ranks in each parameter and in the likelihood, with `kzs.infer` on each of the same data."""
    found, model = [], jax.jit(jax.vmap(_two_branches))
    for number, (truth, other) in enumerate(zip(simulated.truths, simulated.results, strict=True)):
        problem = kzs.Problem(_two_branches, kzs.Normal(0, 1, shape=2), other.data, kzs.GaussianNoise(0.1))
        draws = kzs.infer(problem, number, progress=False).draws.reshape(-1, 2)
        points = np.vstack([truth, draws[np.linspace(0, len(draws) - 1, _KEPT).astype(int)]])
        values = np.column_stack([points, -np.sum((np.asarray(model(points)) - other.data) ** 2, axis=1)])
        found.append(np.sum(values[1:] < values[0], axis=0))
    return np.array(found)


def uniformity(ranks: np.ndarray) -> np.ndarray:
    """A chi-square p-value for each column."""
    bins = ranks * _BINS // (_KEPT + 1)
    return np.array([stats.chisquare(np.bincount(column, minlength=_BINS)).pvalue for column in bins.T])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=1000)
    parser.add_argument("--infer", action="store_true", help="also kzs.infer, on each data set in turn")
    parser.add_argument("--samplers", action="store_true", help="the named samplers, under vmap")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if not arguments.samplers:
        print((simulated := of_two_branches(arguments.data_sets)).summary())
        print("With no mode, one, two and so on:", np.bincount([len(result.modes) for result in simulated.results]))
        if arguments.infer:
            print("infer's p-values:", uniformity(ranks_of_infer(simulated)).round(3))
        else:
            print(kzs.calibration(_problem(_TIMES), data_sets=arguments.data_sets, progress=False).summary())
        return
    print("p-values for rate, sd, size and the likelihood")
    for sampler, thin, warmup in ((kzs.ExactKalman(), 60, 300), (kzs.KalmanHMC(max_steps=16), 8, 100)):
        print(
            type(sampler).__name__, uniformity(ranks(sampler, arguments.data_sets, thin, warmup)).round(3), flush=True
        )


if __name__ == "__main__":
    main()
