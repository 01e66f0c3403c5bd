"""Serves the JAX model to PyDREAM's chains, which run in their own environment, and collects their states."""

import contextlib
import json
import math
import selectors
import socket
import subprocess
import sys
import timeit
from collections import deque
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from .. import pydream_environment
from ..catalogue import Row
from ..clock import Clock
from ..posterior import Posterior
from .finish_line import FinishLine
from .history import MAX_GENERATIONS, History
from .pydream_wire import ASK, receive
from .run import Run

_CHAINS = 5
_LEAST_STEP_SECONDS = 1e-4
_EXIT_SECONDS = 10


def sample(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    compiled = jax.jit(posterior.log_likelihood)

    def log_likelihood(theta: np.ndarray) -> np.ndarray:
        return np.asarray(compiled(theta), np.float64)

    with clock.paused():
        iterations = _most_iterations(log_likelihood, posterior, clock.cap)
    settings.update(
        nchains=_CHAINS,
        niterations=iterations,
        coordinates="natural",
        versions=pydream_environment.versions(),
        source="the defaults of run_dream and Dream, with more iterations than the cap allows",
        changes="its sleeps of 10 to 40 s after crossover burn-in are cut short, and each chain has its own seed",
    )
    history = History(_CHAINS, posterior.size)
    with contextlib.ExitStack() as stack:
        with clock.paused():
            channels = _start(stack, posterior, iterations)
        runs, child_peak = _serve(channels, log_likelihood, history, posterior.size, clock, iterations)
        with clock.paused():
            stack.close()
    settings.update(history.settings())
    return Run(history.draws(), runs, child_peak=child_peak)


def _most_iterations(log_likelihood: Callable[[np.ndarray], np.ndarray], posterior: Posterior, cap: float) -> int:
    """PyDREAM sizes its archive and its crossover burn-in by the iterations, so they must not be far too many."""
    theta = posterior.prior_draw(np.random.default_rng(posterior.seed))
    fastest = min(timeit.repeat(lambda: log_likelihood(theta), number=1, repeat=5))
    # Twice the estimate, in whole hundreds: the archive's size is only right for a multiple of its thinning.
    return min(MAX_GENERATIONS, 100 * math.ceil(cap / (_CHAINS * (fastest + _LEAST_STEP_SECONDS)) / 50))


def _start(stack: contextlib.ExitStack, posterior: Posterior, iterations: int) -> list[socket.socket]:
    """Start PyDREAM and wait for its imports. Closing `stack` closes the channels, which ends it."""
    ours, theirs = zip(*(socket.socketpair() for _ in range(_CHAINS)), strict=True)
    descriptors = [end.fileno() for end in theirs]
    command = [pydream_environment.PYTHON, "-E", Path(__file__).with_name("pydream_chains.py")]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=sys.stderr, pass_fds=descriptors)
    stack.callback(_await_exit, process)
    for mine, other in zip(ours, theirs, strict=True):
        stack.enter_context(mine)
        other.close()
    job = {"descriptors": descriptors, "iterations": iterations, "seed": posterior.seed, "family": posterior.family}
    with process.stdin as pipe:
        pipe.write(json.dumps(job | {"loc": posterior.loc.tolist(), "scale": posterior.scale.tolist()}).encode())
    receive(ours[0], 1)
    return list(ours)


def _await_exit(process: subprocess.Popen[bytes]) -> None:
    try:
        process.wait(_EXIT_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()


def _serve(
    channels: list[socket.socket],
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    history: History,
    k: int,
    clock: Clock,
    iterations: int,
) -> tuple[int, float]:
    """The model runs, and the largest chain's peak memory."""
    # The chains do not move in step, so a generation is complete when the slowest has reported.
    waiting: list[deque[np.ndarray]] = [deque() for _ in channels]
    runs, child_peak, finish = 0, 0.0, FinishLine(clock, history.draws)
    with selectors.DefaultSelector() as selector:
        for channel, states in zip(channels, waiting, strict=True):
            selector.register(channel, selectors.EVENT_READ, states)
        while history.generations < iterations and not finish.is_reached():
            for ready, _ in selector.select(clock.left):
                message = receive(ready.fileobj, 1 + k)
                if message[0] == ASK:
                    ready.fileobj.sendall(log_likelihood(message[1:]).tobytes())
                    runs += 1
                    continue
                child_peak = max(child_peak, message[0])
                ready.data.append(message[1:])
                if all(waiting):
                    history.add(np.stack([states.popleft() for states in waiting]))
                    clock.warmed_up = True
                    if history.generations == iterations:
                        break
    return runs, child_peak
