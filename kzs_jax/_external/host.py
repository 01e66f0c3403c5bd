"""What an outside model does and remembers outside the compiled loop."""

import math
import threading
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .adjoint import MISSHAPEN
from .batches import LocalRunner, RemoteRunner
from .outcomes import Failure, Outcome

# Told of each run that succeeds as soon as it has, by its place in the batch.
Keeper = Callable[[int, np.ndarray], None]
Runner = LocalRunner | RemoteRunner
_RUN_FAILED = (
    "A model run failed. It is rejected and counted among the result's failures, as later ones will be "
    "without a message."
)
_DERIVATIVE_FAILED = (
    "The model's derivative failed. Moves do without it wherever it does, which slows them but keeps them exact. "
    "Later failures give no message."
)
_RAISED_IN_BATCH = (
    "The batch is run again in halves, uncounted, to find the runs that raise. Return NaN rows for those instead."
)


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)


class Host:
    """Attributes:
    derivative: Runs the model's `Adjoint`, if it has one.
    misshapen: What was wrong with the form of a derivative, while none has had the right one.
    """

    def __init__(self, runner: Runner, shape: tuple[int, ...], batched: bool = False, derivative: Runner | None = None):
        self.runner, self.shape, self.batched, self.derivative = runner, shape, batched, derivative
        self.forget()

    def refresh(self) -> None:
        for runner in filter(None, (self.runner, self.derivative)):
            runner.refresh()

    def forget(self) -> None:
        """The user may have corrected the model since the last call."""
        self.first_failure: str | None = None
        self.misshapen: str | None = None
        self.has_differentiated = False
        self._kinds_of_run: set[bool] = set()
        self._reported: set[str] = set()

    @property
    def cannot_run(self) -> bool:
        """Whether every run so far has failed for a reason that other parameters would not mend."""
        return self._kinds_of_run == {True}

    def predict(
        self, batch: list[PyTree], stopped: threading.Event, keep: Keeper = lambda *_: None
    ) -> Float[np.ndarray, "batch ..."]:
        """NaN for each run that fails, and for all of them once `stopped` is set."""

        def ended(row: int, outcome: Outcome) -> None:
            if not isinstance(outcome := self._checked(outcome), Failure) and np.isfinite(outcome).any():
                keep(row, outcome)

        predictions = np.full((len(batch), *self.shape), np.nan)
        outcomes = self._together(batch, stopped) if self.batched and batch else self.runner(batch, stopped, ended)
        if stopped.is_set():
            return predictions
        for row, outcome in enumerate(map(self._checked, outcomes)):
            self._kinds_of_run.add(isinstance(outcome, Failure) and outcome.is_of_set_up)
            if isinstance(outcome, Failure):
                self._report(outcome)
            else:
                predictions[row] = outcome
        return predictions

    def _together(self, batch: list[PyTree], stopped: threading.Event) -> list[Outcome]:
        """One call for all. If it raises, each half gets a call, so that only the guilty runs fail."""
        stacked = jax.tree.map(lambda *rows: np.stack(rows) if _is_number(rows[0]) else rows[0], *batch)
        (outcome,), count = self.runner([stacked], stopped, lambda *_: None), len(batch)
        if not isinstance(outcome, Failure):
            if outcome.shape == (count, *self.shape) or (outcome.shape == (count,) and math.prod(self.shape) == 1):
                return list(outcome)
            outcome = Failure(
                f"With batched=True the model must return shape {(count, *self.shape)} for {count} runs, "
                f"but it returned {outcome.shape}. Put the runs along the first axis."
            )
        elif count > 1 and outcome.report.startswith("Traceback") and not stopped.is_set():
            self._report(Failure(f"{outcome.report}{_RAISED_IN_BATCH}"))
            return self._together(batch[: count // 2], stopped) + self._together(batch[count // 2 :], stopped)
        return [outcome] * count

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
        self.warn_once(_RUN_FAILED, failure)

    def warn_once(self, message: str, failure: Failure) -> None:
        if message not in self._reported:
            self._reported.add(message)
            self.first_failure = self.first_failure or failure.report
            warnings.warn(f"{message}\n{failure.report}", stacklevel=1)


class DerivativeHost(Host):
    """For one batch. The model's own host remembers what came of it."""

    def __init__(self, owner: Host, shape: tuple[int, ...]):
        assert owner.derivative is not None
        super().__init__(owner.derivative, shape, owner.batched)
        self._owner = owner

    def _checked(self, outcome: Outcome) -> Outcome:
        if not isinstance(outcome, Failure) and np.isfinite(outcome).any():
            self._owner.has_differentiated, self._owner.misshapen = True, None
        return outcome

    def _report(self, failure: Failure) -> None:
        if failure.report.startswith(MISSHAPEN) and not self._owner.has_differentiated:
            self._owner.misshapen = failure.report
        else:
            self._owner.warn_once(_DERIVATIVE_FAILED, failure)
