"""Running a stochastic simulator and its summaries: compiled as far as JAX can trace them, and the rest on the host."""

import functools
import numbers
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt32

from .._base.arrays import host_array, numpy_for, on_host
from .._base.compiling import optimised
from .._base.keys import key_of
from .._base.reading import float_type, read
from .._base.tracing import Traced
from .._base.trees import UNNAMED, named_leaves, scalar_labels
from .._external import ExternalModel
from .._geometry.mixture_em import Rows
from .._methods.abc.particles import Offsets
from .._problem.model.posterior import Posterior, floats
from .._problem.plain_fields import plain_fields
from .._problem.priors.parameters import parameter_arrays
from .._results.batches import most_rows

Simulator = Callable[[Any, PyTree], PyTree]
Summaries = Callable[[PyTree], PyTree]
# If so many runs on the host all fail at the start, and some raise, the code is at fault and not the parameters.
_FIRST_RUNS = 64


def _is_numbers(node: Any) -> bool:
    return isinstance(node, list | tuple) and all(
        isinstance(item, numbers.Real) or getattr(item, "shape", None) == () or _is_numbers(item) for item in node
    )


def _with_arrays(tree: PyTree) -> PyTree:
    """An array in place of each list of numbers."""
    return jax.tree.map(lambda x: numpy_for(x).asarray(x) if _is_numbers(x) else x, tree, is_leaf=_is_numbers)


def _summarised(summaries: Summaries | None, output: PyTree) -> dict[str, Any]:
    output = _with_arrays(output) if isinstance(output, list | dict) else output
    found = named_leaves(_with_arrays(output if summaries is None else summaries(output)))
    return {
        name: read(leaf, "Each summary" if summaries else "With no summaries, the data") for name, leaf in found.items()
    }


def _shapes(summaries: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {"summary" if name == UNNAMED else name: leaf.squeeze().shape for name, leaf in summaries.items()}


def _vector(summaries: Summaries | None, shapes: dict[str, tuple[int, ...]], output: PyTree) -> Any:
    if output is None or (isinstance(output, float) and np.isnan(output)):
        return np.nan
    if _shapes(found := _summarised(summaries, output)) != shapes:
        raise ValueError(
            f"A simulation's summaries have the shapes {_shapes(found)}, and the data's {shapes}. Let the simulator "
            "return what is shaped like the data, or give summaries that make both alike."
        )
    return numpy_for(found).concatenate([leaf.ravel() for leaf in found.values()])


def _simulated(simulator: Simulator, vector: Callable[[PyTree], Any], arguments: tuple[Any, PyTree]) -> Any:
    return vector(simulator(*arguments))


@optimised
def _mapped(function: Traced, words: UInt32[Array, "runs 2"], positions: Float[Array, "runs k"]) -> PyTree:
    return jax.vmap(function)(key_of(words), positions)


class Simulations:
    """Attributes:
    names: Of the summaries that the data have a value for.
    width: The runs in a batch.
    """

    def __init__(
        self,
        posterior: Posterior,
        simulator: Simulator,
        data: PyTree,
        summaries: Summaries | None,
        width: int,
        executor: Any,
        timeout: float | None,
    ):
        observed = _summarised(summaries, data)
        values = np.concatenate([np.zeros(0), *(leaf.ravel() for leaf in observed.values())])
        names = [label for name, shape in _shapes(observed).items() for label in scalar_labels(name, shape)]
        self._is_present = ~np.isnan(values) | (summaries is not None)
        self._observed, self.names = values[self._is_present], np.array(names)[self._is_present].tolist()
        if not self.names or not np.isfinite(self._observed).all():
            found = (
                f"{self.names[np.isfinite(self._observed).argmin()]} is not finite" if self.names else "there are none"
            )
            raise ValueError(
                f"The data need finite summaries, but {found}. Allow for missing data, as np.nanmean does."
            )
        vector, plain = functools.partial(_vector, summaries, _shapes(observed)), plain_fields(posterior.problem)

        def output(problem: Any, key: Any, position: Array) -> PyTree:
            return simulator(key, problem.from_normal(position))

        def arguments(problem: Any, key: Any, position: Array) -> PyTree:
            return jax.random.key_data(key), parameter_arrays(problem, position)

        self._restored: Callable[[PyTree], PyTree] = lambda row: row
        may_trace, rest = executor is None and timeout is None, None
        traced = _traced(posterior, lambda *given: vector(output(*given))) if may_trace else None
        if traced is None and may_trace and (traced := _traced(posterior, output)):
            rest = vector
        if traced is None:
            traced = posterior.trace(arguments, *_examples(posterior))
            rest = functools.partial(_simulated, simulator, vector)
            self._restored = lambda row: (row[0], plain.restored(row[1]))
        self._traced, self.width, self._has_run = traced, min(width, most_rows(traced)), False
        self._host = None if rest is None else ExternalModel(rest, len(values), executor, timeout=timeout)._host

    def __call__(self, positions: Rows, random: np.random.Generator) -> Offsets:
        """For one batch, with NaN where a run fails."""
        words = host_array(random.integers(2**32, size=(len(positions), 2)), np.uint32)
        outputs = on_host(_mapped(self._traced, words, host_array(positions, float_type())))
        values = np.asarray(self._on_host(outputs, len(positions)) if self._host else outputs, float)
        offsets = values[:, self._is_present] - self._observed
        # A mean of counts in float32 must still tie with the data's.
        return np.where(np.abs(offsets) <= 4 * np.finfo(float_type()).eps * np.abs(self._observed), 0, offsets)

    def _on_host(self, outputs: PyTree, count: int) -> Float[np.ndarray, "runs values"]:
        assert self._host is not None
        leaves, structure = jax.tree.flatten(outputs)
        leaves = [leaf.astype(float if leaf.dtype.kind == "f" else leaf.dtype) for leaf in leaves]
        rows = [self._restored(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
        tried, self._has_run = _FIRST_RUNS * (not self._has_run), True
        first = self._host.predict(rows[:tried], threading.Event())
        if tried and self._host.first_failure and np.isnan(first).all():
            raise ValueError(
                f"The first {len(first)} simulations all failed. Correct this:\n{self._host.first_failure}"
            )
        return np.concatenate([first, self._host.predict(rows[tried:], threading.Event())])


def _examples(posterior: Posterior) -> tuple[Any, Any]:
    return jax.eval_shape(key_of, np.zeros(2, np.uint32)), floats(posterior.size)


def _traced(posterior: Posterior, function: Callable[..., PyTree]) -> Traced | None:
    """None too if it ignores its key, since a trace would freeze whatever random numbers it draws instead."""
    try:
        traced = posterior.trace(function, *_examples(posterior))
    except Exception:  # NumPy, SciPy and Python's `if` each refuse a tracer in their own way.
        return None
    key = traced.jaxpr.invars[-2]
    return traced if any(given is key for step in traced.jaxpr.eqns for given in step.invars) else None
