"""The entry point of the process that runs one row, or makes one reference posterior."""

import argparse
import os
from pathlib import Path

from .folder import Folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem")
    parser.add_argument("task", help="a sampler, or 'reference'")
    parser.add_argument("seed", type=int)
    parser.add_argument("cap", type=float)
    parser.add_argument("out", type=Path)
    parser.add_argument("--core", type=int)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    if arguments.core is not None:
        os.sched_setaffinity(0, {arguments.core})
    # Only now, because JAX sizes its thread pools by the cores it finds.
    from . import measure, references

    if arguments.task == "reference":
        references.load(arguments.problem, may_make=True)
    else:
        row = (arguments.problem, arguments.task, arguments.seed)
        measure.run_row(*row, arguments.cap, arguments.jobs, Folder(arguments.out))


if __name__ == "__main__":
    main()
