"""Reading the state that a file of format 1 holds, in which warm-up was part of each sampler's own state."""

from typing import Any

import numpy as np

from .._engine.plan import Plan
from .._samplers import KalmanHMC
from .._samplers.base import Staged
from .._warmup.search import DONE

# The most steps that format 1's Hamiltonian paths took before the last fit.
_EARLY_STEPS = 4
# Each of format 1's prefixes, with today's. The first that matches counts.
_PREFIXES = {
    "learned.search.": "warmup.search.",
    "search.": "warmup.search.",
    "learned.fits": "warmup.clock.fits",
    "moves": "warmup.clock.moves",
    "debt": "warmup.clock.debt",
    "learned.": "kernel.learned.",
    "tuning.": "kernel.tuning.",
    "crossover.": "kernel.",
    **{name: f"kernel.{name}" for name in ("mean", "covariance", "factor", "log_scale")},
    **{name: f"carried.{name}" for name in ("gradients", "stale", "frames.", "archive.", "history.")},
}


def state_from_format_1(old: dict[str, np.ndarray], plan: Plan, generation: int) -> dict[str, np.ndarray]:
    # A random walk carries nothing but the history.
    prefixes = _PREFIXES | ({"history.": "carried."} if "factor" in old else {})

    def renamed(name: str) -> str:
        return next((new + name.removeprefix(was) for was, new in prefixes.items() if name.startswith(was)), name)

    state: dict[str, Any] = {renamed(name): array for name, array in old.items()}
    zero = np.zeros((), old["chains.position"].dtype)
    added: dict[str, Any] = {"generation": np.int32(generation), "roughness": zero}
    if isinstance(plan.sampler, Staged):
        ends = [int(share * plan.warmup) for share in plan.sampler.refit_shares]
        arrived = state["warmup.search.stage"] == DONE
        until = min([end for end in ends if end >= generation] + [plan.warmup]) if arrived else 0
        clock = {"fits": arrived, "until": until, "rest": 0, "debt": 0, "moves": generation, "age": 0}
        added |= {f"warmup.clock.{name}": np.int32(value) for name, value in clock.items()}
        added |= {f"warmup.owed.{name}": np.int32(0) for name in ("evaluations", "derivatives", "failures")}
        added["warmup.search.difference"] = zero
        if "debt" in old:
            added |= {"kernel.tuning.jitter": zero, "kernel.tuning.settled": np.False_}
        if isinstance(plan.sampler, KalmanHMC):
            added["kernel.tuning.most_steps"] = np.int32(
                _EARLY_STEPS if generation < ends[-1] else plan.sampler.max_steps
            )
    return {name: np.asarray(array) for name, array in (added | state).items()}


def with_manifold_state(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Older files hold each of the manifold move's frames as an SVD, and no momenta."""
    if "carried.frames.strengths" not in state:
        return state
    state = dict(state)
    strengths, right = (state.pop(f"carried.frames.{name}") for name in ("strengths", "right"))
    cosines = (1 + strengths[:, None] ** 2) ** -0.5
    axes = [-right.swapaxes(1, 2) * strengths[:, None] * cosines, np.eye(right.shape[1], dtype=right.dtype) * cosines]
    state["carried.frames.normals"] = np.concatenate(axes, axis=1)
    state["carried.frames.log_area"] = np.log1p(strengths**2).sum(axis=1) / 2
    lifted = np.concatenate([state["chains.position"], state["chains.residual"]], axis=1)
    return state | {"carried.momenta": np.zeros_like(lifted), "carried.stale": np.asarray(True)}
