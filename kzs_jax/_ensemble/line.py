"""A straight line through the runs, by ridge regression in their span, and the Gaussian posterior that it gives.

The line's leave-one-out errors are added to the noise, as in the approximation error approach of Kaipio and Somersalo
(2007). So the data count for only as much as the line is right, and directions that no run explored keep their prior
spread. No k × k matrix is made where the runs are fewer than k.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import take
from .._geometry.model import Rows
from .runs import LOG_SCALE_REACH, Outputs, Runs, Values

# To bound the time, the nearest so many runs are fitted, choose the features and the ridge, and give the errors.
_MOST_FITTED, _MOST_CHOOSING, _MOST_ERRORS = 2000, 500, 600
# Those choices read so many principal components of the outputs.
_CHOOSING_OUTPUTS = 64
_RIDGES = 10 ** np.arange(-9, 2.1, 0.5)
# Few errors leave directions out. Their covariance is shrunk to its diagonal as if by so many more.
_SHRINKING_ERRORS = 5
_NOISE_ROUNDS = 4
# Lone parameters are sought so many times, in so many leading patterns of the errors. Each feature's size is this
# share of all the others' together.
_LONE_ROUNDS, _PATTERNS, _LONE_SHARE = 3, 3, 0.3
# In multiples of the mean.
_LONE_RELEVANCE = 8.0


class Features(NamedTuple):
    """A linear map of the positions, by which the ridge favours some directions; and its transpose. Both take rows."""

    of: Callable[[Rows], np.ndarray]
    back: Callable[[np.ndarray], Rows]

    @staticmethod
    def scaled(weights: Float[np.ndarray, " k"] | float) -> "Features":
        return Features(lambda rows: rows * weights, lambda rows: rows * weights)


class Gaussian(NamedTuple):
    """Beside its directions it has the prior's spread."""

    mean: Float[np.ndarray, " k"]
    directions: Float[np.ndarray, "rank k"]
    strengths: Float[np.ndarray, " rank"]

    def at(self, normals: Rows) -> Rows:
        return (
            self.mean + normals + normals @ self.directions.T * ((1 + self.strengths**2) ** -0.5 - 1) @ self.directions
        )

    @property
    def relevance(self) -> Float[np.ndarray, " k"]:
        """How far the data inform each coordinate. With the floor, one that seems idle can still prove itself."""
        weights = np.sqrt(self.strengths**2 @ self.directions**2)
        return weights / (weights.mean() + 1e-300) + 0.01


