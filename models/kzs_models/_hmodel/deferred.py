"""A call that is traced only if it is lowered.

`lax.platform_dependent` traces, batches and differentiates every branch, whatever the device. With the branch
for accelerators deferred, a first run on a CPU does not wait for it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Function = Callable[..., Sequence[Array]]

# The first `outputs` operands only give the types of the results. The rest are the arguments of `function`.
_call = Primitive("deferred_call")
_call.multiple_results = True


def deferred(function: Callable[..., PyTree], *arguments: PyTree, like: PyTree) -> PyTree:
    """`function(*arguments)`, which must be shaped `like` that tree of arrays. Reverse mode runs it a second time."""
    (leaves, inputs), (templates, outputs) = jax.tree.flatten(arguments), jax.tree.flatten(like)
    return jax.tree.unflatten(outputs, _bind(_Flat(function, inputs), templates, leaves))


def _bind(function: Function, templates: Sequence[Array], arguments: Sequence[Array]) -> list[Array]:
    return _call.bind(*map(jax.lax.stop_gradient, templates), *arguments, function=function, outputs=len(templates))


# These are classes and not closures so that equal calls compare equal, and share their compiled code.
@dataclass(frozen=True)
class _Flat:
    function: Callable[..., PyTree]
    inputs: Any

    def __call__(self, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(self.function(*jax.tree.unflatten(self.inputs, leaves)))


@dataclass(frozen=True)
class _Mapped:
    function: Function
    axes: tuple[int | None, ...]
    size: int

    def __call__(self, *arguments: Array) -> Sequence[Array]:
        return jax.vmap(self.function, self.axes, axis_size=self.size)(*arguments)


@dataclass(frozen=True)
class _Derivative:
    """Takes the function's arguments, and then tangents of those that are `free`, or else cotangents."""

    function: Function
    free: tuple[bool, ...]
    forward: bool

    def __call__(self, *leaves: Array) -> Sequence[Array]:
        arguments, vectors = leaves[: len(self.free)], list(leaves[len(self.free) :])

        def restricted(values: list[Array]) -> list[Array]:
            given = iter(values)
            return list(self.function(*(next(given) if self.free[i] else old for i, old in enumerate(arguments))))

        values = _those(self.free, arguments)
        if self.forward:
            return jax.jvp(restricted, (values,), (vectors,))[1]
        return jax.linear_transpose(restricted, values)(vectors)[0]


def _those(flags: Sequence[bool], values: Sequence[Any]) -> list[Any]:
    return [value for flag, value in zip(flags, values, strict=True) if flag]


def _apply(*operands: Array, function: Function, outputs: int) -> Sequence[Array]:
    return function(*operands[outputs:])


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, function: Function, outputs: int) -> tuple:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    templates = [batching.bdim_at_front(operands[i], axes[i], size) for i in range(outputs)]
    return _bind(_Mapped(function, tuple(axes[outputs:]), size), templates, operands[outputs:]), [0] * outputs


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, function: Function, outputs: int) -> tuple:
    templates, arguments, tangents = operands[:outputs], operands[outputs:], tangents[outputs:]
    free = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    pushed = _bind(_Derivative(function, free, forward=True), templates, [*arguments, *_those(free, tangents)])
    return _bind(function, templates, arguments), pushed


def _transpose(cotangents: Sequence[Any], *operands: Any, function: Function, outputs: int) -> list[Array | None]:
    free = tuple(map(ad.is_undefined_primal, operands[outputs:]))
    arguments = [ad.zeros_like_aval(x.aval) if ad.is_undefined_primal(x) else x for x in operands[outputs:]]
    vectors = map(ad.instantiate_zeros, cotangents)
    pulled = iter(_bind(_Derivative(function, free, forward=False), _those(free, arguments), [*arguments, *vectors]))
    return [*[None] * outputs, *(next(pulled) if wanted else None for wanted in free)]


_call.def_impl(_apply)
_call.def_abstract_eval(lambda *avals, function, outputs: avals[:outputs])
mlir.register_lowering(_call, mlir.lower_fun(_apply))
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
