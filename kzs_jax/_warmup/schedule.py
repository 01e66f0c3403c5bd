"""The course of the warm-up: search, then three ever better fits of the geometry between stretches of moves."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.arrays import select, take, when
from .._problem.target import Cost, Generation, Point
from ..moves._archive import Archive
from ..moves._geometry import Chart
from .geometry import FEW_PARAMETERS, Geometry, fit_geometry, prior_geometry
from .linearise import BATCH, Lineariser, local_step
from .search import DONE, SEARCH_SHARE, Search, hosts_of, most_search_runs, search_on, start_search, strays

_REFIT_SHARES = (0.22, 0.45)
_MOST_JACOBIANS = 96
_FIRST_JACOBIANS = 4
_JACOBIAN_VALUES = 2**25
_ARCHIVE_VALUES = 2**22
# In posterior sds: long enough to step over a model's rounding, short enough to see its slope.
_DIFFERENCE = 0.1
_SCATTER = 0.7
# A uniform parameter keeps its own units if the data are this many times as precise as its prior, unless the
# chains are further out than this, in prior sds: normal coordinates serve better against a bound.
_FLAT_SENSITIVITY, _FLAT_REACH = 3.0, 1.6

Positions = Float[Array, "points k"]


class Learned(NamedTuple):
    search: Search
    chart: Chart
    geometry: Geometry
    """In the chart's coordinates."""
    archive: Archive
    """The chains' states since the search."""
    fits: Int[Array, ""]


class Preparation(NamedTuple):
    """The outcome of the warm-up's own work in one generation."""

    learned: Learned
    chains: Point
    cost: Cost
    refitted: Bool[Array, ""]

    @property
    def searching(self) -> Bool[Array, ""]:
        return self.learned.search.stage != DONE


