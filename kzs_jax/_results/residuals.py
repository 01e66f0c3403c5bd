"""Whether the residuals at the chains' last points bear out the noise model. It runs no model.

Under a sound model, the residuals at a posterior draw are distributed as the noise is, however many parameters
were fitted. So the tests need no correction for the fit.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._problem.data.layout import Variable
from .._problem.noise.base import NORMAL, POISSON
from .record import Record
from .variables import data_of

CONTRADICTION = "contradict the noise model"
Residuals = Float[np.ndarray, "chains *data"]
# A finding must be beyond chance, in standard errors, and large enough to matter: this correlation leaves
# the variance of a mean 40% too small.
_SURE, _LEAST_CORRELATION = 4, 0.25
# An outlier's size, and its chance under a normal distribution.
_OUTLIER = 4
_NORMAL_SHARE, _LEAST_SHARE, _LEAST_OUTLIERS = math.erfc(_OUTLIER / math.sqrt(2)), 0.003, 4
# Chains that have not converged, and fit worse than this, may not have found the data yet.
_FAR_MISFIT = 1.5
# The most that the residuals of a sound fit show. Under other noise, such as Cauchy's, they can come near the second.
_SOUND_MISFIT, _SOUND_OTHER_MISFIT = 1.1, 2.0
_MOST_VALUES, _MOST_NAMED = 2**22, 8


class _Last(NamedTuple):
    variable: Variable
    residuals: Residuals
    """NaN at missing data."""
    size: int
    misfit: float


def _last_residuals(record: Record) -> list[_Last]:
    if record.layout is None or not record.has_begun:
        return []
    rows = np.asarray(record.state["chains.residual"])[np.isfinite(record.state["chains.log_density"])]
    if not rows.size:
        return []
    rows = rows[: max(1, _MOST_VALUES // rows.shape[1])].astype(float)
    found = []
    for variable, data, residuals in record.layout.each(data_of(record), record.layout.tree(rows)):
        if count := int(np.isfinite(data).sum()):
            misfit = np.median(np.sqrt(_sums(residuals**2) / count))
            found.append(_Last(variable, np.where(np.isnan(data), np.nan, residuals), count, float(misfit)))
    return found


def _sums(values: Residuals) -> Float[np.ndarray, " chains"]:
    return np.nansum(values.reshape(len(values), -1), axis=1)


def misfits(record: Record) -> list[str]:
    """Of each variable, if there are several. Of many, the worst."""
    if record.layout is None or not record.layout.is_tree or not (each := _last_residuals(record)):
        return []
    title = "Misfit of each variable"
    if len(each) > _MOST_NAMED:
        title = f"Misfit of the worst {_MOST_NAMED} of {len(each):,} variables"
        each = sorted(each, key=lambda last: -last.misfit)[:_MOST_NAMED]
    return [f"{title}: " + ", ".join(f"{last.variable.name} {last.misfit:.3g}" for last in each)]


def autocorrelation(residuals: Residuals, axis: int, lag: int) -> tuple[Float[np.ndarray, " chains"], int]:
    """Along one axis of the data, with the number of pairs behind it."""
    count, rows = np.isfinite(residuals[0]).sum(), np.moveaxis(residuals, axis + 1, -1)
    centred = rows - (_sums(rows) / max(count, 1)).reshape(-1, *(1,) * (rows.ndim - 1))
    products = centred[..., lag:] * centred[..., :-lag]
    pairs, variance = int(np.isfinite(products[0]).sum()), _sums(centred**2) / max(count, 1)
    return _sums(products) / max(pairs, 1) / np.where(variance > 0, variance, 1), pairs


def contradictions(record: Record, converged: bool) -> list[str]:
    each = _last_residuals(record) if record.kept_draws else []
    found = []
    for last in each:
        if converged or last.misfit <= _FAR_MISFIT:
            subject = "The residuals" + f" of {last.variable.name}" * bool(last.variable.place)
            doubts = _correlated(last) + _heavy_tailed(last) + _too_large(last, is_alone=len(each) == 1)
            found += [f"WARNING: {subject} {CONTRADICTION}: {doubt}" for doubt in doubts]
    return found[:_MOST_NAMED] + [f"There are {len(found) - _MOST_NAMED:,} more such warnings."] * (
        len(found) > _MOST_NAMED
    )


def _correlated(last: _Last) -> list[str]:
    # Tiny residuals, as at a run of zero counts or of non-detects, follow the prediction and do no harm.
    weight, found = min(last.misfit**2, 1), []
    for axis in range(len(last.variable.shape)):
        correlations, pairs = autocorrelation(last.residuals, axis, 1)
        correlation = float(np.median(correlations))
        if pairs and weight * correlation > max(_LEAST_CORRELATION, _SURE / math.sqrt(pairs)):
            found.append((correlation, axis))
    if not found:
        return []
    correlation, axis = max(found)
    along = f" along axis {axis}" * (len(last.variable.shape) > 1)
    return [
        f"their lag-one correlation{along} is {correlation:.2f}, where it expects 0. The posterior is then too "
        "narrow. Improve the model, or use correlated noise such as AR1Noise."
    ]


def _heavy_tailed(last: _Last) -> list[str]:
    outliers = int(np.median(_sums(np.abs(last.residuals) > _OUTLIER * max(last.misfit, 1))))
    if last.variable.family != NORMAL or outliers < _LEAST_OUTLIERS + _LEAST_SHARE * last.size:
        return []
    return [
        f"{outliers:,} of {last.size:,} lie beyond {_OUTLIER} sds, where it expects {_NORMAL_SHARE * last.size:.1g}. "
        "These few pull hard on the fit. Check those data, or use heavy-tailed noise: StudentTNoise, or "
        "GeneralisedNoise if it is correlated too."
    ]


def _too_large(last: _Last, is_alone: bool) -> list[str]:
    """The verdict remarks on the misfit of all the data together, which can hide that of a small variable."""
    family = last.variable.family
    limit = (_SOUND_MISFIT if family else _SOUND_OTHER_MISFIT) + _SURE / math.sqrt(2 * last.size)
    if last.misfit <= limit or (is_alone and family != POISSON):
        return []
    fixes = {NORMAL: "raise or infer their sd", POISSON: "let the counts scatter more with NegativeBinomialNoise"}
    fix = fixes.get(family, "allow more noise")
    return [f"their misfit is {last.misfit:.3g}, where it expects 1. Improve the model, or {fix}."]
