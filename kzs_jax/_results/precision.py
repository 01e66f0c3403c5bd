"""Whether rounding, or a rough model, has spoiled the draws."""

from typing import Any

import numpy as np

from .._base.arrays import host_array
from .._problem.model.posterior import Posterior
from .._problem.model.rounding import TOLERATED_JITTER, TOLERATED_SHIFT, inspection, rounding_errors
from .._problem.problem import Problem
from .limits import has_limits
from .record import Record

# In noise sds: worth a remark, and as large as would change the posterior.
_NOTICEABLE_ROUGHNESS, _HARMFUL_ROUGHNESS = 0.01, 0.5
# A parameter with fewer values than this among so many draws, although its chains move, lies on a coarse grid.
_FEW_VALUES, _COUNTED_DRAWS = 40, 1000
# Chains that are far from the data have huge densities, whose rounding is not what holds them back.
_FAR_MISFIT = 3
# Before a run, float32 is tried at so many prior draws. The run will go elsewhere, so it must pass by a margin.
_TRIED_DRAWS, _MARGIN = 8, 3


def remedy(dtype: np.dtype) -> str:
    shift = "subtract a round reference value from large data and parameters, such as dates or coordinates"
    if dtype == np.float32:
        return f'Call jax.config.update("jax_enable_x64", True) before building the problem, or {shift}.'
    return f"To keep more digits, {shift}."


def data_rounding(record: Record) -> list[str]:
    if not (shift := record.findings.get("data_rounding", 0)) > TOLERATED_SHIFT:
        return []
    return [f"{record.prior_probe.dtype} rounds the data so coarsely that the posterior could shift by {shift:.2g} sd"]


def prior_rounding(record: Record) -> list[str]:
    return _coarse_prior(record.prior_probe)


def _coarse_prior(probe: Any) -> list[str]:
    low, _, high = np.asarray(probe)
    if not (np.abs(high - low) < 10 * _FEW_VALUES * np.spacing(np.abs(high)))[low != high].any():
        return []
    return [f"{low.dtype} has few values across the prior of some parameter"]


def float32_doubt(problem: Problem) -> str | None:
    """Before a run, of a problem that was built in float32: why it may need float64."""
    posterior = Posterior(problem)
    positions = host_array(np.random.default_rng(0).normal(size=(_TRIED_DRAWS, posterior.size)), np.float32)
    probe, shift = inspection(posterior, 0 * positions[0])
    if coarse := _coarse_prior(probe):
        return coarse[0]
    if _MARGIN * shift > TOLERATED_SHIFT:
        return "float32 rounds the data too coarsely for their noise"
    if (errors := rounding_errors(posterior, posterior.evaluator(_TRIED_DRAWS)(positions))) is None:
        return "float32 cannot be checked for this model"
    if len(errors[0]) < _TRIED_DRAWS // 2:
        return "the model fails too often for float32 to be checked"
    # Near the data the residuals are standard normal, so the length of their error is the log density's error there.
    error = np.median(errors[0] if posterior.rows else errors[1])
    return "float32 arithmetic gets the log density wrong" if _MARGIN * error > TOLERATED_JITTER else None


def rounding(record: Record) -> list[str]:
    """Each way in which the floating-point type is too coarse for this posterior."""
    return data_rounding(record) + (
        [] if record.is_ensemble else _parameter_rounding(record) + _density_rounding(record)
    )


def is_plainly_rounded(record: Record) -> bool:
    """The checks that cost nothing."""
    return bool(data_rounding(record) or _density_rounding(record))


def _parameter_rounding(record: Record) -> list[str]:
    stride = max(1, record.kept_draws * record.plan.chains // _COUNTED_DRAWS)
    leaves = {name: leaf[:, ::stride] for name, leaf in record.unwrapped.items()}
    columns = record.columns(leaves).astype(record.prior_probe.dtype, copy=False)
    continuous = np.concatenate([np.full(leaf[0, 0].size, record.continuous[name]) for name, leaf in leaves.items()])
    log_density, values = record.at_draws(record.trace.log_density)[:, ::stride], columns.reshape(-1, columns.shape[2])
    moves = np.asarray(record.trace.accepted)[record.warmup :].sum()
    if min(moves, log_density.size) < 10 * _FEW_VALUES:
        return []
    values = np.sort(values, axis=0)
    distinct = 1 + np.count_nonzero(np.diff(values, axis=0), axis=0)
    coarse = np.spacing(np.abs(values[len(values) // 2])) > TOLERATED_SHIFT * values.std(axis=0, dtype=float)
    if not (found := np.flatnonzero(continuous & (coarse | (distinct < _FEW_VALUES)))).size:
        return []
    return [f"{values.dtype} has too few digits to resolve the posterior of {record.labels[found[0]]}"]


def _density_rounding(record: Record) -> list[str]:
    log_density = record.at_draws(record.trace.log_density)
    if record.data is not None and np.median(record.at_draws(record.trace.misfit)) > _FAR_MISFIT:
        return []
    error = max(np.spacing(np.abs(log_density.max())), record.findings.get("arithmetic_error", 0))
    return [f"{log_density.dtype} arithmetic gets the log density wrong by {error:.2g}"] * bool(
        error > TOLERATED_JITTER
    )


def roughness(record: Record) -> float:
    # The residuals' kink at a limit would pass for the model's own roughness.
    if has_limits(record):
        return 0.0
    return float(record.findings.get("roughness", record.state.get("roughness", 0)))


def roughness_objections(record: Record) -> list[str]:
    return ["the model's output is nearly as rough as the noise"] * (roughness(record) >= _HARMFUL_ROUGHNESS)


def roughness_remarks(record: Record) -> list[str]:
    if not roughness(record) > _NOTICEABLE_ROUGHNESS:
        return []
    return [
        f"The model's output is rough, by {roughness(record):.2g} noise sds, so finite differences took longer steps. "
        "A tighter solver tolerance, or more digits in its files, would speed up the sampling."
    ]
