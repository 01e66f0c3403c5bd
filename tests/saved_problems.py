"""The problems behind the saved runs of `infer` in tests/data, each with a check of its draws."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import kzs_jax as kzs

SHRINK = 1 / 1.0025


def folded(k):
    return kzs.Problem(lambda x: x.at[0].set(abs(x[0])), kzs.Normal(0, 1, shape=k), np.ones(k), kzs.GaussianNoise(0.05))


def folded_scores(draws):
    """With the sign of the first, which is as likely one way as the other."""
    standard = (np.abs(draws) - SHRINK) / (0.05 * SHRINK**0.5)
    return np.concatenate([standard, standard**2 - 1, np.sign(draws[..., :1])], axis=-1)


def plain():
    return kzs.Problem(prior=kzs.Normal(0, 1, shape=21), log_likelihood=lambda x: -1.5 * jnp.sum(x**2))


def counted():
    return kzs.Problem(lambda p: p[0] + p[1], [kzs.Integer(0, 3), kzs.Normal(0, 1)], 2.0, kzs.GaussianNoise(1))


def counted_scores(draws):
    weights = stats.norm.pdf(np.arange(4), 2, 2**0.5)
    return (draws[0][..., None] == np.arange(4)) - weights / weights.sum()


# Each has its problem, `infer`'s settings, and a function of the draws whose mean is zero.
SAVED = {
    "mixture": (lambda: folded(1), {}, folded_scores),
    "surrogate": (lambda: folded(1), {"derivatives": False}, folded_scores),
    "kalman": (lambda: folded(21), {}, folded_scores),
    "hamiltonian": (plain, {}, lambda draws: 4 * draws**2 - 1),
    "whole": (counted, {}, counted_scores),
}
