"""ES-MDA from `iterative_ensemble_smoother`, on the parameters in their own units."""

import itertools
from collections.abc import Callable

import iterative_ensemble_smoother as smoothers
import jax
import numpy as np

import kzs_jax as kzs

from ..problems import Reference
from .scores import Scores, scores


def _members(problem: kzs.Problem, forward: Callable, runs: int, steps: int, localised: bool, seed: int) -> np.ndarray:
    normals = np.random.default_rng(seed).normal(size=(runs // steps, problem.size))
    members, data = np.array(jax.vmap(problem.from_normal)(normals)).T, np.asarray(problem.data, float)
    variances = np.broadcast_to(np.asarray(problem.noise.sd, float) ** 2, data.shape).ravel().copy()
    kind, options = (smoothers.AdaptiveESMDA, {"n_jobs": 1}) if localised else (smoothers.ESMDA, {})
    smoother = kind(variances, data.ravel(), alpha=steps, seed=seed)
    for _ in range(steps):
        smoother.prepare_assimilation(Y=np.array(forward(members.T)).reshape(len(normals), -1).T)
        members = smoother.assimilate_batch(X=members, **options)
    return members.T


def best(problem: kzs.Problem, forward: Callable, reference: Reference, runs: int, seed: int) -> tuple[Scores, str]:
    """Of 4 and 8 steps, with and without its adaptive localisation. The reference chooses, which favours the peer."""
    return min(
        (
            scores(_members(problem, forward, runs, steps, localised, seed), reference),
            f"{steps}{', localised' * localised}",
        )
        for steps, localised in itertools.product((4, 8), (False, True))
    )
