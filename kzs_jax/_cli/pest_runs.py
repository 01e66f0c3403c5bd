"""The runs of a control file's model that the command makes itself, or looks at. They share the sampler's cap."""

import hashlib
import math
import sys
import threading
import time
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .._base.files import atomically
from .._external.outcomes import Failure, Outcome
from .._external.pools import workers_of
from .._pest import conflicts
from .._pest.ensemble import REALISATIONS
from .._pest.model import host_of
from .._pest.problem import Reading
from . import estimates

FILE = "runs.npz"
Points = Float[np.ndarray, "runs k"]
# The base run and the best fit's; and the most that a resumed run spends to see that its model is the same.
_SINGLE_RUNS, _CHECKING_RUNS = 2, 3
_ENSEMBLE_SHARE, _LEAST_CAP = 0.2, 10
_SECONDS_BETWEEN_SAVES = 10
_MOST_NAMED = 10


def sampler_cap(cap: int, spent: int = 0) -> int:
    """What is left for the sampler of a `cap` on all runs, of which the command has `spent` some."""
    left = cap - spent - _SINGLE_RUNS - min(REALISATIONS, int(_ENSEMBLE_SHARE * cap))
    if cap < _LEAST_CAP or left < 1:
        raise ValueError(
            f"--max-evaluations {cap:,} is too few: it counts every run so far, and the report's. Raise it."
        )
    return left


def conflict_lines(found: dict[str, float], with_what: str) -> list[str]:
    if not found:
        return []
    named = [f"  {name} {distance:+.1f}" for name, distance in list(found.items())[:_MOST_NAMED]]
    more = [f"  and {len(found) - _MOST_NAMED:,} more"] * (len(found) > _MOST_NAMED)
    return [f"CONFLICT with {with_what}, as measured less expected, in sds:", *named, *more]


class Runs:
    """They are kept in the run's folder, so that none is made twice.

    Attributes:
        cap: On all the model's runs, since the run began.
        spent: The runs that the result does not count.
        reused: How many outputs the last call of `outputs` took from the file.
    """

    def __init__(self, folder: Path, reading: Reading, cap: int | None):
        self._path, self._reading, self._host = folder / FILE, reading, host_of(reading.problem.forward)
        self.cap, self.spent, self.reused = cap or math.inf, 0, 0
        self._from_prior = np.zeros((0, len(reading.data)))
        self._kept: dict[str, np.ndarray] = {}
        self._names = _digest("\n".join(each.name for each in reading.data).encode())
        self._watched, self._lock = 0, threading.Lock()
        if self._path.exists():
            self._load()

    def _load(self) -> None:
        try:
            with np.load(self._path) as saved:
                self.cap, self.spent = float(saved["cap"]), int(saved["spent"])
                if saved["names"] == self._names:
                    self._from_prior = saved["from_prior"]
                    self._kept = dict(zip(saved["keys"].tolist(), saved["outputs"], strict=True))
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{self._path} is damaged ({error}). Delete it, and its runs are made again.") from error

    def _save(self) -> None:
        kept: dict[str, Any] = {"keys": np.array(list(self._kept), str), "outputs": np.array(list(self._kept.values()))}
        with atomically(self._path) as file:
            np.savez(file, cap=self.cap, spent=self.spent, names=self._names, from_prior=self._from_prior, **kept)

    def begin(self, is_infer: bool) -> None:
        """Say what it will cost, now and after the first batch; and then which data the prior does not reach."""
        size, workers = self._reading.problem.size, max(workers_of(self._host.runner.executor), 1)
        batches: list[np.ndarray] = []
        if is_infer:
            print(estimates.estimate(size, workers, self.cap), flush=True)

        def watch(outcomes: Sequence[Outcome], seconds: float) -> None:
            if not (sound := [each for each in outcomes if not isinstance(each, Failure)]) and not batches:
                return
            batches.append(np.reshape(sound, (len(sound), len(self._reading.data))))
            self._from_prior, lines = np.vstack(batches), []
            self._save()
            if is_infer and len(batches) == 1:
                estimate = estimates.estimate(size, workers, self.cap, seconds / math.ceil(len(outcomes) / workers))
                lines.append(f"The first {len(outcomes):,} runs took {estimates.duration(seconds)}. {estimate}")
            # The chains' first points are prior draws, and so is the batch that `infer` makes next.
            if len(batches) == 1 + is_infer:
                self._host.runner.watcher = None
                lines += self.prior_conflict_lines()
            for line in lines:
                tqdm.write(line)
            sys.stdout.flush()

        self._host.runner.watcher = watch

    def carry_on(self, cap: int | None, has_new_goal: bool) -> int | None:
        """Gives the sampler's part of a new cap. `settle` must follow."""
        left = None if cap is None else sampler_cap(cap, self.spent + _CHECKING_RUNS)
        self.cap = cap or math.inf if has_new_goal else self.cap
        self._save()

        def count(outcomes: Sequence[Outcome], _: float) -> None:
            self._watched += len(outcomes)

        self._host.runner.watcher = count
        return left

    def settle(self, counted: int) -> None:
        """The result has `counted` this many more runs since `carry_on`."""
        self.spent += max(self._watched - counted, 0)
        self._host.runner.watcher, self._watched = None, 0
        self._save()

    def prior_conflicts(self) -> dict[str, float]:
        return conflicts.with_the_prior(self._reading.data, self._from_prior)

    def prior_conflict_lines(self) -> list[str]:
        lines = conflict_lines(self.prior_conflicts(), f"the prior, by {len(self._from_prior):,} runs from it")
        return lines + ["Check those data and their units, widen the prior, or set their weights to 0."] * bool(lines)

    def outputs(self, points: Points, room: float) -> Float[np.ndarray, "some data"]:
        """Of as many of the first `points` as take no more than `room` new runs. NaN where a run fails."""
        self._host.runner.watcher = None
        keys: list[str] = []
        missing: dict[str, np.ndarray] = {}
        for point in points:
            if (key := _digest(point.tobytes())) not in self._kept and key not in missing:
                if len(missing) >= room:
                    break
                missing[key] = point
            keys.append(key)
        self.reused = len(set(keys)) - len(missing)
        if missing:
            self._run(missing)
        return np.reshape([self._kept[key] for key in keys], (len(keys), len(self._reading.data)))

    def _run(self, points: dict[str, np.ndarray]) -> None:
        keys, stopped, spent, saved = list(points), threading.Event(), self.spent, time.monotonic()

        def keep(row: int, outputs: np.ndarray) -> None:
            nonlocal saved
            with self._lock:
                self._kept[keys[row]], self.spent = outputs, self.spent + 1
                if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                    self._save()
                    saved = time.monotonic()

        try:
            self._kept |= zip(keys, self._host.predict(list(points.values()), stopped, keep), strict=True)
            self.spent = spent + len(keys)
        finally:
            stopped.set()
            with self._lock:
                self._save()

    def close(self) -> None:
        self._host.runner.watcher = None
        if (executor := self._host.runner.executor) is not None:
            executor.shutdown(wait=False)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
