"""A geometry for each mode, from the chains' history: by Jacobians, or for a plain log-likelihood by gradients."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import on_host
from .._problem.target import Point
from .._warmup.fit import FitSettings, Fitter, Learned
from ..moves._archive import Archive
from ..moves._geometry import Chart, Geometry, Metric, Shear
from .model import CURVATURE_RANK, Model, Rows, metric_from

# Of the first, the second and any later fit. Two are enough for a linear model, and a bend takes many.
_JACOBIANS = (2, 16, 80)
# A plain log-likelihood's fit takes this many gradients for each direction, from points scattered by this many sds.
_GRADIENTS_EACH, _SCATTER = 4, 0.3


def _fitter(model: Model) -> Fitter:
    lineariser = model.lineariser
    settings = FitSettings(_JACOBIANS[-1] * (lineariser.passes + 1), archive_rows=0, shear=True)
    fitter = Fitter.of(lineariser, settings, model.k, model.width, model.posterior.devices)
    counts = tuple(min(count + -count % fitter.group, fitter.counts[-1]) for count in _JACOBIANS)
    return dataclasses.replace(fitter, counts=counts)


def fit_cost(model: Model, number: int) -> int:
    """Of one mode's `number`th fit, in runs and passes."""
    if not model.has_residuals:
        return 2 * _gradient_count(model)
    return _fitter(model).counts[min(number, len(_JACOBIANS) - 1)] * (model.lineariser.passes + 1)


def can_grow(number: int) -> bool:
    """Whether the `number`th fit takes more Jacobians than the one before."""
    return number < len(_JACOBIANS)


def fit_mode(model: Model, before: Geometry | None, states: Rows, chains: Point, number: int) -> tuple[Geometry, float]:
    """From one mode's `states`, with the model's roughness there. The shear's centre is theirs, if it bends nothing."""
    if model.has_residuals:
        geometry, roughness = _from_jacobians(model, before, states, chains, number)
    else:
        geometry, roughness = _from_gradients(model, before, states, number), 0.0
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
    archive = Archive(np.asarray(states[rows], model.dtype), np.int32(size))  # type: ignore[arg-type]
    learned = Learned(no_chart(), before or fitter.start(model.target, chains).geometry, archive)
    work = functools.partial(fitter.fit, model.target, model.key, learned, chains, np.int32(number))
    learned, roughness = model.paid(fitter.most_runs(number), work)
    return on_host(learned.geometry), float(roughness)


def no_chart() -> Chart:
    return Chart(np.zeros(0, bool))  # type: ignore[arg-type]


def _gradient_count(model: Model) -> int:
    return _GRADIENTS_EACH * min(model.k, CURVATURE_RANK) + 64


def _from_gradients(model: Model, before: Geometry | None, states: Rows, number: int) -> Geometry:
    if before is None:
        shapes = model.shapes(states[:1])
        return _geometry(shapes.directions[0], shapes.sds[0])
    random, count = model.random(3, number), _gradient_count(model)
    # The scatter gives every direction some spread, even where the chains have hardly moved.
    noise, (directions, strengths) = random.normal(size=(count, model.k)), on_host(before.metric)
    noise += noise @ directions.T * ((1 + strengths**2) ** -0.5 - 1) @ directions
    points, gradients = model.slopes(states[np.resize(random.permutation(len(states)), count)] + _SCATTER * noise)
    sound = np.asarray(points.log_density > np.median(points.log_density) - 10 - 3 * model.k**0.5)
    if sound.sum() < 0.6 * count:
        return before
    positions, gradients = np.asarray(points.position, float)[sound], gradients[sound]
    return _geometry(*metric_from(positions - positions.mean(axis=0), gradients - gradients.mean(axis=0)))


def _geometry(directions: Float[np.ndarray, "rank k"], sds: Float[np.ndarray, " rank"]) -> Geometry:
    k = directions.shape[1]
    shear = Shear(np.zeros(k), np.zeros((0, k)), np.zeros((0, k)), np.zeros((0, 0, 0)))  # type: ignore[arg-type]
    return Geometry(np.zeros((0, k)), Metric(directions, np.sqrt(sds**-2 - 1)), shear)  # type: ignore[arg-type]
