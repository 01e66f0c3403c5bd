"""A geometry for each mode, from the chains' history: by Jacobians, by gradients, or by one and then the other."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import host_array, host_zeros, int32, on_host, take
from .._problem.model.target import Point
from .._warmup.fit import FitSettings, Fitter, Learned
from ..moves._archive import Archive
from ..moves._geometry import Chart, Geometry
from .matching import gradient_count, local_geometry, matched
from .model import Model, Rows

# Of the first, the second and any later fit. Two are enough for a linear model, and a bend takes many.
_JACOBIANS = (2, 16, 80)


def _fitter(model: Model) -> Fitter:
    lineariser = model.lineariser
    settings = FitSettings(_JACOBIANS[-1] * (lineariser.passes + 1), archive_rows=0, shear=True)
    fitter = Fitter.of(lineariser, settings, model.k, model.width, model.posterior.devices)
    counts = tuple(min(count + -count % fitter.group, fitter.counts[-1]) for count in _JACOBIANS)
    return dataclasses.replace(fitter, counts=counts)


class Work(NamedTuple):
    """What a fit is made from."""

    jacobians: bool
    gradients: bool


def fit_cost(model: Model, work: Work, number: int) -> int:
    """Of one mode's fit after `number` that took Jacobians, in runs and passes."""
    cost = 2 * gradient_count(model) * work.gradients
    if work.jacobians:
        cost += _fitter(model).counts[min(number, len(_JACOBIANS) - 1)] * (model.lineariser.passes + 1)
    return cost


def can_grow(number: int) -> bool:
    """Whether the `number`th fit takes more Jacobians than the one before."""
    return number < len(_JACOBIANS)


def fit_mode(
    model: Model, work: Work, geometry: Geometry | None, states: Rows, chains: Point, number: int
) -> tuple[Geometry, float]:
    """From one mode's `states`, with the model's roughness there, or NaN if that was not measured."""
    roughness = np.nan
    if work.jacobians:
        geometry, roughness = _from_jacobians(model, geometry, states, chains, number)
    geometry = geometry or local_geometry(model, np.asarray(chains.position[chains.log_density.argmax()], float))
    if work.gradients:
        geometry = matched(model, geometry, states, model.random(5, number, model.cost))
    # A shear that bends nothing still carries the mode's centre.
    if not np.any(geometry.shear.curvature):
        geometry = geometry._replace(shear=geometry.shear._replace(centre=states.mean(axis=0)))
    return jax.tree.map(lambda leaf: np.asarray(leaf, model.dtype), geometry), roughness


def _from_jacobians(
    model: Model, before: Geometry | None, states: Rows, chains: Point, number: int
) -> tuple[Geometry, float]:
    fitter = _fitter(model)
    # The fit reads the later half of an archive of a fixed size.
    size = 4 * len(chains.position) * -(-fitter.counts[-1] // len(chains.position))
    rows = np.resize(model.random(3, number).permutation(len(states)), size)
    archive = Archive(host_array(states[rows], model.dtype), int32(size))
    first = full = fitter.start(model.target, chains).geometry
    if before is not None:
        first = before._replace(metric=take(before.metric, slice(len(first.metric.strengths))))
    if not number and fitter.counts[0] == _JACOBIANS[0]:
        # Room for the later fits' Jacobians would take nearly all the time of a problem that needs none.
        fitter = dataclasses.replace(fitter, counts=fitter.counts[:1] * len(_JACOBIANS))
        first = fitter.start(model.target, chains).geometry
    learned = Learned(no_chart(), first, archive)
    work = functools.partial(fitter.fit, model.target, model.key, learned, chains, int32(number))
    learned, roughness = model.paid(fitter.most_runs(number), work)
    return jax.tree.map(_padded_like, on_host(learned.geometry), full), float(roughness)


def _padded_like(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """One shape for every fit's geometry, so that the moves compile once."""
    return np.pad(part, [(0, full - own) for own, full in zip(part.shape, whole.shape, strict=True)])


def no_chart() -> Chart:
    return Chart(host_zeros(0, bool))
