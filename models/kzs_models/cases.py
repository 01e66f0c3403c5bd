"""The paper's case studies and some benchmarks, each with observations generated from a known truth.

`seed` sets the noise, and the truth too where the paper does not list it. Each gives a `Case`, and is also
`kzs run NAME`.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import kzs_jax as kzs

from ._cases.aristoff_bangerth import aristoff_bangerth
from ._cases.hmodel import hmodel
from ._cases.plume import (
    BIMODAL_BOUNDS,
    BIMODAL_TRUTH,
    SOURCE_BOUNDS,
    SOURCE_TRUTH,
    BimodalSourceModel,
    PlumeModel,
)
from ._cases.synthetic import observed_with_noise
from ._cases.unknown_field import unknown_field
from ._flow.aquifer import LAYERS, AquiferModel
from ._model import Model

__all__ = [
    "aquifer",
    "aristoff_bangerth",
    "bimodal_source",
    "hmodel",
    "linear",
    "plume",
    "ring",
    "sphere",
    "unknown_field",
]


def aquifer(seed: int = 0, *, terms: int = 120) -> kzs.Case:
    """Section 3.3: KL coefficients of three layers from 243 heads, on the geometry of the authors' deck.

    `terms` is k, the number of coefficients in all: a third for each layer, top layer first.
    """
    if terms < LAYERS or terms % LAYERS:
        raise ValueError(
            f"terms counts all {LAYERS} layers' coefficients, so it must be a multiple of {LAYERS}, not {terms}."
        )
    model, rng = AquiferModel(terms // LAYERS), np.random.default_rng(seed)
    case = observed_with_noise(model, kzs.Normal(0, 1, shape=terms), rng.normal(size=terms), 0.01, rng)
    return kzs.Case(case.problem, case.truth, field=model.log_k)


def plume(seed: int = 0, *, corr_length: tuple[float, float] = (10.0, 5.0)) -> kzs.Case:
    """Section 3.2: a source's position and six rates, and 100 KL coefficients, from 135 concentrations and 15 heads.

    `corr_length` is the field's, along x and y. The default is that of the paper's text. The authors' deck, which
    made the paper's figures, has (20, 10): a smoother field, and an easier posterior.
    """
    model, rng = PlumeModel(corr_length), np.random.default_rng(seed)
    prior = {name: kzs.Uniform(*bounds) for name, bounds in SOURCE_BOUNDS.items()} | {"kl": kzs.Normal(0, 1, shape=100)}
    case = observed_with_noise(model, prior, SOURCE_TRUTH | {"kl": rng.normal(size=100)}, 0.005, rng)
    return kzs.Case(case.problem, case.truth, field=model.log_k)


def bimodal_source(seed: int = 0) -> kzs.Case:
    """Section 3.4: a source in a uniform field, seen from one well that cannot tell y from 10 − y."""
    prior = {name: kzs.Uniform(*bounds) for name, bounds in BIMODAL_BOUNDS.items()}
    return observed_with_noise(BimodalSourceModel(), prior, BIMODAL_TRUTH, 0.01, np.random.default_rng(seed))


def _sum_of_squares(theta: Float[Array, " k"]) -> Float[Array, " 1"]:
    return jnp.sum(theta**2, keepdims=True)


def ring(seed: int = 0) -> kzs.Case:
    """Section 3.4: θ₁² + θ₂² is observed near 1 with sd 0.1, so the posterior is a ring."""
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, 2 * np.pi)
    truth = np.array([np.cos(angle), np.sin(angle)])
    return observed_with_noise(_sum_of_squares, kzs.Uniform(-2, 2, shape=2), truth, 0.1, rng)


def sphere(seed: int = 0) -> kzs.Case:
    """Section 3.4: the sum of 100 squares is observed near 80.62 with sd 1. The last parameter has either sign."""
    rng = np.random.default_rng(seed)
    low, high = np.append(np.zeros(99), -10), np.append(np.full(99, 2), 10)
    truth = rng.uniform(low, high)
    truth *= np.sqrt(80.62 / np.sum(truth**2))
    return observed_with_noise(_sum_of_squares, kzs.Uniform(low, high), truth, 1.0, rng)


class _LinearModel(Model):
    matrix: Float[Array, "n k"]

    def __call__(self, theta: Float[Array, " k"]) -> Float[Array, " n"]:
        return jnp.matmul(self.matrix, theta, precision="highest")


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinearCase(kzs.Case):
    """A case with its exact Gaussian posterior. The model's matrix is `problem.forward.matrix`."""

    posterior_mean: Float[np.ndarray, " k"]
    posterior_sd: Float[np.ndarray, " k"]
    _shrinkage: Float[np.ndarray, "n k"]

    def posterior_cov(self) -> Float[np.ndarray, "k k"]:
        return np.eye(len(self.posterior_mean)) - self._shrinkage.T @ self._shrinkage


def linear(k: int = 100, n: int = 200, seed: int = 0) -> LinearCase:
    """n noisy random projections of k standard normal parameters, with noise sd 0.1.

    Column j has weight 1/sqrt(j + 1), like a field's KL terms, so the posterior's widths span decades at every k.
    The case also has the exact `posterior_mean`, `posterior_sd` and `posterior_cov()`.

    Example:
        ```python
        case = kzs_models.cases.linear(k=1000, n=200)
        assert case.truth.shape == case.posterior_sd.shape == (1000,)
        ```
    """
    if k < 1 or n < 1:
        raise ValueError(f"k and n must be at least 1, not {k} and {n}.")
    sd, rng = 0.1, np.random.default_rng(seed)
    matrix = rng.normal(size=(n, k)) / np.sqrt(np.arange(1, k + 1))
    case = observed_with_noise(
        _LinearModel(jnp.asarray(matrix, float)), kzs.Normal(0, 1, shape=k), rng.normal(size=k), sd, rng
    )
    left, values, right = np.linalg.svd(matrix / sd, full_matrices=False)
    mean = (np.asarray(case.problem.data, float) / sd @ left * values / (1 + values**2)) @ right
    shrinkage = (values / np.sqrt(1 + values**2))[:, None] * right
    posterior_sd = np.sqrt(1 - np.sum(shrinkage**2, axis=0))
    return LinearCase(case.problem, case.truth, posterior_mean=mean, posterior_sd=posterior_sd, _shrinkage=shrinkage)
