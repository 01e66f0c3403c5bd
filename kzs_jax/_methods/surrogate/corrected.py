"""A coarse model less its error, as the tangents at each peak and then the model's runs show that."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.arrays import host_array, select, take
from ..._geometry.coarse import Coarse
from ..._geometry.mixture_em import Values
from ..._geometry.model import Rows
from ..._problem.model.target import Point
from ...moves._mixture import Mixture
from .training_set import TrainingSet, features

# The error is fitted to the latest runs, and held to zero as firmly as by this share of one.
_MOST_EXAMPLES, _RIDGE = 2048, 0.05


class CoarseError(NamedTuple):
    """Attributes:
    tangents: The coarse model's, at the model's own peaks.
    gains: From how far its readings bend away from the tangent, and a 1, to its errors in the readings and in t.
    divergence: Of its posterior from the true one, once corrected, at runs that were left out of the fit.
    """

    tangents: TrainingSet
    gains: Float[np.ndarray, "modes outputs outputs"]
    divergence: Float[np.ndarray, ""]

    @staticmethod
    def unknown(tangents: TrainingSet) -> "CoarseError":
        modes, _, readings = tangents.bases.shape
        return CoarseError(tangents, np.zeros((modes, readings + 1, readings + 1)), np.zeros(()))


class Corrected(NamedTuple):
    coarse: Coarse
    error: CoarseError
    fine: TrainingSet
    mixture: Mixture

    def run(self, positions: Rows) -> Point:
        """With the model's own value and slopes at each peak."""
        points, modes = self.coarse.run(positions), np.asarray(self.mixture.mode_of(positions))
        places, shifted = self.fine.transform.entered(np.asarray(positions, float))[0], features(points)
        for mode in np.unique(modes):
            offsets = places[modes == mode] - self.fine.tangents.peak[mode]
            for sign, line in ((1, self.fine), (-1, self.error.tangents)):
                changes = offsets @ line.tangents.slopes[mode] @ line.bases[mode].T
                shifted[modes == mode] += sign * (line.origins[mode] + changes)
        residual, log_scale = np.split(shifted, [points.residual.shape[1]], axis=1)
        gain = np.sum(points.residual**2 - residual**2, axis=1) / 2 + np.sum(points.log_scale - log_scale, axis=1)
        parts = (host_array(part, points.position.dtype) for part in (points.log_density + gain, residual, log_scale))
        return select(points.failed, points, Point._make((points.position, *parts, points.misfit)))

    def log_likelihoods(self, positions: Rows) -> Values:
        """With the learned error taken off too."""
        points, modes = self.run(positions), np.asarray(self.mixture.mode_of(positions))
        found = np.full(len(positions), -np.inf)
        for mode in np.unique(modes):
            outputs, bends = self._outputs(take(points, rows := (modes == mode) & ~points.failed), mode)
            found[rows] = _log_likelihoods(outputs + bends @ self.error.gains[mode]) + self.fine.levels[mode]
        return found

    def _outputs(self, points: Point, mode: int) -> tuple[np.ndarray, np.ndarray]:
        tangent = take(self.fine.tangents, mode)
        readings = (features(points) - self.fine.origins[mode]) @ self.fine.bases[mode]
        bends = readings - (self.fine.transform.entered(np.asarray(points.position))[0] - tangent.peak) @ tangent.slopes
        outputs = _with_t(readings, points.log_likelihood - self.fine.levels[mode])
        return outputs, np.column_stack([bends, np.ones(len(bends))])

    def learned(self) -> CoarseError:
        """By ridge regression. A coarse grid bends much as a fine one does, but by other amounts."""
        gains, squares, total = self.error.gains.copy(), 0.0, 1e-300
        for mode in np.unique(self.fine.modes):
            examples = take(self.fine.examples(mode), slice(-_MOST_EXAMPLES, None))
            points = self.run(self.fine.positions[self.fine.modes == mode][-len(examples.weights) :])
            points, (_, readings, log_likelihoods, weights) = take((points, examples), ~points.failed)
            if len(weights) < 2:
                continue
            (outputs, bends), true = self._outputs(points, mode), _with_t(readings, log_likelihoods)
            ridge = _RIDGE * np.average(np.sum(bends[:, :-1] ** 2, axis=1), weights=weights) + 1e-6
            held = np.diag(np.append(np.full(bends.shape[1] - 1, ridge), 1e-6))
            solver = np.linalg.solve(bends.T * weights @ bends + held, bends.T * weights)
            gains[mode] = solver @ (true - outputs)
            leverages = np.sum(bends * solver.T, axis=1, keepdims=True)
            left_out = true + (outputs + bends @ gains[mode] - true) / np.maximum(1 - leverages, 1e-6)
            squares += weights @ np.minimum((_log_likelihoods(left_out) - log_likelihoods) ** 2 / 2, 20)
            total += weights.sum()
        return CoarseError(self.error.tangents, gains, np.asarray(squares / total))


def _with_t(readings: Float[np.ndarray, "runs readings"], log_likelihoods: Values) -> Float[np.ndarray, "runs outputs"]:
    return np.column_stack([readings, log_likelihoods + np.sum(readings**2, axis=1) / 2])


def _log_likelihoods(outputs: Float[np.ndarray, "runs outputs"]) -> Values:
    return outputs[:, -1] - np.sum(outputs[:, :-1] ** 2, axis=1) / 2
