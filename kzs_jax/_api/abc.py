"""`kzs.infer_abc`: the posterior of a stochastic simulator that has no likelihood."""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import PyTree

from .._base.arrays import host_array, in_groups, on_host, stacked, take
from .._base.caution import caution
from .._base.checks import is_traced, require_count, require_positive
from .._base.devices import outside_any_mesh
from .._base.keys import key_words
from .._base.reading import float_type
from .._engine.loop import ENDLESS, tqdm
from .._methods.pooled import Trace
from .._methods.protocol import NO_MOVE
from .._problem.model.posterior import Posterior
from .._problem.plain_fields import plain_fields
from .._problem.priors.joint import joint_of
from .._problem.priors.names import unpacked
from .._problem.problem import Problem
from .._results import tolerance as told
from .._results.own_units import in_own_units
from .._results.plan import ABC, Goal, Plan
from .._results.record import TOLERANCE, Approximation, Record, Verdict
from .._results.verdict import ConvergenceWarning
from .abc_rounds import LEAST_RUNS, Asked, Round, rounds_of
from .abc_simulations import Simulations, Simulator, Summaries
from .infer import DEFAULT_CAP
from .launch import empty_record
from .result import Result

_CHAINS = 4


def infer_abc(
    simulator: Simulator,
    prior: PyTree,
    data: PyTree,
    summaries: Summaries | None = None,
    key: Any = 0,
    *,
    tolerance: float | None = None,
    ess: float = 1000,
    max_evaluations: int | None = None,
    batch: int | None = None,
    executor: Any = None,
    timeout: float | None = None,
    progress: bool = True,
) -> Result:
    """Approximate Bayesian computation: find the parameters whose simulations have summaries near the data's.

    The result has the `tolerance` that was reached, and is neither `exact` nor `converged`. It warns with
    `ConvergenceWarning` if that tolerance is too wide to rely on. Ctrl-C returns what the finished rounds give.

    Args:
        simulator: `simulator(key, parameters)` gives one random data set. A run fails if it gives NaN or raises.
            If JAX cannot trace it, it gets NumPy arrays, and a key that serves `np.random.default_rng(key)`.
        prior: A prior, or any pytree of them, as for a `Problem`.
        data: The observations, in the form that `summaries` takes.
        summaries: From a data set to a few numbers, in an array or any tree of them. They are scaled automatically.
            By default they are the data themselves, in which NaN then marks a missing value.
        key: An integer or a JAX key. The same key gives the same draws.
        tolerance: Stop at this distance between the scaled summaries. By default, once it hardly blurs the posterior.
        ess: The effective number of particles. After n model runs it is at most 4 √n, so that a low cap still lets
            the tolerance fall.
        max_evaluations: The cap on model runs; by default a million.
        batch: The most runs that go at once; by default 4,096, or fewer under a low cap.
        executor, timeout: As for an `ExternalModel`. With either, the simulator is not traced.
        progress: Show a progress bar.

    Example:
        ```python
        def counts(key, rate):
            return jax.random.poisson(key, rate, (5,))


        result = kzs.infer_abc(counts, kzs.Gamma(2, 1), [3, 1, 4, 1, 5], jnp.sum, key=0, progress=False)
        assert result.tolerance == 0 and abs(result.draws.mean() - 16 / 6) < 0.1
        ```
    """
    if is_traced((prior, data, key)):
        raise TypeError("kzs.infer_abc decides on the host, so it cannot be used inside jit, vmap or grad.")
    if not callable(simulator):
        raise TypeError(f"simulator must be a function of a key and the parameters, not {simulator!r:.60}.")
    if not (summaries is None or callable(summaries)):
        raise TypeError(f"summaries must be a function from a data set to a few numbers, not {summaries!r:.60}.")
    if not (tolerance is None or (isinstance(tolerance, numbers.Real) and 0 <= tolerance < math.inf)):
        raise ValueError(f"tolerance must be a number of at least 0, such as 0.2, not {tolerance!r:.60}.")
    require_positive(ess, "ess")
    cap = DEFAULT_CAP if max_evaluations is None else require_count(max_evaluations, "max_evaluations", LEAST_RUNS)
    asked = Asked(tolerance, max(float(ess), _CHAINS), cap)
    width = asked.first_round if batch is None else min(require_count(batch, "batch", 1), cap // 4)
    with outside_any_mesh():
        problem = Problem(prior=prior, log_likelihood=lambda _: 0.0)
        if (joint := joint_of(problem.prior)) and joint.has_factor:
            raise ValueError("This NumPyro prior has terms that cannot be drawn from. Give a dict of plain priors.")
        posterior, words = Posterior(problem), key_words(key)
        record = empty_record(posterior, words, Plan(ABC(), _CHAINS, ENDLESS, 1), Goal(0), False)
        simulations = Simulations(posterior, simulator, data, summaries, width, executor, timeout)
        random = np.random.default_rng(np.asarray(words))
        with tqdm(desc="infer_abc", unit=" runs", disable=not progress) as bar:
            last = _finished(rounds_of(simulations, problem.size, asked, random, bar))
        unmet = None if asked.is_met(last.particles) else tolerance
        if doubts := told.doubts(last.particles, last.misses, simulations.names, unmet):
            caution(" ".join(doubts), ConvergenceWarning)
        return Result(_concluded(posterior, record, last, doubts, random), plain_fields(problem))


def _finished(rounds: Iterator[Round]) -> Round:
    last = next(rounds)
    try:
        while later := next(rounds, None):
            last = later
    except KeyboardInterrupt:
        caution("Stopped. The result is that of the rounds that were finished.")
    return last


def _concluded(
    posterior: Posterior, record: Record, last: Round, doubts: list[str], random: np.random.Generator
) -> Record:
    """A generation stands for each round, with its tolerance as the misfit."""
    particles, dtype = last.particles, float_type()
    # Twice as many draws as the ESS, so that resampling loses little of it.
    draws = particles.resampled(_CHAINS * math.ceil(particles.ess / 2), random)
    positions = host_array(np.concatenate([particles.positions[:1], draws]), dtype)
    parameters = unpacked(take(on_host(in_own_units(posterior.own_units(), positions[None])[0]), 0))
    nearest, by_chain = take(parameters, 0), in_groups(take(parameters, slice(1, None)), len(draws) // _CHAINS)
    costs, tolerances = zip(*last.history, strict=True)
    misfit = np.outer(tolerances, np.ones(_CHAINS)).astype(dtype)
    moves, no = np.full(len(misfit), NO_MOVE, np.int32), np.zeros(misfit.shape, bool)
    notes = (*told.notes(particles), *(f"WARNING: {doubt}" for doubt in doubts))
    return dataclasses.replace(
        record,
        trace=Trace._make((moves, no, no, stacked(list(costs)), misfit, np.nan * misfit)),
        findings=record.findings | {TOLERANCE: np.asarray(particles.tolerance)},
        verdict=Verdict((told.OBJECTION,), ()),
        approximation=Approximation(by_chain, nearest, np.zeros(0), math.inf, notes),
    )
