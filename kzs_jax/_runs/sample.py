"""`kzs.sample` and `kzs.resume`: the loop in chunks, with the draws on the host."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._base.checks import is_traced, require_count
from .._base.devices import check_mesh, is_writer, on_every_device
from .._base.files import require_writable
from .._base.trees import named_leaves, with_named_leaves
from .._engine.loop import begin
from .._engine.memory import require_room
from .._engine.plan import Goal, Until, check_problem, make_plan
from .._problem.problem import Problem, parameter_shapes
from .._problem.target import Target
from .._results.result import Result
from .._results.storage import load
from .._samplers.base import Sampler
from .driver import Checkpointer, Driver
from .launch import launch
from .same_problem import require_same_problem


def sample(
    problem: Problem,
    key: Any,
    sampler: Sampler | None = None,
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
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    overwrite: bool = False,
) -> Result:
    """Draw from the posterior. Ctrl-C returns what is done, and `resume` carries on from there.

    Args:
        problem: What to infer.
        key: An integer or a JAX key. The same key gives the same draws.
        sampler: By default `ExactKalman()`, or `DreamZS()` for a plain log-likelihood.
        chains, warmup, draws: The chains, and the generations of each in and after warm-up. Each sampler
            has its own defaults.
        thin: Keep every `thin`th draw.
        start: Starting parameters in the prior's tree, one set for all chains or one each along a first
            axis; or a `HeadStart`. By default, prior draws.
        keep_warmup: Also keep the warm-up's states, as `warmup_draws`.
        mesh: A JAX device mesh to share the chains over.
        progress: Show a progress bar.
        until: Stop once targets for R-hat and ESS are met. `draws`, if given, is then an upper bound.
        checkpoint: A file to save the run to: at the start, every `checkpoint_seconds`, and at the end.
        overwrite: Allow `checkpoint` to replace an existing file.
    """
    if is_traced((problem, key, start)):
        raise TypeError("kzs.sample runs on the host, so it cannot be used inside jit, vmap or grad. Use kzs.run.")
    plan, fixed_draws = make_plan(problem, sampler, chains, warmup, draws, thin)
    goal = Goal(fixed_draws if until is None else draws, _checked(until))
    if until is not None and until.max_evaluations <= plan.chains * (plan.warmup + 1):
        raise ValueError(
            f"Warm-up alone takes about {plan.chains * (plan.warmup + 1):,} model runs, so max_evaluations="
            f"{until.max_evaluations:,} leaves none for draws. Raise it, or lower warmup or chains."
        )
    check_mesh(mesh, plan.chains)
    checkpointer = _checkpointer(checkpoint, checkpoint_seconds, overwrite, mesh)
    target, state, result = launch(problem, key, plan, goal, start, keep_warmup, mesh, on_device=False)
    return Driver(target, jax.tree.map(np.asarray, result), state, checkpointer, progress).finish()


def resume(
    problem: Problem,
    result: Result,
    draws: int | None = None,
    *,
    mesh: Mesh | None = None,
    progress: bool = True,
    until: Until | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    overwrite: bool = False,
) -> Result:
    """Carry a run on, with the very draws that an unbroken run would have made.

    With `draws`, add that many to those already made. With `until`, go on to new targets. With neither,
    finish what the run was first asked for. `checkpoint` may be an earlier checkpoint of this same run.
    The other arguments are those of `sample`.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, such as kzs.load(path), not {type(result).__name__}.")
    result._require_single()
    check_problem(problem)
    plan, goal = result._plan, result._goal
    if draws is not None or until is not None:
        done = result._generations - result.warmup
        goal = Goal(None if draws is None else done + require_count(draws, "draws", 0), _checked(until))
    check_mesh(mesh, plan.chains)
    checkpointer = _checkpointer(checkpoint, checkpoint_seconds, overwrite or _holds_start_of(checkpoint, result), mesh)
    result = jax.tree.map(np.asarray, result)
    require_same_problem(problem, result)

    target = Target(problem, mesh)
    target = on_every_device(target, target.mesh)
    shapes, _ = eqx.filter_eval_shape(begin, target, plan, result._key, None)
    require_room(plan, problem.size, goal.certain_draws, result.warmup_draws is not None, shapes)
    state = on_every_device(with_named_leaves(shapes, result._state), target.mesh)

    def as_prior_tree(tree: PyTree) -> PyTree:
        return None if tree is None else with_named_leaves(parameter_shapes(problem), named_leaves(tree))

    result = dataclasses.replace(
        result, draws=as_prior_tree(result.draws), warmup_draws=as_prior_tree(result.warmup_draws), _goal=goal
    )
    return Driver(target, result, state, checkpointer, progress).finish()


def _checked(until: Until | None) -> Until | None:
    if until is not None and not isinstance(until, Until):
        raise TypeError(f"until must be a kzs.Until(max_evaluations=...), not {until!r:.60}.")
    return until


def _checkpointer(
    path: str | os.PathLike[str] | None, seconds: float, overwrite: bool, mesh: Mesh | None
) -> Checkpointer:
    if path is None or not is_writer(mesh):
        return Checkpointer(None, seconds)
    require_writable(Path(path), overwrite)
    return Checkpointer(Path(path), seconds)


def _holds_start_of(path: str | os.PathLike[str] | None, result: Result) -> bool:
    """Whether the file is this run at this or an earlier generation, so that replacing it loses nothing."""
    if path is None or not Path(path).is_file():
        return False
    try:
        saved = load(path)
    except ValueError:
        return False
    earlier = np.asarray(result.log_density)[:, : saved._generations]
    return (
        saved._plan == result._plan
        and np.array_equal(saved._key, result._key)
        and np.array_equal(saved.log_density, earlier)
    )
