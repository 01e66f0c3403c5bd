"""A model that JAX cannot trace, as a `forward`."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.checks import require_positive
from .batches import BatchRunner
from .worker import Failure, Outcome


class _Host:
    """What an `ExternalModel` does and remembers outside the compiled loop."""

    def __init__(self, runner: BatchRunner, shape: tuple[int, ...]):
        self.runner, self.shape = runner, shape
        self.first_failure: str | None = None
        self.has_worked = self.is_misshapen = False

    def predict(self, batch: list[PyTree]) -> Float[np.ndarray, "batch ..."]:
        predictions = np.full((len(batch), *self.shape), np.nan)
        # A model that has only ever had the wrong shape will not improve, and may be slow.
        if self.has_worked or not self.is_misshapen:
            for row, outcome in enumerate(map(self._checked, self.runner(batch))):
                if isinstance(outcome, Failure):
                    self._report(outcome)
                else:
                    predictions[row], self.has_worked = outcome, True
        return predictions

    def _checked(self, outcome: Outcome) -> Outcome:
        if isinstance(outcome, Failure) or outcome.shape == self.shape:
            return outcome
        # A lone NaN, or None, is how many wrappers say that the simulator failed.
        if outcome.size == 1 and (math.prod(self.shape) == 1 or not np.isfinite(outcome).all()):
            return np.full(self.shape, outcome.item())
        self.is_misshapen = True
        return Failure(
            f"The model returned shape {outcome.shape}, but output_shape is {self.shape}. Make the two match."
        )

    def _report(self, failure: Failure) -> None:
        if self.first_failure is None:
            self.first_failure = failure.report
            warnings.warn(
                "A model run failed. It is rejected and counted in result.failures, as later ones will be "
                f"without a message.\n{failure.report}",
                stacklevel=1,
            )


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
        timeout: The most seconds that one run may take.
    """

    _host: _Host = eqx.field(static=True)

    def __init__(
        self,
        fn: Callable[[PyTree], Any],
        output_shape: int | tuple[int, ...],
        executor: Any = None,
        *,
        timeout: float | None = None,
    ):
        if not callable(fn):
            raise TypeError(f"fn must be a function from parameters to predictions, not {fn!r:.60}.")
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor()
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise TypeError(f"executor must be an executor such as ProcessPoolExecutor(8), not {executor!r:.60}.")
        if timeout is not None:
            require_positive(timeout, "timeout")
        self._host = _Host(BatchRunner(fn, executor, timeout), tuple(int(size) for size in np.atleast_1d(output_shape)))

    @property
    def first_failure(self) -> str | None:
        """The traceback of the first run that failed."""
        return self._host.first_failure

    def __call__(self, parameters: PyTree) -> Float[Array, "..."]:
        arrays, rest = eqx.partition(parameters, eqx.is_array_like)
        leaves, structure = jax.tree.flatten(arrays)
        host, rank, dtype = self._host, jnp.ndim(leaves[0]), jnp.result_type(float)

        def on_host(*batched: Any) -> np.ndarray:
            values = [np.asarray(leaf) for leaf in batched]
            lead = values[0].shape[: values[0].ndim - rank]
            # Copies, because a model may write to its input.
            members = [[leaf[index].astype(float) for leaf in values] for index in np.ndindex(lead)]
            predictions = host.predict([eqx.combine(jax.tree.unflatten(structure, member), rest) for member in members])
            with np.errstate(over="ignore"):
                return predictions.reshape(*lead, *host.shape).astype(dtype)

        return jax.pure_callback(on_host, jax.ShapeDtypeStruct(host.shape, dtype), *leaves, vmap_method="broadcast_all")
