"""Each row in a process of its own. This side never imports JAX, so it holds no accelerator."""

import contextlib
import math
import os
import queue
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from . import pydream_environment
from .catalogue import ROOT, SAMPLERS, reason_to_skip
from .folder import Folder
from .report import seconds

# A worker enforces the cap itself. This is for one that hangs, and leaves time to compile.
_SPARE_SECONDS = 3600
# A peer that is within this factor of the quickest on the first seed may be the quickest in the median.
_CLOSE = 1.5
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class Launcher:
    def __init__(self, folder: Folder, cap: float, jobs: int | None, behind: float | None):
        self.folder, self.cap, self.jobs, self.behind = folder, cap, jobs, behind
        self._stopping = threading.Event()
        self._free_cores: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        for core in [None] if jobs is None else sorted(os.sched_getaffinity(0))[:jobs]:
            self._free_cores.put(core)

    def run(self, pairs: list[tuple[str, str]], seeds: int) -> None:
        first = [(*pair, 0) for pair in pairs if not self.folder.has(*pair, 0)]
        if any(sampler == "pydream" and not reason_to_skip(problem, sampler) for problem, sampler in pairs):
            pydream_environment.build()
        with ThreadPoolExecutor(self.jobs or 1) as pool:
            try:
                list(pool.map(self._reference, {problem for problem, _ in pairs} & {"hmodel", "aquifer"}))
                list(pool.map(lambda row: self._row(*row), first))
                later = [(*pair, seed) for pair in pairs if self.earns_more_seeds(*pair) for seed in range(1, seeds)]
                list(pool.map(lambda row: self._row(*row), [row for row in later if not self.folder.has(*row)]))
            finally:
                self._stopping.set()

    def _reference(self, problem: str) -> None:
        print(f"{problem}: finding the reference posterior, or making it once", flush=True)
        if failure := self._work(problem, "reference", 0, self.cap):
            print(f"{problem}, reference: {failure}", flush=True)

    def _quickest(self, problem: str, compiling: bool) -> float:
        """Of the peers that are right on the first seed."""
        peers = (self.folder.read(problem, name, 0) for name, entry in SAMPLERS.items() if entry.role == "peer")
        return min((seconds(row, compiling) for row in peers if row and row["status"] == "right"), default=math.inf)

    def cap_for(self, problem: str, sampler: str, seed: int) -> float:
        """A peer that is slower than another, compiling and all, cannot change either ratio."""
        if self.behind is None or seed or SAMPLERS[sampler].role != "peer":
            return self.cap
        return min(self.cap, self.behind * self._quickest(problem, True))

    def earns_more_seeds(self, problem: str, sampler: str) -> bool:
        if self.behind is None or SAMPLERS[sampler].role == "ours":
            return True
        if (row := self.folder.read(problem, sampler, 0)) is None or row["status"] not in ("right", "wrong"):
            return False
        return any(seconds(row, how) <= _CLOSE * self._quickest(problem, how) for how in (False, True))

    def _row(self, problem: str, sampler: str, seed: int) -> None:
        cap = self.cap_for(problem, sampler, seed)
        row = {"problem": problem, "sampler": sampler, "seed": seed, "cap_seconds": cap}
        if reason := reason_to_skip(problem, sampler):
            self.folder.write(row | {"status": "skipped", "reason": reason})
        elif failure := self._work(problem, sampler, seed, cap):
            if self._stopping.is_set():
                return
            self.folder.write(row | {"status": "failed", "reason": failure})
        print(f"{problem}, {sampler}, seed {seed}: {self.folder.read(problem, sampler, seed)['status']}", flush=True)

    def _work(self, problem: str, task: str, seed: int, cap: float) -> str | None:
        """Run a worker on a free core, and give the reason if it fails."""
        core, log_name = self._free_cores.get(), f"logs/{problem}.{task}.{seed}.log"
        command = [
            sys.executable,
            "-m",
            f"{__package__}.worker",
            *map(str, (problem, task, seed, cap, self.folder.path)),
        ]
        if core is not None:
            command += ["--core", str(core), "--jobs", str(self.jobs)]
        try:
            with (self.folder.path / log_name).open("w") as log:
                process = subprocess.Popen(
                    command, cwd=ROOT, env=self._variables(), stdout=log, stderr=log, start_new_session=True
                )
                code = self._wait(process)
        finally:
            self._free_cores.put(core)
        if code == 0:
            return None
        return f"{'stopped from outside' if code is None else f'exit code {code}'}; see {log_name}"

    def _wait(self, process: subprocess.Popen[bytes]) -> int | None:
        for _ in range(round(2 * self.cap) + _SPARE_SECONDS):
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(timeout=1)
            if process.returncode is not None or self._stopping.is_set():
                break
        code = process.returncode
        # The whole group, since PyDREAM's chains are processes too.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        return code

    def _variables(self) -> dict[str, str]:
        variables = os.environ | {
            "JAX_ENABLE_X64": "1",
            # A cache would hide the compile time, and preallocating would shut other rows out of the GPU.
            "JAX_ENABLE_COMPILATION_CACHE": "0",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        return variables if self.jobs is None else variables | dict.fromkeys(_THREAD_VARIABLES, "1")
