"""Refusing to compare models whose likelihoods are not of the same data."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from .._base.variables import listed
from .._problem.noise.base import Noise
from .._problem.noise.censoring import CensoredNoise
from .._problem.noise.settings import Data
from .._problem.problem import Problem, variables_of

_FIX = "Fit every model to the same values and gaps."
_FIX_FOR_VALUES = " To fit a transform of the data, give them as they are, with BoxCoxNoise, which counts its Jacobian."


def require_same_data(problems: Mapping[str, Problem]) -> None:
    """Among those that have data, which a plain log-likelihood has not."""
    names = [name for name, problem in problems.items() if problem.data is not None]
    for name in names[1:]:
        if difference := _difference(problems[names[0]], problems[name]):
            raise ValueError(f"{names[0]!r} and {name!r} were fitted to different data: {difference}")


def _difference(first: Problem, second: Problem) -> str | None:
    variables = variables_of(first), variables_of(second)
    ours, theirs = ([place for place, _, _ in each] for each in variables)
    # A lone variable has a name in a NumPyro model, and may have none elsewhere.
    if ours != theirs and not len(ours) == len(theirs) == 1:
        held = [listed(places) if places[0] else "one array" for places in (ours, theirs)]
        return f"one has {held[0]} and the other {held[1]}. {_FIX}"
    for (place, data, noise), (_, other, other_noise) in zip(*variables, strict=True):
        within = f" in {listed([place])}" * bool(place)
        if data.shape != other.shape:
            return f"their shapes{within} are {data.shape} and {other.shape}. {_FIX}"
        if count := np.sum(np.isnan(data) != np.isnan(other)):
            return f"their gaps{within} differ at {count:,} of {data.size:,} places. {_FIX}"
        if count := np.sum(_is_censored(data, noise) != _is_censored(other, other_noise)):
            return (
                f"only one takes {count:,} of the values{within} to lie beyond a detection limit, and a chance cannot "
                "be weighed against a density. Give every model's CensoredNoise the same limits."
            )
        rounding = max(np.finfo(values.dtype).eps for values in (data, other)) ** 0.7
        recorded = noise.as_recorded(data), other_noise.as_recorded(other)
        if count := np.sum(~np.isclose(*recorded, rtol=rounding, atol=0, equal_nan=True)):
            return f"their values{within} differ at {count:,} of {data.size:,} places. {_FIX}{_FIX_FOR_VALUES}"
    return None


def _is_censored(data: Data, noise: Noise) -> Bool[np.ndarray, "..."]:
    if not isinstance(noise, CensoredNoise):
        return np.zeros(data.shape, bool)
    return np.less_equal(data, noise.lower) | np.greater_equal(data, noise.upper)
