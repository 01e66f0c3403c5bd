"""Observations generated from a known truth."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import kzs_jax as kzs


@eqx.filter_jit
def simulate(model: Callable[[PyTree], Array], truth: PyTree) -> Array:
    return model(truth)


def as_arrays(truth: PyTree) -> PyTree:
    return jax.tree.map(lambda value: jnp.asarray(value, float), truth)


def observed_with_noise(
    model: Callable[[PyTree], Array], prior: PyTree, truth: PyTree, sd: float, rng: np.random.Generator
) -> kzs.Case:
    truth = as_arrays(truth)
    clean = np.asarray(simulate(model, truth))
    return kzs.Case(kzs.Problem(model, prior, clean + sd * rng.normal(size=clean.shape), kzs.GaussianNoise(sd)), truth)
