"""The start-up benchmark's count of compiling."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax

from bench.startup.tasks import compile_seconds


def test_nested_traces_count_once_and_other_threads_count_too() -> None:
    @jax.jit
    def inner(x: jax.Array) -> jax.Array:
        time.sleep(0.3)
        return x

    began = time.time()
    with compile_seconds() as durations, ThreadPoolExecutor(1) as pool:
        pool.submit(jax.jit(lambda x: inner(x)).trace, 1.0).result()
    assert 0.3 <= sum(durations) <= time.time() - began
