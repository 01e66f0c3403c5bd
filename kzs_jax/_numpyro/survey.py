"""What a model is made of: its sites, and which of their parts the parameters can change."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._problem.priors.base import Prior
from .._problem.priors.joint import ByName
from .._problem.priors.links import choices_of
from .handler import is_latent, run
from .maps import SiteMap
from .model import Model
from .sites import Shape, Site, about

# So many pairs of prior draws are tried for a sign that a masked entry is read.
_TRIES = 8


class Latent(NamedTuple):
    kind: type[Prior]
    normal_shape: Shape
    is_exact: bool


class Sample(NamedTuple):
    family: type
    is_masked: bool
    is_weighted: bool


class Outline(NamedTuple):
    """In the model's order."""

    shapes: dict[str, Shape]
    """Of the latent and deterministic sites."""
    latents: dict[str, Latent]
    sites: dict[str, Sample]
    """Latent or not."""


def outline_of(function: Callable[[], Any]) -> Outline:
    """It traces the model once, and runs nothing."""
    outline, maps = Outline({}, {}, {}), {}

    def at_median(name: str, found: SiteMap, _: None) -> tuple[Array, PyTree]:
        maps[name], u = found, jnp.zeros(found.base.normal_shape)
        return found.from_normal(u)[0], u

    def look() -> None:
        for name, message in run(function, at_median, {}).items():
            with about(name):
                if message["type"] == "sample":
                    site = Site.of(message)
                    outline.sites[name] = Sample(
                        type(site.distribution), site.mask is not None, site.weight is not None
                    )
                if is_latent(message):
                    outline.latents[name] = _latent(maps.get(name), message["intermediates"].shape)
                if is_latent(message) or message["type"] == "deterministic":
                    outline.shapes[name] = _shape_of(message["value"])

    jax.eval_shape(look)
    return outline


def _latent(found: SiteMap | None, normal_shape: Shape) -> Latent:
    if found is None:
        raise ValueError("A scope round a scan or a cond hides the names in it. Open the scope inside its body.")
    if len(normal_shape) > len(found.base.normal_shape) + 1:
        raise ValueError("NumPyro cannot set a latent site in nested scans. Sample it before the inner scan.")
    return Latent(type(found.base), normal_shape, found.is_exact)


def _shape_of(value: Any) -> Shape:
    if value is None or isinstance(value, dict | str) or jnp.iscomplexobj(array := jnp.asarray(value)):
        raise TypeError("A draw must be an array of real numbers. Give each part a deterministic site of its own.")
    return array.shape


def _origin(model: Model) -> ByName:
    return {name: jnp.zeros(shape) for name, shape in model.normal_shapes.items()}


def constants(model: Model, read: Callable[[Any], PyTree]) -> PyTree:
    """What `read` takes from a run, with None for each array that the parameters could change.

    That is told from the operations, as `vmap` tells what is batched, since values at a few points could mislead.
    """
    varies: list[PyTree] = []

    @jax.custom_batching.custom_vmap
    def seen(u: ByName, parts: PyTree) -> PyTree:
        return parts

    @seen.def_vmap
    def _(size: int, batched: list[PyTree], u: ByName, parts: PyTree) -> tuple[PyTree, PyTree]:
        varies.append(batched[1])
        return parts, batched[1]

    # Compiling drops all that the constants do not need, and so the costly part of a model.
    @jax.jit
    def found() -> PyTree:
        rows = jax.vmap(lambda u: seen(u, read(model.from_normal(u))))(jax.tree.map(lambda u: u[None], _origin(model)))
        return jax.tree.map(lambda row, changes: None if changes else row[0], rows, varies[-1])

    return found()


def choices(model: Model, names: list[str]) -> dict[str, int]:
    """How many values each of these whole numbers may take, where the other sites are at their medians."""

    def count(name: str, found: SiteMap, u: Array) -> tuple[Array, PyTree]:
        return found.from_normal(u)[0], choices_of(found.base)

    def counts() -> ByName:
        sites = run(model.function, count, _origin(model))
        return {name: sites[name]["intermediates"].max() for name in names}

    return jax.tree.map(int, jax.jit(counts)()) if names else {}


def flat_sites(model: Model, outline: Outline) -> frozenset[str]:
    """The latent sites with masked entries that the density reads.

    A mask leaves an entry with no prior. If nothing reads it either, as with padding or `obs_mask`, it would wander
    for ever, and it changes no other site's posterior to let it keep its prior.
    """
    masked = [name for name in outline.latents if outline.sites[name].is_masked]
    if not masked:
        return frozenset()

    def terms(values: ByName) -> list[Array]:
        draw = model.at(values)
        return [draw.log_densities(name) for name in outline.sites]

    def are_read(pair: ByName) -> Array:
        values = jax.vmap(lambda u: dict(model.from_normal(u)))(pair)
        first = jax.tree.map(lambda both: both[0], values)
        draw = model.at(first)
        trials = [first]
        for name in masked:
            site = draw.site(name)
            trials.append(first | {name: jnp.where(site.by_entry(site.mask), *values[name])})
        # One program works out every trial, so that equal terms are equal to the last bit.
        found = jax.lax.map(terms, jax.tree.map(lambda *each: jnp.stack(each), *trials))
        rows = jnp.nan_to_num(jnp.concatenate([term.reshape(len(trials), -1) for term in found], axis=1))
        return (rows[1:] != rows[0]).any(axis=1)

    rng = np.random.default_rng(0)
    pairs = {name: rng.normal(size=(_TRIES, 2, math.prod(shape))) for name, shape in model.normal_shapes.items()}
    read = jax.jit(lambda pairs: jax.lax.map(are_read, pairs).any(axis=0))(pairs).tolist()
    return frozenset(name for name, is_read in zip(masked, read, strict=True) if is_read)
