"""One run of one sampler on one problem."""

import json
import time
from pathlib import Path

import jax
import numpy as np

from ..outside.judging import LEAST_ESS
from ..outside.problems import PROBLEMS
from ..outside.samplers import DIVERGENT_SHARE, LARGEST_RHAT, Caps, Run, infer, worst_diagnostics
from ..outside.table import outcome
from .models import MODELS
from .peers import PEERS

# A peer that is not right at its default gets the usual remedy for divergences. Only its last try is timed.
_ACCEPTANCES = (0.8, 0.95)


def _by_peer(name: str, peer: str, seed: int, acceptance: float) -> tuple[Run, float]:
    """Its draws are timed as if they had stopped, or gone on, at an ESS of exactly 400."""
    draws = PEERS[peer](MODELS[name](), seed, acceptance)
    rhat, ess = worst_diagnostics(draws.values)
    converged = bool(rhat <= LARGEST_RHAT and draws.divergent_share <= DIVERGENT_SHARE)
    seconds = draws.seconds_before + draws.seconds_drawing * LEAST_ESS / ess
    return Run(draws.values, converged, LEAST_ESS, 0), float(seconds)


def measure(name: str, sampler: str, seed: int, path: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    benchmark, began = PROBLEMS[name](), time.monotonic()
    if sampler in PEERS:
        for acceptance in _ACCEPTANCES:
            run, seconds = _by_peer(name, sampler, seed, acceptance)
            if outcome(benchmark, run)["status"] == "right":
                break
    else:
        run, seconds = infer(benchmark.problem, seed, Caps(np.inf, 0)), time.monotonic() - began
    path.write_text(json.dumps(outcome(benchmark, run) | {"seconds": seconds}) + "\n", encoding="utf-8")
