"""Sorting a model's sites into a prior, data with their noise, and other terms."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PyTree

from .._base.checks import is_traced, require
from .._problem.noise.base import Noise
from .._problem.priors.conditional import Fixed
from .._problem.priors.discrete import Discrete
from .._problem.priors.joint import Member
from .._problem.problem import Problem
from .model import Model, Run
from .outputs import has_noise, noise_of, settings_of
from .sites import Site, about
from .survey import Outline, choices, constants, flat_sites, outline_of

# With fewer data than this for each coordinate that needs a correction, Hamiltonian moves do better without residuals.
_DATA_PER_CORRECTION = 20


def problem_of(function: Callable[[], Any]) -> Problem:
    outline = outline_of(function)
    if not outline.latents:
        raise ValueError("The model has no latent site, so there is nothing to infer. Add one with numpyro.sample.")
    model = Model(function, tuple(outline.shapes), {name: each.normal_shape for name, each in outline.latents.items()})
    observed = _observed(model, outline)
    # A site whose data are all missing adds nothing.
    data = {name: parts["data"] for name, parts in observed.items() if not _is_empty(parts["data"])}
    outputs = {name: data[name] for name in data if has_noise(outline.sites[name].family)}
    idle = observed.keys() - data.keys()
    model = dataclasses.replace(model, observed=tuple(observed), likelihood=tuple(outputs or data))
    factors = [name for name in outline.sites if name not in {*outline.latents, *model.likelihood, *idle}]
    model = _with_factors(model, outline, tuple(factors), sum(array.size for array in outputs.values()))
    model = dataclasses.replace(model, unnormalised=_unnormalised(model, outline))
    prior = _prior(model, outline)
    if not outputs:
        return Problem(prior=prior, log_likelihood=model.log_likelihood)
    noise = {name: _noise(model, name, outline.sites[name].family, observed[name]) for name in outputs}
    return Problem(model.predictions, prior, outputs, noise)


def _is_empty(data: Array) -> bool:
    return not is_traced(data) and bool(np.isnan(data).all())


def _with_factors(model: Model, outline: Outline, factors: tuple[str, ...], outputs: int) -> Model:
    flat = flat_sites(model, outline)
    corrected = {
        name: math.prod(latent.normal_shape)
        for name, latent in outline.latents.items()
        if not latent.is_exact or name in flat or outline.sites[name].is_weighted
    }
    is_slight = not factors and 0 < _DATA_PER_CORRECTION * sum(corrected.values()) <= outputs
    return dataclasses.replace(
        model, flat=flat, corrected=tuple(corrected), factors=factors, has_slight_factor=is_slight
    )


def _unnormalised(model: Model, outline: Outline) -> str:
    for name, site in outline.sites.items():
        if name not in outline.latents and name not in model.observed:
            return (
                f"site {name!r} is a factor, which may leave it unnormalised. Write it as a distribution, with obs= if "
                "it is of data, or give a whole likelihood to kzs.Problem as log_likelihood."
            )
        if name in outline.latents and (site.family is dist.ImproperUniform or name in model.flat):
            return f"site {name!r} has an improper prior. Give it a proper one, as wide as you believe it to be."
        if name in outline.latents and site.is_weighted:
            return f"site {name!r} is scaled, which leaves its prior unnormalised. Take it out of handlers.scale."
    return ""


def _parts(site: Site) -> PyTree:
    d, data, present = site.distribution, site.data, site.present
    return {
        "data": data,
        "is_ragged": (site.by_entry(present) & jnp.isnan(data)).any(),
        "is_possible": d.support(site.value) | ~present,
        "settings": settings_of(site) if has_noise(type(d)) else {},
    }


def _observed(model: Model, outline: Outline) -> dict[str, PyTree]:
    """The constant parts of the sites that hold data. One whose value or mask follows the parameters holds none."""
    names = [
        name for name, site in outline.sites.items() if name not in outline.latents and site.family is not dist.Unit
    ]

    def read(draw: Run) -> dict[str, PyTree]:
        return {name: _parts(draw.site(name)) for name in names}

    found = constants(model, read)
    observed = {name: found[name] for name in names if found[name]["data"] is not None}
    for name, parts in observed.items():
        with about(name):
            _require_usable(parts["is_ragged"], parts["is_possible"])
    return observed


def _require_usable(is_ragged: Array, is_possible: Array | None) -> None:
    message = "A multivariate observation is partly NaN. Mask the whole of it, or make its missing part a latent site"
    require(np.logical_not, message, is_ragged)
    if is_possible is not None:
        require(np.asarray, "A datum is outside its distribution's support. Correct it, or mask it", is_possible)


def _noise(model: Model, name: str, kind: type, parts: PyTree) -> Noise:
    settings = {
        key: functools.partial(model.setting, name, key) if value is None else value
        for key, value in parts["settings"].items()
    }
    with about(name):
        return noise_of(kind, **settings)


def _prior(model: Model, outline: Outline) -> dict[str, Member]:
    counts = choices(model, [name for name, latent in outline.latents.items() if issubclass(latent.kind, Discrete)])
    prior = {}
    for name, shape in outline.shapes.items():
        kind, normal_shape, _ = outline.latents.get(name, (Fixed, (0,), True))
        prior[name] = Member(model, kind, shape, normal_shape, counts.get(name, 0))
    return prior
