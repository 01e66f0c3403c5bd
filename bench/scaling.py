"""Time and memory as a run grows, and the speed-up from workers: python -m bench.scaling [sizes|chains|workers]"""

import argparse
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from kzs_models import cases

from .timing import side_by_side

USUAL = {"draws": 2800, "chains": 20, "k": 50, "n": 100}


def _prepare() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kzs.ConvergenceWarning)


def _measure(draws: int, chains: int, k: int, n: int) -> tuple[float, float, float, float]:
    """Seconds, then megabytes: the process's peak, the draws, and the sampler's state."""
    _prepare()
    problem = cases.linear(k, n).problem
    kzs.sample(problem, 0, chains=chains, draws=1, progress=False)
    began = time.perf_counter()
    result = kzs.sample(problem, 0, chains=chains, draws=draws, progress=False)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    state = sum(leaf.nbytes for leaf in record_of(result).state.values())
    return seconds, peak, result.draws.nbytes / 1e6, state / 1e6


def sizes() -> None:
    """Each size has a process of its own, since peak memory never falls."""
    for name in ("nothing", *USUAL):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            size = {part: value * (10 if part == name else 1) for part, value in USUAL.items()}
            seconds, peak, draws, state = pool.submit(_measure, **size).result()
        print(
            f"10× {name}: {seconds:.2f} s, peak {peak:.0f} MB, draws {draws:.0f} MB, device state {state:.1f} MB",
            flush=True,
        )


def chains() -> None:
    problem = cases.linear(10, 20).problem
    for count in (4, 64, 512, 4096):
        for sampler in (kzs.ExactKalman(), kzs.DreamZS()):
            draws = 400_000 // count
            warmed = kzs.sample(problem, 0, sampler, chains=count, warmup=100, draws=0, progress=False)
            seconds = side_by_side(
                {"": lambda w=warmed, d=draws: kzs.resume(problem, w, d, progress=False)}, repeats=1
            )[""]
            print(
                f"{count} chains, {type(sampler).__name__}: {seconds / (count * draws) * 1e6:.2f} µs per draw",
                flush=True,
            )


def _sleepy(x: np.ndarray) -> np.ndarray:
    time.sleep(0.05)
    return x


def workers() -> None:
    def work(pool: ProcessPoolExecutor) -> Any:
        problem = kzs.Problem(
            kzs.ExternalModel(_sleepy, 7, pool), kzs.Normal(0, 1, shape=7), np.zeros(7), kzs.GaussianNoise(1)
        )
        return lambda: kzs.sample(problem, 0, kzs.DreamKZS(), chains=16, warmup=5, draws=5, progress=False)

    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as one, ProcessPoolExecutor(8, context) as eight:
        seconds = side_by_side({"one": work(one), "eight": work(eight)}, repeats=3)
    print(f"A 50 ms model: 8 workers are {seconds['one'] / seconds['eight']:.1f} times as fast as one")


def main() -> None:
    parts = {part.__name__: part for part in (sizes, chains, workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    _prepare()
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
