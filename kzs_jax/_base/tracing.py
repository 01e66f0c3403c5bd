"""A user's function as it is now: its operations, with every array that it reads as an argument.

JAX keys compiled code on a function's identity, so it misses a changed global, attribute or array, and compiles
an equal function again. Here each call traces afresh, and the compiled code is keyed on what the trace holds.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from .checks import is_traced
from .fingerprint import Fingerprinter
from .jax_versions import jaxprs_in_params

# JAX's caches take this into their keys. A new value makes it look again into `jit`, `scan` and the like.
_moment = jax.make_user_context(None)
_moments = itertools.count()
_LIGHT_VALUES = 50_000
# A model is heavy if a batch computes this many numbers. A loop of unknown length is taken to make so many passes.
_HEAVY_VALUES, _USUAL_PASSES = 1_000_000, 20
Function = TypeVar("Function", bound=Callable[..., Any])


class Moment:
    """The time of one call. Traces made within it see the user's code as it is then, and share their work."""

    def __init__(self) -> None:
        self._number = next(_moments)

    def call(self, function: Callable[..., PyTree], *arguments: Any) -> PyTree:
        # By default a GPU or TPU rounds the factors of a float32 product to three or four digits.
        precision = jax.config.values["jax_default_matmul_precision"] or "highest"
        with _moment(self._number), jax.default_matmul_precision(precision):
            return function(*arguments)

    def trace(
        self, function: Callable[..., PyTree], held: PyTree, *examples: PyTree, concrete: PyTree = ()
    ) -> "Traced":
        """`function(held, *arguments)`, for arguments shaped like `examples`. `concrete` ones are not traced."""
        left_out = set(map(id, jax.tree.leaves(concrete)))
        arrays, rest = eqx.partition(held, lambda leaf: eqx.is_array(leaf) and id(leaf) not in left_out)
        leaves, structure = jax.tree.flatten(arrays)

        def of_arrays(leaves: list[Array], *arguments: PyTree) -> PyTree:
            return function(eqx.combine(jax.tree.unflatten(structure, leaves), rest), *arguments)

        closed, outputs = self.call(jax.make_jaxpr(of_arrays, return_shape=True), leaves, *examples)
        constants = [*closed.consts, *leaves]
        return Traced([_copied(array) for array in constants], _Program(closed, outputs))


def timeless(function: Function) -> Function:
    """For a function of our own that reads nothing but its arguments, so that its traces may outlive a call."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def cached(*arguments: Any) -> Any:
        if not is_traced(arguments):
            return function(*arguments)
        with _moment(None):
            return jitted(*arguments)

    return cast(Function, cached)


def _copied(array: Any) -> Array:
    """A CPU device may share NumPy's memory, which the user is free to change."""
    return array if isinstance(array, jax.Array) else jax.device_put(np.array(array))


@functools.lru_cache(maxsize=256)
def _token(fingerprint: Hashable) -> object:
    """One object for all equal fingerprints, so that each later comparison is quick."""
    return object()


def _values_computed(jaxpr: Jaxpr) -> int:
    """Roughly, and with every branch."""
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(_values_computed, jaxprs_in_params(equation.params)))
        passes = _USUAL_PASSES if equation.primitive.name == "while" else equation.params.get("length", 1)
        sizes = (getattr(variable.aval, "size", 0) for variable in (*equation.invars, *equation.outvars))
        total += passes * inner if inner else max(sizes, default=0)
    return total


class _Program:
    def __init__(self, closed: ClosedJaxpr, outputs: PyTree):
        self.jaxpr, self.held, self.outputs = closed.jaxpr, len(closed.consts), outputs
        fingerprinter = Fingerprinter()
        fingerprint = fingerprinter.operations(self.jaxpr), jax.tree.structure(outputs)
        self.token = _token(fingerprint)
        self.calls_host = any("callback" in name for name in fingerprinter.primitives)
        values = sum(getattr(aval, "size", 0) for aval in (*closed.in_avals, *closed.out_avals, *closed.consts))
        self.is_heavy = _values_computed(self.jaxpr) > _HEAVY_VALUES
        self.is_light = values < _LIGHT_VALUES and not (self.is_heavy and fingerprinter.primitives & {"scan", "while"})

    def __hash__(self) -> int:
        return id(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and other.token is self.token


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A pytree that can be called. Two with the same operations share compiled code, whatever their arrays hold."""

    arrays: list[Array]
    _program: _Program = dataclasses.field(metadata={"static": True})

    @property
    def outputs(self) -> PyTree:
        """Their shapes and types."""
        return self._program.outputs

    @property
    def jaxpr(self) -> Jaxpr:
        return self._program.jaxpr

    @property
    def calls_host(self) -> bool:
        return self._program.calls_host

    @property
    def is_light(self) -> bool:
        """Whether it has no long loop and only small arrays, and so is likely to take longer to compile than to run."""
        return self._program.is_light

    @property
    def is_heavy(self) -> bool:
        """Whether a little more speed is worth seconds of compiling."""
        return self._program.is_heavy

    def __call__(self, *arguments: PyTree) -> PyTree:
        program = self._program
        function = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, self.arrays[: program.held]))
        leaves = function(*self.arrays[program.held :], *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(program.outputs), leaves)


def models_in(tree: PyTree) -> list[Traced]:
    return [leaf for leaf in jax.tree.leaves(tree, lambda node: isinstance(node, Traced)) if isinstance(leaf, Traced)]
