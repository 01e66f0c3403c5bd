"""The ensemble against ES-MDA, and its estimate of its error against the truth: python -m bench.ensemble"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy import stats

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from kzs_models import cases

from ..field import field
from ..problems import Reference, columns, lynx_hare, published_aquifer
from ..published import PUBLISHED
from ..random_problems.families import random_problem
from ..slow.simulator import Simulator
from .scores import Scores, scores

Known = tuple[str, kzs.Problem, Reference]
_RANDOM_PROBLEMS = 12


def _large() -> Iterator[tuple[str, kzs.Problem, Reference, Callable]]:
    problem, reference = published_aquifer(PUBLISHED / "aquifer_posterior.npz")
    yield "Aquifer", (simulator := Simulator(problem)).problem, reference, simulator
    problem, reference = field()
    yield "Field", problem, reference, jax.jit(jax.vmap(problem.forward))


def _ensemble(problem: kzs.Problem, runs: int, key: int) -> tuple[kzs.Result, np.ndarray]:
    result = kzs.infer(problem, key, max_evaluations=runs, derivatives=False, progress=False)
    return result, columns(result).reshape(-1, columns(result).shape[2])


def against_the_peer(key: int) -> None:
    from .peer import best

    print("| Problem | Runs | KL | ES-MDA's | Ratio | Coverage | ES-MDA's | Batches | ES-MDA's steps |")
    print("|---|" + "--:|" * 7 + "---|")
    for name, problem, reference, forward in _large():
        for runs in (300, 1000, 3000):
            result, members = _ensemble(problem, runs, key)
            ours, (theirs, steps) = scores(members, reference), best(problem, forward, reference, runs, key)
            cells = f"{ours.divergence:.2g} | {theirs.divergence:.2g} | {ours.divergence / theirs.divergence:.2g}"
            rest = f"{ours.coverage:.2f} | {theirs.coverage:.2f} | {result.batches} | {steps}"
            print(f"| {name} | {runs:,} | {cells} | {rest} |", flush=True)


def _known() -> Iterator[Known]:
    yield from ((name, problem, reference) for name, problem, reference, _ in _large())
    linear = cases.linear(500, 50)
    yield "Linear", linear.problem, Reference(linear.posterior_mean, linear.posterior_sd)
    yield "Lynx and hare", *lynx_hare(PUBLISHED / "lynx_hare.npz")
    # Spare parameters are easy, and would flatter the mean over parameters.
    for case in [case for case in map(random_problem, range(99)) if not case.spare][:_RANDOM_PROBLEMS]:
        edges, below = case.marginals()
        masses = np.diff(below, prepend=0)
        mean = masses @ edges
        yield str(case), case.problem, Reference(mean, np.sqrt(masses @ edges**2 - mean**2))


def against_the_truth(key: int) -> None:
    found: list[tuple[float, Scores]] = []
    for name, problem, reference in _known():
        for runs in (50, 150, 300, 1000)[: 3 + (problem.size > 2)]:
            result, members = _ensemble(problem, runs, key)
            approximation = record_of(result).approximation
            found.append((approximation.error, own := scores(members, reference)))
            warned = [note.split()[1] for note in approximation.notes[2:]]
            print(
                f"{name}, {runs} runs: said {approximation.error:.2f}, is {own.error:.2f}; {own.coverage:.2f} {warned}",
                flush=True,
            )
    said, true = np.array([(said, own.error) for said, own in found]).T
    correlation = stats.spearmanr(said, true)[0]
    print(f"{len(said)} ensembles. The stated and the true error have a rank correlation of {correlation:.2f}.")
    print(f"Their median ratio is {np.median(said / true):.2f}. The true error is over three times the stated, and")
    print(f"over 0.3 sds, in {np.sum((true > 3 * said) & (true > 0.3))}.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.ensemble", description=__doc__)
    parser.add_argument("--key", type=int, default=0)
    parser.add_argument("--only", choices=("peer", "truth"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)
    if arguments.only != "truth":
        against_the_peer(arguments.key)
    if arguments.only != "peer":
        against_the_truth(arguments.key)


if __name__ == "__main__":
    main()
