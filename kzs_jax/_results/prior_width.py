"""What a prior costs in log evidence by being wider than it need be.

The yardstick is the unit-information prior (Kass and Wasserman 1995): as wide as one datum would leave the posterior,
and so √n times as wide as n data leave it.
"""

import numpy as np
from jaxtyping import Array

from .._problem.priors.parameters import finite_coordinates, prior_numbers, to_normal
from .._problem.priors.values import named_priors
from .._problem.problem import Problem
from .batches import over_rows
from .predictive import pooled_leaves, spaced
from .record import Record

# By prior: all that its width costs, and the part of that which is needless.
Costs = dict[str, tuple[float, float]]
# With fewer, chance alone makes some directions of the draws look thin.
_DRAWS_PER_COORDINATE = 10


def _position(problem: Problem, values: list[Array], shares: Array) -> Array:
    return finite_coordinates(to_normal(problem, values, shares))


def costs_of_width(problem: Problem, record: Record, count: int, observations: int) -> Costs:
    """From `count` draws of the heaviest mode, taken to be Gaussian in normal coordinates."""
    leaves = pooled_leaves(problem, record.draws)
    if not record.is_ensemble:
        membership = record.membership.reshape(len(leaves[0]), -1)
        leaves = [leaf[membership[:, membership.sum(axis=0).argmax()] > 0] for leaf in leaves]
    leaves = spaced(leaves, count)
    shares = np.random.default_rng(0).uniform(size=(len(leaves[0]), problem.size)).astype(record.prior_probe.dtype)
    positions = over_rows(problem, _position, leaves, shares).astype(float)
    mean = positions.mean(axis=0)

    def parts(variance: np.ndarray, offset: np.ndarray) -> np.ndarray:
        # A wide prior can also leave the posterior far out in its tail, as Uniform(0, 1e6) does one near 1. The
        # offset counts as far as the data have narrowed the prior, so that a tight and wrong prior is not called wide.
        variance = np.clip(variance, np.finfo(float).eps ** 2, 1)
        cost = ((1 - variance) * offset**2 - np.log(variance)) / 2
        return np.stack([cost, np.maximum(cost - np.log(observations) / 2, 0)])

    if len(positions) < _DRAWS_PER_COORDINATE * problem.size:
        each = parts(positions.var(axis=0), mean)
    else:
        _, lengths, directions = np.linalg.svd(positions - mean, full_matrices=False)
        each = parts(lengths**2 / len(positions), directions @ mean) @ directions**2
    names = list(named_priors(problem.prior))
    sums = (np.bincount(prior_numbers(problem), part, len(names)).tolist() for part in each)
    return dict(zip(names, zip(*sums, strict=True), strict=True))
