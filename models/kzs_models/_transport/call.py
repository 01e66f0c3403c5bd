"""A call that JAX treats as one operation, so that we choose how it is batched and transposed.

The transport loop's length depends on the flow. Under a plain `vmap` every member would pay for the
longest loop, with a working set too large for a CPU's cache, and reverse mode would refuse it.
`jax.custom_vjp` would rule out forward mode, and `custom_vmap` cannot be transposed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Function = Callable[..., Sequence[Array]]
# One entry per enclosing vmap, innermost first: which of the arguments it maps.
Maps = tuple[tuple[bool, ...], ...]

_call = Primitive("member_call")
_call.multiple_results = True


@dataclass(frozen=True)
class _Flat:
    """A function of trees as a function of their leaves. Equal ones share their compiled code."""

    function: Callable
    arguments: Any

    def __call__(self, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(_jitted(self.function)(*jax.tree.unflatten(self.arguments, leaves)))


def member_call(function: Callable, argument: PyTree) -> PyTree:
    """`function(argument)`. Under `vmap` a CPU runs the members in turn, and other devices together."""
    leaves, arguments = jax.tree.flatten((argument,))
    out = _call.bind(*leaves, function=_Flat(function, arguments), transpose=None, fixed=len(leaves), maps=())
    return jax.tree.unflatten(jax.tree.structure(jax.eval_shape(_jitted(function), argument)), out)


def linear_member_call(function: Callable, transpose: Callable, fixed: PyTree, linear: PyTree) -> Array:
    """The same for the array `function(fixed, linear)`, whose transpose is `transpose(fixed, cotangent)`."""
    leaves, arguments = jax.tree.flatten((fixed, linear))
    (out,) = _call.bind(
        *leaves,
        function=_Flat(function, arguments),
        transpose=_Flat(transpose, jax.tree.structure((fixed, 0))),
        fixed=len(jax.tree.leaves(fixed)),
        maps=(),
    )
    return out


@lru_cache(maxsize=32)
def _jitted(function: Callable) -> Callable:
    """So that shapes, batching and lowering share one trace."""
    return jax.jit(function)


def _in_turn(function: Function, mapped: tuple[bool, ...]) -> Function:
    def run(*args: Array) -> Sequence[Array]:
        def one(member: list[Array | None]) -> Sequence[Array]:
            return function(*(shared if own is None else own for own, shared in zip(member, args, strict=True)))

        return lax.map(one, [arg if flag else None for arg, flag in zip(args, mapped, strict=True)])

    return run


def _together(function: Function, mapped: tuple[bool, ...]) -> Function:
    return jax.vmap(function, tuple(0 if flag else None for flag in mapped))


def _apply(mapper: Callable, *args: Array, function: Function, maps: Maps, **_: Any) -> Sequence[Array]:
    for mapped in maps:
        function = mapper(function, mapped)
    return function(*args)


def _abstract(*avals: Any, function: Function, maps: Maps, **_: Any) -> list[Any]:
    shapes, batch = [aval.shape for aval in avals], []
    for mapped in reversed(maps):
        batch.append(shapes[mapped.index(True)][0])
        shapes = [shape[flag:] for shape, flag in zip(shapes, mapped, strict=True)]
    member = [jax.ShapeDtypeStruct(shape, aval.dtype) for shape, aval in zip(shapes, avals, strict=True)]
    return [jax.core.ShapedArray((*batch, *out.shape), out.dtype) for out in jax.eval_shape(function, *member)]


@lru_cache(maxsize=32)
def _compiled(**params: Any) -> Function:
    return jax.jit(partial(_call.bind, **params))


def _eager(*args: Array, **params: Any) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _compiled(**params)(*args)


def _batch(args: Sequence[Array], axes: Sequence[int | None], *, maps: Maps, **params: Any) -> tuple:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    # Linear arguments are always mapped, so that the transpose has no sum over members to make.
    mapped = tuple(axis is not None or i >= params["fixed"] for i, axis in enumerate(axes))
    args = [
        batching.bdim_at_front(arg, axis, size) if flag else arg
        for arg, axis, flag in zip(args, axes, mapped, strict=True)
    ]
    out = _call.bind(*args, maps=(*maps, mapped), **params)
    return out, [0] * len(out)


def _transpose(
    cotangents: Sequence[Any],
    *args: Any,
    function: Function,
    transpose: Function | None,
    fixed: int,
    maps: Maps,
) -> list[Array | None]:
    if transpose is None:
        raise NotImplementedError("Take higher derivatives of the transport in forward mode, as jax.hessian does.")
    out = _call.bind(
        *args[:fixed],
        *map(ad.instantiate_zeros, cotangents),
        function=transpose,
        transpose=function,
        fixed=fixed,
        maps=tuple(mapped[:fixed] + (True,) * len(cotangents) for mapped in maps),
    )
    wanted = map(ad.is_undefined_primal, args[fixed:])
    return [*[None] * fixed, *(value if want else None for value, want in zip(out, wanted, strict=True))]


def _jvp(args: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple:
    """Reached by second derivatives only: callers give the first by `jax.custom_jvp`."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    count = len(args)

    def push(*both: Array) -> Sequence[Array]:
        def restricted(*values: Array) -> Sequence[Array]:
            replaced = dict(zip(moving, values, strict=True))
            return params["function"](*(replaced.get(i, both[i]) for i in range(count)))

        return jax.jvp(restricted, tuple(both[i] for i in moving), both[count:])[1]

    pushed = _call.bind(
        *args,
        *(jnp.asarray(tangents[i]) for i in moving),
        function=push,
        transpose=None,
        fixed=count + len(moving),
        maps=tuple(mapped + tuple(mapped[i] for i in moving) for mapped in params["maps"]),
    )
    return _call.bind(*args, **params), pushed


_call.def_impl(_eager)
_call.def_abstract_eval(_abstract)
mlir.register_lowering(_call, mlir.lower_fun(partial(_apply, _together)))
mlir.register_lowering(_call, mlir.lower_fun(partial(_apply, _in_turn)), platform="cpu")
batching.primitive_batchers[_call] = _batch
ad.primitive_transposes[_call] = _transpose
ad.primitive_jvps[_call] = _jvp
