"""Calling a user's model, noise setting or log-likelihood, and reading what it returns.

All of the checks run while JAX traces the function, so they cost a run nothing.
"""

import contextlib
import dis
import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.caution import caution
from .._base.checks import is_traced
from .._base.labels import has_labels
from .._base.reading import on_device, read
from .._base.trees import named_leaves

_UNPACKING = ("UNPACK_SEQUENCE", "UNPACK_EX", "LIST_EXTEND", "CALL_FUNCTION_EX")


def call(function: Callable[..., Any], name: str, parameters: PyTree, *rest: Any) -> Array:
    """The function's output, as a real array of JAX's current float type."""
    return as_output(output_of(function, name, parameters, *rest), name)


def output_of(function: Callable[..., Any], name: str, parameters: PyTree, *rest: Any) -> Any:
    if not is_traced(parameters):
        return function(parameters, *rest)
    states = _random_states(function)
    try:
        output = _with_checked_indices(function, name, parameters, *rest)
    except TypeError as error:
        # Python and JAX both quote the type of an operand that they cannot use.
        leaves = named_leaves(parameters).items()
        keys = [key for key, leaf in leaves if callable(leaf) and f"{type(leaf).__name__}'" in str(error)]
        if not keys:
            raise
        raise TypeError(
            f"{name} uses a function as a number. The prior for {' or '.join(map(repr, keys))} is a function, so no "
            "number is drawn for it. Use kzs.Normal(loc, scale), kzs.Uniform(low, high) or the like."
        ) from error
    if _random_states(function) != states:
        caution(
            f"{name} draws NumPy random numbers. JAX traces it, so they are drawn once and then frozen, and anew at "
            "each tracing. Draw them outside the function, and describe random error with the noise model."
        )
    return output


def _with_checked_indices(function: Callable[..., Any], name: str, *arguments: Any) -> Any:
    # JAX's public switch is global, and would raise in other threads. Without the private one, the check is skipped.
    checking = getattr(sys.modules.get("jax._src.config"), "check_static_indices", contextlib.nullcontext)
    try:
        with checking(True):
            return function(*arguments)
    except IndexError as error:
        complaint = str(error).partition(" (")[0]
    output = function(*arguments)
    caution(f"{name} reads past the end of an array ({complaint}), where JAX gives the nearest entry. Check the index.")
    return output


def _plain_function(function: Any) -> Any:
    """The Python function under partials that bind no argument by position, or None."""
    while isinstance(function, functools.partial) and not function.args:
        function = function.func
    return function if inspect.isfunction(function) else None


def _random_states(function: Any) -> list[Any]:
    """Of NumPy's global generator, and of those that the function names."""
    named = []
    if plain := _plain_function(function):
        named = [plain.__globals__.get(name) for name in plain.__code__.co_names]
        for cell in plain.__closure__ or ():
            with contextlib.suppress(ValueError):
                named.append(cell.cell_contents)
    states: list[Any] = [thing.bit_generator.state for thing in named if isinstance(thing, np.random.Generator)]
    legacy: list[Any] = [np.random, *(thing for thing in named if isinstance(thing, np.random.RandomState))]
    states += [generator.get_state(legacy=False) for generator in legacy]
    return [np.asarray(part).tolist() for part in jax.tree.leaves(states)]


def as_output(output: Any, name: str) -> Array:
    advice = "Return one JAX array, joining any parts with jnp.concatenate or jnp.stack"
    if output is None:
        raise TypeError(f"{name} returns None. Is its return statement missing?")
    if isinstance(output, Mapping):
        several = " Or give the data as a dict with those keys." if name == "The model" else ""
        raise TypeError(
            f"{name} returns a dict, with keys {list(output)!r:.80}. {advice}, in the order of the data.{several}"
        )
    if has_labels(output):
        if is_traced(list(np.ravel(output.values)) if hasattr(output, "iloc") else output.data):
            raise TypeError(f"{name} returns a {type(output).__name__}, which JAX cannot trace. {advice}.")
        caution(f"{name} returns a {type(output).__name__}, whose labels are ignored: it is used by position.")
    if has_labels(output) or isinstance(output, np.ma.MaskedArray):
        return on_device(read(output, f"{name}'s output"))
    try:
        array = jnp.asarray(output)
    except (TypeError, ValueError) as error:
        found = f"a {type(output).__name__}, which is not an array of numbers"
        if isinstance(output, list | tuple):
            parts = [getattr(part, "shape", type(part).__name__) for part in output]
            found = f"a {type(output).__name__} of parts {parts!r:.80}, which do not stack into one array"
        raise TypeError(f"{name} returns {found}. {advice}.") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} returns complex numbers. Return real ones, such as their real and imaginary parts.")
    # Inside a trace a constant list becomes a tracer too, so this asks about the output as it came.
    if is_traced(output) and not array.weak_type:
        _doubt_type(array.dtype, name)
    return array.astype(float)


def _doubt_type(dtype: np.dtype, name: str) -> None:
    if not jnp.issubdtype(dtype, jnp.floating):
        caution(
            f"{name} returns {dtype}, so any fraction is lost and its derivatives are zero. Compute in floats: "
            "jnp.zeros_like of whole numbers, for one, is not. If whole numbers are meant, return .astype(float)."
        )
    elif dtype.itemsize < 4:
        caution(
            f"{name} returns {dtype}, which is rounded to {jnp.finfo(dtype).eps:.1%} of its size. Compute in "
            "float32 or float64, or if the noise is far larger than that, return .astype(float)."
        )


def doubt_dict_order(function: Any, name: str, prior: PyTree) -> None:
    """`a, b = p.values()` looks as if it followed the prior as written, but JAX sorts a dict's keys."""
    plain = _plain_function(function)
    if type(prior) is not dict or list(prior) == sorted(prior) or plain is None or not plain.__code__.co_argcount:
        return
    argument = plain.__code__.co_varnames[0]
    if _unpacks_values(plain, argument):
        caution(
            f"{name} reads {argument}.values(), which come in the sorted order {sorted(prior)}, not as the prior "
            "was written. Read the parameters by name."
        )


def _unpacks_values(function: Any, argument: str) -> bool:
    """Whether it unpacks `argument.values()` or lists them. A sum or a loop over them seldom depends on their order."""
    steps = [step for step in dis.get_instructions(function) if step.opname not in ("PRECALL", "PUSH_NULL")]
    for before, load, attribute, after in zip(steps, steps[1:], steps[2:], steps[4:], strict=False):
        # Newer Pythons load two variables in one instruction.
        loaded = load.argval[-1] if isinstance(load.argval, tuple) and load.argval else load.argval
        reads_values = "LOAD" in load.opname and loaded == argument and attribute.argval == "values"
        if reads_values and (after.opname in _UNPACKING or before.argval in ("list", "tuple")):
            return True
    return False
