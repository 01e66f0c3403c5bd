"""python -m bench.modflow [--side 72] [--runs 1000] [--seed 0] [--folder DIR]. It needs mf6 on the PATH."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .project import write_project

# The command, in a process of its own. The time of its children, which are MODFLOW's runs, is counted apart.
_MEASURED = """
import json, os, resource, sys
from kzs_jax._cli import main
code, times = main(sys.argv[1:]), os.times()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([code, times.user + times.system, times.children_user + times.children_system, peak]))
"""


def table(path: Path) -> dict[str, np.ndarray]:
    header, *rows = (line.split(",")[1:] for line in path.read_text().splitlines())
    return dict(zip(header, np.array(rows, float).T, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"side": 72, "runs": 1000, "seed": 0, "workers": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--folder", type=Path, help="keep the project and the run here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        truth = write_project(folder / "model", arguments.side, seed=arguments.seed)
        words = ["run", folder / "model/aquifer.pst", "--out", folder / "run", "--overwrite", "--quiet"]
        words += ["--max-evaluations", arguments.runs, "--workers", arguments.workers, "--seed", arguments.seed]
        command = [sys.executable, "-c", _MEASURED, *map(str, words)]
        *printed, last = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
        print(*printed, sep="\n")
        code, ours, models, peak = json.loads(last)
        if code:
            sys.exit(code)
        outputs = table(folder / "run/posterior.obs.csv")

    covered = 0
    print("\n| Forecast | Truth | 5% | 95% | Error in sds |\n|---|--:|--:|--:|--:|")
    for name, value in truth.items():
        low, high = np.quantile(draws := outputs[name], [0.05, 0.95])
        covered += low <= value <= high
        print(f"| {name} | {value:.2f} | {low:.2f} | {high:.2f} | {(draws.mean() - value) / draws.std():+.1f} |")
    print(f"\nThe 90% intervals cover {covered} of {len(truth)} forecasts.")
    print(f"Our own CPU seconds: {ours:.0f}, with a peak of {peak / 1e9:.2f} GB. MODFLOW's: {models:.0f}.")


if __name__ == "__main__":
    main()
