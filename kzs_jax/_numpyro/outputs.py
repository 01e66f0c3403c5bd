"""An observed site as a prediction and a noise model, for the families that have one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from .._problem.noise.base import GaussianNoise, Noise
from .._problem.noise.counts import BinomialNoise, NegativeBinomialNoise, PoissonNoise
from .._problem.noise.families import BoxCoxNoise, StudentTNoise
from .._problem.noise.settings import Data, Setting
from .noise import CholeskyNoise, LogitNoise, WeightedNoise
from .sites import Site


class _Family(NamedTuple):
    noise: Callable[..., Noise]
    prediction: Callable[[Any], Array]
    settings: dict[str, str]
    """The distribution's attribute for each of the noise's arguments."""


_FAMILIES: dict[type, _Family] = {
    dist.Normal: _Family(GaussianNoise, lambda d: d.loc, {"sd": "scale"}),
    dist.MultivariateNormal: _Family(CholeskyNoise, lambda d: d.loc, {"factor": "scale_tril"}),
    dist.LogNormal: _Family(functools.partial(BoxCoxNoise, power=0), lambda d: jnp.exp(d.loc), {"sd": "scale"}),
    dist.StudentT: _Family(StudentTNoise, lambda d: d.loc, {"scale": "scale", "df": "df"}),
    dist.Cauchy: _Family(functools.partial(StudentTNoise, df=1), lambda d: d.loc, {"scale": "scale"}),
    dist.Poisson: _Family(PoissonNoise, lambda d: d.rate, {}),
    **dict.fromkeys(
        (dist.GammaPoisson, dist.NegativeBinomial2, dist.NegativeBinomialProbs, dist.NegativeBinomialLogits),
        _Family(NegativeBinomialNoise, lambda d: d.concentration / d.rate, {"dispersion": "concentration"}),
    ),
    dist.BernoulliProbs: _Family(functools.partial(BinomialNoise, 1), lambda d: d.probs, {}),
    dist.BernoulliLogits: _Family(functools.partial(LogitNoise, 1), lambda d: d.logits, {}),
    dist.BinomialProbs: _Family(BinomialNoise, lambda d: d.probs, {"trials": "total_count"}),
    dist.BinomialLogits: _Family(LogitNoise, lambda d: d.logits, {"trials": "total_count"}),
}


def has_noise(kind: type) -> bool:
    return kind in _FAMILIES


def prediction_of(site: Site) -> Data:
    predicted = _FAMILIES[type(site.distribution)].prediction(site.distribution)
    return jnp.broadcast_to(jnp.asarray(predicted, float), site.data.shape)


def settings_of(site: Site) -> dict[str, Array]:
    """Each but a Cholesky factor has the data's shape, and is NaN where they are missing."""
    d, data = site.distribution, site.data
    settings = {key: getattr(d, name) for key, name in _FAMILIES[type(d)].settings.items()}
    if site.weight is not None:
        settings["weight"] = site.by_entry(site.weight)
    return {
        key: jnp.asarray(value, float) if key == "factor" else jnp.where(jnp.isnan(data), jnp.nan, value)
        for key, value in settings.items()
    }


def noise_of(kind: type, weight: Setting | None = None, **settings: Setting) -> Noise:
    noise = _FAMILIES[kind].noise(**settings)
    return noise if weight is None else WeightedNoise(noise, weight)