class Line(NamedTuple):
    """The outputs are the residuals and then any log scales. Their slopes are `left @ right`."""

    runs: Runs
    centre: Float[np.ndarray, " k"]
    offset: Float[np.ndarray, " outputs"]
    left: Float[np.ndarray, "k rank"]
    right: Float[np.ndarray, "rank outputs"]
    errors: Outputs
    """At each run, when that is left out."""
    freedom: float
    """The number of directions that the runs have fixed."""

    def __call__(self, positions: Rows) -> Outputs:
        return self.offset + (positions - self.centre) @ self.left @ self.right

    @property
    def usual_error(self) -> float:
        def level(outputs: Outputs) -> Values:
            residuals, log_scales = np.split(outputs, [self.runs.residuals.shape[1]], axis=1)
            log_scales = np.clip(log_scales, -LOG_SCALE_REACH, LOG_SCALE_REACH) if log_scales.size else 0 * residuals
            return -np.sum((residuals / np.exp(log_scales)) ** 2 / 2 + log_scales, axis=1)

        outputs = _outputs(self.runs)
        return self.runs.usual_error(self.runs.log_likelihoods + level(outputs - self.errors) - level(outputs))

    @property
    def unlearned(self) -> float:
        """Twice the nats that the data may still hold for each parameter, in directions that are not yet fixed."""
        k, sizes = len(self.centre), np.linalg.svd(self._near_errors()[0], compute_uv=False)
        return float(np.sum(2 * np.log(sizes[sizes > 1])) / k * max(1 - self.freedom / k, 0))

    def _near_errors(self) -> tuple[Outputs, float]:
        """A root of their covariance near the latest batch, and how many runs that is worth."""
        rows = np.argsort(self.runs.distances)[:_MOST_ERRORS]
        weights = self.runs.error_weights[rows] / self.runs.error_weights[rows].sum()
        return self.errors[rows] * np.sqrt(weights)[:, None], 1 / np.sum(weights**2)

    def posterior(self, observed: Bool[np.ndarray, " n"], random: np.random.Generator, doubt: float = 1) -> Gaussian:
        """`doubt` scales the line's errors."""
        (errors, count), n = self._near_errors(), len(observed)
        errors, shrinkage = doubt * errors, _SHRINKING_ERRORS / (_SHRINKING_ERRORS + count)
        at_zero, places = self(0 * self.centre), self.runs.positions[self.runs.is_latest]
        if len(at_zero) == n:
            return _conditioned(self.left, self.right, at_zero, errors, shrinkage)
        # Fisher scoring for the noise level, with a step that reaches it from afar.
        for _ in range(_NOISE_ROUNDS):
            outputs = self(places)
            log_scales = np.clip(outputs[:, n:].mean(axis=0), -LOG_SCALE_REACH, LOG_SCALE_REACH)
            squares = (np.mean(outputs[:, :n] ** 2, axis=0) + np.sum(errors[:, :n] ** 2, axis=0)) / np.exp(
                2 * log_scales
            )
            mean = max(squares[observed].mean(), 1e-3)
            targets = np.append(np.zeros(n), log_scales + (squares / mean - 1 + np.log(mean)) / 2)
            units = np.append(np.exp(-log_scales), 2**0.5 * observed)
            found = _conditioned(self.left, self.right * units, (at_zero - targets) * units, errors * units, shrinkage)
            places = found.at(random.normal(size=places.shape))
        return found


def _conditioned(
    left: np.ndarray, right: np.ndarray, at_zero: np.ndarray, errors: Outputs, shrinkage: float
) -> Gaussian:
    """The prior, given that the outputs are zero but for unit noise and errors like these."""
    sds = np.sqrt(1 + shrinkage * np.sum(errors**2, axis=0))
    _, sizes, shapes = np.linalg.svd(errors / sds, full_matrices=False)
    rows = np.vstack([right, at_zero]) / sds
    rows += rows @ shapes.T * ((1 + (1 - shrinkage) * sizes**2) ** -0.5 - 1) @ shapes
    basis, triangle = np.linalg.qr(rows[:-1].T)
    directions, strengths, turn = np.linalg.svd(left @ triangle.T, full_matrices=False)
    mean = -directions @ (turn @ (rows[-1] @ basis) * strengths / (1 + strengths**2))
    return Gaussian(mean, directions.T, strengths)


def _outputs(runs: Runs) -> Outputs:
    return np.hstack([runs.residuals, runs.log_scales])


class _Ridge:
    """Weighted regression on features of the runs, for any ridge."""

    def __init__(self, runs: Runs, features: Features, inputs: np.ndarray | None = None):
        """`inputs` are the weighted features, if they are at hand."""
        self.weights = (weights := (1 + runs.distances) ** -1.5) / weights.sum()
        self.roots, self.centre = np.sqrt(self.weights)[:, None], self.weights @ runs.positions
        self.inputs = inputs = features.of(runs.positions - self.centre) * self.roots if inputs is None else inputs
        is_tall = inputs.shape[0] > inputs.shape[1]
        values, vectors = np.linalg.eigh(inputs.T @ inputs if is_tall else inputs @ inputs.T)
        kept = values > 1e-12 * values[-1]
        self.values = values[kept]
        self.vectors = inputs @ vectors[:, kept] / np.sqrt(self.values) if is_tall else vectors[:, kept]

    def projected(self, outputs: Outputs) -> np.ndarray:
        return self.vectors.T @ ((outputs - self.weights @ outputs) * self.roots)

    def errors(self, outputs: Outputs, ridge: float) -> Outputs:
        shares = self.values / (self.values + ridge)
        misses = outputs - self.weights @ outputs - self.vectors * shares @ self.projected(outputs) / self.roots
        return misses / np.maximum(1 - self.vectors**2 @ shares - self.weights, 1e-14)[:, None]

    def best(self, outputs: Outputs, weights: Values) -> tuple[float, float]:
        """The least loss, and its ridge. Errors that are well below the noise count for little."""
        ridges = self.values.sum() / max(len(self.values), 1) * _RIDGES
        return min((np.log(0.3 + weights @ self.errors(outputs, one) ** 2).sum(), one) for one in ridges)


