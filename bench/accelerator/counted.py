"""Counting the passes of open loops, by running the program that is lowered for CUDA with a counter added."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import mlir
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

from .lowered import exported_for_cuda, is_late_switch, operations, trip_count

# Only the counts matter, so on a CPU the program may as well compile quickly.
_QUICK = {"xla_backend_optimization_level": 0}


def count(function: Callable[..., Any], *arguments: Any) -> tuple[int, int]:
    """The loop iterations in turn of `function(*arguments)`, and the tests and choices that the host waits for."""
    exported = exported_for_cuda(lambda *arguments: (function(*arguments), np.zeros(2, np.int32)), *arguments)
    # This context knows JAX's dialects.
    with jax.jit(lambda: 0).lower().compiler_ir("stablehlo").context, ir.Location.unknown():
        module = ir.Module.parse(exported.mlir_module())
        _Counter(module).add_to_main()
        serialised = mlir.serialize_portable_artifact(str(module), stablehlo.get_current_version(), True)
    counting = dataclasses.replace(exported, mlir_module_serialized=serialised).call
    options = _QUICK if jax.default_backend() == "cpu" else None
    iterations, waits = jax.jit(counting, compiler_options=options)(*arguments)[1].tolist()
    return iterations, waits


class _Counter:
    """Makes each function, loop and switch with something to count give that as a further result."""

    def __init__(self, module: ir.Module):
        functions = (op.operation for op in module.body.operations if op.operation.name == "func.func")
        self._functions = {ir.StringAttr(op.attributes["sym_name"]).value: op for op in functions}
        self._counts: dict[str, bool] = {}
        self._type = ir.RankedTensorType.get([2], ir.IntegerType.get_signless(32))

    def add_to_main(self) -> None:
        """In place of its last result."""
        (region,) = self._functions["main"].regions
        parts, end = self._parts(region), _last(region)
        end.operands[len(end.operands) - 1] = self._sum(end, parts)

    def _function(self, name: str) -> bool:
        if name not in self._counts:
            function = self._functions[name]
            parts = self._parts(function.regions[0])
            self._counts[name] = bool(parts)
            if parts:
                self._give(function.regions[0], parts)
                kind = ir.FunctionType(ir.TypeAttr(function.attributes["function_type"]).value)
                widened = ir.FunctionType.get(kind.inputs, [*kind.results, self._type])
                function.attributes["function_type"] = ir.TypeAttr.get(widened)
                if "res_attrs" in function.attributes:
                    del function.attributes["res_attrs"]
        return self._counts[name]

    def _parts(self, region: ir.Region) -> list[ir.Value]:
        """The counts of those of its operations that have any."""
        parts = []
        for op in list(operations(region)):
            if op.name == "func.call" and self._function(ir.FlatSymbolRefAttr(op.attributes["callee"]).value):
                parts.append(self._with_count(op))
            elif op.name == "stablehlo.while":
                is_open = trip_count(op) is None
                _, carried = (inner.blocks[0].add_argument(self._type, op.location) for inner in op.regions)
                self._give(op.regions[1], [carried, *self._parts(op.regions[1])], 1, is_open)
                # The test that ends the loop is waited for too.
                parts.append(self._with_count(op, self._sum(op, [], 0, is_open)))
            elif op.name in ("stablehlo.case", "stablehlo.if"):
                waits = is_late_switch(op)
                for branch in op.regions:
                    self._give(branch, self._parts(branch), 0, waits)
                parts.append(self._with_count(op))
        return parts

    def _sum(self, before: ir.Operation, parts: Sequence[ir.Value], iterations: int = 0, waits: int = 0) -> ir.Value:
        with ir.InsertionPoint(before):
            total = stablehlo.constant(ir.DenseElementsAttr.get(np.array([iterations, waits], np.int32)))
            for part in parts:
                total = stablehlo.add(total, part)
        return total

    def _give(self, region: ir.Region, parts: Sequence[ir.Value], iterations: int = 0, waits: int = 0) -> None:
        end = _last(region)
        total = self._sum(end, parts, iterations, waits)
        ir.Operation.create(end.name, operands=[*end.operands, total], ip=ir.InsertionPoint(end))
        end.erase()

    def _with_count(self, op: ir.Operation, *operands: ir.Value) -> ir.Value:
        """Replaces the operation by one with a further result, and gives that."""
        new = ir.Operation.create(
            op.name,
            results=[*op.results.types, self._type],
            operands=[*op.operands, *operands],
            attributes={"callee": op.attributes["callee"]} if op.name == "func.call" else None,
            regions=len(op.regions),
            ip=ir.InsertionPoint(op),
        )
        for old, region in zip(op.regions, new.regions, strict=True):
            old.blocks[0].append_to(region)
        *results, counted = new.results
        for old, result in zip(op.results, results, strict=True):
            old.replace_all_uses_with(result)
        op.erase()
        return counted


def _last(region: ir.Region) -> ir.Operation:
    return list(operations(region))[-1]
