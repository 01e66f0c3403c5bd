"""`kzs.sample`, and carrying any run on: the loop in segments, with the draws on the host."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._base.arrays import on_host
from .._base.caution import caution
from .._base.checks import is_traced, require_count
from .._base.keys import key_words
from .._base.time_limit import TimeLimit
from .._engine.checkpoints import Checkpointer
from .._engine.halving import halving
from .._engine.loop import Engine, calling
from .._methods.named import Sampler
from .._methods.tuned import Tuned
from .._policy.automatic import Infer
from .._policy.checking import asking
from .._policy.fixed import Fixed
from .._problem.problem import Problem
from .._results.own_units import with_log_posterior
from .._results.plan import Automatic, Goal, Until, make_plan, with_targets
from .._results.record import COARSE_RUNS, SUMMED, Record
from .infer import INSISTS
from .launch import concluded, empty_record
from .result import Result, in_prior_tree, with_methods
from .run import as_tuned, fixed_engine
from .same_problem import require_same_problem


def sample(
    problem: Problem,
    key: Any,
    sampler: Sampler | Tuned | None = None,
    *,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int = 1,
    start: PyTree = None,
    keep_warmup: bool = False,
    mesh: Mesh | None = None,
    progress: bool = True,
    until: Until | None = None,
    thoroughness: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    overwrite: bool = False,
) -> Result:
    """Draw from the posterior. Ctrl-C returns what is done, and `resume` carries on from there.

    It warns with `ConvergenceWarning` if the chains plainly disagree.

    Args:
        problem: What to infer.
        key: An integer or a JAX key. The same key gives the same draws.
        sampler: By default `ExactKalman()`, or `DreamZS()` for a plain log-likelihood. Or an earlier `result.sampler`.
        chains, warmup, draws: The chains, and the generations of each in and after warm-up. Each sampler
            has its own defaults.
        thin: Keep every `thin`th draw.
        start: Starting parameters in the prior's tree, one set for all chains or one each along a first
            axis; or a `HeadStart`. By default, prior draws.
        keep_warmup: Also keep the warm-up's states, as `warmup_draws`.
        mesh: A JAX device mesh to share the chains over.
        progress: Show a progress bar.
        until: Stop once targets for R-hat and ESS are met. `draws`, if given, is then an upper bound.
        thoroughness: Follow the draws with `infer`'s check for lost modes, whose runs are besides any cap. 1 is usual.
        checkpoint: A file to save the run to: at the start, every `checkpoint_seconds`, and at the end.
        overwrite: Allow `checkpoint` to replace an existing file.

    Example:
        ```python
        problem = kzs.Problem(lambda x: 2 * x, kzs.Normal(0, 1), data=1.0, noise=kzs.GaussianNoise(0.5))
        result = kzs.sample(problem, 0, kzs.DreamZS(), chains=4, warmup=200, draws=500, progress=False)
        assert kzs.resume(problem, result, draws=100, progress=False).draws.shape == (4, 600)
        ```
    """
    if is_traced((problem, key, start)):
        raise TypeError("kzs.sample runs on the host, so it cannot be used inside jit, vmap or grad. Use kzs.run.")
    plan, fixed_draws = make_plan(problem, sampler, chains, warmup, draws, thin)
    goal = Goal(fixed_draws if until is None else draws, checked_until(until))
    if until is not None and until.max_evaluations <= plan.chains * (plan.warmup + 1):
        raise ValueError(
            f"Warm-up alone takes about {plan.chains * (plan.warmup + 1):,} model runs, so max_evaluations="
            f"{until.max_evaluations:,} leaves none for draws. Raise it, or lower warmup or chains."
        )
    with calling(problem, mesh, plan.chains) as (posterior, journal):
        as_tuned(posterior, sampler)
        checkpointer = Checkpointer(checkpoint, checkpoint_seconds, overwrite, mesh)
        record = asking(empty_record(posterior, key_words(key), plan, goal, keep_warmup), thoroughness)
        return concluded(posterior, record, fixed_engine(posterior, journal, checkpointer, sampler, start), progress)


def resumed(
    problem: Problem,
    record: Record,
    coarse: Callable[[PyTree], PyTree] | None,
    batch: int | None,
    mesh: Mesh | None,
    checkpointer: Checkpointer,
    limit: TimeLimit | None,
    progress: bool,
) -> Result:
    if coarse is not None and getattr(record.plan.sampler, "derivatives", True):
        raise ValueError("coarse serves only a run of kzs.infer without derivatives. Leave it out.")
    if coarse is None and COARSE_RUNS in record.findings:
        caution("This run had a coarse model. Pass it again as coarse=, or the rest will take more runs.")
    with calling(problem, mesh, record.plan.chains, record.journal) as (posterior, journal):
        posterior.coarse = coarse
        posterior.insists_on_derivatives = INSISTS in record.findings
        if SUMMED in record.findings:
            posterior.sum_residuals()
        if batch is not None and not journal.in_use:
            posterior.limit(max(batch // posterior.devices, 1))
        halving(posterior, lambda: require_same_problem(posterior, record))
        journal.clear()
        record = in_prior_tree(record, problem)
        policy = Infer if isinstance(record.plan.sampler, Automatic) else Fixed

        def engine_of(record: Record) -> Engine:
            engine = Engine(posterior, journal, record, policy, checkpointer, limit=limit)
            if batch is not None:
                journal.tally.widest = min(batch, journal.tally.widest or batch)
            return engine

        return concluded(posterior, with_log_posterior(posterior, record), engine_of, progress)


def reopened(record: Record, draws: int | None, until: Until | None, thoroughness: float | None) -> Record:
    """With no verdict, and with any new goal."""
    record.require_state()
    record = asking(dataclasses.replace(with_methods(on_host(record)), verdict=None), thoroughness)
    return record if draws is None and until is None else _with_goal(record, draws, checked_until(until))


def _with_goal(record: Record, draws: int | None, until: Until | None) -> Record:
    """The run's targets are noted, so that they outlast a stretch of `draws` that has none."""
    findings, before = record.findings, record.goal.until
    if before is not None:
        findings = findings | {"targets": np.array([before.rhat, before.ess], float)}
    if until is not None and "targets" in findings:
        until = with_targets(until, *findings["targets"].tolist())
    done = record.generations - record.warmup
    goal = Goal(None if draws is None else done + require_count(draws, "draws", 0), until)
    return dataclasses.replace(record, goal=goal, findings=findings)


def checked_until(until: Until | None) -> Until | None:
    if until is not None and not isinstance(until, Until):
        raise TypeError(f"until must be a kzs.Until(max_evaluations=...), not {until!r:.60}.")
    return until
