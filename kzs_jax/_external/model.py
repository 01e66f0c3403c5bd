"""A model that JAX cannot trace, as a `forward`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.checks import require_positive
from .batches import runner_for
from .callback import call_outside
from .host import Host


class ExternalModel(eqx.Module):
    """A NumPy function or a simulator call as a problem's `forward`.

    An exception, a time-out or a dead worker is a failed run: it is rejected and counted, and the first
    one's traceback is shown.

    Args:
        fn: The prior's tree, with NumPy arrays for leaves, to predictions. The same parameters must give
            the same predictions.
        output_shape: The shape of the predictions.
        executor: Any `concurrent.futures` executor or a Dask client, to run each batch on. By default the
            runs are made one by one, in this process.
        timeout: The most seconds that one run may take. In this process, one that is in compiled code cannot be ended.
        batched: Whether `fn` takes a whole batch, each leaf (batch, ...), and returns (batch, *output_shape), with
            NaN in the row of a run that fails. `executor` and `timeout` then apply to the call as a whole.
    """

    _host: Host = eqx.field(static=True)

    def __init__(
        self,
        fn: Callable[[PyTree], Any],
        output_shape: int | tuple[int, ...],
        executor: Any = None,
        *,
        timeout: float | None = None,
        batched: bool = False,
    ):
        if not callable(fn):
            raise TypeError(f"fn must be a function from parameters to predictions, not {fn!r:.60}.")
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor()
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise TypeError(f"executor must be an executor such as ProcessPoolExecutor(8), not {executor!r:.60}.")
        if timeout is not None:
            require_positive(timeout, "timeout")
        shape = tuple(int(size) for size in np.atleast_1d(output_shape))
        self._host = Host(runner_for(fn, executor, timeout), shape, bool(batched))

    @property
    def first_failure(self) -> str | None:
        """The traceback of the first run that failed in the latest call, such as `sample`."""
        return self._host.first_failure

    def __call__(self, parameters: PyTree) -> Float[Array, "..."]:
        return call_outside(self._host, parameters)
