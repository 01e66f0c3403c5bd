"""The runs as a regression reads them: their outputs, and how near each lies to the latest batch."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._geometry.model import Rows
from .._problem.model.target import Point

Outputs = Float[np.ndarray, "runs outputs"]
Values = Float[np.ndarray, " runs"]
# An inferred noise level is taken to lie within this much of the latest batch's, in its log.
LOG_SCALE_REACH = 8


class Runs(NamedTuple):
    """Attributes:
    residuals: In the noise sds of the latest batch.
    log_scales: Of each run's own noise sds over those. Empty unless the noise is inferred.
    distances: Of the outputs from the latest batch's, squared. That batch has a median of 1.
    """

    positions: Rows
    residuals: Outputs
    log_scales: Outputs
    log_likelihoods: Values
    distances: Values
    is_latest: Bool[np.ndarray, " runs"]

    @staticmethod
    def of(points: Point, latest: int) -> "Runs":
        """Of those that did not fail. The last `latest` of them are the latest batch."""
        read = (points.position, points.residual, points.log_scale, points.log_likelihood)
        positions, residuals, log_scales, levels = (np.asarray(leaf[~points.failed], float) for leaf in read)
        is_latest = np.arange(len(positions)) >= len(positions) - latest
        if log_scales.size:
            log_scales = log_scales - np.median(log_scales[is_latest], axis=0)
            residuals = residuals * np.exp(np.clip(log_scales, -50, 50))
        if residuals.size:
            distances = np.sum((residuals - np.median(residuals[is_latest], axis=0)) ** 2, axis=1)
        else:
            distances = levels.max() - levels
        distances = distances / max(np.median(distances[is_latest]), 1)
        return Runs(positions, residuals, log_scales, levels, distances, is_latest)

    @property
    def error_weights(self) -> Values:
        """A straight line's errors grow with the squared distance. These bring them to the latest batch's size."""
        weights = (1 + self.distances) ** -2
        return weights / weights.sum()

    def usual_error(self, foretold: Values) -> float:
        """Of log likelihoods, in the latest batch. One that all its runs share does no harm."""
        errors = (foretold - self.log_likelihoods)[self.is_latest]
        # This makes a median absolute deviation into an sd.
        return 1.48 * float(np.median(np.abs(errors - np.median(errors))))
