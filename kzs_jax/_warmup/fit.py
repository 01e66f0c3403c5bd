"""The fit stage: from the chains' recent states to the geometry that their moves use."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import in_groups, int32, merged, numpy_for, padded, select, take
from .._base.checks import is_traced
from .._base.compiling import quick
from .._base.control import stacked
from .._base.keys import KeyWords
from .._base.random import SCATTER, normal
from .._problem.model.target import Cost, Point, Positions, Target
from ..moves._archive import Archive
from ..moves._geometry import Chart, Geometry
from .geometry import FEW_PARAMETERS, fit_geometry, prior_geometry
from .jacobians import BATCH
from .linearise import Lineariser, Ruler
from .roughness import PROBE_RUNS, Scale, measure_roughness
from .search import prior_scale

# The first fit takes this many Jacobians, the second a quarter of the last, and the last at most this many.
_FIRST_JACOBIANS, _MOST_JACOBIANS = 4, 96
# Bounds on memory.
_JACOBIAN_VALUES, _ARCHIVE_VALUES = 2**25, 2**22
# Of its Jacobians, that a fit makes in other units.
_FIT_COPIES = 4
# In posterior sds. The step is long enough to pass over a model's rounding, and short enough to see its slope.
_POSTERIOR_SCALE = Scale(step=0.1, spacing=0.2, reach=1.5)
# Successive states are alike, and the fit needs variety more than it needs exact posterior draws. So they are
# scattered by this many posterior sds, or by half as many if there are few parameters.
_SCATTER = 0.7
# A uniform parameter keeps its own units if the data are this many times as precise as its prior, unless the
# chains are further out than this, in prior sds: normal coordinates serve better against a bound.
_FLAT_SENSITIVITY, _FLAT_REACH = 3.0, 1.6
# A point says nothing about the posterior's shape if it is further below the best chain, in log density, than this
# many times the usual point, plus this.
_USABLE_RATIO, _USABLE_SLACK = 3, 20


class Learned(NamedTuple):
    chart: Chart
    geometry: Geometry
    """In the chart's coordinates."""
    archive: Archive
    """The chains' states since the search. Row i belongs to chain i modulo the chains."""


class Fit(NamedTuple):
    learned: Learned
    roughness: Float[Array, ""]
    cost: Cost


