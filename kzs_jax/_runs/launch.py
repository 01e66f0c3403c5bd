"""What `run` and `sample` both do before the first generation."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._base.devices import on_every_device
from .._base.keys import key_words
from .._engine.loop import Trace, begin
from .._engine.memory import require_room
from .._engine.plan import Goal, Plan
from .._engine.start import as_start, require_sound_start
from .._problem.problem import Problem, parameter_shapes, prior_probe
from .._problem.target import Target
from .._results.result import Result


def launch(
    problem: Problem,
    key: Any,
    plan: Plan,
    goal: Goal,
    start: PyTree,
    keep_warmup: bool,
    mesh: Mesh | None,
    on_device: bool,
) -> tuple[Target, Any, Result]:
    """The target, the sampler's first state, and a result of no generations."""
    target = Target(problem, mesh)
    target, key, start = on_every_device((target, key_words(key), as_start(problem, start, plan.chains)), target.mesh)
    shapes = eqx.filter_eval_shape(begin, target, plan, key, start)
    require_room(plan, problem.size, goal.certain_draws, keep_warmup, shapes, on_device)
    state, startup = begin(target, plan, key, start)
    require_sound_start(problem, state.chains, startup)
    no_draws = jax.tree.map(lambda leaf: np.zeros((plan.chains, 0, *leaf.shape), leaf.dtype), parameter_shapes(problem))
    result = Result(
        draws=no_draws,
        warmup_draws=no_draws if keep_warmup else None,
        data=problem.data,
        _trace=Trace.blank(0, plan.chains),
        _startup=startup,
        _state={},
        _key=key,
        _prior_probe=prior_probe(problem),
        _plan=plan,
        _goal=goal,
        _names=problem._names,
    )
    return target, state, result
