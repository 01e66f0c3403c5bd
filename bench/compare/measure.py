"""One row: a sampler on a problem, under the clock."""

import contextlib
import gc
import importlib
import os
import threading
from collections.abc import Callable, Iterator

from . import machine, references
from .catalogue import SAMPLERS, Row
from .clock import Clock
from .folder import Folder
from .posterior import Posterior
from .verdict import judge

_WATCH_SECONDS = 0.1
# A last block may end a little late. Its seconds are counted in full, so that gains nothing.
_OVERRUN_FACTOR, _OVERRUN_SECONDS = 1.5, 10


def run_row(problem_name: str, sampler: str, seed: int, cap: float, jobs: int | None, folder: Folder) -> None:
    entry = SAMPLERS[sampler]
    sample = getattr(importlib.import_module(f"{__package__}.samplers.{entry.module}"), entry.function)
    problem, reference, origin, quantities = references.load(problem_name)
    posterior = Posterior(problem_name, problem, seed)
    # The sampler fills in its settings as it starts, so that a row that is cut short still has them.
    settings: Row = {}
    row = {"problem": problem_name, "sampler": sampler, "seed": seed, "k": problem.size, "cap_seconds": cap}
    context = {"settings": settings, "reference": origin, "environment": machine.describe(jobs)}
    # The imports leave a full collection due, which would add a tenth of a second to whichever row it fell in.
    gc.collect()
    clock = Clock(cap)

    def spent(child_peak: float = 0) -> Row:
        return {"seconds": clock.seconds, "compile_seconds": clock.compile_seconds} | machine.peak_memory(child_peak)

    try:
        with clock.listening(), _watchdog(clock, lambda outcome: folder.write(row | outcome | spent() | context)):
            run = sample(posterior, clock, settings)
            cost = spent(run.child_peak)
    except MemoryError as error:
        folder.write(row | {"status": "skipped", "reason": f"out of memory: {error}"} | context)
        return
    folder.write(row | judge(run, reference, entry.role != "inexact", quantities) | cost | context)


@contextlib.contextmanager
def _watchdog(clock: Clock, record: Callable[[Row], None]) -> Iterator[None]:
    """End the process when time is up, since a compiled loop cannot be interrupted."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_WATCH_SECONDS):
            if clock.left < 0 and not clock.warmed_up:
                record({"status": "warm-up unfinished"})
                os._exit(0)
            if clock.seconds > _OVERRUN_FACTOR * clock.cap + _OVERRUN_SECONDS:
                record({"status": "failed", "reason": "ran far past the cap"})
                os._exit(0)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
