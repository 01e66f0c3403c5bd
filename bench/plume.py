"""How far the exact samplers get on the plume: python -m bench.plume [VARIANT ...] [--budget N]

The budget counts model runs and derivative passes together. A run ends when it has converged or spent the budget.
Runs are kept, so a larger budget carries them on.
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np

import kzs_jax as kzs
from kzs_models import cases

from .problems import columns, plume_log_density

_OUT = Path("bench/out/plume")
_FIRST_DRAWS, _BLOCK_PASSES = 10, 50_000
# Each is a sampler, its chains and its warm-up.
VARIANTS = {
    "exact": (kzs.ExactKalman(), 20, 1200),
    "hmc": (kzs.KalmanHMC(max_steps=32), 8, 100),
    "manifold": (kzs.ManifoldHMC(), 4, 40),
}


def passes(result: kzs.Result) -> np.ndarray:
    return result.evaluation_trace + result.derivative_evaluation_trace


def report(name: str, result: kzs.Result) -> None:
    spent = passes(result)
    fits = result.misfit <= 1.15
    arrival = spent[fits.argmax(axis=1)].max() if fits.any(axis=1).all() else np.inf
    after = spent[-1] - spent[result.warmup - 1]
    misfit, level = result.misfit[:, result.warmup :].mean(axis=1), np.median(plume_log_density(result))
    # How far the chains travel, in prior variances: an independent draw would be a jump of about 1.3.
    travel = np.sum(np.diff(result.draws["kl"], axis=1) ** 2) / 100 / after
    rhat, ess, _ = kzs.diagnostics.convergence(columns(result))
    print(
        f"{name}: every chain at misfit 1.15 after {arrival:,} of {spent[-1]:,}; mean misfit of each chain from "
        f"{misfit.min():.2f} to {misfit.max():.2f}; "
        f"log density {level:.0f}; R-hat {rhat.max():.3f}; min ESS {ess.min():.0f}; "
        f"squared jump per 1000 passes {1000 * travel:.3g}; converged {result.converged}",
        flush=True,
    )


def carry_on(problem: kzs.Problem, name: str, budget: int) -> kzs.Result:
    sampler, chains, warmup = VARIANTS[name]
    path = _OUT / f"{name}.npz"
    saving = {"checkpoint": path, "progress": False}
    if path.exists():
        result = kzs.resume(problem, kzs.load(path), **saving)
    else:
        result = kzs.sample(problem, 0, sampler, chains=chains, warmup=warmup, draws=_FIRST_DRAWS, **saving)
    while result.finished and not result.converged:
        spent = passes(result)
        draws = int(min(budget - spent[-1], _BLOCK_PASSES) / np.diff(spent[warmup - 1 :]).mean())
        if draws < 1:
            break
        result = kzs.resume(problem, result, draws, **saving)
    if not result.finished:
        raise SystemExit("Stopped. Run the same command again to carry on.")
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", metavar="VARIANT", help=", ".join(VARIANTS))
    parser.add_argument("--budget", type=int, default=100_000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)
    _OUT.mkdir(parents=True, exist_ok=True)
    problem = cases.plume().problem
    for name in arguments.variants or VARIANTS:
        report(name, carry_on(problem, name, arguments.budget))


if __name__ == "__main__":
    main()
