"""What the exact samplers reach per model run: python -m bench.efficiency [EXPERIMENT ...]

Each line is one seed, and the last of a group is their median. Nothing here is timed but the scaling with k.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import kzs_jax as kzs
from kzs_models import cases

from .paper.runs import Runs
from .problems import Reference, columns, lynx_hare, published_aquifer, runs_to_fit, two_modes
from .published import PUBLISHED


def figures(result: kzs.Result, reference: Reference | None) -> dict[str, float]:
    draws = columns(result)
    rhat, ess, _ = kzs.diagnostics.convergence(draws)
    # A Hamiltonian step is one run and one VJP, so after warm-up the runs are the gradients.
    runs = result.evaluations - result.warmup_evaluations
    found = {
        "runs": result.evaluations,
        "runs to misfit 1.2": runs_to_fit(result),
        "R-hat": rhat.max(),
        "min ESS": ess.min(),
        "min ESS per 1000": 1000 * ess.min() / runs,
        "median ESS per run": np.median(ess) / runs,
    }
    if reference is not None:
        error = (draws.mean(axis=(0, 1), dtype=float) - reference.mean) / reference.sd
        ratio = draws.std(axis=(0, 1), dtype=float) / reference.sd
        found |= {
            "RMS error": np.sqrt(np.mean(error**2)),
            "max error": abs(error).max(),
            "sd off": abs(ratio - 1).max(),
        }
    return found


def show(title: str, found: dict[str, float]) -> None:
    print(
        f"{title}: " + ", ".join(f"{name} {value:,.{4 if value < 1000 else 7}g}" for name, value in found.items()),
        flush=True,
    )


def measure(
    title: str,
    problem: kzs.Problem,
    sampler: Any,
    seeds: int,
    reference: Reference | None = None,
    extra: Callable[[kzs.Result], dict[str, float]] = lambda _: {},
    **settings: Any,
) -> None:
    title, rows = f"{title}, {type(sampler).__name__}", []
    for key in range(seeds):
        began = time.perf_counter()
        result = kzs.sample(problem, key, sampler, progress=False, **settings)
        rows.append({"seconds": time.perf_counter() - began} | figures(result, reference) | extra(result))
        show(f"  {title}, seed {key}", rows[-1])
    show(title, {name: float(np.median([row[name] for row in rows])) for name in rows[0] if name != "seconds"})


def aquifer(seeds: int) -> None:
    problem, reference = published_aquifer(PUBLISHED / "aquifer_posterior.npz")
    for sampler in (kzs.ExactKalman(), kzs.KalmanHMC()):
        measure("aquifer", problem, sampler, seeds, reference)


def aquifer_4200(seeds: int) -> None:
    measure(
        "aquifer, 4,200 terms", published_aquifer(PUBLISHED / "aquifer_posterior.npz", 4200)[0], kzs.KalmanHMC(), seeds
    )


def linear(seeds: int) -> None:
    case = cases.linear(1000, 200)
    reference = Reference(case.posterior_mean, case.posterior_sd)
    measure("linear, k = 1,000", case.problem, kzs.ExactKalman(), seeds, reference, draws=300)


def linear_large(seeds: int) -> None:
    """The first seed's seconds include compiling."""
    for k in (10_000, 100_000):
        case = cases.linear(k, 200)
        reference = Reference(case.posterior_mean, case.posterior_sd)
        measure(f"linear, k = {k:,}", case.problem, kzs.KalmanHMC(), seeds, reference, chains=4, warmup=60, draws=100)
        print(f"peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def hmodel(seeds: int) -> None:
    """The paper's 4 chains of 6,000. These runs are shared with `bench.paper`, and kept in its folder."""
    problem, runs = (
        cases.hmodel().problem,
        Runs(Path("bench/out/paper" if jax.config.jax_enable_x64 else "bench/out/float32")),
    )
    for sampler in (kzs.ExactKalman(), kzs.DreamKZS()):
        name = type(sampler).__name__
        for key in range(seeds):
            show(
                f"hmodel, {name}, seed {key}", figures(runs.get(f"hmodel-{name}", problem, sampler, key, 4, 6000), None)
            )


def lynx(seeds: int) -> None:
    problem, reference = lynx_hare(PUBLISHED / "lynx_hare.npz")
    for sampler in (kzs.ExactKalman(), kzs.KalmanHMC()):
        measure("lynx and hare", problem, sampler, seeds, reference)


def modes(seeds: int) -> None:
    """The share is that of the positive side: a half, a half and three quarters."""
    for title, problem, axis in (
        ("ring", cases.ring().problem, 0),
        ("sphere", cases.sphere().problem, -1),
        ("two modes", two_modes(), 0),
    ):
        for sampler in (kzs.ExactKalman(), kzs.DreamZS()):
            measure(
                title, problem, sampler, seeds, extra=lambda r, axis=axis: {"share": np.mean(r.draws[..., axis] > 0)}
            )


EXPERIMENTS = {run.__name__: run for run in (aquifer, aquifer_4200, linear, linear_large, hmodel, lynx, modes)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)
    for name in arguments.experiments or EXPERIMENTS:
        try:
            EXPERIMENTS[name](arguments.seeds)
        except FileNotFoundError as error:
            print(f"{name}: skipped, because {error.filename} is not distributed with the project")


if __name__ == "__main__":
    main()
