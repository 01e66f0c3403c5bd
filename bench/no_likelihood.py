"""`infer_abc` against known posteriors, over many keys: `python -m bench.no_likelihood`."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import kzs_jax as kzs


class Known(NamedTuple):
    """`infer_abc`'s first arguments, and the posterior's means and sds in JAX's order of the parameters."""

    arguments: tuple[Any, ...]
    means: Any
    sds: Any

    def errors(self, result: kzs.Result) -> tuple[np.ndarray, np.ndarray]:
        """Each mean's in true sds, and each sd over the true one."""
        leaves = jax.tree.leaves(result.draws)
        draws = np.hstack([leaf.reshape(leaf.shape[0] * leaf.shape[1], -1) for leaf in leaves]).astype(float)
        return (draws.mean(axis=0) - self.means) / self.sds, draws.std(axis=0) / self.sds


def _on_grid(grids: Any, log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, masses = np.reshape(grids, (len(grids), -1)), special.softmax(log_density).ravel()
    means = values @ masses
    return means, np.sqrt((values - means[:, None]) ** 2 @ masses)


def counts() -> Known:
    """Five Poisson counts, whose mean is sufficient and ties."""
    arguments = lambda key, rate: jax.random.poisson(key, rate, (5,)), kzs.Gamma(2, 1), [3, 1, 4, 1, 5], jnp.mean
    return Known(arguments, 16 / 6, 4 / 6)


def normal(in_numpy: bool = False) -> Known:
    """The mean and sd of 30 values, under priors hundreds of times as wide, with summaries in unlike units."""
    data = np.random.default_rng(0).normal(3, 2, 30)

    def simulator(key: Any, p: dict[str, Any]) -> Any:
        noise = np.random.default_rng(key).normal(size=30) if in_numpy else jax.random.normal(key, (30,))
        return p["mean"] + p["sd"] * noise

    prior = {"mean": kzs.Normal(0, 100), "sd": kzs.LogUniform(0.01, 100)}
    mean, sd = grids = np.meshgrid(np.linspace(0, 6, 200), np.linspace(0.7, 5, 200))
    log_density = stats.norm.logpdf(data[:, None, None], mean, sd).sum(axis=0) - np.log(sd) - (mean / 100) ** 2 / 2
    return Known((simulator, prior, data, lambda x: [1e4 * x.mean(), x.std()]), *_on_grid(grids, log_density))


def two_modes() -> Known:
    x = np.linspace(-4, 4, 80_001)
    arguments = lambda key, x: x**2 + 0.02 * jax.random.normal(key), kzs.Normal(0.3, 1), 4.0
    return Known(arguments, *_on_grid([x], stats.norm.logpdf(x, 0.3) + stats.norm.logpdf(4, x**2, 0.02)))


def heavy_tails() -> Known:
    """Half the noise is ten times as wide as the rest, and its tails are easily lost."""

    def simulator(key: Any, x: Any) -> Any:
        choice, noise = jax.random.normal(key, (2,))
        return x + jnp.where(choice > 0, 1, 0.1) * noise

    return Known((simulator, kzs.Uniform(-10, 10), 0.0), 0, 0.505**0.5)


def curved() -> Known:
    x, y = grids = np.meshgrid(np.linspace(-3, 3, 600), np.linspace(-1, 6, 700))
    arguments = lambda key, x: x[1] - x[0] ** 2 + 0.05 * jax.random.normal(key), kzs.Normal(0, 1, shape=2), 0.0
    return Known(arguments, *_on_grid(grids, -(x**2 + y**2 + ((y - x**2) / 0.05) ** 2) / 2))


def linear(k: int, n: int) -> Known:
    random = np.random.default_rng(0)
    matrix = random.normal(size=(n, k))
    data = matrix @ random.normal(size=k) + 0.1 * random.normal(size=n)
    covariance = np.linalg.inv(np.eye(k) + matrix.T @ matrix / 0.01)
    arguments = lambda key, x: matrix @ x + 0.1 * jax.random.normal(key, (n,)), kzs.Normal(0, 1, shape=k), data
    return Known(arguments, covariance @ matrix.T @ data / 0.01, np.sqrt(np.diag(covariance)))


PROBLEMS: dict[str, Callable[[], Known]] = {
    "counts": counts,
    "normal": normal,
    "two_modes": two_modes,
    "heavy_tails": heavy_tails,
    "curved": curved,
    "linear_5_5": lambda: linear(5, 5),
    "linear_50_3": lambda: linear(50, 3),
    "linear_2_10": lambda: linear(2, 10),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--max-evaluations", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)
    print("| Problem | Runs | Tolerance | Worst mean, in sds | sds over the true ones | Warned |")
    for name in options.names:
        known, cap = PROBLEMS[name](), options.max_evaluations
        results = [
            kzs.infer_abc(*known.arguments, key=key, max_evaluations=cap, progress=False) for key in range(options.keys)
        ]
        means, sds = map(np.array, zip(*map(known.errors, results), strict=True))
        runs, tolerance = np.median([(result.evaluations, result.tolerance) for result in results], axis=0)
        warned = sum("WARNING" in result.summary() for result in results)
        errors = f"{np.abs(means).max():.2f} | {sds.min():.2f} to {sds.max():.2f}"
        print(f"| {name} | {runs:,.0f} | {tolerance:.2g} | {errors} | {warned} |", flush=True)


if __name__ == "__main__":
    main()
