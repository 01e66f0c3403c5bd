"""How close an ensemble's marginals are to a reference's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from ..problems import Reference


class Scores(NamedTuple):
    divergence: float
    """Kullback and Leibler's, from the reference to the ensemble, both taken as normal; the mean over parameters."""
    coverage: float
    """The reference's mass within the ensemble's 90% intervals."""
    error: float
    """The RMS of the means' errors in reference sds, and of the log sds' errors, as `infer` estimates it."""


def scores(members: Float[np.ndarray, "members k"], reference: Reference) -> Scores:
    members = (members - reference.mean) / reference.sd
    shifts, sds = members.mean(axis=0), members.std(axis=0, ddof=1)
    low, high = ndtr(np.quantile(members, [0.05, 0.95], axis=0))
    divergences = np.log(sds) + (1 + shifts**2) / (2 * sds**2) - 0.5
    error = np.sqrt(np.mean(shifts**2 / np.maximum(sds, 1) ** 2 + 2 * np.log(sds) ** 2))
    return Scores(float(divergences.mean()), float(np.mean(high - low)), float(error))
