"""What an outside model does and remembers outside the compiled loop."""

import math
import threading
import warnings

import numpy as np
from jaxtyping import Float, PyTree

from .batches import LocalRunner, RemoteRunner
from .outcomes import Failure, Outcome


class Host:
    def __init__(self, runner: LocalRunner | RemoteRunner, shape: tuple[int, ...]):
        self.runner, self.shape = runner, shape
        self.first_failure: str | None = None

    def forget(self) -> None:
        """The user may have corrected the model since the last call."""
        self.first_failure = None

    def predict(self, batch: list[PyTree], stopped: threading.Event) -> Float[np.ndarray, "batch ..."]:
        """NaN for each run that fails, and for all of them once `stopped` is set."""
        predictions = np.full((len(batch), *self.shape), np.nan)
        outcomes = self.runner(batch, stopped)
        if stopped.is_set():
            return predictions
        for row, outcome in enumerate(map(self._checked, outcomes)):
            if isinstance(outcome, Failure):
                self._report(outcome)
            else:
                predictions[row] = outcome
        return predictions

    def _checked(self, outcome: Outcome) -> Outcome:
        if isinstance(outcome, Failure) or outcome.shape == self.shape:
            return outcome
        # A lone NaN, or None, is how many wrappers say that the simulator failed.
        if outcome.size == 1 and (math.prod(self.shape) == 1 or not np.isfinite(outcome).all()):
            return np.full(self.shape, outcome.item())
        return Failure(
            f"The model returned shape {outcome.shape}, but output_shape is {self.shape}. Unless this run merely "
            "ended early, every run will fail: stop, and make the two match."
        )

    def _report(self, failure: Failure) -> None:
        if self.first_failure is None:
            self.first_failure = failure.report
            warnings.warn(
                "A model run failed. It is rejected and counted in result.failures, as later ones will be "
                f"without a message.\n{failure.report}",
                stacklevel=1,
            )