@dataclasses.dataclass(frozen=True)
class FitSettings:
    """Attributes:
    budget: The columns or rows of Jacobians that the last fit may compute.
    archive_rows: The states that the archive should hold.
    shear: Whether to learn the posterior's bend.
    charted: Whether uniform parameters may keep their own units.
    """

    budget: float
    archive_rows: int
    shear: bool
    charted: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fitter:
    """Attributes:
    group: Jacobians taken together. One of few columns would leave most workers or devices idle.
    counts: The Jacobians of the first, the second and any later fit.
    """

    lineariser: Lineariser
    settings: FitSettings = dataclasses.field(metadata={"static": True})
    group: int = dataclasses.field(metadata={"static": True})
    counts: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(lineariser: Lineariser, settings: FitSettings, k: int, chains: int, devices: int) -> "Fitter":
        fitting = _JACOBIAN_VALUES // (lineariser.rank * k)
        affordable = max(1, min(int(settings.budget // (lineariser.passes + 1)), fitting, _MOST_JACOBIANS))
        group = 1 if lineariser.passes + 1 >= BATCH else min(chains, affordable, BATCH)
        group += -group % devices
        most = max(1, affordable // group) * group
        counts = (min(_FIRST_JACOBIANS, most, chains), (most + 3) // 4, most)
        return Fitter(lineariser, settings, group, tuple(count + -count % group for count in counts))

    def start(self, target: Target, chains: Point) -> Learned:
        """The prior's own shape, with the array shapes of a fit."""
        (count, k), xp, most = chains.position.shape, numpy_for(chains), self.counts[-1]
        capacity = max(min(self.settings.archive_rows, _ARCHIVE_VALUES // k), 2 * count, 2 * most, 4)
        archive = Archive(xp.zeros((capacity + -capacity % count, k), chains.position.dtype), int32(0))
        chart = Chart(xp.zeros(target.uniform.size * self.settings.charted, bool))
        geometry = prior_geometry(xp, most, self.lineariser.rank, k, self.settings.shear)
        return Learned(chart, geometry, archive_of(archive, chains.position))

    def values(self, k: int) -> int:
        """About how many numbers a fit holds at once, besides the model's own."""
        return self.lineariser.values(self.counts[-1], k) + _FIT_COPIES * self.counts[-1] * self.lineariser.rank * k

    def most_runs(self, number: int) -> int:
        groups = self.counts[min(number, 2)] // self.group
        return groups * self.lineariser.most_runs(self.group) + PROBE_RUNS + self.lineariser.evaluate.width

    def fit(self, target: Target, key: KeyWords, learned: Learned, chains: Point, number: Int[Array, ""]) -> Fit:
        """The `number`th fit, counted from zero."""
        xp, lineariser, most, first = numpy_for(chains), self.lineariser, self.counts[-1], number == 0
        count = xp.asarray(self.counts, "int32")[xp.minimum(number, 2)]
        chart, positions, best = _places(
            key, learned, target.uniform, lineariser.held, chains, number, count, most=most
        )
        ruler = Ruler(chart, learned.geometry.metric)
        # Until the first fit, the metric is the prior's.
        scales = (xp.asarray(scale, positions.dtype) for scale in (prior_scale(), _POSTERIOR_SCALE))
        scale = Scale(*xp.where(first, *scales))
        roughness, probing = measure_roughness(lineariser, key, number + 1, best, ruler, scale)
        if chart.flat.size:
            positions = _clear_of_bounds(ruler, positions, roughness.step)
        view, viewing = lineariser.view(key, positions[0])

        def one_group(index: Array, groups: tuple[Array, Array]) -> tuple[Array, Array, Cost]:
            points, matrices, cost = lineariser.at(groups[0][index], groups[1][index], view, ruler)
            return matrices, points.log_density, cost

        # Alternating sides cancels the bias of one-sided differences in the mean.
        steps = roughness.step * (1 - 2 * (np.arange(most) % 2)).astype(positions.dtype)
        # Only the host knows the count in time to hand all the points over at once.
        group = self.group if lineariser.wide is None or is_traced(chains) else int(count)
        groups = in_groups((padded(positions, group), padded(steps, group)), group)
        *lines, spent = stacked(one_group, groups, len(groups[0]), filled=count // group)
        before, shear = (learned.chart, learned.geometry), self.settings.shear
        jacobians, densities = take(merged(lines), slice(most))
        shape = _fitted(before, chart, positions, jacobians, densities, count, chains.log_density, shear=shear)
        return Fit(Learned(*shape, learned.archive), roughness.size, probing.plus(viewing, spent))


def archive_of(archive: Archive, positions: Positions) -> Archive:
    """The chains' present states alone, repeated until a snooker move has its three rows."""
    xp, filled = numpy_for(archive, positions), len(positions) * -(-3 // len(positions))
    rows = np.arange(len(archive.states))
    return Archive(xp.where((rows < filled)[:, None], positions[rows % len(positions)], 0), int32(filled))


def rehosted(archive: Archive, hosts: Int[Array, " chains"]) -> Archive:
    """Each stray's past, which would mislead the fit and waste differential jumps, replaced by its host's."""
    xp, rows = numpy_for(archive, hosts), np.arange(len(archive.states))
    owners = rows % len(hosts)
    return archive._replace(states=xp.asarray(archive.states)[rows - owners + hosts[owners]])


@quick
def _places(
    key: KeyWords,
    learned: Learned,
    uniform: Array,
    held: Array,
    chains: Point,
    number: Array,
    count: Array,
    *,
    most: int,
) -> tuple[Chart, Positions, Float[Array, " k"]]:
    """A chart, and in it where to take Jacobians, and the best chain."""
    positions = _recent(learned.archive, len(chains.position), count, most)
    many, chart = positions.shape[1] > FEW_PARAMETERS, learned.chart
    if chart.flat.size:
        # With few parameters, few candidates fall outside the bounds, so weak ones may join in.
        sensitive = jnp.linalg.norm(learned.geometry.linearisation, axis=0) > (_FLAT_SENSITIVITY if many else 1)
        reach = jnp.mean(jnp.abs(positions), axis=0, where=jnp.arange(most)[:, None] < count)
        chart = Chart(uniform & sensitive & (reach < _FLAT_REACH))
    scatter = learned.geometry.metric.power(0.5, normal(key, SCATTER, number, positions.shape))
    scatter *= (number > 0) * (_SCATTER if many else _SCATTER / 2) * (~held if held.size else 1)
    return chart, chart.enter(positions) + scatter, chart.enter(chains.position[chains.log_density.argmax()])


def _recent(archive: Archive, chains: int, count: Int[Array, ""], most: int) -> Positions:
    """The first `count` rows lie evenly over the archive's later half, and come from each chain in turn."""
    visits = jnp.maximum(archive.size // chains, 1)
    span = jnp.maximum(visits // 2, jnp.minimum(visits, -(-count // chains)))
    index = jnp.arange(most)
    age = index * span // count * chains + index % chains
    return archive.states[(archive.offered - 1 - jnp.minimum(age, archive.size - 1)) % len(archive.states)]


@quick
def _clear_of_bounds(ruler: Ruler, positions: Positions, step: Array) -> Positions:
    assert ruler.metric is not None
    return ruler.chart.inward(positions, 1.1 * jnp.maximum(_POSTERIOR_SCALE.step, step * ruler.metric.sds))


@quick
def _fitted(
    before: tuple[Chart, Geometry],
    chart: Chart,
    positions: Positions,
    jacobians: Float[Array, "points rank k"],
    densities: Float[Array, " points"],
    count: Int[Array, ""],
    chain_densities: Float[Array, " chains"],
    *,
    shear: bool,
) -> tuple[Chart, Geometry]:
    """The new chart and geometry, or the old ones if the fit is not sound."""
    taken: Bool[Array, " points"] = (jnp.arange(len(densities)) < count) & jnp.isfinite(densities)
    deficits = jnp.where(taken, chain_densities.max() - densities, jnp.nan)
    usable = deficits < _USABLE_RATIO * jnp.maximum(jnp.nanmedian(deficits), 0) + _USABLE_SLACK
    fitted = fit_geometry(positions, jacobians, usable, shear)
    sound = usable.any() & jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(fitted)]))
    return select(sound, (chart, fitted), before)
