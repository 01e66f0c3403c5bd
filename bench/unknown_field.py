"""`kzs.infer` on an aquifer with unknown variance, length and noise: python -m bench.unknown_field [--cells N]

The run is checkpointed, so the same command carries on after a stop, and a higher cap carries on past the last.
"""

import argparse
import json
import resource
import sys
import time
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import PyTree

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from kzs_jax._results import drawing
from kzs_jax._results.approximate import marked
from kzs_models import cases


def _inferred(problem: kzs.Problem, key: int, cap: int, checkpoint: Path) -> kzs.Result:
    if checkpoint.exists():
        return kzs.resume(problem, kzs.load(checkpoint), until=kzs.Until(cap), checkpoint=checkpoint, progress=False)
    return kzs.infer(problem, key, max_evaluations=cap, checkpoint=checkpoint, progress=False)


def _cost(
    checkpoint: Path,
) -> tuple[float, float]:
    """Seconds and peak bytes so far, with those of earlier commands. It notes them for the next, too.

    A command that was killed counts up to its last checkpoint, and its memory is lost.
    """
    file, seconds = checkpoint.with_suffix(".json"), 0.0
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if checkpoint.exists() and file.exists():
        before = json.loads(file.read_text())
        seconds = before["seconds"] + max(checkpoint.stat().st_mtime - before["began"], 0)
        peak = max(peak, before["peak"])
    file.write_text(json.dumps({"began": time.time(), "seconds": seconds, "peak": peak}))
    return seconds, peak


def _scales(parameters: PyTree) -> dict[str, np.ndarray]:
    log_k = parameters["log_k"]
    scales = {"variance": log_k["variance"], "corr_length": log_k["corr_length"], "noise_sd": parameters["noise_sd"]}
    return {name: np.ravel(values) for name, values in scales.items()}


def _coverage(case: kzs.Case, result: kzs.Result) -> list[str]:
    lines, truths = [], _scales(case.truth)
    for name, draws in _scales(result.draws).items():
        (low, high), truth = np.quantile(draws, [0.025, 0.975]), truths[name].item()
        place = "inside" if low <= truth <= high else "OUTSIDE"
        lines.append(f"{name}: the truth, {truth:g}, is {place} its 95% interval of {low:.3g} to {high:.3g}")
    # Row by row, since a quantile copies its draws.
    rows = np.moveaxis(case.field(result.draws), 2, 0)
    low, high = np.stack([np.quantile(row, [0.05, 0.95], axis=(0, 1)) for row in rows], axis=1)
    truth = np.asarray(case.field(case.truth))
    return [*lines, f"{np.mean((low <= truth) & (truth <= high)):.1%} of cells have the truth in their 90% interval"]


def _figure(case: kzs.Case, result: kzs.Result) -> plt.Figure:
    figure, record = plt.figure(figsize=(11, 5.5), layout="constrained"), record_of(result)
    maps, histograms = figure.subfigures(2, 1, height_ratios=(3, 2))
    drawing.field(maps, drawing.field_maps(case.problem, record, case.field, case.truth))
    truths = _scales(case.truth)
    for axis, (name, draws) in zip(histograms.subplots(1, 3), _scales(result.draws).items(), strict=True):
        axis.set(xlabel=name, yticks=[])
        axis.hist(draws, bins=40)
        axis.axvline(truths[name].item(), color="k", ls="--", label="truth")
    axis.legend()
    return marked(figure, record)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=10_000, help="a square number")
    parser.add_argument("--key", type=int, default=0)
    parser.add_argument("--max-evaluations", type=int, default=1_000_000)
    parser.add_argument("--out", type=Path, default=Path("bench/out/unknown_field"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)
    case, checkpoint = (
        cases.unknown_field(cells=arguments.cells),
        arguments.out / f"{arguments.cells}.{arguments.key}.npz",
    )
    arguments.out.mkdir(parents=True, exist_ok=True)

    _cost(checkpoint)
    result = _inferred(case.problem, arguments.key, arguments.max_evaluations, checkpoint)
    seconds, peak = _cost(checkpoint)
    if not result.finished:
        raise SystemExit("Stopped. Run the same command again to carry on.")
    runs, passes = result.evaluations, result.derivative_evaluations
    print(f"{arguments.cells:,} cells, k = {case.problem.size:,}: converged {result.converged}")
    print(f"{runs:,} runs + {passes:,} derivative passes = {runs + passes:,}")
    print(f"{seconds:.0f} s, and {peak / 1e9:.2f} GB at peak")
    if not result.draws["noise_sd"].size:
        raise SystemExit("There are no draws yet. Run it again with a higher --max-evaluations.")
    print(*_coverage(case, result), sep="\n")
    _figure(case, result).savefig(picture := checkpoint.with_suffix(".png"), dpi=120)
    print(f"The figure is {picture}")


if __name__ == "__main__":
    main()