class Schedule(eqx.Module):
    """When the warm-up searches and fits, and how much it may spend.

    Attributes:
        budget: The columns or rows of Jacobians that the last fit may compute.
        shear: Whether to learn the posterior's bend.
        charted: Whether uniform parameters may keep their own units.
    """

    lineariser: Lineariser
    chains: int
    warmup: int
    budget: float
    shear: bool
    charted: bool = False

    @property
    def _affordable(self) -> int:
        lineariser = self.lineariser
        fitting = _JACOBIAN_VALUES // (lineariser.rank * lineariser.target.size)
        return max(1, min(int(self.budget // (lineariser.passes + 1)), fitting, _MOST_JACOBIANS))

    @property
    def _group(self) -> int:
        """Jacobians taken together. One of few columns would leave most workers or devices idle."""
        if self.lineariser.passes + 1 >= BATCH:
            return self.lineariser.target.devices
        wanted = min(self.chains, self._affordable, BATCH)
        return wanted + -wanted % self.lineariser.target.devices

    @property
    def _jacobians(self) -> int:
        return max(1, self._affordable // self._group) * self._group

    @property
    def _has_many_parameters(self) -> bool:
        return self.lineariser.target.size > FEW_PARAMETERS

    def _refit_due(self, generation: Generation) -> Bool[Array, ""]:
        first, second = (generation == int(share * self.warmup) for share in _REFIT_SHARES)
        return (first | second) & (generation > SEARCH_SHARE * self.warmup)

    def is_final(self, generation: Generation) -> Bool[Array, ""]:
        """Whether the geometry will not change again."""
        return generation >= int(_REFIT_SHARES[-1] * self.warmup)

    def start(self, chains: Point, archive_rows: int) -> Learned:
        k = self.lineariser.target.size
        capacity = max(min(archive_rows, _ARCHIVE_VALUES // k), 2 * self.chains, 2 * self._jacobians, 4)
        capacity += -capacity % self.chains
        geometry = prior_geometry(self._jacobians, self.lineariser.rank, k, self.shear)
        archive = Archive(jnp.zeros((capacity, k)), jnp.int32(0))
        chart = Chart(jnp.zeros(k if self.charted and self.lineariser.target.uniform.any() else 0, bool))
        return Learned(
            start_search(self.lineariser, chains, self.warmup),
            chart,
            geometry,
            _restarted(archive, chains),
            jnp.int32(0),
        )

    def most_runs(self, learned: Learned, generation: Generation) -> Int[Array, ""]:
        searching = learned.search.stage != DONE
        search = most_search_runs(self.lineariser, learned.search, self.warmup)
        fit = (self._jacobians + 1) * self.lineariser.most_runs
        return search + (searching | self._refit_due(generation)) * fit

    def prepare(self, key: PRNGKeyArray, learned: Learned, chains: Point, generation: Generation) -> Preparation:
        """Search or refit, if this generation calls for it."""
        idle = Preparation(learned, chains, Cost.of(), jnp.zeros((), bool))
        if not self.warmup:
            return idle

        def work(before: Preparation) -> Preparation:
            learned, chains, cost, _ = before
            search, chains, cost = search_on(self.lineariser, (learned.search, chains, cost), self.warmup)
            after = before._replace(learned=learned._replace(search=search), chains=chains, cost=cost)
            return when(~after.searching, lambda ready: self._refit(key, ready), after)

        return when(idle.searching | self._refit_due(generation), work, idle)

    def record(
        self,
        learned: Learned,
        chains: Point,
        moved: Bool[Array, ""],
        tick: Int[Array, ""],
        generation: Generation,
    ) -> Learned:
        """Archive the chains at every few ticks of warm-up, so that the archive spans most of it."""
        stride = max(1, round(0.7 * self.warmup * self.chains / len(learned.archive.states)))
        due = moved & (generation < self.warmup) & (tick % stride == 0)
        return learned._replace(archive=learned.archive.add_latest(chains.position, due))

    def _refit(self, key: PRNGKeyArray, before: Preparation) -> Preparation:
        learned, chains, cost, _ = before
        first = learned.fits == 0
        lost = strays(self.lineariser.target, chains, optimised=first)
        hosts = hosts_of(lost)
        chains = select(lost, take(chains, hosts), chains)
        archive = select(first, _restarted(learned.archive, chains), _without_strays(learned.archive, lost, hosts))

        most = self._jacobians
        counts = np.array([min(_FIRST_JACOBIANS, most, self.chains), (most + 3) // 4, most])
        count = jnp.asarray(counts + -counts % self._group)[jnp.minimum(learned.fits, 2)]
        positions = self._recent(archive, count)
        chart = self._chart(learned, positions, count)
        # Successive states are alike, and the fit needs variety more than it needs exact posterior draws.
        reach = ~first * (_SCATTER if self._has_many_parameters else _SCATTER / 2)
        scatter = reach * learned.geometry.metric.power(0.5, jax.random.normal(key, positions.shape))
        positions = chart.inward(chart.enter(positions) + scatter, 1.1 * _DIFFERENCE)
        jacobians, densities, spent = self._linearise(learned, chart, positions, count)

        # A point that was scattered far out of the posterior says nothing about its shape.
        deficits = chains.log_density.max() - densities
        usual = jnp.nanmedian(jnp.where(jnp.isfinite(deficits), deficits, jnp.nan))
        usable = deficits < 3 * jnp.maximum(usual, 0) + 20
        fitted = fit_geometry(positions, jacobians, usable, self.shear)
        sound = usable.any() & jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(fitted)]))
        shape = select(sound, (chart, fitted), (learned.chart, learned.geometry))
        learned = Learned(learned.search, *shape, archive, learned.fits + 1)
        return Preparation(learned, chains, cost.plus(spent), jnp.ones((), bool))

    def _recent(self, archive: Archive, count: Int[Array, ""]) -> Positions:
        """The first `count` rows lie evenly over the archive's later half, and come from each chain in turn."""
        visits = jnp.maximum(archive.size // self.chains, 1)
        span = jnp.maximum(visits // 2, jnp.minimum(visits, -(-count // self.chains)))
        index = jnp.arange(self._jacobians)
        age = index * span // count * self.chains + index % self.chains
        return archive.states[(archive.offered - 1 - jnp.minimum(age, archive.size - 1)) % len(archive.states)]

    def _chart(self, learned: Learned, positions: Positions, count: Int[Array, ""]) -> Chart:
        if not learned.chart.flat.size:
            return learned.chart
        # With few parameters, few candidates fall outside the bounds, so weak ones may join in.
        least = _FLAT_SENSITIVITY if self._has_many_parameters else 1
        sensitive = jnp.linalg.norm(learned.geometry.linearisation, axis=0) > least
        used = jnp.arange(len(positions))[:, None] < count
        return Chart(
            self.lineariser.target.uniform
            & sensitive
            & (jnp.mean(jnp.abs(positions), axis=0, where=used) < _FLAT_REACH)
        )

    def _linearise(
        self, learned: Learned, chart: Chart, positions: Positions, count: Int[Array, ""]
    ) -> tuple[Array, Array, Cost]:
        """The Jacobians and log densities at the first `count` positions. The other densities are minus infinity."""
        group, lineariser = self._group, dataclasses.replace(self.lineariser, chart=chart)
        view, cost = lineariser.view(positions[0])
        difference = jnp.where(learned.fits == 0, local_step(), _DIFFERENCE)
        lineariser = dataclasses.replace(lineariser, spread=False)

        one = eqx.Partial(lineariser.at, view=view, metric=learned.geometry.metric)

        def add_group(number: Array, carry: tuple[Array, Array, Cost]) -> tuple[Array, Array, Cost]:
            rows = number * group + jnp.arange(group)
            # Alternating sides cancels the bias of one-sided differences in the mean.
            steps = difference * (1 - 2 * (rows % 2))
            point, matrix, spent = lineariser.target.over_chains(one, positions[rows], steps)
            return carry[0].at[rows].set(matrix), carry[1].at[rows].set(point.log_density), carry[2].plus(spent)

        empty = jnp.zeros((len(positions), *learned.geometry.linearisation.shape)), jnp.full(len(positions), -jnp.inf)
        return jax.lax.fori_loop(0, count // group, add_group, (*empty, cost))


def _restarted(archive: Archive, chains: Point) -> Archive:
    """The chains' present states alone, repeated until a snooker move has its three rows."""
    count = len(chains.position)
    rows = jnp.tile(chains.position, (-(-3 // count), 1))
    return Archive(archive.states.at[: len(rows)].set(rows), jnp.int32(len(rows)))


def _without_strays(archive: Archive, lost: Array, hosts: Array) -> Archive:
    """Each stray's past, which would mislead the fit and waste differential jumps, replaced by its host's.

    Row i of the archive belongs to chain i modulo the chains.
    """
    rows = jnp.arange(len(archive.states))
    owner = rows % len(lost)
    return archive._replace(states=archive.states[jnp.where(lost[owner], rows - owner + hosts[owner], rows)])
