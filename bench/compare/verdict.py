"""From draws to figures."""

import math
from collections.abc import Callable

import numpy as np

from kzs_jax import diagnostics

from ..problems import Reference
from .catalogue import MAX_DIAGNOSED, MAX_RHAT, MEAN_TOLERANCE, MIN_ESS, SD_FACTOR, Row
from .samplers.run import Run


def is_converged(rhat: float, ess: float) -> bool:
    return bool(rhat <= MAX_RHAT and ess >= MIN_ESS)


def worst(draws: np.ndarray) -> tuple[float, float]:
    """The largest R-hat, and the least bulk or tail ESS. They are NaN if the draws are too few."""
    if not draws.size:
        return math.nan, math.nan
    k = draws.shape[2]
    found = diagnostics.convergence(draws[..., np.linspace(0, k - 1, min(k, MAX_DIAGNOSED)).round().astype(int)])
    return float(found.rhat.max()), float(np.minimum(found.ess_bulk, found.ess_tail).min())


def judge(
    run: Run, reference: Reference, exact: bool = True, quantities: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> Row:
    chains, draws, k = run.draws.shape
    row: Row = {"model_runs": run.model_runs, "derivative_passes": run.derivative_passes}
    if not draws:
        return row | {"status": "warm-up unfinished"}
    values = quantities(run.draws)
    means, sds = (values.mean(axis=(0, 1)) - reference.mean) / reference.sd, values.std(axis=(0, 1)) / reference.sd
    row |= {"chains": chains, "draws_per_chain": draws, "mean_error": _rms(means), "sd_error": _rms(sds - 1)}
    if not exact:
        return row | {"status": "inexact"}
    rhat, ess = worst(run.draws) if run.weighted_ess is None else (1.0, run.weighted_ess)
    row |= {"diagnosed_parameters": min(k, MAX_DIAGNOSED), "rhat": _finite(rhat), "min_ess": _finite(ess)}
    if not is_converged(rhat, ess):
        reason = f"ESS below {MIN_ESS}" if rhat <= MAX_RHAT else f"R-hat above {MAX_RHAT}"
        return row | {"status": "not converged", "reason": "R-hat undefined" if math.isnan(rhat) else reason}
    is_right = np.all(np.abs(means) <= MEAN_TOLERANCE) and np.all((sds <= SD_FACTOR) & (sds >= 1 / SD_FACTOR))
    return row | {"status": "right" if is_right else "wrong"}


def _rms(values: np.ndarray) -> float | None:
    return _finite(float(np.sqrt(np.mean(values**2))))


def _finite(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return value if math.isfinite(value) else None
