"""Stand-ins for outside simulators. Workers import this module, so it must stay free of JAX."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

MATRIX = np.array([[1.0, 0.0], [0.5, 2.0], [0.0, 1.0]])
SCALE = 1.0


def plain(parameters):
    return MATRIX @ np.array([parameters["a"], parameters["b"]])


def raising(parameters):
    if parameters["a"] < -0.5:
        raise RuntimeError("the well ran dry")
    return plain(parameters)


def dying(parameters):
    if parameters["a"] < -0.5:
        os._exit(1)
    return plain(parameters)


def hanging(parameters):
    if parameters["a"] < -0.5:
        time.sleep(5)
    return plain(parameters)


def program(parameters):
    code = f"a = {float(parameters['a'])!r}; assert a >= -0.5; print(2 * a)"
    return float(subprocess.run([sys.executable, "-S", "-c", code], check=True, capture_output=True, text=True).stdout)


def scaled(x):
    return SCALE * x


def set_up_as_on_windows(scale):
    global SCALE
    SCALE = scale
    vars(signal).pop("setitimer", None)


def deaf(parameters):
    """Like compiled code, it does not hear the alarm."""
    signal.signal(signal.SIGALRM, signal.SIG_IGN)
    return hanging(parameters)


def hanging_in_a_script(log, parameters):
    """A program that starts another, which hangs. Both log their process ids."""
    if parameters["a"] < -0.5:
        start = "import os, subprocess, sys, time; print(os.getpid(), flush=True); "
        script = start + f"subprocess.run([sys.executable, '-S', '-c', {start + 'time.sleep(60)'!r}])"
        with Path(log).open("a") as file:
            subprocess.run([sys.executable, "-S", "-c", script], stdout=file)
    print("Chatter on standard output must do no harm.")
    return SCALE * plain(parameters)


class Counted:
    """Logs each process that receives it."""

    def __init__(self, log):
        self.log = log

    def __setstate__(self, state):
        self.log = state["log"]
        with Path(self.log).open("a") as file:
            file.write(f"{os.getpid()}\n")

    def __call__(self, parameters):
        return plain(parameters)
