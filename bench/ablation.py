"""What each special case of the warm-up earns: python -m bench.ablation [CASE ...]

Each is switched off by its constant, on the problems that reach it. A figure is the min ESS per run without it, over
that with it, as a geometric mean over the seeds. So a figure below 1 means that the case earns its place.
"""

import argparse
import functools
import importlib
import warnings
from math import inf
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import kzs_jax as kzs

from .outside.judging import side_by_side
from .outside.problems import PROBLEMS

_FEW, _MANY = ("MGH10", "Thurber", "predator_prey"), ("sphere", "aquifer")
# The aquifer is slow, so it gets one seed and fewer draws.
_SEEDS, _AQUIFER_DRAWS = 4, 1000


class Case(NamedTuple):
    constant: str
    off: float
    problems: tuple[str, ...]
    sampler: kzs.ExactKalman | kzs.KalmanHMC = kzs.ExactKalman()


CASES = {
    "corrections": Case("_warmup.own_search._TRIALS_PER_ATTEMPT", 1, _FEW),
    "longest-step": Case("_warmup.own_search._LONGEST_STEP", inf, _FEW),
    "tempering": Case("_warmup.own_search._WEIGHT_RISE", 1e30, _FEW),
    "stragglers": Case("_warmup.search._PATIENCE", 1000, _FEW),
    "mirrored": Case("_warmup.shared_search._UNEXPLAINED", inf, ("sphere",)),
    "misled": Case("_warmup.shared_search._GOOD_MISFIT", inf, ("bananas", "aristoff_bangerth")),
    "scatter": Case("_warmup.fit._SCATTER", 0, (*_FEW, "aquifer")),
    "chart": Case("_warmup.fit._FLAT_REACH", 0, _FEW),
    "usable": Case("_warmup.fit._USABLE_SLACK", inf, _FEW),
    "outliers": Case("_warmup.geometry._OUTLIER_RATIO", inf, _FEW),
    "stiffening": Case("_warmup.geometry._TOLERATED_ROUGHNESS", inf, _MANY),
    "tilt": Case("_warmup.geometry._TILT", 0, ("banana",)),
    "short-steps": Case("_samplers.exact_kalman._SHORT_SHARE", 0, _FEW),
    "snooker-limit": Case("_samplers.exact_kalman._SNOOKER_LIMIT", inf, ("sphere", "bananas")),
    "overshoot": Case("_samplers.kalman_hmc._OVERSHOOT", 1, ("bananas", "eight_schools"), kzs.KalmanHMC()),
    "early-steps": Case("_samplers.kalman_hmc._EARLY_STEPS", 128, ("bananas", "eight_schools"), kzs.KalmanHMC()),
}


def banana() -> kzs.Problem:
    def forward(x: jax.Array) -> jax.Array:
        return jax.numpy.stack([x[1] - x[0] ** 2, x[0] / 4])

    return kzs.Problem(forward, kzs.Uniform(-15, 15, shape=2), [0, 0], kzs.GaussianNoise(0.2))


def log_yield(name: str, sampler: kzs.ExactKalman | kzs.KalmanHMC) -> float:
    problem, found = banana() if name == "banana" else PROBLEMS[name]().problem, []
    is_slow = name in ("aquifer", "aristoff_bangerth")
    for seed in range(1 if is_slow else _SEEDS):
        result = kzs.sample(problem, seed, sampler, draws=_AQUIFER_DRAWS if is_slow else None, progress=False)
        found.append(
            np.nan_to_num(kzs.diagnostics.ess_bulk(side_by_side(result.draws)), nan=1).min() / result.evaluations
        )
    return float(np.mean(np.log(found)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.ablation", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    names, usual = parser.parse_args().cases or list(CASES), functools.cache(log_yield)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)
    for name in names:
        constant, off, problems, sampler = CASES[name]
        module, attribute = constant.rsplit(".", 1)
        before = [usual(problem, sampler) for problem in problems]
        # Compiled code holds the constants.
        jax.clear_caches()
        with mock.patch.object(importlib.import_module(f"kzs_jax.{module}"), attribute, off):
            ratios = np.exp(np.subtract([log_yield(problem, sampler) for problem in problems], before))
        jax.clear_caches()
        print(f"{name}:", ", ".join(f"{p} {ratio:.2f}" for p, ratio in zip(problems, ratios, strict=True)), flush=True)


if __name__ == "__main__":
    main()
