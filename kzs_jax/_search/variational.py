"""A way from the prior to where the mass is, for a posterior whose peak lies elsewhere.

Each start fits its own normal with independent coordinates, by Adam on the evidence lower bound (Kucukelbir and others
2017). The bound counts volume as well as height, so no fit runs off to a degenerate peak.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import select, take
from .._geometry.model import Model, Rows
from .._problem.model.target import Point
from .modes import Modes
from .scales import REACH

_STEPS, _FIRST_SD, _GENTLE = 150, 0.2, 0.05
# At the first step and at the last: for the means, in prior sds, and for the logs of the sds.
_RATES = np.array([[0.3, 0.3], [0.003, 0.05]])
# Gradients shrink by orders of magnitude on the way, so Adam's averages must forget soon.
_MEMORY = 0.7
# A fit is given up if its bound is this far below the best, besides the bounds' own scatter.
_HOPELESS = 15
_MEMBERS_EACH = 16


class Fits(NamedTuple):
    means: Rows
    sds: Rows
    bounds: Float[np.ndarray, " starts"]
    scatter: float
    """Of the best one's bound."""


def typical_points(model: Model, starts: Point, given: bool, groups: int) -> tuple[Modes, Point]:
    """One mode, and the chains in so many groups. Fits that ended in separate places stay there, for R-hat to see."""
    starts, random = take(starts, slice(min(groups, model.width))), model.random(14)
    means, sds, bound, scatter = normal_fits(model, np.asarray(starts.position, float), 1 if given else REACH, random)
    kept = np.flatnonzero(bound >= bound.max() - _HOPELESS - 3 * scatter)
    rows = np.resize(kept, max(groups, _MEMBERS_EACH * len(means)))
    members = (means[rows] + sds[rows] * random.normal(size=(len(rows), model.k))).astype(model.dtype)
    chains = model.run(members[:groups])
    chains = select(chains.failed, take(starts, rows[:groups]), chains)
    mode = (means[[bound.argmax()]].astype(model.dtype), [1.0], members, 0 * rows, 0, True)
    return Modes(*map(np.asarray, mode)), take(chains, np.arange(model.chains) // (model.chains // groups))


def normal_fits(model: Model, starts: Rows, reach: float, random: np.random.Generator, placed: Any = ()) -> Fits:
    """From `reach` times each start. Its `placed` coordinates are in a mode already, and must not hop to the next."""
    care = np.where(np.isin(np.arange(model.k), placed), _GENTLE, 1)
    means, log_sds, sound = reach * starts, np.log(_FIRST_SD * care) + 0 * starts, starts
    first = second = np.zeros((2, *starts.shape))
    bounds: list[np.ndarray] = []
    for rates in np.geomspace(_RATES[0], _RATES[1], _STEPS):
        if bounds and model.budget.is_pressing(model.spent.evaluations.item()):
            break
        # Opposite offsets take most of the noise out of the means' slopes.
        offsets = np.exp(log_sds) * (normal := random.normal(size=means.shape))
        points, gradients = model.gradients(np.concatenate([means + offsets, means - offsets]))
        (ahead, behind), heights = np.split(np.clip(gradients, -1e100, 1e100), 2), points.log_density.reshape(2, -1)
        bounds.append(heights.mean(axis=0) + np.sum(log_sds + normal**2 / 2, axis=1))
        runs = np.isfinite(heights.sum(axis=0))[:, None]
        slopes = runs * np.stack([(ahead + behind) / 2, (ahead - behind) / 2 * offsets + 1])
        first, second = first + (1 - _MEMORY) * (slopes - first), second + (1 - _MEMORY) * (slopes**2 - second)
        change = rates[:, None, None] * first / (np.sqrt(second) + 1e-30)
        # Where the model fails, the fit narrows and turns back.
        sound = np.where(runs, means, sound)
        means = np.where(runs, means + care * change[0], (means + sound) / 2)
        log_sds = np.minimum(log_sds + np.where(runs, change[1], -rates[1]), 0)
    bound = np.median(last := np.array(bounds[-_STEPS // 10 :]), axis=0)
    with np.errstate(invalid="ignore"):
        scatter = np.nan_to_num(np.median(np.abs(last - bound)[:, bound.argmax()]), posinf=0)
    return Fits(means, np.exp(log_sds), bound, float(scatter))
