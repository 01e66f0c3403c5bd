"""A record of finished runs, so that a restart does not pay for them again."""

import contextlib
import contextvars
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base.tally import Tally, current_tally
from .pools import workers_of

# A model's number, or its complement for the model's derivative, and the bytes of a run's parameters.
_Key = tuple[int, bytes]
# A model that runs on a tenth of the prior fails this often in a row about once in a thousand times.
_MOST_FIRST_FAILURES = 64


class Journal:
    """The runs of outside models during one call, such as `sample`.

    Args:
        restored: An earlier journal's `arrays()`. Each of its runs is served once, in place of running the model.
        after_batch: Called after each recorded batch, on the thread that ran it, and never twice at a time.
    """

    def __init__(self, restored: dict[str, np.ndarray] | None = None, after_batch: Callable[[], None] | None = None):
        self.after_batch = after_batch
        self.after_run: Callable[[], None] | None = None
        self.tally = Tally()
        self.stopped = threading.Event()
        self.models: list[Any] = []
        self._has_run = self._is_late = False
        self._recent: list[tuple[_Key, np.ndarray]] = []
        self._unserved: dict[_Key, list[np.ndarray]] = defaultdict(list)
        # Under a mesh, each device's batch comes on its own thread.
        self._lock = threading.RLock()
        for key, predictions in _entries(restored or {}):
            self._unserved[key].append(predictions)

    @property
    def in_use(self) -> bool:
        return bool(self.models)

    @property
    def workers(self) -> int:
        """How many runs the models' executors can make at once."""
        return max((workers_of(model.host.runner.executor) for model in self.models), default=1)

    @property
    def is_batched(self) -> bool:
        return any(model.host.batched for model in self.models)

    @property
    def first_failure(self) -> str | None:
        """The report of a failed run, even if its model is hidden in another function."""
        return next(filter(None, (model.host.first_failure for model in self.models)), None)

    def is_hopeless(self, failures: int) -> bool:
        """Whether to give up, when that many prior draws have all failed. An outside model's runs are dear."""
        return any(failures >= _MOST_FIRST_FAILURES or model.host.cannot_run for model in self.models)

    def arrays(self) -> dict[str, np.ndarray]:
        """The runs since the last `clear`, and the restored ones that are still to be served."""
        columns = defaultdict(list)
        with self._lock:
            unserved = [(key, predictions) for key, runs in self._unserved.items() for predictions in runs]
            for (number, parameters), predictions in self._recent + unserved:
                columns[f"parameters_{number}"].append(np.frombuffer(parameters))
                columns[f"predictions_{number}"].append(predictions)
        # The first axis counts model runs, which derivatives are not.
        return {name: np.stack(rows)[None] if "-" in name else np.stack(rows) for name, rows in columns.items()}

    def stop_for_time(self) -> None:
        """Unlike Ctrl-C, this does not reach the model, so the runs that still end well can be trusted."""
        self._is_late = True
        self.stopped.set()

    def _trusts(self, predictions: np.ndarray) -> bool:
        return not self.stopped.is_set() or (self._is_late and bool(np.isfinite(predictions).any()))

    def clear(self) -> None:
        """Forget what was recorded or served so far."""
        with self._lock:
            self._recent = []

    def enrol(self, model: Any, renumber: bool = False) -> None:
        """Give `model` the next number. `renumber` lets a later, fuller listing set the order, until a batch runs."""
        with self._lock:
            if renumber and model in self.models and not self._has_run:
                self.models.remove(model)
            if model not in self.models:
                self.models.append(model)
            self.tally.is_outside = True
            self.tally.has_adjoint |= model.host.derivative is not None

    def count_passes(self, made: int, spared: int) -> None:
        with self._lock:
            self.tally.passes += made
            self.tally.spared_passes += spared

    def predict(self, owner: Any, batch: np.ndarray, derivative: Any = None) -> np.ndarray:
        """For each row of `batch`: from the restored record if it has them, or else from a model or its derivative."""
        model = derivative or owner
        predictions = np.full((len(batch), *model.shape), np.nan)
        if self.stopped.is_set():
            return predictions
        with self._lock:
            self._has_run, number, missing = True, self.models.index(owner), []
            keys = [(~number if derivative else number, parameters.tobytes()) for parameters in batch]
            for row, key in enumerate(keys):
                if runs := self._unserved.get(key):
                    predictions[row] = runs[0]
                    self._recent.append((key, runs.pop(0)))
                else:
                    missing.append(row)
        step = self.tally.widest or len(batch) or 1
        for start in range(0, len(missing), step):
            rows = missing[start : start + step]
            predictions[rows] = self._run(model, batch[rows], [keys[row] for row in rows])
        return predictions

    def _run(self, model: Any, batch: np.ndarray, keys: list[_Key]) -> np.ndarray:
        """A wide batch can take hours, so each run is recorded as it ends."""
        kept = set()

        def keep(row: int, predictions: np.ndarray) -> None:
            with self._lock:
                if self._trusts(predictions):
                    kept.add(row)
                    self._recent.append((keys[row], predictions))
                    if self.after_run is not None:
                        self.after_run()

        if self.stopped.is_set():
            return np.full((len(batch), *model.shape), np.nan)
        try:
            predictions = model.predict(batch, self.stopped, keep)
        except KeyboardInterrupt:
            # Through a callback it would come out as another error.
            if self.stopped.is_set() or self.after_batch is None:
                raise
            self.stopped.set()
            return np.full((len(batch), *model.shape), np.nan)
        with self._lock:
            # Ctrl-C also reaches the workers, so this batch's failures may be false.
            rows = [row for row in range(len(keys)) if row not in kept and self._trusts(predictions[row])]
            self._recent += [(keys[row], predictions[row].copy()) for row in rows]
            if not self.stopped.is_set() and self.after_batch is not None:
                self.after_batch()
        return predictions


def _entries(arrays: dict[str, np.ndarray]) -> Iterator[tuple[_Key, np.ndarray]]:
    for name in arrays:
        kind, _, number = name.partition("_")
        if kind == "parameters":
            columns = (arrays[f"{part}_{number}"] for part in ("parameters", "predictions"))
            for parameters, predictions in zip(*(rows[0] if "-" in name else rows for rows in columns), strict=True):
                yield (int(number), parameters.astype(float).tobytes()), predictions


current_journal: contextvars.ContextVar[Journal | None] = contextvars.ContextVar("journal", default=None)
_open_journals: list[Journal] = []


@contextlib.contextmanager
def recording(journal: Journal) -> Iterator[Journal]:
    """Until the block ends, `journal` records every outside model that this thread traces or calls."""
    token, tally_token = current_journal.set(journal), current_tally.set(journal.tally)
    _open_journals.append(journal)
    try:
        yield journal
    except BaseException:
        # A batch on another thread would otherwise go on waiting for its workers.
        journal.stopped.set()
        raise
    finally:
        _open_journals.remove(journal)
        current_journal.reset(token)
        current_tally.reset(tally_token)


def journal_of(model: Any) -> Journal | None:
    """Looked up at each batch, because compiled code outlives a journal and runs on threads of its own.

    If two calls use one model at once, a batch could be either's, so neither may record or stop it.
    """
    owners = {journal for journal in tuple(_open_journals) if model in journal.models}
    return owners.pop() if len(owners) == 1 else None
