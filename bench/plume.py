"""`kzs.infer` on the paper's plume: python -m bench.plume [--seeds 0 1] [--rough]

Runs are checkpointed, so the same command carries on after a stop. Two seeds' posteriors are compared.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import jax
import numpy as np

import kzs_jax as kzs
from kzs_models import cases

from .paper.deck import CORR_LENGTH, DECK, published_plume
from .problems import columns, plume_log_density

_OUT = Path("bench/out/plume")


def _inferred(problem: kzs.Problem, seed: int, path: Path) -> kzs.Result:
    if path.exists():
        result = kzs.resume(problem, kzs.load(path), checkpoint=path, progress=False)
    else:
        result = kzs.infer(problem, seed, checkpoint=path, progress=False)
    if not result.finished:
        raise SystemExit("Stopped. Run the same command again to carry on.")
    return result


def _report(result: kzs.Result) -> str:
    rhat, bulk, tail = kzs.diagnostics.convergence(columns(result))
    ess, warmup = np.minimum(bulk, tail), result.warmup_evaluations + result.warmup_derivative_evaluations
    return (
        f"converged {result.converged}; {result.evaluations + result.derivative_evaluations:,} runs and passes, "
        f"{warmup:,} in warm-up; R-hat {rhat.max():.3f}; ESS least {ess.min():.0f}, median {np.median(ess):.0f}; "
        f"log density {np.median(plume_log_density(result)):.0f}; accepted {result.acceptance}"
    )


def _largest_gap(first: np.ndarray, second: np.ndarray) -> float:
    """Between two runs' means of any column, in standard errors."""
    errors = np.hypot(*map(kzs.diagnostics.mcse_mean, (first, second)))
    return float(np.max(abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) / errors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--rough", action="store_true", help="the rougher field, in place of the authors' own")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)
    _OUT.mkdir(parents=True, exist_ok=True)
    if arguments.rough:
        field, case = "rough", cases.plume()
    else:
        field, case = (
            ("published", published_plume()) if DECK.exists() else ("drawn", cases.plume(corr_length=CORR_LENGTH))
        )
    draws = {}
    for seed in arguments.seeds:
        result = _inferred(case.problem, seed, _OUT / f"{field}.{seed}.npz")
        draws[seed] = columns(result)
        print(f"{field} field, seed {seed}: {_report(result)}", flush=True)
    for pair in itertools.combinations(draws, 2):
        runs = [draws[seed] for seed in pair]
        squares = [(run - runs[0].mean(axis=(0, 1))) ** 2 for run in runs]
        print(
            f"seeds {pair}: means within {_largest_gap(*runs):.1f} standard errors, "
            f"and variances within {_largest_gap(*squares):.1f}"
        )


if __name__ == "__main__":
    main()
