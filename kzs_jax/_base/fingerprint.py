"""Telling whether two traces are the same computation, so that they can share compiled code."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# A trace is differentiated before it is compared and never after, so these calls' rules go unused.
_WITH_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
# Their run-time checks are fresh closures in every trace, over values that never change.
_STATELESS_PACKAGES = ("jax.", "equinox.", "diffrax.", "lineax.", "optimistix.")


class _Itself:
    """Equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value


class Fingerprinter:
    """Describes a jaxpr as nested tuples. Whatever it cannot see into counts as different, which only costs time."""

    def __init__(self) -> None:
        self.primitives: set[str] = set()
        self._seen: dict[_Itself, Hashable] = {}

    def of(self, value: Any) -> Any:
        if value is None or isinstance(value, bool | int | str | enum.Enum | type):
            return type(value), value
        if isinstance(value, float | complex):
            return type(value), repr(value)
        if (itself := _Itself(value)) not in self._seen:
            # Entered first, in case the value holds itself.
            self._seen[itself] = itself
            self._seen[itself] = self._describe(value)
        return self._seen[itself]

    def _describe(self, value: Any) -> Any:
        if isinstance(value, ClosedJaxpr) and value.jaxpr is not value:
            return self.of(value.jaxpr), tuple(map(self.of, value.consts))
        if isinstance(value, Jaxpr):
            return self.operations(value), tuple(map(self.of, getattr(value, "consts", ())))
        if isinstance(value, jax.core.Tracer):
            return _Itself(value)
        if hasattr(value, "__array__") and hasattr(value, "dtype") and not isinstance(value, np.dtype):
            return _digest(value)
        if isinstance(value, tuple) or (isinstance(value, list) and value and all(isinstance(x, str) for x in value)):
            return type(value), *map(self.of, value)
        if isinstance(value, functools.partial):
            return type(value), self.of(value.func), self.of(value.args), self._entries(value.keywords)
        if isinstance(value, types.FunctionType) and value.__globals__.get("__name__", "").startswith(
            _STATELESS_PACKAGES
        ):
            return value.__code__, self.of(value.__defaults__), *map(self._cell, value.__closure__ or ())
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith(_STATELESS_PACKAGES):
            return type(value), *(self.of(getattr(value, field.name)) for field in dataclasses.fields(value))
        try:
            hash(value)
        except TypeError:
            return _Itself(value)
        return type(value), value

    def _cell(self, cell: types.CellType) -> Hashable:
        try:
            return self.of(cell.cell_contents)
        except ValueError:
            return None

    def _entries(self, mapping: Mapping[str, Any]) -> Hashable:
        return tuple((name, self.of(mapping[name])) for name in sorted(mapping))

    def operations(self, jaxpr: Jaxpr) -> Hashable:
        numbers: dict[Any, int] = {}

        def define(variable: Any) -> Hashable:
            numbers[variable] = len(numbers)
            return variable.aval

        def use(atom: Any) -> Hashable:
            return (atom.aval, self.of(atom.val)) if isinstance(atom, Literal) else numbers[atom]

        lines: list[Hashable] = [tuple(map(define, jaxpr.constvars)), tuple(map(define, jaxpr.invars))]
        for equation in jaxpr.eqns:
            name, settings = equation.primitive.name, equation.params
            self.primitives.add(name)
            if name in _WITH_DERIVATIVE_RULES:
                settings = {"call_jaxpr": settings["call_jaxpr"]}
            elif name == "jit":
                settings = {key: setting for key, setting in settings.items() if key != "name"}
            inputs = tuple(map(use, equation.invars))
            lines.append((equation.primitive, inputs, self._entries(settings), tuple(map(define, equation.outvars))))
        return *lines, tuple(map(use, jaxpr.outvars))


def _digest(array: Any) -> Hashable:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    values = np.asarray(jax.random.key_data(array) if is_key else array)
    return str(array.dtype), values.shape, hashlib.blake2b(values.tobytes()).digest()