def _with_lone_parameters(
    runs: Runs, features: Features, outputs: Outputs, relevance: Float[np.ndarray, " k"] | None
) -> tuple[Features, _Ridge, float]:
    """The regression and its ridge, with a feature of its own for each coordinate that plainly explains its errors.

    A few parameters may matter as much as a whole field, as recharge does beside a conductivity in every cell.
    Features that favour the field's broad patterns never learn them. Once the runs fit the data, such a parameter
    trades off against the field and no longer stands out, so those of high `relevance` in the last fit are tried first.
    """
    regression = plain = _Ridge(runs, features)
    (loss, ridge), (count, k) = regression.best(outputs, runs.error_weights), runs.positions.shape
    if k <= count:
        return features, regression, ridge
    centred, width = (runs.positions - plain.centre) * plain.roots, plain.inputs.shape[1]
    scale, lone = _LONE_SHARE * float(np.linalg.norm(plain.inputs)), np.zeros(0, int)
    for is_carried in [True] * (relevance is not None) + [False] * _LONE_ROUNDS:
        if relevance is not None and is_carried:
            scores, least = relevance, _LONE_RELEVANCE
        else:
            errors = regression.errors(outputs, ridge) * plain.roots
            patterns = np.linalg.svd(errors, full_matrices=False)[0][:, :_PATTERNS]
            scores = np.max(np.abs(centred.T @ patterns) / np.sqrt(centred.T**2 @ patterns**2 + 1e-300), axis=1)
            # Among so many coordinates, chance alone reaches about this score.
            least = np.sqrt(2 * np.log(k * _PATTERNS))
        best = np.argsort(-scores)[: count // 20]
        if len(more := np.union1d(lone, best[scores[best] > least])) == len(lone):
            continue
        trial = _Ridge(runs, features, np.hstack([plain.inputs, scale * centred[:, more]]))
        if (found := trial.best(outputs, runs.error_weights))[0] < loss:
            regression, (loss, ridge), lone = trial, found, more
        elif not is_carried:
            break

    def back(rows: np.ndarray) -> Rows:
        positions = np.array(features.back(rows[:, :width]))
        positions[:, lone] += scale * rows[:, width:]
        return positions

    return Features(lambda rows: np.hstack([features.of(rows), scale * rows[:, lone]]), back), regression, ridge


def fitted_line(runs: Runs, choices: Sequence[Features], relevance: Float[np.ndarray, " k"] | None = None) -> Line:
    """With whichever of these features foretells the left-out runs best."""
    order = np.argsort(np.where(runs.is_latest, np.minimum(runs.distances, 1), runs.distances))
    few, runs = take(runs, order[:_MOST_CHOOSING]), take(runs, order[:_MOST_FITTED])
    outputs, some = _outputs(runs), _outputs(few)[: 2 * _CHOOSING_OUTPUTS]
    components = np.linalg.svd(some - some.mean(axis=0), full_matrices=False)[2][:_CHOOSING_OUTPUTS]
    leading = outputs @ components.T
    losses = [_Ridge(few, one).best(leading[:_MOST_CHOOSING], few.error_weights) for one in choices if len(choices) > 1]
    features = choices[min(range(len(losses)), key=losses.__getitem__, default=0)]
    features, regression, ridge = _with_lone_parameters(runs, features, leading, relevance)
    coefficients = regression.projected(outputs) / (regression.values + ridge)[:, None]
    freedom = float(np.sum(regression.values / (regression.values + ridge)))
    right, triangle = np.linalg.qr(coefficients.T)
    left = features.back((regression.vectors @ triangle.T).T @ regression.inputs).T
    return Line(
        runs, regression.centre, regression.weights @ outputs, left, right.T, regression.errors(outputs, ridge), freedom
    )
