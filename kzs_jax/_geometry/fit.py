"""The fit stage: from the chains' recent states to the geometry that their moves use."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import MOST_VALUES, host_zeros, int32, numpy_for, select
from .._base.compiling import quick
from .._base.control import stage
from .._base.keys import KeyWords
from .._problem.model.target import Cost, Point, Positions
from ..moves._archive import Archive
from ..moves._geometry import Geometry, UniformTransform
from .derivatives import Lineariser, Units
from .from_jacobians import FEW_PARAMETERS, fit_geometry, prior_geometry
from .jacobians import BATCH
from .roughness import PROBE_RUNS, Scale, measure_roughness, prior_scale

# In posterior sds. The step is long enough to pass over a model's rounding, and short enough to see its slope.
_POSTERIOR_SCALE = Scale(step=0.1, spacing=0.2, reach=1.5)
# A uniform parameter keeps its own units if the data are this many times as precise as its prior, unless the
# chains are further out than this, in prior sds: normal coordinates serve better against a bound.
_FLAT_SENSITIVITY, _FLAT_REACH = 3.0, 1.6


class Learned(NamedTuple):
    transform: UniformTransform
    geometry: Geometry
    """In the transform's coordinates."""
    archive: Archive | None = None
    """Past states, for differential moves."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fitter:
    """Attributes:
    uniform: The parameters that may keep their own units. Empty if none may.
    counts: The Jacobians of the first, the second and any later fit.
    bends: Whether to learn the posterior's bend.
    """

    lineariser: Lineariser
    uniform: Bool[Array, " k_or_0"]
    counts: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    bends: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(lineariser: Lineariser, k: int, counts: tuple[int, ...], bends: bool, uniform: Any = ()) -> "Fitter":
        """With as many Jacobians as the memory holds, up to `counts`, and as many more as fill their batches."""
        most = max(1, min(counts[-1], MOST_VALUES // (lineariser.rank * k)))
        group = lineariser.derivative.width if lineariser.derivative else 1 if k >= BATCH else counts[0]
        most = max(group, most - most % group)
        counts = tuple(min(count + -count % group, most) for count in counts)
        return Fitter(lineariser, uniform if len(uniform) else host_zeros(0, bool), counts, bends)

    def start(self, k: int) -> Learned:
        """The prior's own shape, with the array shapes of a fit."""
        xp = numpy_for(self)
        geometry = prior_geometry(xp, self.counts[-1], self.lineariser.rank, k, self.bends)
        return Learned(UniformTransform(xp.zeros_like(self.uniform)), geometry)

    def values(self, k: int) -> int:
        """About how many numbers a fit holds at once, besides the model's own: the Jacobians, in several units."""
        return self.lineariser.values(self.counts[-1], k) + 4 * self.counts[-1] * self.lineariser.rank * k

    def most_runs(self, number: int) -> int:
        return self.lineariser.most_runs(self.counts[min(number, 2)]) + PROBE_RUNS + self.lineariser.evaluate.width


@stage
def fitted(
    fitter: Fitter, key: KeyWords, learned: Learned, history: Archive, chains: Point, number: Int[Array, ""]
) -> tuple[Learned, Float[Array, ""], Cost]:
    """The `number`th fit, counted from zero, with the model's roughness. An unsound one leaves `learned` as it is."""
    xp, lineariser, most = numpy_for(chains), fitter.lineariser, fitter.counts[-1]
    count = xp.asarray(fitter.counts, "int32")[xp.minimum(number, 2)]
    transform, positions, best = _places(learned, history, fitter.uniform, chains, count, most=most)
    units = Units(transform, learned.geometry.metric)
    # Until the first fit, the metric is the prior's.
    scale = xp.where(number > 0, *(xp.asarray(scale, positions.dtype) for scale in (_POSTERIOR_SCALE, prior_scale())))
    roughness, probing = measure_roughness(lineariser, key, number + 1, best, units, Scale(*scale))
    if transform.flat.size:
        positions = _clear_of_bounds(units, positions, roughness.step)
    view, viewing = lineariser.view(key, positions[0])
    # Alternating sides cancels the bias of one-sided differences in the mean.
    steps = roughness.step * (1 - 2 * (np.arange(most) % 2)).astype(positions.dtype)
    points, jacobians, cost = lineariser.jacobians(positions, steps, count, view, units)
    usable = (np.arange(most) < count) & ~points.failed
    fresh = _if_sound(learned, transform, positions, jacobians, usable, bends=fitter.bends)
    return fresh, roughness.size, cost.plus(probing, viewing)


def history_of(positions: Positions, capacity: int) -> Archive:
    """The chains' present states alone, repeated until a snooker move has its three rows.

    Row i of a history belongs to chain i modulo the chains.
    """
    xp, count = numpy_for(positions), len(positions)
    filled, rows = count * -(-3 // count), np.arange(capacity + -capacity % count)
    return Archive(xp.where((rows < filled)[:, None], positions[rows % count], 0), int32(filled))


def history_capacity(k: int, chains: int, wanted: int = 2048) -> int:
    return max(min(wanted, MOST_VALUES // 8 // k), 4 * chains)


@quick
def _places(
    learned: Learned, history: Archive, uniform: Array, chains: Point, count: Array, *, most: int
) -> tuple[UniformTransform, Positions, Float[Array, " k"]]:
    """A transform, and in its coordinates where to take Jacobians, and the best chain."""
    positions, transform = _recent(history, len(chains.position), count, most), learned.transform
    if transform.flat.size:
        # With few parameters, few candidates fall outside the bounds, so weak ones may join in.
        least = _FLAT_SENSITIVITY if positions.shape[1] > FEW_PARAMETERS else 1
        reach = jnp.mean(jnp.abs(positions), axis=0, where=jnp.arange(most)[:, None] < count)
        sensitive = jnp.linalg.norm(learned.geometry.linearisation, axis=0) > least
        transform = UniformTransform(uniform & sensitive & (reach < _FLAT_REACH))
    return transform, transform.enter(positions), transform.enter(chains.position[chains.log_density.argmax()])


def _recent(history: Archive, chains: int, count: Int[Array, ""], most: int) -> Positions:
    """The first `count` rows lie evenly over the history's later half, and come from each chain in turn."""
    visits = jnp.maximum(history.size // chains, 1)
    span = jnp.maximum(visits // 2, jnp.minimum(visits, -(-count // chains)))
    index = jnp.arange(most)
    age = index * span // count * chains + index % chains
    return history.states[(history.offered - 1 - jnp.minimum(age, history.size - 1)) % len(history.states)]


@quick
def _clear_of_bounds(units: Units, positions: Positions, step: Array) -> Positions:
    assert units.metric is not None
    return units.transform.inward(positions, 1.1 * jnp.maximum(_POSTERIOR_SCALE.step, step * units.metric.sds))


@quick
def _if_sound(
    before: Learned, transform: UniformTransform, positions: Positions, jacobians: Array, usable: Array, *, bends: bool
) -> Learned:
    geometry = fit_geometry(positions, jacobians, usable, bends)
    sound = usable.any() & jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(geometry)]))
    return select(sound, Learned(transform, geometry), before)
