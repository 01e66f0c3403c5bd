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

_FEW, _SEEDS = ("MGH10", "Thurber", "predator_prey"), 4


class Case(NamedTuple):
    constant: str
    off: float
    problems: tuple[str, ...]


CASES = {
    "own-units": Case("_geometry.fit._FLAT_REACH", 0, _FEW),
    "tempering": Case("_search.gauss_newton._WEIGHT_RISE", 1e30, _FEW),
    "longest-step": Case("_search.optimiser._LONGEST_STEP", inf, _FEW),
    "stragglers": Case("_search.chains.PATIENCE", 1000, _FEW),
    "corrections": Case("_search.gauss_newton._CORRECTIONS", 0, _FEW),
    "stiffening": Case("_geometry.from_jacobians._TOLERATED_ROUGHNESS", inf, ("sphere",)),
    "tilt": Case("_geometry.from_jacobians._TILT", 0, ("banana",)),
}


def banana() -> kzs.Problem:
    def forward(x: jax.Array) -> jax.Array:
        return jax.numpy.stack([x[1] - x[0] ** 2, x[0] / 4])

    return kzs.Problem(forward, kzs.Uniform(-15, 15, shape=2), [0, 0], kzs.GaussianNoise(0.2))


def log_yield(name: str) -> float:
    problem, found = banana() if name == "banana" else PROBLEMS[name]().problem, []
    for seed in range(_SEEDS):
        result = kzs.sample(problem, seed, progress=False)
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
        constant, off, problems = CASES[name]
        module, attribute = constant.rsplit(".", 1)
        before = [usual(problem) for problem in problems]
        # Compiled code holds the constants.
        jax.clear_caches()
        with mock.patch.object(importlib.import_module(f"kzs_jax.{module}"), attribute, off):
            ratios = np.exp(np.subtract([log_yield(problem) for problem in problems], before))
        jax.clear_caches()
        print(f"{name}:", ", ".join(f"{p} {ratio:.2f}" for p, ratio in zip(problems, ratios, strict=True)), flush=True)


if __name__ == "__main__":
    main()
