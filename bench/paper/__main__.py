"""Redraw the paper's figures: python -m bench.paper [EXPERIMENT ...]

Every run is checkpointed, so the same command carries on after a stop and redraws from finished runs.
"""

import argparse
import warnings
from pathlib import Path

import jax

import kzs_jax as kzs

from . import groundwater, hmodel, multimodal
from .runs import Runs

EXPERIMENTS = {
    "hmodel": hmodel.convergence,
    "hmodel_truths": hmodel.other_truths,
    "hmodel_noise": hmodel.inferred_noise,
    "am_dram": hmodel.single_chains,
    "aquifer": groundwater.aquifer,
    "plume": groundwater.plume,
    "rough_plume": groundwater.rough_plume,
    "ring": multimodal.ring,
    "sphere": multimodal.sphere,
    "source": multimodal.source,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--seeds", type=int, default=3, help="repeats, where they are affordable")
    parser.add_argument("--scale", type=float, default=1.0, help="shorten every run by this factor, for a quick look")
    parser.add_argument("--plume-zs", type=int, default=1_000_000, help="model runs for DREAM(ZS) on the plume")
    parser.add_argument("--out", type=Path, default=Path("bench/out/paper"))
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(EXPERIMENTS):
        parser.error(f"no such experiment: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)
    folder = arguments.out if arguments.scale == 1 else arguments.out / f"scale-{arguments.scale:g}"
    for name in arguments.experiments or EXPERIMENTS:
        print(f"{name}:", flush=True)
        EXPERIMENTS[name](Runs(folder, arguments.scale, arguments.seeds, arguments.plume_zs))


if __name__ == "__main__":
    main()
