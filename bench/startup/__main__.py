"""Start-up, compiling and the cost of a draw, as ratios: python -m bench.startup [--rows ROW ...]

Every measurement has a fresh process, with no compiled programs on disk unless that is what it measures.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

_ROOT = Path(__file__).resolve().parents[2]
_CACHE_SETTINGS = ("JAX_COMPILATION_CACHE", "JAX_PERSISTENT_CACHE", "JAX_ENABLE_COMPILATION_CACHE")


class Ratio(NamedTuple):
    title: str
    ours: float
    against: float
    unit: str = "s"


def _answers(*task: str, **settings: str) -> list[dict[str, Any]]:
    """Each of a task's answers, with the seconds from the start of its process as `elapsed`."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_CACHE_SETTINGS)}
    words, began = [sys.executable, "-m", f"{__package__}.tasks", *task], time.perf_counter()
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(words, stdout=subprocess.PIPE, stderr=log, cwd=_ROOT, env=environment | settings) as child,
    ):
        answers = [json.loads(line) | {"elapsed": time.perf_counter() - began} for line in child.stdout]
        if child.wait():
            log.seek(0)
            raise SystemExit(f"{' '.join(task)} failed:\n{log.read()}")
    if not all(answer.get("converged", True) for answer in answers):
        raise SystemExit(f"{' '.join(task)} did not converge, so its time means nothing.")
    return answers


@functools.cache
def _readme(entry: str) -> list[dict[str, Any]]:
    return _answers("readme", entry)


def first(entry: str) -> Ratio:
    """NumPyro gets the quicker of its two ways to run chains on one device."""
    peer = min(_answers("readme_nuts", method)[0]["elapsed"] for method in ("sequential", "vectorized"))
    title = "Process start to a converged answer on the README's example, against NumPyro NUTS with 4 chains"
    return Ratio(title, _readme(entry)[0]["elapsed"], peer)


def again(entry: str) -> Ratio:
    """The slower of the two changes, against a first run without its imports."""
    once, *changed = (answer["seconds"] for answer in _readme(entry))
    return Ratio("The same with a redefined model or new data, against its first run", max(changed), once)


def cache(_: str) -> Ratio:
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = [_answers("command", f"{folder}/{out}", XDG_CACHE_HOME=folder)[0] for out in ("first", "second")]
    return Ratio("Compiling in a second `kzs run hmodel`, against the first", warm["seconds"], cold["seconds"])


def compiling(_: str) -> Ratio:
    ours, peer = (_answers("hmodel", sampler)[0]["seconds"] for sampler in ("exact-kalman", "nuts"))
    return Ratio("Compiling `ExactKalman` on the hmodel, against NumPyro NUTS", ours, peer)


def draw(_: str) -> Ratio:
    (costs,) = _answers("per_draw")
    title = "A `DreamKZS` draw on a cheap 100-D target, against the quicker of emcee and BlackJAX"
    return Ratio(title, costs["ours"], min(costs["peers"].values()), "µs")


def _priors(family: str) -> Ratio:
    scalars, array = (
        min(_answers("priors", form, family)[0]["seconds"] for _ in range(2)) for form in ("scalars", "array")
    )
    return Ratio(f"A first answer with a dict of 120 `{family}` priors, against one array of them", scalars, array)


def normals(_: str) -> Ratio:
    return _priors("Normal")


def uniforms(_: str) -> Ratio:
    return _priors("Uniform")


def million(_: str) -> Ratio:
    (answer,) = _answers("many_data")
    title = f"A million data and 4 parameters, in {answer['peak'] / 1e9:.1f} GB, against as many model runs alone"
    return Ratio(title, answer["seconds"], answer["alone"])


ROWS = {row.__name__: row for row in (first, again, cache, compiling, draw, normals, uniforms, million)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.startup", description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--entry", choices=["sample", "infer"], default="infer", help="runs the README's example")
    arguments = parser.parse_args()
    print("| Row | Measures | Ours | Against | Ratio |\n|---|---|--:|--:|--:|", flush=True)
    for name in arguments.rows:
        title, ours, against, unit = ROWS[name](arguments.entry)
        print(f"| `{name}` | {title} | {ours:.3g} {unit} | {against:.3g} {unit} | {ours / against:.2f}× |", flush=True)


if __name__ == "__main__":
    main()
