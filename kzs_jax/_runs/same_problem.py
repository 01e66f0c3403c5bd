"""Refusing to carry a run on with a problem other than its own."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._problem.problem import Problem, prior_probe
from .._problem.target import Target
from .._results.result import Result

_PROBED_CHAINS = 3
# In noise sds. An iterative solver may answer a little differently in a batch, or when differentiated.
_SOLVER_SLACK = 4e-3
_run_once = eqx.filter_jit(Target.at)


def require_same_problem(problem: Problem, result: Result) -> None:
    saved_type = result._prior_probe.dtype
    if saved_type != jnp.result_type(float):
        raise ValueError(
            f"This run was made in {saved_type}, and JAX is now set to {jnp.result_type(float)}. Call "
            f"jax.config.update('jax_enable_x64', {saved_type == np.float64}) before building the problem."
        )
    if change := _change(problem, result):
        raise ValueError(
            f"The problem has changed since this run was made: {change}. Resume with the original problem, "
            "or start a new run with kzs.sample."
        )


def _change(problem: Problem, result: Result) -> str | None:
    """Values are compared within rounding, so that a run can move to another machine."""
    eps = float(np.finfo(result._prior_probe.dtype).eps)

    def same(now: np.ndarray | None, before: np.ndarray | None) -> bool:
        if now is None or before is None:
            return now is before
        return now.shape == before.shape and np.allclose(now, before, rtol=eps**0.7, atol=0, equal_nan=True)

    if sorted(problem._names) != sorted(result._names):
        return f"its parameters are {problem._names}, not {result._names}"
    if not same(np.asarray(prior_probe(problem)), result._prior_probe):
        return "its prior is different"
    if not same(problem.data, result.data):
        return "its data are different"
    # Code cannot be compared, so the model is run at a chain's last point. An outside model may fail
    # there by chance, or a solver stray further than usual, and then the next chain is tried.
    target, change = Target(problem), "its model now fails at points where it ran before"
    for chain in range(min(_PROBED_CHAINS, result._plan.chains)):
        point = _run_once(target, result._state["chains.position"][chain])
        if point.failed:
            continue
        residual, log_density = (result._state[f"chains.{name}"][chain] for name in ("residual", "log_density"))
        slack = max(eps**0.25, _SOLVER_SLACK)
        if np.allclose(point.residual, residual, rtol=eps**0.25, atol=slack) and np.isclose(
            point.log_density, log_density, rtol=eps**0.5, atol=slack * (1 + np.linalg.norm(residual))
        ):
            return None
        change = (
            f"its model or noise gives log density {float(point.log_density):.8g} at a point where it gave "
            f"{log_density:.8g} (a model must give the same output for the same parameters)"
        )
    return change
