"""Problems with a reference posterior, for the benchmarks and the tests."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from kzs_models import AquiferModel
from kzs_models._cases.plume import SOURCE_BOUNDS


class Reference(NamedTuple):
    """Posterior moments, in the order in which the prior was written."""

    mean: np.ndarray
    sd: np.ndarray


def columns(result: kzs.Result) -> np.ndarray:
    """The draws as (chains, draws, k), in the order in which the prior was written."""
    return record_of(result).columns(result.draws)


def readme_example() -> kzs.Problem:
    return kzs.Problem(
        forward=lambda p: p["peak"] * jnp.exp(-jnp.arange(5) / p["delay"]),
        prior={"peak": kzs.Uniform(0, 10), "delay": kzs.LogUniform(0.1, 100)},
        data=[5.1, 3.4, jnp.nan, 1.9, 1.2],
        noise=kzs.GaussianNoise(sd=0.2),
    )


def published_aquifer(path: Path, terms: int = 120) -> tuple[kzs.Problem, Reference]:
    """The authors' true field with noise. The reference holds for 120 terms."""
    file = np.load(path)
    noise = kzs.GaussianNoise(file["noise_sd"])
    problem = kzs.Problem(AquiferModel(terms // 3), kzs.Normal(0, 1, shape=terms), file["data"], noise)
    return problem, Reference(file["mean"], file["sd"])


def lynx_hare(path: Path) -> tuple[kzs.Problem, Reference]:
    """posteriordb's Lotka-Volterra model, by Runge-Kutta steps of a tenth of a year in the logs."""
    file = np.load(path)
    steps, years = 10, len(file["times"]) - 1

    def log_populations(parameters: dict[str, jax.Array]) -> jax.Array:
        alpha, beta, gamma, delta = parameters["rates"]

        def slope(x: jax.Array) -> jax.Array:
            return jnp.stack([alpha - beta * jnp.exp(x[1]), delta * jnp.exp(x[0]) - gamma]) / steps

        def step(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            a = slope(x)
            b = slope(x + a / 2)
            c = slope(x + b / 2)
            return x + (a + 2 * b + 2 * c + slope(x + c)) / 6, x

        return jax.lax.scan(step, jnp.log(parameters["initial"]), length=steps * years + 1)[1][::steps]

    prior = {
        "rates": kzs.TruncatedNormal([1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], 0, np.inf),
        "initial": kzs.LogNormal(np.log(10), 1, shape=2),
        "sigma": kzs.LogNormal(-1, 1, shape=2),
    }
    noise = kzs.GaussianNoise(lambda parameters, _: parameters["sigma"])
    return kzs.Problem(log_populations, prior, np.log(file["counts"]), noise), Reference(file["mean"], file["sd"])


def two_modes(k: int = 5, sd: float = 0.05) -> kzs.Problem:
    """Two Gaussian modes, at θ₀ near −1 and +1, with weights 1 : 3.

    The data see |θ₀| and the other parameters, and the prior's mean sets the weights.
    """
    mean = np.zeros(k)
    mean[0] = np.log(3) * (1 + sd**2) / 2
    return kzs.Problem(_folded, kzs.Normal(mean, 1), np.append(1, np.full(k - 1, 0.5)), kzs.GaussianNoise(sd))


def _folded(theta: jax.Array) -> jax.Array:
    return theta.at[0].set(jnp.abs(theta[0]))


def plume_log_density(result: kzs.Result) -> np.ndarray:
    """The paper's log density, which has the priors' normalising constants, at each kept state: (chains, kept)."""
    thin, warmup = record_of(result).plan.thin, result.warmup
    kept = result.log_density[:, (warmup + thin - 1) % thin :: thin]
    parts = [tree for tree in (result.warmup_draws, result.draws) if tree is not None]
    kept = kept[:, -sum(tree["kl"].shape[1] for tree in parts) :]
    for name, (low, high) in SOURCE_BOUNDS.items():
        values = np.concatenate([tree[name] for tree in parts], axis=1).reshape(*kept.shape, -1)
        u = ndtri(np.clip((values - low) / (np.asarray(high) - low), 1e-300, 1 - 1e-16))
        kept = kept + np.sum(u**2 / 2 - np.log(np.asarray(high) - low), axis=-1)
    return kept - 100 * np.log(2 * np.pi) / 2


def runs_to_fit(result: kzs.Result, misfit: float = 1.2) -> float:
    """The model runs after which the median chain first reaches this misfit; infinite if it never does."""
    arrived = np.median(result.misfit, axis=0) <= misfit
    return float(result.evaluation_trace[arrived.argmax()]) if arrived.any() else np.inf
