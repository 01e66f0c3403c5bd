"""One small problem with two modes, so that these tests share its compiled stages."""

import functools

import jax
import numpy as np

import kzs_jax as kzs
from bench.many.made_up import folded, positive_weights, two_modes

__all__ = ["folded", "positive_weights"]

INPUTS = two_modes(6)


def infer_many(inputs=INPUTS, make_problem=folded, **options):
    return kzs.infer_many(make_problem, inputs, progress=False, **options)


@functools.cache
def inferred():
    return infer_many()


def row(index, inputs=INPUTS):
    return jax.tree.map(lambda leaf: leaf[index], inputs)


def assert_same_draws(results, others):
    for result, other in zip(results, others, strict=True):
        jax.tree.map(np.testing.assert_array_equal, result.draws, other.draws)
        assert result.evaluations == other.evaluations
