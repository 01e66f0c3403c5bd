"""Statistics of `Periodic` parameters (Mardia and Jupp 2000), none of which depends on where the seam is."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from .._base.arrays import numpy_for
from .._problem.priors.names import spelt_out
from .._problem.priors.periodic import Periodic
from .._problem.priors.values import named_priors
from .._problem.problem import Problem, parameter_names

# The finding that holds the columns' `Circles`, if any column has one.
CIRCLES = "circles"
Draws = Shaped[np.ndarray, "chains draws *entries"]
Entries = Float[np.ndarray, "*entries"]


class Circles(NamedTuple):
    """NaN for an entry that is not periodic, whose statistics are then the ordinary ones."""

    low: Entries
    high: Entries

    @property
    def period(self) -> Entries:
        return self.high - self.low

    def mean_and_sd(self, draws: Draws) -> tuple[Entries, Entries]:
        draws, radians = draws.astype(float), 2 * np.pi / self.period
        if np.isnan(radians).all():
            return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
        centre = np.angle(np.exp(1j * radians * draws).mean(axis=(0, 1))) / radians
        # One less the mean resultant's length, in a form that keeps its digits for a sharp posterior.
        variance = 2 * np.mean(np.sin(radians * (draws - centre) / 2) ** 2, axis=(0, 1))
        sd = np.sqrt(-2 * np.log1p(-np.minimum(variance, 1 - 1e-16))) / radians
        is_plain = np.isnan(radians)
        mean = np.where(is_plain, draws.mean(axis=(0, 1)), self.wrapped(centre))
        return mean, np.where(is_plain, draws.std(axis=(0, 1)), sd)

    def unwrapped(self, values: Any, draws: Draws | None = None) -> Any:
        """Moved by whole periods to lie about the mean of the `draws`, or their own. They then serve as any others."""
        draws = values if draws is None else draws
        if np.isnan(self.low).all() or not draws.size:
            return values
        return self.nearest(values, self.mean_and_sd(draws)[0])

    def nearest(self, values: Any, centre: Entries) -> Any:
        return values - np.nan_to_num(np.round((values - centre) / self.period) * self.period)

    def wrapped(self, values: Any) -> Any:
        # Rounding takes the least of negative remainders to a whole period.
        return np.where(np.isnan(self.low), values, self.low + (values - self.low) % self.period % self.period)


def circle_findings(problem: Problem) -> dict[str, Float[Any, "2 columns"]]:
    """A `Conditional`'s circle may differ from draw to draw, so it has none."""
    priors = named_priors(spelt_out(problem.prior))
    if not any(isinstance(prior, Periodic) for prior in priors.values()):
        return {}
    each = [priors[name] for name in parameter_names(problem)]
    bounds = [(prior.low, prior.high) if isinstance(prior, Periodic) else (np.nan, np.nan) for prior in each]
    xp = numpy_for(bounds)
    pairs = zip(each, bounds, strict=True)
    return {CIRCLES: xp.hstack([xp.stack([xp.broadcast_to(x, p.shape).ravel() for x in ends]) for p, ends in pairs])}
