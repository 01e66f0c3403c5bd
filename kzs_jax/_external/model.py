"""A model that JAX cannot trace, as a `forward`."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._base.checks import require_positive
from .._base.variables import split
from .adjoint import Adjoint
from .batches import runner_for
from .callback import call_outside, flattened
from .differentiable import with_jacobian, with_vjp
from .flattening import Flattening, read_shapes
from .host import Host


class ExternalModel(eqx.Module):
    """A NumPy function or a simulator call as a problem's `forward`.

    An exception, a time-out or a dead worker is a failed run: it is rejected and counted, and the first
    one's traceback is shown.

    Args:
        fn: The prior's tree, with NumPy arrays for leaves, to predictions. The same parameters must give
            the same predictions.
        output_shape: The shape of the predictions; or a tree of shapes, such as `{"head": (30, 2), "flow": 12}`,
            if `fn` returns that tree.
        executor: Any `concurrent.futures` executor or a Dask client, to run each batch on. By default the
            runs are made one by one, in this process.
        timeout: The most seconds that one run may take. In this process, one that is in compiled code cannot be ended.
        batched: Whether `fn` takes a whole batch, each leaf (batch, ...), and returns (batch, *output_shape), with
            NaN in the row of a run that fails. `executor` and `timeout` then apply to the call as a whole.
        vjp: The adjoint, which makes the model differentiable. `vjp(x, v)` gets parameters and weights shaped like the
            predictions, and returns vᵀJ in the parameters' tree. `executor`, `timeout` and `batched` apply to it too.
        jacobian: In place of `vjp`. `jacobian(x)` returns what `jax.jacobian(fn)(x)` would: the parameters' tree, with
            each leaf (*output_shape, *its own shape).

    Example:
        ```python
        from concurrent.futures import ThreadPoolExecutor

        import numpy as np

        import kzs_jax as kzs


        def simulator(p):
            return p["slope"] * np.arange(3.0)


        with ThreadPoolExecutor(4) as pool:
            model = kzs.ExternalModel(simulator, output_shape=3, executor=pool, timeout=60)
            print(model({"slope": 2.0}))  # [0. 2. 4.]
        ```
    """

    _host: Host = eqx.field(static=True)
    _structure: Any = eqx.field(static=True, repr=False)
    _shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True, repr=False)
    _call: Callable[..., Array] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        fn: Callable[[PyTree], Any],
        output_shape: PyTree,
        executor: Any = None,
        *,
        timeout: float | None = None,
        batched: bool = False,
        vjp: Callable[[PyTree, PyTree], PyTree] | None = None,
        jacobian: Callable[[PyTree], PyTree] | None = None,
    ):
        if not callable(fn):
            raise TypeError(f"fn must be a function from parameters to predictions, not {fn!r:.60}.")
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor()
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise TypeError(f"executor must be an executor such as ProcessPoolExecutor(8), not {executor!r:.60}.")
        if timeout is not None:
            require_positive(timeout, "timeout")
        self._structure, shapes = read_shapes(output_shape)
        self._shapes, self._call, derivative = tuple(shapes.values()), call_outside, None
        if vjp is not None and jacobian is not None:
            raise ValueError("Give vjp or jacobian, not both. A Jacobian serves if it costs only a few model runs.")
        for name, function, call in (("vjp", vjp, with_vjp), ("jacobian", jacobian, with_jacobian)):
            if function is not None:
                if not callable(function):
                    raise TypeError(f"{name} must be a function, not {function!r:.60}.")
                adjoint = Adjoint(function, name, self._structure, shapes, bool(batched))
                self._call, derivative = call, runner_for(adjoint, executor, timeout)
        if (shape := shapes.get(())) is None:
            fn, shape = Flattening(fn, shapes, bool(batched)), (sum(map(math.prod, self._shapes)),)
        self._host = Host(runner_for(fn, executor, timeout), shape, bool(batched), derivative)

    @property
    def first_failure(self) -> str | None:
        """The traceback of the first run or derivative that failed in the latest call, such as `sample`."""
        return self._host.first_failure

    def __call__(self, parameters: PyTree) -> PyTree:
        flat = self._call(*flattened(self._host, parameters)).ravel()
        return jax.tree.unflatten(self._structure, split(flat, self._shapes))
