"""A NumPyro model as a problem. Only this file may be imported without NumPyro."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.extras import optional
from .._problem.problem import Problem

__all__ = ["from_numpyro"]


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Problem:
    """The posterior of the NumPyro model `model(*args, **kwargs)`. It needs the `numpyro` extra.

    The parameters are a dict of the latent and deterministic sites, in the model's own units. Observed sites of the
    usual families, such as `Normal` and `Poisson`, become the problem's data, by name. Write the model centred or not,
    as you think of it. [NumPyro models](numpyro.md) says what is taken and what is refused.
    """
    optional("numpyro", "numpyro")
    from .problem import problem_of

    if not callable(model):
        raise TypeError(f"model must be a function that calls numpyro.sample, not {model!r:.60}. Pass it uncalled.")
    return problem_of(functools.partial(model, *map(_kept, args), **{key: _kept(kwargs[key]) for key in kwargs}))


def _kept(argument: Any) -> Any:
    """The problem copies its data now, and the model must go on seeing the same."""
    return argument.copy() if isinstance(argument, np.ndarray) else argument
