"""Time kzs.infer and other packages' samplers to a right answer, and write results.json, results.md and leads.png.

Rows already in the output folder are kept, unless they failed. Delete a file under rows/ to run its row again.
"""

import argparse
import math
import os
import signal
from pathlib import Path

from . import figure, report
from .catalogue import LINEAR_SIZES, OUT, PROBLEMS, SAMPLERS
from .folder import Folder
from .launch import Launcher

_CAP, _QUICK_CAP = 1200.0, 5.0
_QUICK_PROBLEMS = ("linear-10", "linear-100")
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.compare", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help=f"{' and '.join(_QUICK_PROBLEMS)}, with a cap of {_QUICK_CAP:g} s")
    add("--cap", type=float, metavar="SECONDS", help=f"per row, with warm-up and without compiling (default {_CAP:g})")
    add("--seeds", type=int, metavar="N", help="default 3, or 1 with --quick")
    behind = "stop a peer at this many times the quickest peer's time so far, and give more seeds only to close ones"
    add("--behind", type=float, metavar="FACTOR", help=behind)
    add("--problems", nargs="+", choices=(*PROBLEMS, "linear"), metavar="NAME", help="%(choices)s (every k)")
    add("--samplers", nargs="+", choices=tuple(SAMPLERS), default=tuple(SAMPLERS), metavar="NAME", help="%(choices)s")
    add("--out", type=Path, metavar="FOLDER", help="default bench/out/compare, or bench/out/compare-quick")
    add("--jobs", type=int, metavar="N", help="run N rows at once, each on one core (default: one row on all cores)")
    arguments = parser.parse_args()
    if arguments.cap is None:
        arguments.cap = _QUICK_CAP if arguments.quick else _CAP
    if arguments.seeds is None:
        arguments.seeds = 1 if arguments.quick else 3
    if not 0 < arguments.cap < math.inf:
        parser.error("--cap must be a positive number of seconds")
    if arguments.behind is not None and not arguments.behind >= 1:
        parser.error("--behind must be at least 1, or the quickest peer might be stopped")
    if arguments.jobs is not None:
        if not hasattr(os, "sched_setaffinity"):
            parser.error("--jobs pins rows to cores, which this system cannot do. Leave it out.")
        if not 1 <= arguments.jobs <= (cores := len(os.sched_getaffinity(0))):
            parser.error(f"--jobs must lie between 1 and the {cores} cores available")
    return arguments


def _interrupt_once(*_: object) -> None:
    """Workers have process groups of their own and are stopped from here, which a second signal would cut short."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def main() -> int:
    arguments = _arguments()
    asked = arguments.problems or (_QUICK_PROBLEMS if arguments.quick else PROBLEMS)
    problems = [name for name in PROBLEMS if name in asked or ("linear" in asked and name in LINEAR_SIZES)]
    wanted = [(problem, sampler) for problem in problems for sampler in arguments.samplers]
    folder = Folder(arguments.out or OUT / ("compare-quick" if arguments.quick else "compare"))
    for number in _STOP_SIGNALS:
        signal.signal(number, _interrupt_once)
    try:
        launcher = Launcher(folder, arguments.cap, arguments.jobs, arguments.behind)
        launcher.run(wanted, arguments.seeds)
    except KeyboardInterrupt:
        print("Stopped. The same command carries on from the rows that are done.")
    rows = folder.rows()
    folder.write_json("results.json", report.document(rows))
    table = report.markdown(rows)
    (folder.path / "results.md").write_text(table, encoding="utf-8")
    figure.draw_leads(rows, folder.path / "leads.png")
    print(f"\n{table}")
    return 0 if all(folder.has(*pair, 0) for pair in wanted) else 1


if __name__ == "__main__":
    raise SystemExit(main())
