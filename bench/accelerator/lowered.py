"""Reading a program as JAX lowers it for CUDA, which takes no GPU.

This is the program that XLA is given. XLA may go on to fuse an array away, but it keeps the loops.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.export
from jax.extend.mlir import ir

# jaxlib gives these solvers a whole batch at once only for matrices up to this size, and otherwise loops over it.
_BATCHED_UP_TO = {"gesvdj": 32, "syevd": 32, "gesvd": 0, "gesvdp": 0, "orgqr": 0, "ormqr": 0}


class Reading(NamedTuple):
    """Work inside a loop counts once for each pass. Of a switch, the costliest branch counts.

    Attributes:
        iterations: Loop iterations in turn. An open loop counts as one pass, so with any of those this is a floor.
        open_loops: Loops whose length is not known when compiling. The host waits for each of their tests.
        switches: Branches chosen at run time. The host waits for each choice too.
        solves_in_turn: Matrices of a batch that are factorised one after another.
        largest: The bytes of the largest array.
        largest_select: The bytes of the largest selection within a loop. Under `vmap`, a loop whose members stop at
            different times makes one over all that it carries, in every pass.
    """

    iterations: int = 0
    open_loops: int = 0
    switches: int = 0
    solves_in_turn: int = 0
    largest: int = 0
    largest_select: int = 0

    def then(self, other: "Reading", times: int = 1) -> "Reading":
        counts = (mine + times * theirs for mine, theirs in zip(self[:4], other[:4], strict=True))
        return Reading(*counts, *map(max, self[4:], other[4:]))


def read(function: Callable[..., Any], *arguments: Any, platform: str = "cuda") -> Reading:
    """Of `function(*arguments)`. The arguments are trees of arrays or of `jax.ShapeDtypeStruct`."""
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).compiler_ir("stablehlo")
    return _Reader(module).function("main", looping=False)


def as_lowered_for_cuda(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """That same program, to run on the device at hand. It must call none of CUDA's own libraries."""
    return exported_for_cuda(function, *arguments).call


def exported_for_cuda(function: Callable[..., Any], *arguments: Any) -> jax.export.Exported:
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    return jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=anywhere)(*arguments)


class _Reader:
    def __init__(self, module: ir.Module):
        functions = (op.operation for op in module.body.operations if op.operation.name == "func.func")
        self._functions = {ir.StringAttr(op.attributes["sym_name"]).value: op for op in functions}
        self._known: dict[tuple[str, bool], Reading] = {}

    def function(self, name: str, looping: bool) -> Reading:
        if (name, looping) not in self._known:
            self._known[name, looping] = self._region(self._functions[name].regions[0], looping)
        return self._known[name, looping]

    def _region(self, region: ir.Region, looping: bool) -> Reading:
        total = Reading()
        for op in operations(region):
            size = max(map(_bytes, op.results), default=0)
            own = Reading(largest=size, largest_select=size * (looping and op.name == "stablehlo.select"))
            total = total.then(own).then(self._inside(op, looping))
        return total

    def _inside(self, op: ir.Operation, looping: bool) -> Reading:
        if op.name == "func.call":
            return self.function(ir.FlatSymbolRefAttr(op.attributes["callee"]).value, looping)
        if op.name == "stablehlo.custom_call":
            return Reading(solves_in_turn=_solves_in_turn(op))
        if op.name == "stablehlo.while":
            test, body = (self._region(region, looping=True) for region in op.regions)
            trips = trip_count(op)
            one_pass = Reading(iterations=1).then(test).then(body)
            return Reading(open_loops=int(trips is None)).then(one_pass, 1 if trips is None else trips)
        parts = [self._region(region, looping) for region in op.regions]
        return Reading(switches=int(is_late_switch(op))).then(Reading(*map(max, zip(*parts, strict=True))))


def operations(region: ir.Region) -> Iterator[ir.Operation]:
    return (op.operation for block in region.blocks for op in block.operations)


def is_late_switch(op: ir.Operation) -> bool:
    """Whether it chooses a branch at run time."""
    if op.name not in ("stablehlo.case", "stablehlo.if") or len(op.regions) < 2:
        return False
    # JAX turns a platform's number into a branch's by a switch between constants, which XLA folds.
    names = {inner.name for region in op.regions for inner in operations(region)}
    return _constant(op.operands[0]) is None and bool(names - {"stablehlo.constant", "stablehlo.return"})


def _bytes(value: ir.Value) -> int:
    if not isinstance(value.type, ir.RankedTensorType):
        return 0
    element = str(value.type.element_type)
    bits = int(re.findall(r"\d+", element)[0]) * (1 + element.startswith("complex"))
    return math.prod(value.type.shape) * -(-bits // 8)


def _maker(value: ir.Value, name: str) -> ir.Operation | None:
    """The operation that made the value, if it is of that kind."""
    owner = value.owner
    return None if isinstance(owner, ir.Block) or owner.operation.name != f"stablehlo.{name}" else owner.operation


def _constant(value: ir.Value) -> int | None:
    if convert := _maker(value, "convert"):
        return _constant(convert.operands[0])
    constant = _maker(value, "constant")
    number = constant and re.match(r"dense<(-?\d+)>", str(constant.attributes["value"]))
    return int(number[1]) if number else None


def trip_count(loop: ir.Operation) -> int | None:
    """Known for a counter that goes up by one from a constant to a constant."""
    (*_, verdict), (*_, carried) = map(operations, loop.regions)
    given, taken = (list(region.blocks[0].arguments) for region in loop.regions)
    test = _maker(verdict.operands[0], "compare")
    if test is None or "LT" not in str(test.attributes["comparison_direction"]) or test.operands[0] not in given:
        return None
    counter, limit = given.index(test.operands[0]), test.operands[1]
    if limit in given and carried.operands[place := given.index(limit)] == taken[place]:
        limit = loop.operands[place]
    step = _maker(carried.operands[counter], "add")
    if step is None or step.operands[0] != taken[counter] or _constant(step.operands[1]) != 1:
        return None
    first, last = _constant(loop.operands[counter]), _constant(limit)
    return None if first is None or last is None else max(last - first, 0)


def _solves_in_turn(call: ir.Operation) -> int:
    solver = re.fullmatch(r"cusolver_(\w+)_ffi", ir.StringAttr(call.attributes["call_target_name"]).value)
    if solver is None:
        return 0
    *batch, rows, columns = call.operands[0].type.shape
    count = math.prod(batch)
    limit = 128 * count if solver[1] == "geqrf" else _BATCHED_UP_TO.get(solver[1], math.inf)
    return count if count > 1 and max(rows, columns) > limit else 0
