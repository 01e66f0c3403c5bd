"""Running a stage for a chunk of data sets: as one program, or a pass at a time where model runs are dear."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from .._base.arrays import Tree, joined, on_host, padded, stacked, take
from .._base.compiling import optimised
from .._base.device_memory import free_memory, most_bytes
from .._base.devices import least_of_all, on_accelerator, on_every_device, over_devices
from .._base.jax_versions import enable_x64
from .._base.tally import Tally
from .._problem.model.target import Cost, Point
from .._problem.priors.names import unpacked
from . import stages
from .models import Group, Program
from .passes import Ask, Inline, Runner, Tell, without_residuals
from .stages import CHAINS, Fitted

Stage = Callable[[Runner, Fitted], tuple[Fitted, Cost, Any]]
# The bytes of one chunk on a CPU, by an estimate that is several times too high. A device gives this share of its own.
_CPU_BYTES, _DEVICES_SHARE = 2**29, 0.5
# Data sets in a chunk. A CPU gains little from more, and a chunk waits for its slowest member.
_MOST_ON_CPU, _MOST = 32, 1024
# Runs in one call from the host: of an outside model, and of a JAX model on a CPU, whose cache should hold them.
_WHOLE_BATCH, _CACHED_BYTES, _CACHED_RUNS = 4096, 2**23, (8, 256)


@optimised
def whole_stage(
    point: Program, own: PyTree, fitted: Fitted, *, stage: Stage, at_once: int, mesh: Mesh | None
) -> tuple[Fitted, Cost, Any]:
    def each(point: Program, rows: tuple[PyTree, Fitted]) -> Any:
        return jax.vmap(lambda own, one: stage(Inline(lambda position: point(own, position), at_once), one))(*rows)

    return over_devices(each, point, (own, fitted), mesh)


@optimised
def _at_each(program: Program, own: PyTree, positions: Float[Array, "sets points k"]) -> Any:
    return jax.vmap(jax.vmap(program, (None, 0)))(own, positions)


@optimised
def _at_rows(point: Program, own: PyTree, owners: Int[Array, " rows"], positions: Float[Array, "rows k"]) -> Point:
    return jax.vmap(point)(take(own, owners), positions)


@optimised
def _across(arguments: tuple[Any, ...], *, function: Callable[..., Any]) -> Any:
    return jax.vmap(function)(*arguments)


class Chunks:
    """Attributes:
    lanes: The data sets that one device takes together, and `at_once` the runs that go together for each.
    is_inline: Whether a stage is one program. Otherwise the host pools the rows that are wanted, `piece` at a time.
    """

    def __init__(self, group: Group, mesh: Mesh | None, batch: int | None, tally: Tally, between: Callable[[], None]):
        self.group, self.tally, self.between, traced = group, tally, between, group.point.traced
        (k,), (n,) = traced.outputs.position.shape, traced.outputs.residual.shape
        self.is_inline = not traced.calls_host and (traced.is_light or on_accelerator() or mesh is not None)
        self.mesh = mesh if self.is_inline else None
        self.devices, rows = 1 if self.mesh is None else self.mesh.size, stages.widest(k, bool(n))
        run = most_bytes(traced.jaxpr)
        # The stages' own arrays: Jacobians, each point against each component, and the gaps within the scatter.
        own = 8 * (rows * 4 * n + stages.POINTS * (stages.POINTS + 128 * k) + 6 * stages.STARTS * k * k)
        room = _DEVICES_SHARE * free_memory() if np.isfinite(free_memory()) else _CPU_BYTES
        room, most = (
            least_of_all(int(room) >> 20, mesh) << 20,
            _MOST if on_accelerator() or traced.calls_host else _MOST_ON_CPU,
        )
        runs = int(min(max(room // run, 1), batch or np.inf))
        lanes = min(most, -(-len(group.members) // self.devices), room // (own + self.is_inline * run * CHAINS))
        self.lanes = max(min(lanes, runs // CHAINS) if self.is_inline else lanes, 1)
        self.at_once = max(runs // self.lanes, 1)
        wanted = _WHOLE_BATCH if traced.calls_host else int(np.clip(_CACHED_BYTES // run, *_CACHED_RUNS))
        self.piece = min(runs, (traced.calls_host and batch) or wanted, self.lanes * rows)

    @property
    def width(self) -> int:
        return self.lanes * self.devices

    def halve(self) -> bool:
        """False if nothing is left to halve."""
        before = self.lanes, self.at_once, self.piece
        self.at_once = self.at_once if self.lanes > 1 else -(-self.at_once // 2)
        self.lanes, self.piece = -(-self.lanes // 2), -(-self.piece // 2)
        return before != (self.lanes, self.at_once, self.piece)

    def _own(self, members: list[int]) -> PyTree:
        return self.group.own(padded(np.array(members), self.width).tolist())

    def run(self, stage: Stage, members: list[int], each: list[Fitted]) -> tuple[Fitted, Cost, Any]:
        """The outputs have a row for each member, and then any padding."""
        own, fitted = self._own(members), jax.tree.map(lambda leaf: padded(leaf, self.width), stacked(each))
        if not self.is_inline:
            return on_host(stage(_FromHost(self, jax.device_put(own), len(members)), fitted))
        arguments = (self.group.point, own, fitted)
        arguments = arguments if self.mesh is None else on_every_device(arguments, self.mesh)
        return on_host(whole_stage(*arguments, stage=stage, at_once=self.at_once, mesh=self.mesh))

    def _at(self, program: Program, members: list[int], positions: Any) -> Any:
        return on_host(_at_each(program, self._own(members), padded(positions, self.width)))

    def in_own_units(self, members: list[int], positions: Float[np.ndarray, "sets points k"]) -> tuple[PyTree, Any]:
        return unpacked(self._at(self.group.own_units, members, positions))

    def inspection(self, members: list[int], positions: Float[np.ndarray, "sets k"]) -> tuple[Any, Any]:
        """The prior's probe, and the data's rounding."""
        return take(self._at(self.group.inspection, members, positions[:, None]), np.s_[:, 0])

    def in_float64(self, members: list[int], positions: Float[np.ndarray, "sets chains k"]) -> Any:
        """The log densities, or None if they cannot be had for all at once."""
        if self.group.precise is None or (point := self.group.precise()) is None:
            return None
        # A TPU has no float64.
        with contextlib.suppress(jax.errors.JaxRuntimeError), enable_x64(True):
            return self._at(point, members, positions.astype(np.float64)).log_density
        return None


class _FromHost:
    """The model is compiled once, and runs only the rows that are wanted: those of all the data sets, end to end."""

    def __init__(self, chunks: Chunks, own: PyTree, count: int):
        self.chunks, self.own, self.count = chunks, own, count

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return _across(arguments, function=function)

    def passes(self, ask: Ask, tell: Tell, work: Tree, most: int, residuals: bool = True) -> tuple[Tree, Cost]:
        counts = np.zeros((4, self.chunks.width), np.int32)
        for _ in range(most):
            request = self.apply(ask, work)
            positions, wanted = np.asarray(request.positions), np.array(request.wanted)
            wanted[self.count :] = False
            if not wanted.any():
                break
            points = self._run(positions, wanted, residuals)
            counts[[0, 2, 3]] += np.stack(
                [wanted.sum(axis=1), (points.failed & wanted).sum(axis=1), wanted.any(axis=1)]
            )
            work = self.apply(tell, work, request, points)
        return work, Cost._make(counts)

    def _run(self, positions: np.ndarray, wanted: np.ndarray, residuals: bool) -> Point:
        chunks, (owners, rows), parts = self.chunks, np.nonzero(wanted), []
        for start in range(0, len(rows), chunks.piece):
            some = padded(np.arange(start, min(start + chunks.piece, len(rows))), chunks.piece)
            # The tally tells padding by its repeats.
            with chunks.tally.batch(some[:, None], is_whole=True):
                arguments = self.own, owners[some].astype(np.int32), positions[owners[some], rows[some]]
                points = on_host(_at_rows(chunks.group.point, *arguments))
            chunks.between()
            parts.append(points if residuals else without_residuals(points))
        made = take(joined(parts), slice(len(rows)))
        points = jax.tree.map(lambda leaf: np.zeros((*wanted.shape, *leaf.shape[1:]), leaf.dtype), made)
        points.log_density[:], points.position[:] = -np.inf, positions
        jax.tree.map(lambda leaf, values: leaf.__setitem__(wanted, values), points, made)
        return points
