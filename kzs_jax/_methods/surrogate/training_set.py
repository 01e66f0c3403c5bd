"""The runs that a surrogate learns from, each cut down to a few readings of its residuals."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import MOST_VALUES, stacked, take
from ..._geometry.model import MAX_RANK, Rows, Tangent
from ..._problem.model.target import Point
from ...moves._geometry import UniformTransform
from .network import Examples, Plane

# Beside the directions in which the residuals change at the peak, this many show how they bend.
_BENDS = 64
# Only the latest are learned from, to bound the training's memory.
_MOST_EXAMPLES = 2**14


class TrainingSet(NamedTuple):
    """Attributes:
    origins, levels: Each mode's residuals and log likelihood at its peak.
    bases: The directions in which its residuals are read. The last are zero until runs have shown them.
    transform: Parameters with a uniform prior are learned in their own units, where a model is straighter.
    typical: The log density of a posterior draw, as far as is known.
    """

    tangents: Plane
    origins: Float[np.ndarray, "modes rows"]
    levels: Float[np.ndarray, " modes"]
    bases: Float[np.ndarray, "modes rows readings"]
    transform: UniformTransform
    typical: Float[np.ndarray, ""]
    modes: Int[np.ndarray, " runs"]
    positions: Rows
    readings: Float[np.ndarray, "runs readings"]
    log_densities: Float[np.ndarray, " runs"]

    @staticmethod
    def at(lines: list[Tangent], transform: UniformTransform) -> "TrainingSet":
        """Of no runs yet."""
        parts = stacked([_of_mode(line, transform) for line in lines])
        k, readings = parts[0].slopes.shape[1:]
        none = (np.zeros(0, np.int8), np.zeros((0, k)), np.zeros((0, readings), np.float32), np.zeros(0))
        return TrainingSet._make((*parts, transform, np.asarray(-np.inf), *none))

    def after(self, runs: Point, modes: Int[np.ndarray, " runs"], typical: float) -> "TrainingSet":
        after = self._replace(typical=np.asarray(typical))
        for mode in np.unique(modes[~runs.failed]):
            own = take(runs, (modes == mode) & ~runs.failed)
            changes, basis = features(own) - self.origins[mode], self.bases[mode]
            if not np.any(self.modes == mode):
                basis = _completed(basis, changes * np.sqrt(after._weights(mode, np.asarray(own.log_density)))[:, None])
                after = after._replace(bases=np.concatenate([after.bases[:mode], [basis], after.bases[mode + 1 :]]))
            after = after._replace(
                modes=_appended(after.modes, np.full(len(changes), mode)),
                positions=_appended(after.positions, own.position),
                readings=_appended(after.readings, changes @ basis),
                log_densities=_appended(after.log_densities, own.log_density),
            )
        return after

    def examples(self, mode: int) -> Examples:
        rows = np.flatnonzero(self.modes == mode)[-min(_MOST_EXAMPLES, MOST_VALUES // self.positions.shape[1]) :]
        positions, log_densities = self.positions[rows], self.log_densities[rows]
        log_likelihoods = log_densities + np.sum(positions**2, axis=1) / 2 - self.levels[mode]
        return Examples(
            self.transform.entered(positions)[0],
            self.readings[rows],
            log_likelihoods,
            self._weights(mode, log_densities),
        )

    def _weights(self, mode: int, log_densities: Float[np.ndarray, " runs"]) -> Float[np.ndarray, " runs"]:
        """Far below a typical draw, an error may grow with the distance."""
        squares = np.linalg.svd(self.tangents.slopes[mode], compute_uv=False) ** 2
        # A wide mode lies lower than a narrow one of the same weight.
        typical = min(self.typical, log_densities.max(initial=-np.inf))
        return 1 / (1 + (np.maximum(typical - log_densities, 0) / (4 + np.sum(squares / (1 + squares)) / 2)) ** 2)


def _appended(old: np.ndarray, new: Any) -> np.ndarray:
    return np.concatenate([old, new], dtype=old.dtype, casting="unsafe")


def features(points: Point) -> Float[np.ndarray, "*points rows"]:
    """Half their squared change is the fall in the log likelihood, to second order, with inferred noise too."""
    return np.concatenate([points.residual, points.log_scale], axis=-1, dtype=float)


def _of_mode(line: Tangent, transform: UniformTransform) -> tuple[Plane, np.ndarray, np.ndarray, np.ndarray]:
    point, matrix = line.point, line.left * line.strengths @ line.directions
    slopes, gradient = -matrix, np.asarray(point.residual @ matrix[: len(point.residual)], float)
    if point.log_scale.size:
        model, noise = np.split(matrix, 2)
        slopes = np.concatenate([-model - point.residual[:, None] * noise / 2**0.5, noise / 2**0.5])
        gradient += (point.residual**2 - 1) @ noise / 2**0.5
    basis = np.linalg.svd(slopes, full_matrices=False)[0][:, :MAX_RANK]
    basis = np.pad(basis, ((0, 0), (0, min(_BENDS, len(basis) - basis.shape[1]))))
    peak, stretch = transform.entered(np.asarray(point.position, float))
    tangent = Plane(peak, slopes.T @ basis / stretch[:, None], gradient / stretch)
    return tangent, features(point), np.asarray(point.log_likelihood, float), basis


def _completed(basis: np.ndarray, changes: Float[np.ndarray, "runs rows"]) -> np.ndarray:
    """With its zero columns turned along what the others miss of these changes."""
    basis, empty = basis.copy(), np.flatnonzero(~basis.any(axis=0))
    missed = changes - changes @ basis @ basis.T
    values, vectors = np.linalg.eigh(missed @ missed.T)
    leading = np.flatnonzero(values > 1e-12 * (values[-1] + len(values)))[::-1][: len(empty)]
    basis[:, empty[: len(leading)]] = missed.T @ vectors[:, leading] / np.sqrt(values[leading])
    return basis
