"""The programs that a run spends its time in, ready to be read or timed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import kzs_jax as kzs
from kzs_jax._base.keys import key_words
from kzs_jax._policy.schedule import Schedule, frozen
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._results.plan import Plan


class Program(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def model(problem: kzs.Problem, positions: np.ndarray, gradient: bool) -> Program:
    """One batch of runs, with or without their gradients."""
    posterior, width = Posterior(problem), len(positions)
    batched = posterior.gradients(width, "The benchmark", "") if gradient else posterior.evaluator(width)
    return Program(lambda batched, positions: batched(positions), (batched, positions))


def generation(problem: kzs.Problem, sampler: Any, positions: np.ndarray, run: bool = False) -> tuple[Program, int]:
    """One generation of the draw stage as an accelerator gets it, and the most batches of runs that it takes.

    The kernel is the one that warm-up starts from. Unless the model is `run`, the chains' outputs are zeros.
    """
    schedule = Schedule.of(Posterior(problem), Plan(sampler, len(positions), 0, 1), key_words(0))
    evaluate = schedule.target.evaluate
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), evaluate.outputs)
    state = frozen(sampler, schedule.begin(evaluate(positions) if run else zeros))
    mover = sampler._without_waits(state.kernel)

    def move(walkers: Any, number: Any, target: Any, kernel: Any) -> Any:
        return mover.step(target, kernel, walkers, schedule.key, number)[0]

    batches = int(mover.most_runs(state.kernel))
    return Program(move, (state.walkers, np.int32(0), schedule.target, state.kernel)), batches


def without_model(problem: kzs.Problem) -> kzs.Problem:
    """With a model that has no loop, so that any loops are the sampler's own."""

    def flat(parameters: Any) -> jax.Array:
        return jnp.full(problem.data.shape, sum(leaf.sum() for leaf in jax.tree.leaves(parameters)))

    return eqx.tree_at(lambda problem: problem.forward, problem, flat)
