"""What a device has free, what a program would take of it, and how running out shows."""

import math
from typing import Any

import jax
from jaxtyping import PyTree

from .devices import current_device
from .jax_versions import jaxprs_in_params
from .tracing import Traced


def memory_statistics(device: Any = None) -> dict[str, int]:
    """Of the current device by default. A CPU has none."""
    return (device or current_device()).memory_stats() or {}


def free_memory(device: Any = None) -> float:
    """In bytes, of what JAX may take. Infinite where the device does not say."""
    statistics = memory_statistics(device)
    return statistics.get("bytes_limit", math.inf) - statistics.get("bytes_in_use", 0)


def is_out_of_memory(error: BaseException) -> bool:
    """The error's type and code depend on the version of JAX, and on the step at which an allocation failed."""
    is_jaxs = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return is_jaxs and any(words in str(error) for words in ("RESOURCE_EXHAUSTED", "Out of memory"))


def most_bytes(jaxpr: Any) -> int:
    """An upper bound that needs no compiling: as if every array that is made were kept."""
    made = [variable.aval for equation in jaxpr.eqns for variable in equation.outvars]
    own = sum(math.prod(array.shape) * array.dtype.itemsize for array in made if hasattr(array, "dtype"))
    return own + sum(most_bytes(inner) for equation in jaxpr.eqns for inner in jaxprs_in_params(equation.params))


def working_bytes(function: Traced, *examples: PyTree) -> float:
    """What XLA sets aside for the arrays between the arguments and the outputs. It compiles, and runs nothing."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), (function, *examples))
    try:
        analysis = jax.jit(Traced.__call__).lower(*shapes).compile().memory_analysis()
    except jax.errors.JaxRuntimeError as error:
        # A GPU's compiler tries kernels out on arrays of their full size.
        if not is_out_of_memory(error):
            raise
        analysis = None
    return most_bytes(function.jaxpr) if analysis is None else analysis.temp_size_in_bytes
