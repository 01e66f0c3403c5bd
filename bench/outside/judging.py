"""Whether draws agree with a reference, given the Monte Carlo errors of both."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree
from scipy import stats

import kzs_jax as kzs
from kzs_jax import diagnostics

LEVELS = np.array([0.05, 0.5, 0.95])
LEAST_ESS, WEIGHT_TOLERANCE = 400, 0.07
# The chance that a right run is called wrong, over all its comparisons. A table has a hundred runs.
_FALSE_ALARM = 0.001
# An ESS near 400 is itself known only to about a fifth, which widens the errors' tails as these degrees of freedom do.
_DEGREES = 50
# Of a mean in sds, and of an sd as a factor.
_ROUGH_MEAN, _ROUGH_SD = 0.3, 1.4

Values = Float[np.ndarray, "chains draws quantities"]


class Reference(NamedTuple):
    mean: Float[np.ndarray, " quantities"]
    mean_error: Float[np.ndarray, " quantities"]
    sd: Float[np.ndarray, " quantities"] | None = None
    """If None, the reference is one chain, whose errors show which quantities have rare and distant values."""
    quantiles: Float[np.ndarray, "3 quantities"] | None = None
    level_error: Float[np.ndarray, "3 quantities"] | None = None
    """The standard error of the probability below each quantile."""


class Verdict(NamedTuple):
    agrees: bool
    worst: str
    """The comparison that is furthest off."""
    errors: float
    """By how many standard errors."""
    limit: float
    weights: list[float]
    """The share of the draws in each mode."""


def effective_size(values: Values) -> Float[np.ndarray, " quantities"]:
    """For the mean. A quantity that never changes counts every draw."""
    variance, count = values.var(axis=(0, 1), ddof=1), values.shape[0] * values.shape[1]
    squared_error = diagnostics.mcse_mean(values) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(variance > 0, variance / squared_error, count)


def _mean_errors(values: Values, reference: Reference) -> np.ndarray:
    # Draws that happen to miss a heavy tail have both a low mean and a low sd, so their own sd is not enough.
    floor = reference.sd
    if floor is None:
        floor = reference.mean_error * np.median(values.std(axis=(0, 1)) / reference.mean_error)
    error = np.maximum(values.std(axis=(0, 1)), floor) / np.sqrt(effective_size(values))
    return (values.mean(axis=(0, 1)) - reference.mean) / np.hypot(error, reference.mean_error)


def _quantile_errors(values: Values, level: float, quantile: np.ndarray, level_error: np.ndarray) -> np.ndarray:
    """By the share of draws below the reference's quantile, which needs no density and holds between modes too."""
    below = (values <= quantile).astype(float)
    # The arcsine makes a small share's error nearly normal, with a variance that does not depend on the share.
    difference = 2 * (np.arcsin(np.sqrt(below.mean(axis=(0, 1)))) - np.arcsin(np.sqrt(level)))
    return difference / np.sqrt(1 / effective_size(below) + level_error**2 / (level * (1 - level)))


def compare(values: Values, reference: Reference) -> Verdict:
    values = np.asarray(values, float)
    found = {"mean": _mean_errors(values, reference)}
    if reference.quantiles is not None:
        for level, quantile, error in zip(LEVELS, reference.quantiles, reference.level_error, strict=True):
            found[f"{level:.0%} quantile"] = _quantile_errors(values, level, quantile, error)
    errors = np.nan_to_num(abs(np.array(list(found.values()))), nan=np.inf)
    row, column = np.unravel_index(errors.argmax(), errors.shape)
    worst, limit = float(errors.max()), float(stats.t.isf(_FALSE_ALARM / (2 * errors.size), _DEGREES))
    return Verdict(worst <= limit, f"{list(found)[row]} of quantity {column}", worst, limit, [])


def compare_roughly(values: Values, reference: Reference) -> Verdict:
    """Its errors are shares of what is allowed."""
    values = np.asarray(values, float)
    means = abs(values.mean(axis=(0, 1)) - reference.mean) / reference.sd / _ROUGH_MEAN
    errors = np.stack([means, abs(np.log(values.std(axis=(0, 1)) / reference.sd)) / np.log(_ROUGH_SD)])
    row, column = np.unravel_index(errors.argmax(), errors.shape)
    return Verdict(bool(errors.max() <= 1), f"{('mean', 'sd')[row]} of quantity {column}", float(errors.max()), 1, [])


def weights_agree(found: list[float], expected: tuple[float, ...]) -> bool:
    """A mode that only one of the two lists has counts as having no weight in the other."""
    length = max(len(found), len(expected))
    ours, theirs = (np.pad(weights, (0, length - len(weights))) for weights in (found, expected))
    return bool(abs(ours - theirs).max() <= WEIGHT_TOLERANCE)


def side_by_side(*leaves: PyTree) -> Values:
    return np.concatenate([np.reshape(leaf, (*leaf.shape[:2], -1)) for leaf in jax.tree.leaves(leaves)], axis=2)


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """Attributes:
    reference: Gives the reference for the `quantities`. None where only the modes' weights are known.
    quantities: Of draws in the prior's tree, each leaf (chains, draws, ...).
    mode: The same draws to the index of each one's mode, whose true shares are `weights`.
    separate: Whether valleys part those modes. If not, they are only regions that a sampler must cover evenly.
    is_rough: Whether means and sds need only be near the reference's, and not within Monte Carlo error.
    """

    problem: kzs.Problem
    reference: Callable[[], Reference] | None
    quantities: Callable[[PyTree], Values] = side_by_side
    mode: Callable[[PyTree], np.ndarray] | None = None
    weights: tuple[float, ...] = ()
    separate: bool = True
    seeds: int = 5
    is_rough: bool = False

    def judge(self, draws: PyTree) -> Verdict:
        """Whether the draws agree with the reference. Whether they have converged is for the sampler to say."""
        draws = jax.tree.map(np.asarray, draws)
        if self.is_rough and self.reference:
            return compare_roughly(self.quantities(draws), self.reference())
        verdict = compare(self.quantities(draws), self.reference()) if self.reference else Verdict(True, "", 0, 0, [])
        if self.mode is None:
            return verdict
        modes = self.mode(draws).astype(int).ravel()
        shares = (np.bincount(modes, minlength=len(self.weights)) / modes.size).tolist()
        return verdict._replace(agrees=verdict.agrees and weights_agree(shares, self.weights), weights=shares)
