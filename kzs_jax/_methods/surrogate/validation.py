"""How well a surrogate has foretold the model, and so whether its draws can be trusted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ..._geometry.mixture_em import Values

# A proposal is plainly wrong if its log ratio is this far below the mean ratio's, and so many usual errors further.
_PLAINLY_WRONG, _SCATTERS = 5.0, 3.5
_LARGEST_ERROR = 20.0
_TOLERATED_WRONG = 0.01
# A tail's probe has found more than was foretold if its log ratio is this far above, and those errors further.
_SLIGHTED = 2.0
_TOLERATED_SURPRISES = 0.02
# Draws that stand on fewer ratios than this stand on places that the surrogate slights.
_LEAST_RATIOS = 50


class Validation(NamedTuple):
    """How the present surrogate has done at its own proposals."""

    proposals: Float[np.ndarray, ""]
    errors: Float[np.ndarray, ""]
    wrong: Float[np.ndarray, ""]
    log_sums: Float[np.ndarray, " 2"]
    """Of the ratios, and of their squares."""
    examples: Int[np.ndarray, ""]
    """The runs that it was learned from."""
    surprises: Float[np.ndarray, ""]
    """The share of its tails' probes at which it was wrong."""

    @property
    def divergence(self) -> float:
        """Kullback and Leibler's, from the posterior. It is half the variance of a small error in the log density."""
        return float(self.errors / self.proposals) if self.proposals else _LARGEST_ERROR

    @property
    def loss(self) -> float:
        """In the log of the ESS per run. While it is large the divergence shows it, and later the ratios' spread."""
        spread = np.log(self.proposals) + self.log_sums[1] - 2 * self.log_sums[0] if self.proposals else 0
        return max(2 * self.divergence, float(spread))

    @property
    def wrong_share(self) -> float:
        return float(self.wrong / self.proposals) if self.proposals else 1.0

    @property
    def objection(self) -> str:
        """Empty if there is none. A valley that it puts in the wrong place leaves the true one unvisited."""
        if self.wrong_share > _TOLERATED_WRONG:
            return f"the surrogate is still plainly wrong at {self.wrong_share:.0%} of its proposals"
        if self.surprises > _TOLERATED_SURPRISES:
            return "the surrogate is still wrong where its tails end"
        if 2 * self.log_sums[0] - self.log_sums[1] < np.log(min(_LEAST_RATIOS, self.proposals / 8)):
            return "a few of the surrogate's proposals fit far better than it foretold"
        return ""

    @staticmethod
    def fresh(examples: int) -> "Validation":
        return Validation(*map(np.asarray, (0.0, 0.0, 0.0, [-np.inf] * 2, examples, 0.0)))


def validated(validation: Validation, errors: Values, log_ratios: Values, at_probes: Values) -> Validation:
    """Failed runs are no fault of the surrogate's. The others count as if the proposals had not been widened."""
    if not (sound := np.isfinite(errors)).any():
        return validation
    log_sums = np.logaddexp(validation.log_sums, logsumexp(np.outer([1, 2], log_ratios[sound]), axis=1))
    errors, log_weights = errors[sound], log_ratios[sound] - errors[sound]
    weights = sound.sum() * np.exp(log_weights - logsumexp(log_weights))
    shortfalls = (level := logsumexp(errors, b=weights / weights.sum())) - errors
    scatter = min(_SCATTERS * np.median(np.abs(errors - np.median(errors))), _PLAINLY_WRONG)
    wrong = shortfalls > _PLAINLY_WRONG + scatter
    sums = (weights.sum(), weights @ np.minimum(shortfalls, _LARGEST_ERROR), weights @ wrong)
    totals = (np.asarray(old + new) for old, new in zip(validation[:3], sums, strict=True))
    surprises = validation.surprises
    if (excesses := at_probes[np.isfinite(at_probes)] - level).size:
        surprises = np.asarray(np.mean((excesses > _SLIGHTED + scatter) | (-excesses > _PLAINLY_WRONG + scatter)))
    return Validation._make((*totals, log_sums, validation.examples, surprises))
