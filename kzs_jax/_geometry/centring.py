"""Partial centring (Papaspiliopoulos, Roberts and Sköld 2007), learned from gradients.

A scale that multiplies well-informed coordinates cannot move unless they shrink as it grows. Those that the data say
little of must stay. So each coordinate follows the scale as far as it is informed, by one law for each prior.
"""

import numpy as np
from jaxtyping import Float, Int

from .model import Rows

# The law is a sum of steps, at these ratios of the data's precision to the prior's.
_KNOTS = np.array([0.3, 3, 30])
# So many of the best-informed coordinates have a law of their own. A longer correlation length lifts a field's longest
# waves, and lowers the rest.
_OWN_LAWS, _MOST_PRIORS = 48, 6
# Centring must leave under this share of the variance of a scale's slope.
_PAYS = 0.5


def partly_centred(
    scales: Int[np.ndarray, " scales"], groups: Int[np.ndarray, " k"], positions: Rows, gradients: Rows
) -> tuple[Float[np.ndarray, "2*scales k"], Rows, Rows]:
    """A flow's `centring`, with the points and their gradients in the coordinates before it."""
    is_other, count = ~np.isin(np.arange(len(groups)), scales), len(scales)
    centring = np.zeros((2, count, len(groups)))
    precision = np.mean((gradients + positions) ** 2, axis=0)
    largest = np.argsort(-np.bincount(groups, is_other))[:_MOST_PRIORS]
    shared = precision / (precision + _KNOTS[:, None]) * (is_other & (groups == largest[:, None]))[:, None]
    own = np.argsort(-precision * is_other)[: min(_OWN_LAWS, len(positions) // 10), None] == np.arange(len(groups))
    laws = np.vstack([*shared, own * (is_other & (precision > 1))])
    # The slope along the log of each coordinate, with the volume's.
    along_logs, offsets = positions * gradients + 1, positions[:, scales] - positions[:, scales].mean(axis=0)
    plain, features = np.column_stack([np.ones(len(offsets)), offsets]), along_logs @ laws.T
    for row, slopes in enumerate(gradients[:, scales].T):
        mix, left = _regression(np.hstack([features, 2 * offsets[:, [row]] * features, plain]), slopes)
        if left < _PAYS * _regression(plain, slopes)[1]:
            centring[:, row] = -mix[: 2 * len(laws)].reshape(2, -1) @ laws
    factors = np.exp(offsets @ centring[0] + offsets**2 @ centring[1])
    gradients = gradients * factors
    gradients[:, scales] += along_logs @ centring[0].T + 2 * offsets * (along_logs @ centring[1].T)
    return centring.reshape(-1, len(groups)), positions / factors, gradients


def _regression(features: Rows, slopes: Float[np.ndarray, " points"]) -> tuple[Float[np.ndarray, " features"], float]:
    """With the mean square that it leaves. Far points weigh less, or a few in a funnel's neck would decide."""
    deviations = np.abs(slopes - np.median(slopes))
    weights = 1 / np.maximum(deviations, 3 * np.median(deviations) + 1e-30)
    sizes = np.linalg.norm(weights[:, None] * features, axis=0) + 1e-300
    mix, _, rank, _ = np.linalg.lstsq(weights[:, None] * features / sizes, weights * slopes, rcond=1e-5)
    return mix / sizes, np.sum((weights * (slopes - features / sizes @ mix)) ** 2) / max(len(slopes) - rank, 1)
