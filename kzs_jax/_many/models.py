"""One program for many problems, with what differs between them as its argument.

If JAX can trace `make_problem`, that argument is a row of the inputs. Otherwise each problem is traced apart, and those
with the same operations form a group whose argument is the arrays in which they differ.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arrays import on_host, stacked, take
from .._base.jax_versions import enable_x64
from .._base.tracing import Moment, Traced
from .._external.numbered import numbered
from .._problem.model.posterior import Posterior, floats, own_units_at
from .._problem.model.rounding import inspection_at
from .._problem.model.target import point_at
from .._problem.problem import Problem, as_sampled, with_prepared_noise

MakeProblem = Callable[[PyTree], Problem]
_FUNCTIONS = (point_at, own_units_at, inspection_at)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A function of a data set's own arrays and a position.

    Attributes:
        slot: Under which `own` holds the arrays that replace the trace's, by number. None if it is a row of the inputs.
    """

    traced: Traced
    slot: int | None = dataclasses.field(default=None, metadata={"static": True})

    def __call__(self, own: PyTree, position: Float[Array, " k"]) -> Any:
        if self.slot is None:
            return self.traced(own, position)
        arrays = [own[self.slot].get(number, array) for number, array in enumerate(self.traced.arrays)]
        return dataclasses.replace(self.traced, arrays=arrays)(position)


class Group(NamedTuple):
    """Attributes:
    own: The arguments of some of its members, stacked.
    precise: Makes `point` in float64, to take the inputs unrounded. None where that cannot be done for all at once.
    """

    members: list[int]
    own: Callable[[list[int]], PyTree]
    point: Program
    own_units: Program
    inspection: Program
    precise: Callable[[], Program | None] | None = None


def traced_once(make_problem: MakeProblem, inputs: PyTree, members: list[int], k: int) -> Group | None:
    """None if `make_problem` needs to see the values."""

    def program(function: Callable[..., Any], moment: Moment) -> Program:
        def of_row(_: None, row: PyTree, position: Array) -> Any:
            return function(with_prepared_noise(as_sampled(make_problem(row))), position)

        # Its warnings were given when it was called on the values.
        with warnings.catch_warnings(action="ignore"):
            return Program(moment.trace(of_row, None, take(inputs, members[0]), floats(k)))

    @functools.cache
    def precise() -> Program | None:
        try:
            with enable_x64(True):
                return program(point_at, Moment())
        except Exception:  # A model may be written for float32 alone.
            return None

    try:
        moment = Moment()
        point, own_units, inspection = (program(function, moment) for function in _FUNCTIONS)
    except Exception:  # NumPy, pandas and Python's `if` each refuse a tracer in their own way.
        return None
    return Group(members, lambda some: take(inputs, np.array(some)), point, own_units, inspection, precise)


def traced_apart(problems: dict[int, Problem], fail: Callable[[int, Exception], None]) -> list[Group]:
    forwards = numbered({index: problem.forward for index, problem in problems.items()})
    firsts: dict[Any, list[Traced]] = {}
    differences: dict[Any, dict[int, list[dict[int, np.ndarray]]]] = {}
    for index, problem in problems.items():
        try:
            posterior = Posterior(eqx.tree_at(_forward, problem, forwards[index]) if index in forwards else problem)
            traces = [posterior.trace(function, floats(posterior.size)) for function in _FUNCTIONS]
        except Exception as error:
            fail(index, error)
            continue
        first = firsts.setdefault(operations := jax.tree.structure(traces), traces)
        differences.setdefault(operations, {})[index] = list(map(_differences, traces, first))
    return [_group(firsts[operations], own) for operations, own in differences.items()]


def _forward(problem: Problem) -> Any:
    return problem.forward


def _differences(traced: Traced, first: Traced) -> dict[int, np.ndarray]:
    pairs = enumerate(zip(on_host(traced.arrays), on_host(first.arrays), strict=True))
    return {number: np.asarray(own) for number, (own, other) in pairs if own.tobytes() != other.tobytes()}


def _group(first: list[Traced], differences: dict[int, list[dict[int, np.ndarray]]]) -> Group:
    shared = [
        {number: np.asarray(traced.arrays[number]) for each in differences.values() for number in each[slot]}
        for slot, traced in enumerate(first)
    ]

    def own(some: list[int]) -> PyTree:
        return stacked([[usual | new for usual, new in zip(shared, differences[i], strict=True)] for i in some])

    point, own_units, inspection = (Program(traced, slot) for slot, traced in enumerate(first))
    return Group(list(differences), own, point, own_units, inspection)
