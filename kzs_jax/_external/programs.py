"""Ending the programs that a late run started."""

import contextlib
import subprocess
from types import FrameType

import psutil


def kill_tree(pid: int) -> None:
    """Kill a process and all that descend from it. It may be this one."""
    with contextlib.suppress(psutil.Error):
        root = psutil.Process(pid)
        # Parents go first, so that a script cannot move on to its next command. This process must go last.
        family = [root, *root.children(recursive=True)]
        for process in sorted(family, key=lambda process: process == psutil.Process()):
            with contextlib.suppress(psutil.Error):
                process.kill()


def kill_awaited_programs(frame: FrameType | None) -> None:
    """Kill the program that a run, now at `frame`, is waiting for in `subprocess`.

    The stack tells it from those of other runs in this process. `subprocess.run` alone would kill a shell, and
    leave what the shell started.
    """
    while frame is not None:
        program = frame.f_locals.get("self") if frame.f_globals is vars(subprocess) else None
        if isinstance(program, subprocess.Popen) and getattr(program, "pid", None) and program.returncode is None:
            kill_tree(program.pid)
        frame = frame.f_back
