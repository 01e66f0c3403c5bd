"""From draws to figures."""

import math

import numpy as np

from kzs_jax import diagnostics

from ..problems import Reference
from .catalogue import MAX_DIAGNOSED, MAX_RHAT, MIN_ESS, Row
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


def judge(run: Run, reference: Reference, exact: bool = True) -> Row:
    chains, draws, k = run.draws.shape
    row: Row = {"model_runs": run.model_runs, "derivative_passes": run.derivative_passes}
    if not draws:
        return row | {"status": "warm-up unfinished"}
    row |= {
        "chains": chains,
        "draws_per_chain": draws,
        "mean_error": _rms((run.draws.mean(axis=(0, 1)) - reference.mean) / reference.sd),
        "sd_error": _rms(run.draws.std(axis=(0, 1)) / reference.sd - 1),
    }
    if not exact:
        return row | {"status": "inexact"}
    rhat, ess = worst(run.draws)
    row |= {"diagnosed_parameters": min(k, MAX_DIAGNOSED), "rhat": _finite(rhat), "min_ess": _finite(ess)}
    if not is_converged(rhat, ess):
        reason = f"ESS below {MIN_ESS}" if rhat <= MAX_RHAT else f"R-hat above {MAX_RHAT}"
        return row | {"status": "not converged", "reason": "R-hat undefined" if math.isnan(rhat) else reason}
    return row | {"status": "converged"}


def _rms(values: np.ndarray) -> float | None:
    return _finite(float(np.sqrt(np.mean(values**2))))


def _finite(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return value if math.isfinite(value) else None
