"""Each variable's data beside its predictions, and the scores that hydrologists give such a fit."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base.coordinates import Coordinate
from .._problem.case import Case
from .._problem.noise.base import Noise
from .._problem.problem import Problem, layout_of, variables_of
from .predictive import REPLICATES, pooled_leaves, replicate, spaced
from .record import Record

Rows = Float[np.ndarray, "draws *data"]
Band = Float[np.ndarray, "3 *data"]
_TAIL = 0.025


class Scores(NamedTuple):
    """NSE and KGE are of the median prediction. `coverage` is the share of the data in the band of new observations."""

    size: int
    nse: float
    kge: float
    coverage: float


@dataclasses.dataclass(frozen=True)
class Fit:
    """Attributes:
    name: Empty if the data are one array.
    as_recorded: Holds values within any detection limits.
    """

    name: str
    coordinates: tuple[Coordinate, ...]
    as_recorded: Callable[[Any], Any]
    data: Float[np.ndarray, "*data"]
    predictions: Rows
    observations: Rows
    residuals: Rows
    sound_residuals: Rows
    noise: Noise | None = dataclasses.field(default=None, kw_only=True)

    @property
    def time_axis(self) -> int:
        """The axis that holds dates, or else the first."""
        dated = [c.values is not None and c.values.dtype.kind in "mM" for c in self.coordinates]
        return dated.index(True) if any(dated) else 0

    def finite(self, residuals: Rows) -> Rows:
        """Those of the draws at which the model ran, with NaN at missing data.

        A simulated datum at the end of a transform's range has no finite residual, and takes the most extreme one.
        """
        seen = np.isfinite(self.data)
        rows = residuals[np.isfinite(self.residuals[:, seen]).all(axis=1)]
        if not len(rows):
            raise ValueError(
                "The model failed at every draw, so there are no residuals. Pass the problem that was run."
            )
        most = np.abs(rows[np.isfinite(rows)]).max(initial=0)
        return np.where(seen, np.nan_to_num(rows, nan=-most, posinf=most, neginf=-most), np.nan)

    @functools.cached_property
    def model_band(self) -> Band:
        return _quantiles(self.predictions, [_TAIL, 0.5, 1 - _TAIL], "linear")

    @functools.cached_property
    def data_band(self) -> Band:
        """Its ends are values that were drawn, and so are whole numbers for counts."""
        low, middle = _quantiles(self.observations, [_TAIL, 0.5], "lower")
        return np.stack([low, middle, _quantiles(self.observations, [1 - _TAIL], "higher")[0]])

    @property
    def scores(self) -> Scores:
        seen = np.isfinite(self.data)
        median = np.asarray(self.as_recorded(self.model_band[1]))
        observed, simulated = self.data[seen].astype(float), median[seen].astype(float)
        if not observed.size:
            return Scores(0, np.nan, np.nan, np.nan)
        inside = (observed >= self.data_band[0][seen]) & (observed <= self.data_band[2][seen])
        # Data that never vary have no score.
        spread = observed.std() if np.ptp(observed) else np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            nse = 1 - np.mean((observed - simulated) ** 2) / spread**2
            covariance = np.mean((observed - observed.mean()) * (simulated - simulated.mean()))
            ratios = (
                covariance / (spread * simulated.std()),
                simulated.std() / spread,
                simulated.mean() / observed.mean(),
            )
        return Scores(
            observed.size, float(nse), float(1 - np.linalg.norm(np.subtract(ratios, 1))), float(inside.mean())
        )


def _quantiles(rows: Rows, levels: list[float], method: Any) -> Float[np.ndarray, "levels *data"]:
    """Failed runs are left out."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        quantile: Any = np.quantile if np.isfinite(rows).all() else np.nanquantile
        return quantile(np.where(np.isfinite(rows), rows, np.nan), levels, axis=0, method=method)


def fits_of(problem: Problem, record: Record | None) -> list[Fit]:
    """At posterior draws, or without a record at prior draws. In the order in which the variables were written."""
    leaves = None if record is None else spaced(pooled_leaves(problem, record.draws), REPLICATES)
    rows = replicate(problem, leaves, REPLICATES, key=0, for_figures=True)
    layout, (_, observations, residuals, _) = layout_of(problem), rows.predictive
    recorded = jax.tree.map(lambda data, noise: np.asarray(noise.as_recorded(data)), problem.data, problem.noise)
    noises = {place: noise for place, _, noise in variables_of(problem)}
    trees = (recorded, rows.in_units_of_data, observations, residuals, rows.sound_residuals)
    fits = []
    for variable, *parts in layout.each(*trees):
        name, noise = variable.name * layout.is_tree, noises[variable.place]
        fits.append(Fit(name, layout.coordinates(variable), noise.as_recorded, *parts, noise=noise))
    return fits


class Period(NamedTuple):
    name: str
    case: Case
    fits: list[Fit]


def periods_of(case: Case | None, record: Record) -> list[Period]:
    """The case's own data, and any that it holds back. None if there is nothing to predict."""
    if case is None or case.problem.forward is None or not record.kept_draws:
        return []
    parts = {"calibration": case, "validation": case.validation}
    return [Period(name, part, fits_of(part.problem, record)) for name, part in parts.items() if part is not None]
