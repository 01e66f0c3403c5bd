"""Placing a run on a mesh of devices, which may span several processes."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree


def check_mesh(mesh: Mesh | None, chains: int) -> None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError("mesh must be a JAX mesh, such as jax.make_mesh((jax.device_count(),), ('chains',)).")
    if mesh is not None and chains % mesh.size:
        enough = chains + -chains % mesh.size
        raise ValueError(f"{chains} chains do not divide among {mesh.size} devices. Use chains={enough}.")


def on_every_device(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """A copy of each array on each device. Every process must pass the same values."""

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or isinstance(leaf, jax.core.Tracer):
            return leaf
        if mesh is None:
            return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)
        value = np.asarray(leaf)
        return jax.make_array_from_callback(value.shape, NamedSharding(mesh, PartitionSpec()), value.__getitem__)

    return jax.tree.map(place, tree)


def spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def is_writer(mesh: Mesh | None) -> bool:
    """Whether this process shows progress and writes checkpoints."""
    return not spans_processes(mesh) or jax.process_index() == 0


def least_of_all(value: int, mesh: Mesh | None) -> int:
    """The smallest of the processes' values: they must all cut the run into the same chunks."""
    return int(multihost_utils.process_allgather(np.int32(value)).min()) if spans_processes(mesh) else value
