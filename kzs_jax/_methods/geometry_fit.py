"""The fit that `infer`'s Kalman, Hamiltonian and manifold moves share: a geometry for each mode."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import MOST_VALUES, flag, host_array, host_zeros, int32, on_host, stacked, take
from .._geometry.fit import Fitter, Learned, fitted
from .._geometry.from_gradients import gradient_count, local_geometry, matched
from .._geometry.mixture_em import typed
from .._geometry.mixture_growth import MOST_PARAMETERS
from .._geometry.model import Model, Rows
from .._problem.model.target import Point
from .._search.outlier_chains import replacements
from ..moves._archive import Archive
from ..moves._geometry import Geometry, UniformTransform
from .knowledge import Context

# Of the first, the second and any later fit. Two are enough for a linear model, and a bend takes many.
JACOBIANS = (2, 16, 80)
# A larger fit is made at once if it costs less than this share of all that was spent, or than this many runs of each of
# many chains.
_CHEAP_FIT, _CHEAP_BATCHES = 0.05, 40


def _fitter(model: Model) -> Fitter:
    return Fitter.of(model.lineariser, model.k, JACOBIANS, bends=True)


def _geometries(context: Context) -> int:
    """With whole numbers one serves all the modes, since the jumps have their own."""
    return context.knowledge.mode_count if context.knowledge.table is None else 1


def _cost(context: Context, number: int) -> int:
    model = context.model
    return _geometries(context) * _fitter(model).counts[min(number, 2)] * (model.lineariser.passes + 1)


def jacobians_cost(context: Context) -> int:
    """Zero if no Jacobians are due: a method's first trial takes over another's geometry as it is."""
    is_due = context.model.has_residuals and (context.knowledge.geometry is None or context.trial > 1)
    return _cost(context, int(context.knowledge.fits)) if is_due and not context.midway else 0


def finer_cost(context: Context) -> int:
    """Of the fit to the most Jacobians. Zero once it has been made."""
    return _cost(context, 2) if context.model.has_residuals and context.knowledge.fits < len(JACOBIANS) else 0


def gradients_cost(context: Context) -> int:
    return 2 * _geometries(context) * gradient_count(context.model)


def without_outliers(context: Context) -> Context:
    if context.knowledge.mode_count > 1:
        return context
    rows = replacements(context.chains, context.model.target.observed, flag(False))
    return context._replace(chains=take(context.chains, rows))


def with_geometry(
    context: Context, by_gradients: bool, finer: bool = False
) -> tuple[Context, Learned, Float[Array, ""]]:
    """By any Jacobians that are due, and then perhaps by gradients. Also gives the jitter in the log likelihood."""
    context = without_outliers(context)
    if jacobians_cost(context):
        number = int(context.knowledge.fits)
        cheap = max(_CHEAP_FIT * context.spent, _CHEAP_BATCHES * context.model.chains * bool(context.superchains))
        # Finite differences take their units from the last fit, so only exact derivatives can skip one.
        last = max([number, *(later for later in range(number + 1, len(JACOBIANS)) if _cost(context, later) < cheap)])
        for each in range(last if context.model.uses_derivatives else number, last + 1):
            context = _refitted(context, each)
    if finer:
        context = _refitted(context, len(JACOBIANS) - 1)
    if by_gradients:
        context = _refitted(context, None)
    knowledge, observed = context.knowledge, np.sum(on_host(context.model.target.observed))
    assert knowledge.geometry is not None
    learned = Learned(UniformTransform(host_zeros(0, bool)), knowledge.geometry)
    return context, learned, host_array(knowledge.roughness * observed**0.5, context.model.dtype)


def _refitted(context: Context, number: int | None) -> Context:
    """The `number`th fit to Jacobians, or with None one to gradients."""
    (model, knowledge, chains, states, *_), found = context, []
    modes, labels = knowledge.modes, knowledge.modes_of(states)
    if _geometries(context) == 1:
        geometry, roughness = _of_mode(context, knowledge.geometry, states, chains, number)
    else:
        for mode in range(knowledge.mode_count):
            own, members = states[labels == mode], modes.members[modes.member_modes == mode]
            own = own if len(own) > model.chains else np.concatenate([own, members])
            chains = model.run(own[np.resize(np.arange(len(own))[::-1], model.chains)])
            before = knowledge.geometry and take(knowledge.geometry, mode)
            found.append((*_of_mode(context, before, own, chains, number), _centre(own, modes.peaks[mode])))
        geometry, (roughness, *_), centres = stacked(found)
        if model.k > MOST_PARAMETERS and knowledge.mixture is not None:
            directions, strengths = (np.asarray(leaf, float) for leaf in geometry.metric)
            shape = {"centres": centres, "directions": directions, "sds": (1 + strengths**2) ** -0.5}
            knowledge = knowledge._replace(mixture=knowledge.mixture._replace(**shape))
    if number is not None:
        knowledge = knowledge._replace(fits=np.asarray(number + 1), roughness=np.asarray(float(roughness)))
    return context._replace(knowledge=knowledge._replace(geometry=geometry))


def _centre(states: Rows, peak: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """Their mean, shrunk to the peak as far as its two halves disagree.

    The mean of a few states is off by about an sd in every direction. No jump to it would be accepted, so the mode
    would never gain more states.
    """
    offsets = states[np.sort(np.unique(states, axis=0, return_index=True)[1])] - peak
    if len(offsets) < 2:
        return np.asarray(peak, float)
    mean, (first, second) = offsets.mean(axis=0), (half.mean(axis=0) for half in np.array_split(offsets, 2))
    return peak + np.clip(first @ second / (mean @ mean + 1e-300), 0, 1) * mean


def _of_mode(
    context: Context, geometry: Geometry | None, states: Rows, chains: Point, number: int | None
) -> tuple[Geometry, float]:
    model, roughness = context.model, 0.0
    if number is None:
        geometry = geometry or local_geometry(model, np.asarray(chains.position[chains.log_density.argmax()], float))
        geometry = matched(model, geometry, states, model.random(5, context.generation, model.spent.total))
    else:
        geometry, roughness = _from_jacobians(model, geometry, states, chains, number)
    # A quadratic map that bends nothing still carries the mode's centre.
    if not np.any(geometry.quadratic.curvature):
        geometry = geometry._replace(quadratic=geometry.quadratic._replace(centre=host_array(states.mean(axis=0))))
    return typed(geometry, model.dtype), roughness


def _from_jacobians(
    model: Model, before: Geometry | None, states: Rows, chains: Point, number: int
) -> tuple[Geometry, float]:
    fitter = _fitter(model)
    # The fit reads the later half of a history of a fixed size.
    size = 4 * model.chains * -(-fitter.counts[-1] // model.chains)
    rows = np.resize(model.random(3, number).permutation(len(states)), size)
    history, full = Archive(host_array(states[rows], model.dtype), int32(size)), fitter.start(model.k)
    first = full if before is None else full._replace(geometry=before)
    first = jax.tree.map(lambda leaf, room: leaf[tuple(map(slice, room.shape))], first, full)
    # Room for the later fits' Jacobians would take nearly all the time of a problem that needs none. But a program
    # without it compiles the model once more.
    is_worth_it = model.target.evaluate.local.is_light or fitter.values(model.k) > MOST_VALUES
    if not number and fitter.counts[0] == JACOBIANS[0] and is_worth_it:
        fitter = dataclasses.replace(fitter, counts=fitter.counts[:1] * len(JACOBIANS))
        first = fitter.start(model.k)
    learned, roughness = model.paid(
        fitter.most_runs(number), model.quicker(fitted), fitter, model.key, first, history, chains, int32(number)
    )
    return jax.tree.map(_padded_like, on_host(learned.geometry), full.geometry), float(roughness)


def _padded_like(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """One shape for every fit's geometry, so that the moves compile once."""
    return np.pad(part, [(0, full - own) for own, full in zip(part.shape, whole.shape, strict=True)])
