"""Placing a run on a mesh of devices, which may span several processes."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

_CHAIN_AXIS = "chains"
# The model runs that an accelerator is taken to do at once, unless the user says otherwise.
ACCELERATOR_BATCH = 512


def current_device() -> Any:
    """Where JAX now computes. `jax.default_backend` and `jax.devices` take no notice of `jax.default_device`."""
    settings: Any = jax.config
    chosen = settings.jax_default_device
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def on_accelerator() -> bool:
    return current_device().platform != "cpu"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chain_mesh(mesh: Mesh | None, chains: int) -> Mesh | None:
    """The user's devices along one axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError("mesh must be a JAX mesh, such as jax.make_mesh((jax.device_count(),), ('chains',)).")
    if chains % mesh.size:
        enough = chains + -chains % mesh.size
        raise ValueError(f"{chains} chains do not divide among {mesh.size} devices. Use chains={enough}.")
    return Mesh(mesh.devices.ravel(), (_CHAIN_AXIS,))


@contextlib.contextmanager
def outside_any_mesh() -> Iterator[None]:
    """Undo a caller's `jax.set_mesh`, under which every array would have to be typed with that mesh."""
    with contextlib.ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            try:
                # The same as None, which JAX 0.7.2 refuses.
                stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
            except ValueError:
                # Inside `jit` only the abstract mesh may change, and it is all that matters there.
                stack.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
        yield


def off_any_mesh(tree: PyTree) -> PyTree:
    """An array that was made under `jax.set_mesh` has that mesh in its type, and so would a trace that reads it."""

    def freed(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        is_placed = isinstance(leaf.sharding, NamedSharding) and leaf.is_fully_addressable and not is_key
        return jax.device_put(np.asarray(leaf)) if is_placed else leaf

    return jax.tree.map(freed, tree)


def on_every_device(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """A copy of each array on each device. Every process must pass the same values."""
    everywhere = None if mesh is None else NamedSharding(mesh, PartitionSpec())

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or isinstance(leaf, jax.core.Tracer):
            return leaf
        if everywhere is None:
            return _on_current_device(leaf)
        if getattr(leaf, "sharding", None) == everywhere:
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(place(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
        value = np.asarray(leaf)
        return jax.make_array_from_callback(value.shape, everywhere, value.__getitem__)

    return jax.tree.map(place, tree)


def _on_current_device(array: Any) -> Any:
    """JAX would copy an array from another device at every call. One that the user has placed stays where it is."""
    if not isinstance(array, jax.Array):
        return jax.device_put(array)
    if array.committed or array.devices() == {current_device()}:
        return array
    return array if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) else jax.device_put(np.asarray(array))


def replicated(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """`on_every_device`, inside a compiled function."""
    return tree if mesh is None else jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def over_devices(function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, rows: PyTree, mesh: Mesh | None) -> Any:
    """`function(shared, rows)`, with each device taking its own rows.

    Every array must come in as an argument: `shard_map` cannot index those that a closure brings.
    """
    if mesh is None:
        return function(shared, rows)
    split = PartitionSpec(_CHAIN_AXIS)
    sharded = jax.shard_map(function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    # Adaptation needs every chain, so each device keeps a copy of the results.
    return replicated(sharded(shared, replicated(rows, mesh)), mesh)


def spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def is_writer(mesh: Mesh | None) -> bool:
    """Whether this process shows progress and writes checkpoints."""
    return not spans_processes(mesh) or jax.process_index() == 0


def least_of_all(value: int, mesh: Mesh | None) -> int:
    """The smallest of the processes' values: they must all cut the run into the same chunks."""
    return int(multihost_utils.process_allgather(np.int32(value)).min()) if spans_processes(mesh) else value
