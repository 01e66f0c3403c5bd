"""Refusing to carry a run on with a problem other than its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.arrays import host_zeros, take
from .._base.trees import rebuilt
from .._base.variables import Place, listed, place_of
from .._problem.model.posterior import Posterior
from .._problem.model.rounding import inspection, rounding_errors
from .._problem.model.target import Point
from .._problem.problem import parameter_names
from .._results.precision import roughness
from .._results.record import Record
from .._results.variables import data_of

_PROBED_CHAINS = 3
# In noise sds. An iterative solver may answer a little differently in a batch, or when differentiated.
_SOLVER_SLACK = 4e-3
# A model whose roughness is random differs between two runs by up to this many times that roughness.
_ROUGH_SLACK = 10
# Two devices round differently, by up to this many times what one of them is seen to lose.
_DEVICE_SLACK = 4


def require_same_problem(posterior: Posterior, record: Record) -> None:
    require_same_precision(record)
    refuse(change_since(posterior, record) or _change_of_model(posterior, record))


def refuse_result(change: str | None, where: str = "") -> None:
    """For a result that is to be judged with its problem, and not resumed."""
    if change:
        raise ValueError(f"This result is not of this problem:{where} {change}. Pass the problem that made it.")


def change_since(posterior: Posterior, record: Record) -> str | None:
    """In the parameters, the prior or the data. It runs no model."""
    probe = inspection(posterior, host_zeros(posterior.size, record.prior_probe.dtype))[0]
    return _change_of_inputs(parameter_names(posterior.problem), probe, _data_by_place(posterior.problem.data), record)


def change_between(now: Record, record: Record) -> str | None:
    """In the parameters, the prior or the data of two records."""
    return _change_of_inputs(now.names, now.prior_probe, _data_by_place(data_of(now)), record)


def _data_by_place(data: PyTree) -> dict[Place, Any]:
    return {place_of(path): leaf for path, leaf in jax.tree.leaves_with_path(data)}


def require_same_precision(record: Record) -> None:
    saved_type = record.prior_probe.dtype
    if saved_type != jnp.result_type(float):
        raise ValueError(
            f"This run was made in {saved_type}, and JAX is now set to {jnp.result_type(float)}. Call "
            f"jax.config.update('jax_enable_x64', {saved_type == np.float64}) before building the problem."
        )


def refuse(change: str | None) -> None:
    if change:
        raise ValueError(
            f"The problem has changed since this run was made: {change}. Resume with the original problem, "
            "or start a new run."
        )


def _change_of_inputs(names: tuple[str, ...], probe: Any, data: dict[Place, Any], record: Record) -> str | None:
    """Values are compared within rounding, so that a run can move to another machine or device.

    What was computed there, as a quantile or made-up data are, has an error that follows its range and not its size.
    """
    eps = float(np.finfo(record.prior_probe.dtype).eps)

    def same(now: Any, before: Any, axis: int | None = None) -> bool:
        if now.shape != before.shape:
            return False
        values = np.ma.masked_invalid(np.atleast_1d(before).astype(float))
        slack = eps**0.5 * np.ma.filled(values.max(axis) - values.min(axis), 0)
        return bool(np.isclose(now, before, rtol=eps**0.7, atol=slack, equal_nan=True).all())

    if sorted(names) != sorted(record.names):
        return f"its parameters are {names}, not {record.names}"
    if not same(probe, record.prior_probe, axis=0):
        return "its prior is different"
    if list(data) != [variable.place for variable in (record.layout.variables if record.layout else ())]:
        return "its data are different: they have other variables"
    for (place, now), before in zip(data.items(), jax.tree.leaves(data_of(record)), strict=True):
        if not same(now, before):
            return "its data are different" + f" for {listed([place])}" * bool(place)
    return None


def _change_of_model(posterior: Posterior, record: Record) -> str | None:
    """Code cannot be compared, so the model is run at a chain's last point.

    An outside model may fail there by chance, or a solver stray further than usual, and then the next chain is tried.
    """
    if not record.has_begun:
        return None
    chains, eps = rebuilt(Point, record.state, "chains"), float(np.finfo(record.prior_probe.dtype).eps)
    slack = max(eps**0.25, _SOLVER_SLACK, _ROUGH_SLACK * roughness(record))
    # The whole batch is compiled anyway, but an outside model's runs are dear.
    evaluate = posterior.evaluator(record.plan.chains)
    evaluate = posterior.evaluator(1) if evaluate.local.calls_host else evaluate
    change = "its model now fails at points where it ran before"
    for chain in range(min(_PROBED_CHAINS, record.plan.chains)):
        saved = take(chains, chain)
        point = take(evaluate(chains.position[np.full(evaluate.width, chain)]), 0)
        if point.failed:
            continue
        if np.allclose(point.residual, saved.residual, rtol=eps**0.25, atol=slack) and np.isclose(
            point.log_density, saved.log_density, rtol=eps**0.5, atol=slack * (1 + np.linalg.norm(saved.residual))
        ):
            return None
        change = (
            f"its model or noise gives log density {float(point.log_density):.8g} at a point where it gave "
            f"{saved.log_density:.8g} (a model must give the same output for the same parameters)"
        )
    return None if not evaluate.local.calls_host and _differs_by_rounding(posterior, chains, slack) else change


def _differs_by_rounding(posterior: Posterior, chains: Point, slack: float) -> bool:
    """In float32 a model can lose many digits, and another device loses different ones."""
    now = posterior.evaluator(len(chains.position))(chains.position)
    if now.residual.shape != chains.residual.shape or (errors := rounding_errors(posterior, now)) is None:
        return False
    if not errors[0].size:
        return False
    changes = np.linalg.norm(now.residual - chains.residual, axis=1), np.abs(now.log_density - chains.log_density)
    pairs = zip(changes, errors, strict=True)
    return all(np.median(change) <= slack + _DEVICE_SLACK * error.max() for change, error in pairs)
