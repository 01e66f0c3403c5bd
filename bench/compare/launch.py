"""Each row in a process of its own. This side never imports JAX, so it holds no accelerator."""

import contextlib
import os
import queue
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from . import pydream_environment
from .catalogue import LINEAR_SIZES, ROOT, SAMPLERS, reason_to_skip
from .folder import Folder
from .report import seconds

# A worker enforces the cap itself. This is for one that hangs, and leaves time to compile.
_SPARE_SECONDS = 3600
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class Launcher:
    def __init__(self, folder: Folder, cap: float, jobs: int | None, behind: float | None):
        self.folder, self.cap, self.jobs, self.behind = folder, cap, jobs, behind
        self._stopping = threading.Event()
        self._free_cores: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        for core in [None] if jobs is None else sorted(os.sched_getaffinity(0))[:jobs]:
            self._free_cores.put(core)

    def run(self, pairs: list[tuple[str, str]]) -> None:
        if any(sampler == "pydream" and not reason_to_skip(problem, sampler) for problem, sampler in pairs):
            pydream_environment.build()
        without_closed_form = dict.fromkeys(problem for problem, _ in pairs if problem not in LINEAR_SIZES)
        with ThreadPoolExecutor(self.jobs or 1) as pool:
            try:
                list(pool.map(self._reference, without_closed_form))
                list(pool.map(lambda pair: self._row(*pair), pairs))
            finally:
                self._stopping.set()

    def _reference(self, problem: str) -> None:
        print(f"{problem}: finding the reference posterior, or making it once", flush=True)
        if failure := self._work(problem, "reference", self.cap):
            print(f"{problem}, reference: {failure}", flush=True)

    def cap_for(self, problem: str, sampler: str) -> float:
        """A peer that is slower than another, compiling and all, cannot change either ratio."""
        if self.behind is None or SAMPLERS[sampler].role != "peer":
            return self.cap
        peers = (self.folder.read(problem, name) for name, entry in SAMPLERS.items() if entry.role == "peer")
        times = [self.behind * seconds(row, True) for row in peers if row and row["status"] == "converged"]
        return min([self.cap, *times])

    def _row(self, problem: str, sampler: str) -> None:
        row = {"problem": problem, "sampler": sampler, "cap_seconds": (cap := self.cap_for(problem, sampler))}
        if reason := reason_to_skip(problem, sampler):
            self.folder.write(row | {"status": "skipped", "reason": reason})
        elif failure := self._work(problem, sampler, cap):
            if self._stopping.is_set():
                return
            self.folder.write(row | {"status": "failed", "reason": failure})
        print(f"{problem}, {sampler}: {self.folder.read(problem, sampler)['status']}", flush=True)

    def _work(self, problem: str, task: str, cap: float) -> str | None:
        """Run a worker on a free core, and give the reason if it fails."""
        core, log_name = self._free_cores.get(), f"logs/{problem}.{task}.log"
        command = [sys.executable, "-m", f"{__package__}.worker", problem, task, str(cap), str(self.folder.path)]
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
